"""Adding the controller to one ANDES system, and to nothing else."""

from typing import Any

import numpy as np

from cosim.control.controller import NamedController
from cosim.core.errors import InputError, listing
from cosim.core.types import BusId, bus_id
from cosim.simulate.andes.case.stored_controller import design_texts
from cosim.simulate.andes.generated_code import generate_code
from cosim.simulate.andes.models.base import AndesModel
from cosim.simulate.andes.models.interchange import Interchange
from cosim.simulate.andes.models.rldai import unit_idx
from cosim.simulate.andes.models.schedule import schedule_idx
from cosim.simulate.andes.names import qualified_name
from cosim.simulate.andes.run.session import Session
from cosim.study.study import Study

_REMEDY = "Make a study for the system with cosim.load_study(ss)."


def require_open(system: Any) -> None:
    """Refuse anything but an ANDES system that can still take a controller."""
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


def inject(system: Any, study: Study, named_controller: NamedController, *, scheduled: bool) -> Session:
    """Add the controller and the event schedule to a system that is not yet set up, and return its session.

    With no control the units are out of service. Unless `scheduled`, the system can run none of a study's
    events, and its steps are quicker.

    Raises:
        InputError: If the study does not fit the system. The system is then unchanged.
    """
    idx_of_bus = {bus_id(idx): idx for idx in system.Bus.idx.v}
    _check_unit_buses(study, idx_of_bus)
    _check_base(system, study)
    if study.control_areas.has_interchange:
        _check_areas(system, study, idx_of_bus)
    if scheduled:
        _check_event_buses(study, idx_of_bus)
    if study.ratings:
        _check_ratings(system, study)

    session = Session(system, study, named_controller)
    _register(system, session.schedule)
    _register(system, session.model)
    _add_units(session, idx_of_bus)
    if study.control_areas.has_interchange:
        _add_areas(session)
    if scheduled:
        _add_events(session, idx_of_bus)
    return session


def _register(system: Any, model: AndesModel) -> None:
    """Make a model known to one system, as ANDES does with its own."""
    name = model.class_name
    system.__dict__[name] = model
    system.models[name] = model
    system.groups[model.group].add_model(name, model)
    generate_code(model)


def _add_units(session: Session, idx_of_bus: dict[BusId, Any]) -> None:
    study = session.study
    designs = design_texts(study, session.controller)
    for unit, bus in enumerate(study.buses):
        session.system.add(
            "RLDAI",
            idx=unit_idx(bus),
            bus=idx_of_bus[bus],
            fn=study.grid.frequency_hz,
            T=float(study.lag_s[unit]),
            Tf=study.settings.meters.filter_s,
            Tw=study.settings.meters.washout_s,
            direct=int(not study.units.governed[unit]),
            u=int(session.controller is not None),
            design=designs[unit],
        )


def _add_areas(session: Session) -> None:
    system = session.system
    study = session.study
    _register(system, Interchange(system, study, session.schedule))
    for area in study.control_areas.names:
        system.add("Interchange", idx=f"Interchange_{area}", T=study.settings.control.interchange_filter_s)


def _add_events(session: Session, idx_of_bus: dict[BusId, Any]) -> None:
    for bus, idx in idx_of_bus.items():
        session.system.add("Schedule", idx=schedule_idx(bus), bus=idx)
    for event in session.study.events:
        event.prepare(session.schedule)
    session.schedule.plan(session.study.events)


def _check_unit_buses(study: Study, idx_of_bus: dict[BusId, Any]) -> None:
    missing = [bus for bus in study.units.buses if bus not in idx_of_bus]
    if missing:
        raise InputError(
            f"Study '{study.name}' has a unit at bus {listing(missing)}, which this ANDES system lacks. "
            f"{_REMEDY}",
            kind="conflict",
            field="bus",
        )


def _check_base(system: Any, study: Study) -> None:
    if system.config.mva != study.grid.base_mva:
        raise InputError(
            f"Study '{study.name}' is on a base of {study.grid.base_mva:g} MVA and this ANDES system on "
            f"{system.config.mva:g}. {_REMEDY}",
            kind="conflict",
            field="study",
        )


def _check_areas(system: Any, study: Study, idx_of_bus: dict[BusId, Any]) -> None:
    without_area = [bus for bus in idx_of_bus if bus not in study.grid.position and _is_fed(system, bus)]
    if without_area:
        raise InputError(
            f"Study '{study.name}' has no control area for bus {listing(without_area)} of this ANDES system. "
            "Make a study for the system with cosim.load_study(ss, areas=...).",
            kind="conflict",
            field="control.areas",
        )


def _is_fed(system: Any, bus: BusId) -> bool:
    """Return whether a bus is in service, with a line in service at it."""
    buses = [bus_id(idx) for idx in system.Bus.idx.v]
    if not system.Bus.u.v[buses.index(bus)]:
        return False
    line = system.Line
    return any(line.u.v[uid] and bus in _ends(line, uid) for uid in range(line.n))


def _ends(line: Any, uid: int) -> set[BusId]:
    return {bus_id(line.bus1.v[uid]), bus_id(line.bus2.v[uid])}


def _check_event_buses(study: Study, idx_of_bus: dict[BusId, Any]) -> None:
    for event in study.events:
        load_buses, _ = event.loads_mw(np.zeros(1))
        missing = [bus for bus in dict.fromkeys([*event.buses, *load_buses]) if bus not in idx_of_bus]
        if missing:
            raise InputError(
                f"Study '{study.name}' has the event '{event}', and this ANDES system lacks bus "
                f"{listing(missing)}. {_REMEDY}",
                kind="conflict",
                field="events",
            )


def _check_ratings(system: Any, study: Study) -> None:
    line = system.Line
    ends_of_line = {qualified_name(line, uid): _ends(line, uid) for uid in range(line.n)}
    missing = [rating.name for rating in study.ratings if ends_of_line.get(rating.name) != set(rating.ends)]
    if missing:
        raise InputError(
            f"Study '{study.name}' rates {listing(missing)}, which this ANDES system lacks or has elsewhere. "
            "Make a study for the system with cosim.load_study(ss, ratings=...).",
            kind="conflict",
            field="dispatch.ratings",
        )
