"""One implicit step. It takes ANDES's decisions, so that the two engines pass through the same iterates."""

from typing import Any

import numpy as np

from cosim.simulate.andes.compiled.equations import Equations, clear, scale
from cosim.simulate.andes.compiled.matrix import JacobianUpdate, NewtonMatrix
from cosim.simulate.andes.compiled.models import ModelStages
from cosim.simulate.andes.compiled.pipeline import Pipeline
from cosim.simulate.andes.compiled.tracing import loop

_AFTER_EVENT_S = 0.1
_HALVINGS = 4
_REMEMBERED_MERITS = 3
_RUNAWAY = 1e6
# Corrections that undo each other: they sum to less than the first, and each is above the second.
_CHATTER = 1e-6, 1e-4


class Newton:
    def __init__(self, system: Any) -> None:
        self._system, self._tds, dae = system, system.TDS, system.dae
        self.equations = equations = Equations(system)
        self.update_jacobian, self._matrix = JacobianUpdate(system, equations), NewtonMatrix(system)
        self.observe = Pipeline(equations.of_models(ModelStages.observables))
        states, size = dae.n, dae.n + dae.m
        self._start = x0, _, f0 = np.zeros(states), np.zeros(dae.m), np.zeros(states)
        residual, base, correction = np.zeros(size), np.zeros(size), self._matrix.vector

        # Python reads and writes these as two arrays, and the loops as single numbers.
        self._given, self._found = np.zeros(5), np.zeros(4)
        by_rates, by_earlier_rates, by_residuals, tiny, share = self._given[:, None]
        merit, worst, largest, invalid = self._found[:, None]
        rule = dae.Tf, equations.held, by_rates, by_earlier_rates
        evaluate = [
            *equations.evaluate(),
            loop(_integrate, states, residual[:states], dae.x, x0, dae.f, f0, *rule),
            loop(scale, dae.m, residual[states:], dae.g, by_residuals),
            loop(clear, 1, merit, worst),
            loop(_measure, size, residual, merit, worst),
        ]
        parts = (dae.x, slice(states)), (dae.y, slice(states, None))
        gather = list(equations.gather())
        moves = [loop(_move, len(own), own, base[part], correction[part], share) for own, part in parts]
        kept = zip(self._start, (dae.x, dae.y, dae.f), strict=True)
        self._begin = Pipeline([*(loop(scale, len(own), copy, own, 1) for copy, own in kept), *evaluate])
        self._pose = Pipeline([loop(scale, size, correction, residual, 1)])
        self._inspect = Pipeline(
            [
                *(loop(scale, len(own), base[part], own, 1) for own, part in parts),
                loop(clear, 1, largest, invalid),
                loop(_tidy, size, correction, tiny, largest, invalid),
            ]
        )
        self._try, self._gather = Pipeline([*moves, *gather, *evaluate]), Pipeline(gather)

    def step(self, implicit_share: float) -> bool:
        """The share is a half for the trapezoid rule, and one for backward Euler."""
        tds, config, step_s = self._tds, self._tds.config, float(self._tds.h)
        if step_s == 0:
            return False
        weights = step_s * implicit_share, config.g_scale * step_s if config.g_scale > 0 else 1.0
        tiny = tds.tol_zero if config.reset_tiny else 0.0
        self._given[:4] = weights[0], step_s - weights[0], weights[1], tiny
        tds.mis, tds.mis_inc, tds.niter = [1], [1], 0
        self.equations.iteration[()] = 0
        if self.equations.law:
            self.equations.law.before_step()
        self._begin()
        tds.converged = tds.last_converged = self._iterate(weights)
        if not tds.converged:
            dae = self._system.dae
            dae.x[:], dae.y[:], dae.f[:] = self._start
            self._gather()
        return bool(tds.converged)

    def _iterate(self, weights: tuple[float, float]) -> bool:
        tds, config, time_s, merits = self._tds, self._tds.config, float(self._system.dae.t), []
        near_event = time_s == 0 or time_s - tds._last_switch_t < _AFTER_EVENT_S
        always = near_event or config.honest or not tds.last_converged
        while True:
            done = tds.niter
            if always or tds.custom_event or (done > 4 and done % 3 == 2):
                self.update_jacobian()
            self._pose()
            self._matrix.solve(*weights)
            self._inspect()
            merit, worst, largest, invalid = self._found.tolist()
            if invalid:
                tds.err_msg, tds.busted = "NaN found in solution. Convergence is not likely", True
                tds.niter = config.max_iter + 1
                return False
            if done:
                tds.mis.append(worst)
                tds.mis_inc.append(largest)
            else:
                tds.mis, tds.mis_inc = [abs(worst)], [abs(largest)]
            size = abs(largest)
            if done > config.chatter_iter and abs(sum(tds.mis_inc[-2:])) < _CHATTER[0] and size > _CHATTER[1]:
                tds.chatter = True
            merits.append(merit)
            self._search(max(merits[-_REMEMBERED_MERITS:]), _HALVINGS if config.linesearch else 1)
            self.equations.iteration[()] = tds.niter = done + 1
            if size <= config.tol or tds.chatter:
                return True
            if tds.niter > config.max_iter:
                return False
            if size > _RUNAWAY * max(1.0, tds.mis[0]):
                tds.err_msg = "Error increased too quickly."
                return False

    def _search(self, to_beat: float, tries: int) -> None:
        for halvings in range(tries):
            self._given[4] = 0.5**halvings
            self._try()
            if self._found[0] < to_beat:
                return


def _integrate(residual: Any, x: Any, x0: Any, f: Any, f0: Any, times: Any, held: Any, *weights: Any) -> None:
    residual[:] = np.where(held, 0, times * (x - x0) - (weights[0] * f + weights[1] * f0))


def _measure(residual: Any, merit: Any, worst: Any) -> None:
    merit[:] += residual * residual
    worst[:] = np.where(abs(residual) > abs(worst), residual, worst)


def _tidy(correction: Any, tiny: Any, largest: Any, invalid: Any) -> None:
    kept = np.where(abs(correction) < tiny, 0, correction)
    correction[:] = kept
    largest[:] = np.where(abs(kept) > abs(largest), kept, largest)
    invalid[:] += kept != kept


def _move(variables: Any, base: Any, correction: Any, share: Any) -> None:
    variables[:] = base - share * correction
