"""Adding the controller to one ANDES system, and to nothing else."""

from typing import Any

import numpy as np

from cosim.control.controller import NamedController
from cosim.core.errors import InputError, listing
from cosim.core.types import BusId, bus_id
from cosim.simulate.andes.case.stored_controller import design_texts
from cosim.simulate.andes.generated_code import generate_code
from cosim.simulate.andes.models.interchange import Interchange
from cosim.simulate.andes.models.rldai import RLDAI
from cosim.simulate.andes.models.schedule import Schedule
from cosim.simulate.andes.names import qualified_name
from cosim.simulate.andes.quiet import quiet
from cosim.simulate.run import Run
from cosim.study.study import Study


def require_open(system: Any) -> None:
    """Refuse a system that can no longer take a controller."""
    if not hasattr(system, "is_setup"):
        raise InputError(
            "attach needs an ANDES system. Pass what andes.load(case, setup=False) returns.",
            kind="invalid",
            field="system",
        )
    if system.is_setup:
        raise InputError(
            "This ANDES system is already set up, so it can take no more devices. Load it with "
            "andes.load(case, setup=False), call cosim.attach(ss, ...), and then call ss.setup().",
            kind="out_of_order",
            field="system",
        )
    if "RLDAI" in system.models:
        raise InputError(
            "This ANDES system already has a controller. Load the case again to attach another.",
            kind="duplicate",
            field="system",
        )


def inject(system: Any, study: Study, named_controller: NamedController, *, scheduled: bool) -> RLDAI:
    """Add the controllers and the event schedule to a system that is not yet set up.

    With no control the controllers are out of service. Unless `scheduled`, the system can run none of a
    study's events, and its steps are quicker.
    """
    bus_idx = {bus_id(idx): idx for idx in system.Bus.idx.v}
    missing = [bus for bus in study.units.buses if bus not in bus_idx]
    if missing:
        raise InputError(
            f"Study '{study.name}' has a unit at bus {listing(missing)}, which this ANDES system lacks. "
            "Make a study for the system with cosim.load_study(ss).",
            kind="conflict",
            field="bus",
        )
    if system.config.mva != study.grid.base_mva:
        raise InputError(
            f"Study '{study.name}' is on a base of {study.grid.base_mva:g} MVA and this ANDES system on "
            f"{system.config.mva:g}. Make a study for the system with cosim.load_study(ss).",
            kind="conflict",
            field="study",
        )
    if study.areas.has_interchange and (
        strange := [bus for bus in bus_idx if bus not in study.grid.position and _is_fed(system, bus)]
    ):
        raise InputError(
            f"Study '{study.name}' has no control area for bus {listing(strange)} of this ANDES system. "
            "Make a study for the system with cosim.load_study(ss, areas=...).",
            kind="conflict",
            field="control.areas",
        )
    if scheduled:
        _check_event_buses(study, bus_idx)
    if study.ratings:
        _check_ratings(system, study)
    controller = RLDAI(system, study, named_controller)
    schedule = Schedule(system)
    control = named_controller.controller
    for model in (schedule, controller):
        _register(system, model)

    settings = study.settings
    frequency_hz = study.grid.frequency_hz
    designs = design_texts(study, control)
    for bus, governed, lag_s, design in zip(
        study.buses, study.units.governed, study.lag_s, designs, strict=True
    ):
        system.add(
            "RLDAI",
            idx=f"RLDAI_{bus}",
            bus=bus_idx[bus],
            fn=frequency_hz,
            T=float(lag_s),
            Tf=settings.meters.filter_s,
            Tw=settings.meters.washout_s,
            direct=int(not governed),
            u=int(control is not None),
            design=design,
        )
    if study.areas.has_interchange:
        _register(system, Interchange(system, study))
        for area in study.areas.names:
            system.add("Interchange", idx=f"Interchange_{area}", T=settings.control.interchange_filter_s)
    if scheduled:
        for bus, idx in bus_idx.items():
            system.add("Schedule", idx=f"Schedule_{bus}", bus=idx)
        for event in study.events:
            event.prepare(schedule)
        schedule.plan(study.events)
    return controller


def _is_fed(system: Any, bus: BusId) -> bool:
    line = system.Line
    idx = [bus_id(idx) for idx in system.Bus.idx.v]
    ends = zip(line.u.v, line.bus1.v, line.bus2.v, strict=True)
    return bool(system.Bus.u.v[idx.index(bus)]) and any(on and bus in map(bus_id, pair) for on, *pair in ends)


def _check_event_buses(study: Study, bus_idx: dict[BusId, Any]) -> None:
    for event in study.events:
        loaded, _ = event.loads_mw(np.zeros(1))
        if missing := [bus for bus in dict.fromkeys([*event.buses, *loaded]) if bus not in bus_idx]:
            raise InputError(
                f"Study '{study.name}' has the event '{event}', and this ANDES system lacks bus "
                f"{listing(missing)}. Make a study for the system with cosim.load_study(ss).",
                kind="conflict",
                field="events",
            )


def _check_ratings(system: Any, study: Study) -> None:
    ends = zip(system.Line.bus1.v, system.Line.bus2.v, strict=True)
    lines = {qualified_name(system.Line, uid): set(map(bus_id, pair)) for uid, pair in enumerate(ends)}
    if lacking := [rating.name for rating in study.ratings if lines.get(rating.name) != set(rating.ends)]:
        raise InputError(
            f"Study '{study.name}' rates {listing(lacking)}, which this ANDES system lacks or has elsewhere. "
            "Make a study for the system with cosim.load_study(ss, ratings=...).",
            kind="conflict",
            field="dispatch.ratings",
        )


def _register(system: Any, model: Any) -> None:
    name = model.class_name
    system.__dict__[name] = system.models[name] = model
    system.groups[model.group].add_model(name, model)
    generate_code(model)


def recorded_run(system: Any) -> tuple[Study, Run]:
    """Return what a user's own simulation has done so far, and the study as that system ran it."""
    if "RLDAI" not in getattr(system, "models", {}):
        raise InputError(
            "This ANDES system has no controller. Call cosim.attach(ss, ...) before ss.setup().",
            kind="missing",
            field="system",
        )
    controller = system.RLDAI
    tds = system.TDS
    recorder = controller.recorder
    if controller.hold and controller.hold.error:
        raise controller.hold.error
    if len(recorder.times_s) < 2:
        raise InputError(
            "This ANDES system has not been simulated. Call ss.PFlow.run() and ss.TDS.run() first.",
            kind="out_of_order",
            field="system",
        )
    if system.PFlow.y_sol is not recorder.power_flow:
        raise InputError(
            "ss.PFlow.run() was called after ss.TDS.run(), and that later power flow has overwritten the "
            "state in which the run ended. Call cosim.check_optimality(ss) before it.",
            kind="out_of_order",
            field="system",
        )
    if recorder.initialisation_problem:
        raise InputError(
            f"This ANDES system's run means nothing: {recorder.initialisation_problem}",
            kind="no_operating_point",
            field="system",
        )
    study = recorder.study_as_run()
    recorder.check_islanding()
    # ANDES also gives up on a last step that only rounding has left, as at 2.999999999999999 s.
    if tds.busted and tds.config.tf - recorder.times_s[-1] > 1e-9:
        recorder.solver_gave_up(f"ANDES stopped ({' '.join(tds.err_msg.split()).rstrip('.')})")
    recorder.notice_changes(recorder.times_s[-1])
    with quiet():
        return study, recorder.finished_run()
