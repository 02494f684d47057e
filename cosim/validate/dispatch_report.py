"""The report of an economic dispatch by itself, with no run beside it."""

from cosim.checks.cautions import costs_caution
from cosim.core.errors import listing
from cosim.core.types import Array
from cosim.dispatch.model import Optimum, optimize
from cosim.records.base import Caution
from cosim.records.dispatch import AreaRow, DispatchRecord
from cosim.report.report import Report
from cosim.study.study import Study
from cosim.validate.sections.areas import area_rows
from cosim.validate.sections.dispatch import dispatch_record
from cosim.validate.sections.provenance import provenance
from cosim.validate.sections.units import unit_rows

_MAX_NAMED_AREAS = 12


def dispatch_report(study: Study, area_demand_mw: Array) -> Report:
    """Return the report of the cheapest dispatch for a change in each control area's demand."""
    optimum = optimize(study.units, area_demand_mw)
    dispatch = dispatch_record(study, optimum)
    areas = area_rows(study, optimum, area_demand_mw)
    record = DispatchRecord(
        format=2 if areas else 1,
        kind="dispatch",
        study=study.name,
        passed=True,
        verdict=_verdict(optimum, areas, dispatch.price_unit),
        units=unit_rows(study, study.units.buses, optimum),
        dispatch=dispatch,
        notes=[note for note in study.notes if getattr(note, "kind", None) in ("costs", "areas")],
        cautions=Caution.all_of(costs=costs_caution(study), network=_network_caution(study)),
        assumed={key: reason for key, reason in study.assumed.items() if key.startswith("units")},
        provenance=provenance(study, optimum.solver),
        trajectories=[],
    )
    if areas:
        record.areas = areas
    return Report(record.data())


def _verdict(optimum: Optimum, areas: list[AreaRow], price_unit: str) -> str:
    is_met = f"{optimum.demand_mw:g} MW is met"
    if not areas:
        return f"{is_met} at a price of {optimum.price:.6g} {price_unit}, which every free unit shares."
    prices = (f"{area.demand_mw:.6g} MW in area {area.area} at {area.price:.6g}" for area in areas)
    return f"{is_met} area by area: {listing(prices, _MAX_NAMED_AREAS)} {price_unit.rstrip('.')}."


def _network_caution(study: Study) -> str | None:
    if not (study.dispatch_interval_s or study.ratings):
        return None
    return "Losses and ratings are left out here. 'cosim validate' applies them, with dispatch.interval_s."
