"""An earlier import path, kept for programs that use it. See `cosim.checks.figures.metrics`."""

from cosim.checks.figures.metrics import run_row

__all__ = ["run_row"]
