"""An earlier import path, kept for programs that use it. See `cosim.checks.scoring`."""

from cosim.checks.scoring import Criterion, Evidence, Score, unscored

__all__ = ["Criterion", "Evidence", "Score", "unscored"]
