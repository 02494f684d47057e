"""An earlier import path, kept for programs that use it. See `cosim.checks.metrics`."""

from cosim.checks.metrics import run_row

__all__ = ["run_row"]
