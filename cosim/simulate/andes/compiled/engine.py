"""Putting the compiled engine into one system, and taking it out again."""

from typing import Any

from andes.routines.daeint import BackEuler, Trapezoid

from cosim.core.errors import InputError
from cosim.simulate.andes.compiled.newton import Newton
from cosim.simulate.andes.factorisation import note_new_jacobian

_IMPLICIT_SHARES = {Trapezoid: 0.5, BackEuler: 1.0}


class CompiledEngine:
    """Stands in for three methods of that system alone. ANDES still initialises, switches and times it."""

    def __init__(self, system: Any) -> None:
        self._system = system
        self._newton: Newton | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy of the system has other arrays, and compiles for those."""
        return vars(self) | {"_newton": None}

    def install(self) -> None:
        system = self._system
        system.TDS.itm_step, system.j_update, system.b_update = self.step, self._j_update, self._b_update
        note_new_jacobian(system)

    def remove(self) -> None:
        del self._system.TDS.itm_step, self._system.j_update, self._system.b_update

    @property
    def left_to_andes(self) -> list[str]:
        """The parts of models that could not be compiled, as far as a step has shown."""
        return self._newton.equations.left_to_andes if self._newton else []

    def _current(self) -> Newton | None:
        return self._newton if self._newton and self._newton.equations.are_current else None

    def step(self) -> bool:
        tds = self._system.TDS
        if (share := _IMPLICIT_SHARES.get(type(tds.method))) is None:
            raise InputError(
                f"The compiled engine has no method '{tds.config.method}'. Set ss.TDS.config.method to "
                "'trapezoid' or 'backeuler', or attach with engine='andes'.",
                kind="unsupported",
                field="TDS.config.method",
            )
        self._newton = self._current() or Newton(self._system)
        return self._newton.step(share)

    def _j_update(self, models: Any, info: str | None = None) -> None:
        system = self._system
        if models is system.exist.pflow_tds and (newton := self._current()):
            newton.update_jacobian()
        else:
            type(system).j_update(system, models, info)

    def _b_update(self, models: Any) -> None:
        if models is self._system.exist.pflow_tds and (newton := self._current()):
            newton.observe()
        else:
            type(self._system).b_update(self._system, models)
