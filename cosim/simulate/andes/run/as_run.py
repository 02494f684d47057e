"""What a user's own system really ran, which may differ from the study that its controller came from."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.notes import notes_of
from cosim.core.types import Array
from cosim.simulate.andes.case.loading import Case
from cosim.simulate.andes.devices import machine_frequencies_hz
from cosim.simulate.andes.linearize.extract import read_grid
from cosim.simulate.andes.run.dynamics_watch import DynamicsWatch
from cosim.simulate.andes.run.recorder import Recorder
from cosim.study.areas import Areas
from cosim.study.events.catalog import LinkFailure, UnitDropout
from cosim.study.graph import Graph
from cosim.study.grid import Grid
from cosim.study.study import Study

_LAG = "RLDAI.T"
_FILTER = "RLDAI.Tf"
_WASHOUT = "RLDAI.Tw"
_INTERCHANGE = "Interchange.T"
_ON_TIME_S = 1e-3
"""A change this near to a scheduled event is that event."""


class ScriptRecorder(Recorder):
    """Records a run that the user drives, and with it whatever the user has changed since `attach`.

    Make it once the controller's devices are added.
    """

    def __init__(self, system: Any) -> None:
        super().__init__(system)
        self._attached = _design(system)
        self._restart()

    def _restart(self) -> None:
        self.not_certifiable = ""
        """Why the loop at rest is not the one that ran, if it is not."""
        self.first_active = np.zeros(0, dtype=bool)
        """True for the units that were in service in the first step."""
        self.first_graph: Graph = self._system.RLDAI.study.graph
        """The links that worked in the first step."""
        self._refusal = ""
        self._time_constants_s: dict[str, Array] = {}
        self._terms: object = None
        self._has_changed = False

    def record(self) -> None:
        super().record()
        if len(self.times_s) == 1:
            self._at_time_zero()
            return
        if len(self.times_s) == 2:
            self._after_first_step()
        self._follow_controller()
        if self._has_changed and not self.not_certifiable:
            self._follow_grid()

    def notice_changes(self, time_s: float) -> bool:
        changed = super().notice_changes(time_s)
        self._has_changed |= changed
        return changed

    def _at_time_zero(self) -> None:
        system = self._system
        self._restart()
        self._dynamics = DynamicsWatch(system)
        self._frequencies_hz = machine_frequencies_hz(system)
        if not self.initialisation_problem:
            case = Case(system, str(system.files.case), stored_voltages={})
            self._grid = read_grid(case, system.RLDAI.study.grid.frequency_hz, self.at_rest)

    def _after_first_step(self) -> None:
        """Take the controller now, since a script may still set it up between `TDS.init` and `TDS.run`."""
        controller = self._system.RLDAI
        self._time_constants_s = _time_constants_s(self._system)
        self.first_active = controller.ue.v > 0
        self.first_graph = controller.working_graph()
        self._terms = controller.terms
        study = controller.study
        if not self.first_active.all():
            buses = listing(study.units.select(~self.first_active).buses)
            self.not_certifiable = f"the unit at bus {buses} was out of service from the start"
        elif len(self.first_graph.links) < len(study.graph.links):
            self.not_certifiable = "a link of the study's graph was down from the start"

    def _follow_controller(self) -> None:
        since_s = self.times_s[-2]
        self._refusal = self._refusal or self._edits() or self._unjudgeable(since_s)
        # The controller writes its law's terms anew whenever a unit or a link is switched.
        terms = self._system.RLDAI.terms
        if terms is not self._terms:
            self._terms = terms
            if not (self.not_certifiable or _is_outage_due(self._system, since_s)):
                self.not_certifiable = f"the script switched a unit or a link at {since_s:.4g} s"

    def _unjudgeable(self, since_s: float) -> str:
        """Return the refusal of a step whose devices were not those of the first, or of any study."""
        controller = self._system.RLDAI
        for name, values_s in _time_constants_s(self._system).items():
            if values_s.tobytes() != self._time_constants_s[name].tobytes():
                return (
                    f"{name} was changed at {since_s:.4g} s, and a report judges one controller. "
                    "Set it before the run starts."
                )
        # The washout's output takes the parameter itself, where its state takes ANDES's copy.
        if controller.Tw.v.tobytes() != self._time_constants_s[_WASHOUT].tobytes():
            return (
                f"{_WASHOUT} is not the time constant that ANDES integrates with, as after TDS.reinit() or "
                "a write to its array. Set it before ss.setup()."
            )
        if controller.named_controller.controller is None and controller.ue.v.any():
            return "RLDAI.u puts a unit in service, but the policy is 'none'. Give cosim.attach a policy."
        return ""

    def _follow_grid(self) -> None:
        self._has_changed = False
        since_s = self.times_s[-2]
        # A trip is a disturbance of the grid at rest, unless that grid never took a step.
        if changed := self._dynamics.changed(with_trips=since_s == 0):
            self.not_certifiable = f"{listing(changed)} changed at {since_s:.4g} s"

    def _edits(self) -> str:
        """Return the refusal of any change to the controller that cosim cannot follow."""
        design = _design(self._system)
        if design == self._attached:
            return ""
        names = [name for name in design if design[name] != self._attached[name]]
        return (
            f"The controller's {listing(names)} changed after cosim.attach, so the run is not that of its "
            "study and policy. Load the case again, and give cosim.attach the study and the policy to run."
        )

    def study_as_run(self) -> Study:
        """Return the controller's study with the grid, the lags and the meters that the run started with.

        Raises:
            InputError: If no study describes the run.
        """
        if refusal := self._refusal or self._edits():
            raise InputError(refusal, kind="unsupported")
        study = self._system.RLDAI.study
        require_frequency(study, self._frequencies_hz)
        return _with_time_constants(_on_grid(study, self._grid), self._time_constants_s)


def require_frequency(study: Study, frequencies_hz: list[float]) -> None:
    """Refuse machines with another nominal frequency than the study's, in which all its hertz are given."""
    if others_hz := sorted(set(frequencies_hz) - {study.grid.frequency_hz}):
        raise InputError(
            f"Study '{study.name}' is for {study.grid.frequency_hz:g} Hz, and this ANDES system has machines "
            f"whose fn is {listing(f'{value:g}' for value in others_hz)} Hz. Set fn first, and then make a "
            "study for the system with cosim.load_study(ss).",
            kind="conflict",
            field="fn",
        )


def _design(system: Any) -> dict[str, object]:
    """Return all that must stay as it was attached, by its name in a message. Arrays are copied as bytes."""
    controller = system.RLDAI
    study = controller.study
    units = study.units
    limits = [units.min_pu, units.max_pu, *vars(units.hardware).values()]
    sampler = controller.hold.sampler if controller.hold else None
    return {
        "curves": [sampler, *(table.tobytes() for table in controller.policy.tables().values())],
        "study": study,
        "law or weight": controller.law,
        "graph": (study.graph.links.tobytes(), study.graph.weights.tobytes()),
        "costs": (units.costs.zeta.tobytes(), units.costs.offset.tobytes()),
        "limits": [column.tobytes() for column in limits],
        "areas": controller.area_gains.tobytes(),
        "message delay": controller.channel,
        "meter errors": controller.meter_errors,
        "buses (RLDAI.bus)": list(controller.bus.v),
        "actuators (RLDAI.direct)": np.asarray(controller.direct.v, dtype=float).tobytes(),
        "MVA base": system.config.mva,
    }


def _time_constants_s(system: Any) -> dict[str, Array]:
    """Return those that ANDES integrates with. A parameter's own array can say otherwise."""
    controller = system.RLDAI
    states = {_LAG: controller.p, _FILTER: controller.L_y, _WASHOUT: controller.WO_x}
    if controller.study.areas.has_interchange:
        states[_INTERCHANGE] = system.Interchange.error
    return {name: system.dae.Tf[state.a] for name, state in states.items()}


def _is_outage_due(system: Any, time_s: float) -> bool:
    outages = [event for event in system.Schedule.events if isinstance(event, LinkFailure | UnitDropout)]
    return any(abs(time_s - due_s) < _ON_TIME_S for event in outages for due_s in (event.time_s, event.end_s))


def _on_grid(study: Study, grid: Grid) -> Study:
    """Return the study on the system's own grid, whose buses may be others or in another order."""
    grid = replace(grid, notes=study.grid.notes, stand_ins=study.grid.stand_ins)
    if not study.areas.has_interchange:
        return replace(study, grid=grid, areas=Areas.whole(grid))
    if strange := [bus for bus in grid.buses if bus not in study.grid.position]:
        raise InputError(
            f"Study '{study.name}' has no control area for bus {listing(strange)} of this ANDES system. "
            "Add every bus first, and then make a study with cosim.load_study(ss, areas=...).",
            kind="conflict",
            field="control.areas",
        )
    of_bus = study.areas.of_bus[[study.grid.position[bus] for bus in grid.buses]]
    return replace(study, grid=grid, areas=replace(study.areas, of_bus=of_bus))


def _with_time_constants(study: Study, found_s: dict[str, Array]) -> Study:
    """Return the study with these lags and filters, and a note on those that are not its own."""
    settings = study.settings
    stated_s: dict[str, Array | float] = {
        _LAG: study.lag_s,
        _FILTER: settings.meters.filter_s,
        _WASHOUT: settings.meters.washout_s,
        _INTERCHANGE: settings.control.interchange_filter_s,
    }
    # A workbook rounds the last digit.
    differs = {name: ~np.isclose(found_s[name], stated_s[name], rtol=1e-12, atol=0) for name in found_s}
    changed = [name for name in differs if differs[name].any()]
    if not changed:
        return study
    hardware = study.units.hardware
    for name in changed:
        if not (found_s[name] > 0).all() or (name != _LAG and np.ptp(found_s[name])):
            wanted = "a positive value" if name == _LAG else "the same positive value"
            raise InputError(
                f"{name} is {listing(f'{value:g}' for value in found_s[name])} s, which cosim's linear model "
                f"cannot take. Give every device {wanted}.",
                kind="unsupported",
                field=name,
            )
    if (differs[_LAG] & (hardware.ramped | hardware.stores)).any():
        raise InputError(
            f"{_LAG} was changed for a unit with a ramp rate or stored energy, whose limits still follow the "
            "study's lag. Give the lag in the study (units.lag_s, or the unit table's lag_s).",
            kind="unsupported",
            field=_LAG,
        )
    hardware = replace(hardware, lag_s=np.where(differs[_LAG], found_s[_LAG], hardware.lag_s))
    meters = {"filter_s": float(found_s[_FILTER][0]), "washout_s": float(found_s[_WASHOUT][0])}
    sections: dict[str, Any] = {"meters": settings.meters.model_copy(update=meters)}
    if _INTERCHANGE in changed:
        control = {"interchange_filter_s": float(found_s[_INTERCHANGE][0])}
        sections["control"] = settings.control.model_copy(update=control)
    note = f"The script set {listing(changed)}. The report takes those values in place of the study's."
    return replace(
        study,
        settings=settings.model_copy(update=sections),
        units=replace(study.units, given_hardware=hardware),
        notes=(*study.notes, *notes_of("units", [note])),
    )
