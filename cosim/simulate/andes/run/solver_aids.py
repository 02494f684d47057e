"""Two places where ANDES's solver gives a false result, and cosim's own runs help it."""

from typing import Any

import numpy as np

from cosim.core.types import BusId, bus_id
from cosim.simulate.andes.case.startup import live_buses
from cosim.simulate.andes.run.engines import take_step

_DEAD_VOLTAGE_PU = 0.01
_LOST_CURRENT_PU = 0.1
# Newton's method keeps to the true solution while the voltage less than doubles from one stage to the next.
_STAGE = 0.7
_NEGLIGIBLE_ADMITTANCE_PU = 0.1


def dead_bus(system: Any) -> BusId | None:
    """One at which ANDES has a false solution: zero voltage balances the power, whatever current flows in."""
    bus = system.Bus
    live = live_buses(system)
    voltage_pu = bus.v.v[live]
    mismatch_pu = np.hypot(system.dae.g[bus.a.a[live]], system.dae.g[bus.v.a[live]])
    lost = (voltage_pu < _DEAD_VOLTAGE_PU) & (mismatch_pu >= _LOST_CURRENT_PU * voltage_pu)
    # Across a fault's tiny impedance, Newton's tolerance alone is a large current.
    dead = voltage_pu <= 0 if is_faulted(system) else lost
    return bus_id(bus.idx.v[live[dead.argmax()]]) if dead.any() else None


def is_faulted(system: Any) -> bool:
    return bool(system.Fault.n and (system.Fault.u.v * system.Fault.uf.v).any())


class FaultSteps:
    """Stands in for one system's `TDS.itm_step`. ANDES's own step comes first, and stands if it succeeds.

    On clearing a fault, ANDES starts from the voltages before it and the angles during it. After a hard one
    it then finds no solution, or the false one at zero voltage.
    """

    def __init__(self, system: Any) -> None:
        self._system = system
        self._admittance_pu = np.hypot(system.Fault.gf.v, system.Fault.bf.v)
        self.reset()

    def reset(self) -> None:
        self._y, self._applied = self._system.dae.y.copy(), self._system.Fault.uf.v.copy()

    def __call__(self) -> bool:
        system = self._system
        dae = self._system.dae
        applied = system.Fault.uf.v.copy()
        if np.array_equal(applied, self._applied):
            solved = take_step(system)
        else:
            start = dae.x.copy(), dae.f.copy()
            solved = self._step(start, dae.y.copy()) or self._in_stages(start, applied)
        if solved:
            self.reset()
        return bool(solved)

    def _step(self, start: tuple[Any, Any], y: Any) -> bool:
        system = self._system
        dae = self._system.dae
        tds = self._system.TDS
        dae.x[:], dae.f[:], dae.y[:] = *start, y
        system.vars_to_models()
        tds.busted = False
        return take_step(system) and dead_bus(system) is None

    def _in_stages(self, start: tuple[Any, Any], applied: Any) -> bool:
        """Change the fault's admittance bit by bit within the one step, each solution starting the next."""
        system = self._system
        y = self._y
        count = int(np.log(_NEGLIGIBLE_ADMITTANCE_PU / self._admittance_pu.max()) / np.log(_STAGE)) + 1
        shares = _STAGE ** np.arange(1, count + 1)
        kept = np.minimum(applied, self._applied)
        stages = [
            kept + (self._applied - kept) * fading + (applied - kept) * growing
            for fading, growing in zip(shares, shares[::-1], strict=True)
        ]
        for stage in (*stages, applied):
            system.Fault.uf.v[:] = stage
            if not self._step(start, y):
                # A shorter step cannot help with a jump.
                system.Fault.uf.v[:] = applied
                system.TDS.busted = True
                system.TDS.converged = False
                return False
            y = system.dae.y.copy()
        return True


class PressedStates:
    """Keeps a state on its limit for as long as it is pressed against it.

    Newton's last correction can leave it a hair inside. With a step of twice its time constant it then jumps
    far past the limit, where ANDES no longer holds it, and a valve at rest kicks the grid every few seconds.
    """

    def __init__(self, system: Any) -> None:
        self._limiters = system.antiwindups
        self._tolerance = system.TDS.config.tol
        self._pressed: list[tuple[Any, Any, Any]] = []

    def after_step(self) -> None:
        for limiter, side, limit in self._pressed:
            state = limiter.state
            slipped = (side * state.e > 0) & (np.abs(state.v - limit) < self._tolerance)
            state.v[slipped] = limit[slipped]
            state.e[slipped] = 0.0
            limiter.zu[slipped] = side[slipped] > 0
            limiter.zl[slipped] = side[slipped] < 0
        self._pressed = [
            (limiter, side, limiter.state.v.copy())
            for limiter in self._limiters
            if (side := limiter.zu - limiter.zl).any()
        ]
