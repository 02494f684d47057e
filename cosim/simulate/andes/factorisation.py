"""Keeping the factors of Newton's matrix in step with the Jacobian."""

from typing import Any


def note_new_jacobian(system: Any) -> None:
    """Have either engine analyse and factorise its matrix again before the next solve.

    ANDES drops zeros from its matrix, and KLU crashes on a pattern that it has not analysed.
    """
    system.TDS.solver.worker.factorize = True
    system.TDS.jacobian_is_new = True
