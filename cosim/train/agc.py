"""The gains of central AGC, tuned on the same loss, load steps and minimum damping as every baseline."""

from dataclasses import replace
from itertools import product

import numpy as np
import torch
from scipy import linalg

from cosim.control.agc import AgcLaw, AgcState
from cosim.control.euler import EulerLaw
from cosim.control.law import Law
from cosim.core.errors import TrainingError
from cosim.core.types import Array
from cosim.linear.modal.modes import KEPT_DAMPING_SHARE, ZERO_PER_S, damping
from cosim.linear.plant import DensePlant, full_plants, plant_for_load
from cosim.linear.reduction import reduce_plant
from cosim.study.study import Study
from cosim.train.disturbances import HELD_OUT_STEPS, draw_steps_pu
from cosim.train.loss import LossTerms

_PROPORTIONAL_GAINS = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0)
_INTEGRAL_GAINS_PER_CYCLE = np.geomspace(0.01, 1.5, 24)
# The policy's horizon would hold only a few cycles.
_CYCLES = 30
_STEPS_IN_A_CYCLE = 16


class SampledPlant:
    """A plant from one AGC sample to the next, with each area's total held and shared without limits.

    The loop is then linear, so a matrix exponential takes a whole cycle at once. That is exact, and spares
    the search hundreds of the surrogate's steps in each cycle. Signals have a row for each run.
    """

    def __init__(self, study: Study, plant: DensePlant, bias_mw_per_hz: Array) -> None:
        self._study = study
        self._plant = plant
        units = study.units
        participation = units.members / units.costs.zeta
        self._to_injections = participation / participation.sum(axis=1, keepdims=True) / study.grid.base_mva
        area_means = units.members / units.members.sum(axis=1, keepdims=True)
        self._to_ace = (area_means @ plant.meter_output).T * bias_mw_per_hz / (2 * np.pi)

        # The held inputs are further states that do not move. These matrices lead from (x, totals, loads).
        inputs = np.hstack([plant.unit_input @ self._to_injections.T, plant.load_input])
        with_inputs = np.pad(np.hstack([plant.a, inputs]), ((0, inputs.shape[1]), (0, 0)))
        one_step = linalg.expm(with_inputs * study.settings.agc.period_s / _STEPS_IN_A_CYCLE)
        after_steps = [one_step[: plant.order]]
        while len(after_steps) < _STEPS_IN_A_CYCLE:
            after_steps.append(after_steps[-1] @ one_step)
        self._to_end = after_steps[-1].T
        self._to_middle = after_steps[_STEPS_IN_A_CYCLE // 2 - 1].T
        self._to_speeds = np.stack([(plant.speed_output @ matrix).T for matrix in after_steps])

    def loss(self, law: AgcLaw, load_pu: Array) -> float:
        """Return training's loss for these load steps, each of which comes halfway through a cycle."""
        no_power_mw = np.zeros((len(load_pu), len(self._study.control_areas)))
        agc = AgcState(no_power_mw, no_power_mw, no_power_mw)
        start = np.c_[np.zeros((len(load_pu), self._plant.order)), agc.total_mw, load_pu]
        x = start @ self._to_middle
        speeds_pu = [start @ self._to_speeds[: _STEPS_IN_A_CYCLE // 2]]
        injections_pu = [agc.total_mw @ self._to_injections]
        for _ in range(_CYCLES):
            agc = law.step(agc.filtered_mw, agc.integral_mw, x @ self._to_ace)
            start = np.c_[x, agc.total_mw, load_pu]
            x = start @ self._to_end
            speeds_pu.append(start @ self._to_speeds)
            injections_pu.append(agc.total_mw @ self._to_injections)
        return self._mean_loss(law, np.array(injections_pu), np.concatenate(speeds_pu))

    def _mean_loss(self, law: AgcLaw, injections_pu: Array, speeds_pu: Array) -> float:
        study = self._study
        costs = EulerLaw(Law.of(study), law.period_s, torch, torch.tensor)
        terms = LossTerms.of(costs, torch.from_numpy(injections_pu), torch.from_numpy(speeds_pu))
        loss = terms.loss(study.cost_weight, study.settings.training.settling_weight).mean()
        return float(loss.nan_to_num(nan=np.inf, posinf=np.inf))

    def keeps(self, law: AgcLaw, min_damping: float) -> bool:
        """Return whether every mode of the sampled loop has this damping, or is no worse than the grid's own.

        Sampling folds the grid's swings down to other frequencies, so those are compared by their decay.
        """
        modes = self._modes_per_s(law)
        bare = self._plant.modes
        weak_per_s = bare.eigenvalues.real[bare.damping < min_damping]
        slowest_decay_per_s = weak_per_s[weak_per_s < 0].max(initial=-np.inf)
        fastest_drift_per_s = weak_per_s.max(initial=0.0)
        decays_like_the_grid = modes.real <= KEPT_DAMPING_SHARE * slowest_decay_per_s
        drifts_like_the_grid = (modes.imag == 0) & (KEPT_DAMPING_SHARE * modes.real <= fastest_drift_per_s)
        return bool(((damping(modes) >= min_damping) | decays_like_the_grid | drifts_like_the_grid).all())

    def _modes_per_s(self, law: AgcLaw) -> Array:
        """Return the sampled loop's eigenvalues in continuous time, without those at zero."""
        order = self._plant.order
        areas = len(self._study.control_areas)
        # One cycle from each unit vector gives the rows of the loop's matrix.
        x, filtered_mw, integral_mw = np.split(np.eye(order + 2 * areas), [order, order + areas], axis=1)
        agc = law.step(filtered_mw, integral_mw, x @ self._to_ace)
        next_x = np.c_[x, agc.total_mw] @ self._to_end[: order + areas]
        multipliers = np.linalg.eigvals(np.c_[next_x, agc.filtered_mw, agc.integral_mw]).astype(complex)
        modes = np.log(multipliers + 1e-300) / law.period_s
        return modes[np.abs(modes) > ZERO_PER_S]


def tune_agc(study: Study, bias_mw_per_hz: Array) -> AgcLaw:
    """Return the AGC law with the lowest loss among those that keep the study's minimum damping.

    A gain that the study gives stays as it is. The deadband is left out of the search.
    """
    training = study.settings.training
    plants = [plant for plant in full_plants(study) if plant.load_signs]
    remedy = "Give both agc.proportional and agc.integral_per_s."
    dense_plants = [plant.dense(f"{study.name}: tuning AGC", remedy) for plant in plants]
    reduced = SampledPlant(study, reduce_plant(plant_for_load(plants, 1)), bias_mw_per_hz)
    full = [SampledPlant(study, plant, bias_mw_per_hz) for plant in dense_plants]

    load_pu = draw_steps_pu(study, HELD_OUT_STEPS, seed=training.seed, stream="held_out")
    with np.errstate(all="ignore"):  # Some candidates are unstable.
        best_first = sorted(_candidates(study), key=lambda law: reduced.loss(law, load_pu))
    min_damping = study.settings.tolerances.damping
    for wanted in (min_damping + training.damping_reserve, min_damping):
        for law in best_first:
            if all(plant.keeps(law, wanted) for plant in (reduced, *full)):
                return replace(law, deadband_mw=study.settings.agc.deadband_mw)
    raise TrainingError(
        f"{study.name}: found no gains with which AGC keeps {min_damping:.0%} damping. Give both "
        "agc.proportional and agc.integral_per_s, or change agc.period_s."
    )


def _candidates(study: Study) -> list[AgcLaw]:
    """Return the laws to try. Their integral gains have three digits, as a report shows them."""
    given = study.settings.agc
    proportional_gains = _PROPORTIONAL_GAINS if given.proportional is None else [given.proportional]
    integral_gains = (
        [given.integral_per_s] if given.integral_per_s else _INTEGRAL_GAINS_PER_CYCLE / given.period_s
    )
    return [
        AgcLaw(
            period_s=given.period_s,
            filter_s=given.filter_s,
            deadband_mw=0.0,
            proportional=proportional,
            integral_per_s=float(f"{integral_per_s:.3g}"),
        )
        for proportional, integral_per_s in product(proportional_gains, integral_gains)
    ]
