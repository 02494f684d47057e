"""Two places where ANDES's solver gives a false result, and cosim's own runs help it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cosim.core.types import Array
from cosim.simulate.andes.run.recording.failures import dead_bus

# Newton's method keeps to the true solution while the voltage less than doubles from one stage to the next.
_STAGE_RATIO = 0.7
_NEGLIGIBLE_ADMITTANCE_PU = 0.1


class _StepStart(NamedTuple):
    """ANDES's states and their derivatives at the start of a step."""

    x: Array
    f: Array


class FaultSteps:
    """Takes the steps of one run in a case with faults. The engine's own step stands if it succeeds.

    On clearing a fault, ANDES starts from the voltages before it and the angles during it. After a hard fault
    it then finds no solution, or the false one at zero voltage.
    """

    def __init__(self, system: Any, solve_step: Callable[[], bool]) -> None:
        self._system = system
        self._solve_step = solve_step
        self._admittance_pu = np.hypot(system.Fault.gf.v, system.Fault.bf.v)
        # The algebraic variables and the faults that were applied, at the last solution.
        self._last_y = system.dae.y.copy()
        self._last_applied = system.Fault.uf.v.copy()

    def __call__(self) -> bool:
        """Solve the present step, and return whether it converged."""
        dae = self._system.dae
        faults = self._system.Fault
        applied = faults.uf.v.copy()
        if np.array_equal(applied, self._last_applied):
            solved = self._solve_step()
        else:
            start = _StepStart(dae.x.copy(), dae.f.copy())
            solved = self._solve_from(start, dae.y.copy()) or self._solve_in_stages(start, applied)
        if solved:
            self._last_y = dae.y.copy()
            self._last_applied = faults.uf.v.copy()
        return solved

    def _solve_from(self, start: _StepStart, guess_y: Array) -> bool:
        """Solve the step from a guess of the algebraic variables. A false solution is a failure."""
        system = self._system
        system.dae.x[:] = start.x
        system.dae.f[:] = start.f
        system.dae.y[:] = guess_y
        system.vars_to_models()
        system.TDS.busted = False
        return self._solve_step() and dead_bus(system) is None

    def _solve_in_stages(self, start: _StepStart, applied: Array) -> bool:
        """Change the faults' admittance bit by bit within the one step, each solution starting the next."""
        system = self._system
        guess_y = self._last_y
        for stage in self._stages(applied):
            system.Fault.uf.v[:] = stage
            if not self._solve_from(start, guess_y):
                # A shorter step cannot help with a jump.
                system.Fault.uf.v[:] = applied
                system.TDS.busted = True
                system.TDS.converged = False
                return False
            guess_y = system.dae.y.copy()
        return True

    def _stages(self, applied: Array) -> list[Array]:
        """Return the share of each fault's admittance at each stage, ending with `applied` itself."""
        negligible_share = _NEGLIGIBLE_ADMITTANCE_PU / self._admittance_pu.max()
        count = int(np.log(negligible_share) / np.log(_STAGE_RATIO)) + 1
        shares = _STAGE_RATIO ** np.arange(1, count + 1)
        staying = np.minimum(applied, self._last_applied)
        clearing = self._last_applied - staying
        beginning = applied - staying
        stages = [
            staying + clearing * falling + beginning * rising
            for falling, rising in zip(shares, shares[::-1], strict=True)
        ]
        return [*stages, applied]


class _Pressed(NamedTuple):
    """An anti-windup limiter that held a state at the last step."""

    limiter: Any
    direction: Array
    """1 at the upper limit, -1 at the lower, and 0 for a state that is free."""
    limit: Array


class PressedStates:
    """Keeps a state on its limit for as long as it is pressed against it, in one run.

    Newton's last correction can leave it a hair inside. With a step of twice its time constant it then jumps
    far past the limit, where ANDES no longer holds it, and a valve in steady state kicks the grid every few
    seconds.
    """

    def __init__(self, system: Any) -> None:
        self._limiters = system.antiwindups
        self._tolerance = system.TDS.config.tol
        self._pressed: list[_Pressed] = []

    def after_step(self) -> None:
        """Put back each state that has slipped off its limit, and note those that are on one now."""
        for pressed in self._pressed:
            self._put_back(pressed)
        self._pressed = []
        for limiter in self._limiters:
            direction = limiter.zu - limiter.zl
            if direction.any():
                self._pressed.append(_Pressed(limiter, direction, limiter.state.v.copy()))

    def _put_back(self, pressed: _Pressed) -> None:
        limiter = pressed.limiter
        state = limiter.state
        pushes_outwards = pressed.direction * state.e > 0
        slipped = pushes_outwards & (np.abs(state.v - pressed.limit) < self._tolerance)
        state.v[slipped] = pressed.limit[slipped]
        state.e[slipped] = 0.0
        limiter.zu[slipped] = pressed.direction[slipped] > 0
        limiter.zl[slipped] = pressed.direction[slipped] < 0
