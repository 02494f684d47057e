"""Governors: how a unit commands them, how far they can go, and what they are set to give."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cosim.core.types import Array, BusId
from cosim.simulate.andes.devices import Device, devices_where, machines, models_in_use, online
from cosim.simulate.andes.limiters import gate_flags, is_deadband, is_gate, is_limit, limiter_flags

_NEWTON_STEPS = 6
_DIFFERENCE_STEP_PU = 1e-7


def _added_to_power(model: Any, uid: int) -> float:
    return 1.0


def _added_before_droop(model: Any, uid: int) -> float:
    return float(model.R.v[uid])


def _hygov_gain(model: Any, uid: int) -> float:
    return float(model.R.v[uid] / model.At.v[uid])


def _hygov4_gain(model: Any, uid: int) -> float:
    return float(model.Rperm.v[uid] / (model.At.v[uid] * model.Hdam.v[uid] ** 1.5))


AUXILIARY_GAIN: dict[str, Callable[[Any, int], float]] = {
    "TGOV1N": _added_to_power,
    "TGOV1NDB": _added_to_power,
    "IEEEG1": _added_to_power,
    "IEESGO": _added_to_power,
    "TGOV1": _added_before_droop,
    "TGOV1DB": _added_before_droop,
    "GAST": _added_before_droop,
    "HYGOV": _hygov_gain,
    "HYGOVDB": _hygov_gain,
    "HYGOV4": _hygov4_gain,
}
"""For each model that a unit can command, the input `paux` that adds 1 p.u. of power in steady state."""


def governor_models(system: Any) -> list[Any]:
    """Return the governor models that have devices in this system."""
    return models_in_use(system.TurbineGov.models)


def _power_range_pu(model: Any) -> tuple[Array | float, Array | float]:
    """Return each governor's minimum and maximum mechanical power in steady state."""
    match model.class_name:
        case "TGOV1" | "TGOV1N" | "TGOV1DB" | "TGOV1NDB":
            return model.VMIN.v, model.VMAX.v
        case "IEEEG1" | "IEESGO":
            return model.PMIN.v, model.PMAX.v
        case "HYGOV" | "HYGOVDB":
            return _hygov_power_pu(model, model.GMIN.v), _hygov_power_pu(model, model.GMAX.v)
        case "HYGOV4":
            return _hygov4_power_pu(model, model.PMIN.v), _hygov4_power_pu(model, model.PMAX.v)
        case "GAST":
            return model.VMIN.v, np.minimum(model.VMAX.v, model.AT.v)
        case "TG2" if model.plim.enable:
            return model.pmin.v, model.pmax.v
    return -np.inf, np.inf


def _hygov_power_pu(model: Any, gate_pu: Array) -> Array:
    return model.At.v * (gate_pu - model.qNL.v)


def _hygov4_power_pu(model: Any, gate_pu: Array) -> Array:
    flow_pu = gate_pu * model.Hdam.v**0.5
    return model.At.v * model.Hdam.v * (flow_pu - model.qNL.v)


def room_pu(model: Any) -> Array:
    """Return how far each governor can move its power from the initial operating point.

    The shape is (2, governors): down, which is zero or negative, and up.
    """
    minimum_pu, maximum_pu = _power_range_pu(model)
    # IEEEG1 may drive two machines, and tm012 is their sum.
    start_pu = getattr(model, "tm012", model.tm0).v
    return np.array([np.minimum(minimum_pu - start_pu, 0), np.maximum(maximum_pu - start_pu, 0)])


class GovernorInput(NamedTuple):
    """Where one governor takes its part of the command of the unit at its bus."""

    address: int
    """The position of the governor's auxiliary input among the algebraic variables."""
    gain: float
    """The auxiliary input for 1 p.u. of the bus's command."""
    machines: list[Device]
    """The machines in service that the governor drives."""
    command_range_pu: Array
    """The two commands of the bus at which this governor reaches its limits."""
    share: float
    """The fraction of the bus's command that this governor delivers."""


class _Drive(NamedTuple):
    """A governor and the machines in service that it drives."""

    governor: Device
    machines: list[Device]

    @property
    def rating_mva(self) -> Any:
        return sum(machine.value("Sn") for machine in self.machines)


def governor_inputs(system: Any) -> dict[BusId, list[GovernorInput]]:
    """Return, for each bus, the governors that can take a command. They share it by machine rating."""
    rooms_pu = {model: room_pu(model) for model in governor_models(system) if "tm0" in model.services_ext}
    inputs = defaultdict(list)
    for bus, drives in _drives_by_bus(system).items():
        ratings_mva = np.array([drive.rating_mva for drive in drives])
        for (governor, driven), share in zip(drives, ratings_mva / ratings_mva.sum(), strict=True):
            model = governor.model
            governor_input = GovernorInput(
                address=governor.address("paux"),
                gain=AUXILIARY_GAIN[model.class_name](model, governor.uid) * share,
                machines=driven,
                command_range_pu=rooms_pu[model][:, governor.uid] / share,
                share=share,
            )
            inputs[bus].append(governor_input)
    return dict(inputs)


def _drives_by_bus(system: Any) -> dict[BusId, list[_Drive]]:
    """Return the governors in service that can take a command, by the bus of their first machine."""
    machine_by_idx = {machine.value("idx"): machine for machine in machines(system)}
    drives = defaultdict(list)
    for governor in online(system, "TurbineGov"):
        if governor.model.class_name not in AUXILIARY_GAIN or governor.value("syn") not in machine_by_idx:
            continue
        shafts = [governor.value(name) for name in ("syn", "syn2") if name in governor.model.__dict__]
        driven = [machine_by_idx[idx] for idx in shafts if idx in machine_by_idx]
        drives[driven[0].bus()].append(_Drive(governor, driven))
    return drives


class SetPoints:
    """Finds how far the machines' set-points have moved since this object was made.

    A set-point is the power that a machine would give at nominal frequency, with no command from a unit.
    The governors' own equations are solved for it, on copies, so it does not matter which input has moved.
    """

    def __init__(self, system: Any) -> None:
        self._start_inputs = {
            model: {name: np.array(value) for name, value in model.get_inputs().items()}
            for model in governor_models(system)
        }
        self._start_torque_pu = {model: model.tm0.v.copy() for model in models_in_use(system.SynGen.models)}

    def moves_pu(self) -> dict[Any, float]:
        """Return the change of each set-point that has moved, by the idx of its machine in service."""
        moves_pu = {}
        for model, start_pu in self._start_torque_pu.items():
            change_pu = model.tm0.v - start_pu
            for machine in devices_where(model, model.ue.v * change_pu):
                moves_pu[machine.value("idx")] = float(change_pu[machine.uid])

        for model, start in self._start_inputs.items():
            changed = devices_where(model, _has_other_settings(model, start) * model.ue.v)
            if not changed:
                continue
            down_pu, up_pu = room_pu(model)
            change_pu = np.clip(_SteadyState(model, start).power_change_pu(), down_pu, up_pu)
            for governor in changed:
                machine_idx = governor.value("syn")
                moves_pu[machine_idx] = moves_pu.get(machine_idx, 0.0) + float(change_pu[governor.uid])
        return moves_pu


def _has_other_settings(model: Any, start: dict[str, Array]) -> Array:
    """Return a mask of the governors with a parameter or a constant service that differs from the start."""
    settings = {**model.num_params, **model.services}
    differs = [
        np.nan_to_num(setting.v) != np.nan_to_num(start[name])
        for name, setting in settings.items()
        if name not in model.services_var and np.shape(setting.v) == (model.n,)
    ]
    return np.asarray(np.any(differs, axis=0))


class _SteadyState:
    """The equations of one governor model with its present settings, the initial speed and no limits.

    Values of the unknowns have the shape (unknowns, governors).
    """

    def __init__(self, model: Any, start: dict[str, Array]) -> None:
        self._model = model
        self._unknowns = [*model.states, *model.algebs]
        self._start_values = np.array([start[name] for name in self._unknowns])
        self._deadbands = list(filter(is_deadband, model.discrete.values()))

        variables_and_flags = (*model.cache.all_vars, *model._input_z)
        self._inputs = model.get_inputs() | {name: start[name] for name in variables_and_flags}
        for discrete in model.discrete.values():
            if is_limit(discrete):
                self._inputs |= limiter_flags(discrete, below=False, above=False)
            elif is_gate(discrete):
                self._inputs |= gate_flags(discrete, is_less=np.ones(model.n, dtype=bool))

    def power_change_pu(self) -> Array:
        """Return the change of each governor's mechanical power, found by Newton's method."""
        values = self._start_values
        for _ in range(_NEWTON_STEPS):
            values = values - self._newton_correction(values)
        # A governor adds the change of its power to the equation of each machine that it drives.
        equations = self._equations(values)
        return equations["tm"] + equations.get("tm2", 0.0)

    def _newton_correction(self, values: Array) -> Array:
        residuals = self._residuals(values)
        steps = _DIFFERENCE_STEP_PU * np.eye(len(self._unknowns))
        differences = [self._residuals(values + step[:, None]) - residuals for step in steps]
        jacobians = np.stack(differences, axis=2) / _DIFFERENCE_STEP_PU
        corrections = np.linalg.pinv(jacobians) @ residuals[..., None]
        return corrections[..., 0].T

    def _residuals(self, values: Array) -> Array:
        """Return the residual of each unknown's equation, with the shape (governors, unknowns)."""
        equations = self._equations(values)
        return np.array([equations[name] for name in self._unknowns]).T

    def _equations(self, values: Array) -> dict[str, Array]:
        """Return the right-hand side of each of the model's equations, by the name of its variable."""
        model = self._model
        inputs = self._inputs | dict(zip(self._unknowns, values, strict=True))
        for band in self._deadbands:
            signal = inputs[band.u.name]
            inputs |= limiter_flags(band, below=signal < band.lower.v, above=signal > band.upper.v)

        results = []
        if model.cache.states_and_ext:
            results += model.calls.f(*(inputs[name] for name in model.calls.f_args))
        results += model.calls.g(*(inputs[name] for name in model.calls.g_args))
        names = [*model.cache.states_and_ext, *model.cache.algebs_and_ext]
        zeros = np.zeros(model.n)  # An equation that is a constant gives a scalar.
        return {name: np.nan_to_num(result + zeros) for name, result in zip(names, results, strict=True)}
