"""Moved to `cosim.checks.figures.quality`."""

from cosim.checks.figures.quality import Quality, control_performance

__all__ = ["Quality", "control_performance"]
