"""The compiled engine of one system, as ANDES calls it."""

from typing import Any

from andes.routines.daeint import BackEuler, Trapezoid

from cosim.core.errors import InputError
from cosim.simulate.andes.compiled.newton import Newton

_IMPLICIT_SHARES = {Trapezoid: 0.5, BackEuler: 1.0}


class CompiledEngine:
    """Solves one system's steps. ANDES still initialises it, switches its events and chooses the steps."""

    def __init__(self, system: Any) -> None:
        self._system = system
        self._newton: Newton | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the machine code. A copy of the system has other arrays, and compiles for those."""
        return vars(self) | {"_newton": None}

    @property
    def left_to_andes(self) -> list[str]:
        """The parts of models that could not be compiled, as far as a step has shown."""
        return self._newton.equations.left_to_andes if self._newton else []

    def _current(self) -> Newton | None:
        """Return the compiled step, or None if there is none for the arrays that the system has now."""
        return self._newton if self._newton and self._newton.equations.are_current else None

    def step(self) -> bool:
        """Solve the present step, in place of `TDS.itm_step`, and return whether it converged."""
        tds = self._system.TDS
        share = _IMPLICIT_SHARES.get(type(tds.method))
        if share is None:
            raise InputError(
                f"The compiled engine has no method '{tds.config.method}'. Set ss.TDS.config.method to "
                "'trapezoid' or 'backeuler', or attach with engine='andes'.",
                kind="unsupported",
                field="TDS.config.method",
            )
        self._newton = self._current() or Newton(self._system)
        return self._newton.step(share)

    def update_jacobian(self, models: Any, info: str | None = None) -> None:
        """Build the Jacobian, in place of `System.j_update`."""
        system = self._system
        newton = self._current()
        if newton and models is system.exist.pflow_tds:
            newton.update_jacobian()
        else:
            type(system).j_update(system, models, info)

    def update_observables(self, models: Any) -> None:
        """Evaluate the observables, in place of `System.b_update`."""
        newton = self._current()
        if newton and models is self._system.exist.pflow_tds:
            newton.observe()
        else:
            type(self._system).b_update(self._system, models)
