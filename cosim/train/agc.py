"""The gains of central AGC, from the loss, the load steps and the damping floor that tune every baseline."""

from dataclasses import replace
from itertools import product

import numpy as np
import torch
from scipy import linalg

from cosim.control.agc import AgcLaw
from cosim.control.euler import EulerLaw
from cosim.control.law import Law
from cosim.core.errors import TrainingError
from cosim.core.types import Array
from cosim.linear.modal.modes import KEPT_SHARE, ZERO_PER_S, damping
from cosim.linear.plant import DensePlant, for_load, full_plants
from cosim.linear.reduction import reduce_plant
from cosim.study.study import Study
from cosim.train.disturbances import HELD_OUT, draw_steps_pu
from cosim.train.loss import LossTerms

_PROPORTIONAL = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0)
_INTEGRAL_PER_CYCLE = np.geomspace(0.01, 1.5, 24)
# The policy's horizon would hold only a few cycles.
_CYCLES = 30
_STEPS_IN_A_CYCLE = 16


class _Cycle:
    """A plant from one sample to the next, with the totals held and shared without limits. Rows are runs."""

    def __init__(self, study: Study, plant: DensePlant, bias_mw_per_hz: Array) -> None:
        units = study.units
        base_mva = study.grid.base_mva
        change_pu = units.members / units.costs.zeta
        self.shares = change_pu / change_pu.sum(axis=1, keepdims=True) / base_mva
        inputs = np.hstack([plant.unit_input @ self.shares.T, plant.load_input])
        whole = np.pad(np.hstack([plant.a, inputs]), ((0, inputs.shape[1]), (0, 0)))
        step = linalg.expm(whole * study.settings.agc.period_s / _STEPS_IN_A_CYCLE)
        reached = [step[: plant.order]]
        while len(reached) < _STEPS_IN_A_CYCLE:
            reached.append(reached[-1] @ step)
        self.plant = plant
        self.to_end = reached[-1].T
        self.to_middle = reached[len(reached) // 2 - 1].T
        self.to_speeds = np.stack([(plant.speed_output @ matrix).T for matrix in reached])
        means = units.members / units.members.sum(axis=1, keepdims=True)
        self.to_ace = (means @ plant.meter_output).T * bias_mw_per_hz / (2 * np.pi)

    def loss(self, study: Study, law: AgcLaw, load_pu: Array) -> float:
        """Each step comes halfway through a cycle."""
        filtered_mw = integral_mw = total_mw = np.zeros((len(load_pu), len(self.shares)))
        now = np.c_[np.zeros((len(load_pu), self.plant.order)), total_mw, load_pu]
        x = now @ self.to_middle
        speeds = [now @ self.to_speeds[: _STEPS_IN_A_CYCLE // 2]]
        injections = [total_mw @ self.shares]
        for _ in range(_CYCLES):
            filtered_mw, integral_mw, total_mw = law.step(filtered_mw, integral_mw, x @ self.to_ace)
            now = np.c_[x, total_mw, load_pu]
            x = now @ self.to_end
            speeds.append(now @ self.to_speeds)
            injections.append(total_mw @ self.shares)
        tensors = map(torch.from_numpy, (np.array(injections), np.concatenate(speeds)))
        terms = LossTerms.of(EulerLaw(Law.of(study), law.period_s, torch, torch.tensor), *tensors)
        loss = terms.loss(study.cost_weight, study.settings.training.settling_weight).mean()
        return float(loss.nan_to_num(nan=np.inf, posinf=np.inf))

    def keeps(self, law: AgcLaw, floor: float) -> bool:
        """Sampling folds the grid's swings down, so those need only decay as its weak modes do."""
        order = self.plant.order
        areas = len(self.shares)
        x, filtered_mw, integral_mw = np.split(np.eye(order + 2 * areas), [order, order + areas], axis=1)
        filtered_mw, integral_mw, total_mw = law.step(filtered_mw, integral_mw, x @ self.to_ace)
        cycle = np.c_[np.c_[x, total_mw] @ self.to_end[: order + areas], filtered_mw, integral_mw]
        values = np.log(np.linalg.eigvals(cycle).astype(complex) + 1e-300) / law.period_s
        values = values[np.abs(values) > ZERO_PER_S]
        bare = self.plant.modes
        weak = bare.eigenvalues.real[bare.damping < floor]
        swings = weak[weak < 0].max(initial=-np.inf)
        drifts = weak.max(initial=0.0)
        own = (values.real <= KEPT_SHARE * swings) | (values.imag == 0) & (KEPT_SHARE * values.real <= drifts)
        return bool(((damping(values) >= floor) | own).all())


def tune_agc(study: Study, bias_mw_per_hz: Array) -> AgcLaw:
    """A gain that the study gives stays as it is. The deadband is left out of the search."""
    asked = study.settings.agc
    training = study.settings.training
    proportional = _PROPORTIONAL if asked.proportional is None else [asked.proportional]
    integral = [asked.integral_per_s] if asked.integral_per_s else _INTEGRAL_PER_CYCLE / asked.period_s
    laws = [
        AgcLaw(asked.period_s, asked.filter_s, 0.0, first, float(f"{second:.3g}"))
        for first, second in product(proportional, integral)
    ]
    plants = [plant for plant in full_plants(study) if plant.load_signs]
    remedy = "Give both agc.proportional and agc.integral_per_s."
    whole = [plant.dense(f"{study.name}: tuning AGC", remedy) for plant in plants]
    reduced = _Cycle(study, reduce_plant(for_load(plants, 1)), bias_mw_per_hz)
    cycles = [reduced, *(_Cycle(study, plant, bias_mw_per_hz) for plant in whole)]
    load_pu = draw_steps_pu(study, HELD_OUT, seed=training.seed, stream="held_out")
    with np.errstate(all="ignore"):
        laws.sort(key=lambda law: reduced.loss(study, law, load_pu))
    floor = study.settings.tolerances.damping
    for least, law in product((floor + training.damping_reserve, floor), laws):
        if all(cycle.keeps(law, least) for cycle in cycles):
            return replace(law, deadband_mw=asked.deadband_mw)
    raise TrainingError(
        f"{study.name}: found no gains with which AGC keeps {floor:.0%} damping. Give both agc.proportional "
        "and agc.integral_per_s, or change agc.period_s."
    )
