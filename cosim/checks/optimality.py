"""Moved to `cosim.checks.figures.optimality`."""

from cosim.checks.figures.optimality import compare_with_optimum

__all__ = ["compare_with_optimum"]
