"""Moved to `cosim.checks.figures.metrics`."""

from cosim.checks.figures.metrics import run_row, settling_s

__all__ = ["run_row", "settling_s"]
