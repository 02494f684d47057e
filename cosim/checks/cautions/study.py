"""Cautions about a study, whatever runs on it: its units, its costs and its models."""

import pandas as pd

from cosim.core.errors import InputError, listing
from cosim.io.cost_files import holds_costs
from cosim.linear.plant import is_large
from cosim.loading.derive import default_units
from cosim.records.base import Caution
from cosim.study.events.moving_loads import profile_caution
from cosim.study.study import Study
from cosim.study.studyfile import cases_folder
from cosim.study.tables.units import units_frame

_MAX_NAMED_MODELS = 12
_ASSUMED_COSTS = (
    "The costs are assumed, to share the demand by rating. Give your own before using the dispatch."
)
_ILLUSTRATIVE_COSTS = "The costs are illustrative, and are not those of real plants."
_MODES_WERE_SEARCHED = (
    "This grid is large, so its modes were searched for, and only the weakly damped ones are listed. The "
    "search covers every region where a mode could grow or fall below the minimum damping. It starts from "
    "random vectors, and is no proof: each start has a chance of one in a billion of missing a mode."
)


def study_cautions(study: Study) -> list[Caution]:
    """Return the cautions that hold for every run of a study."""
    return Caution.all_of(
        units=_describe_units(study),
        costs=costs_caution(study),
        models=_replaced_models(study),
        profile=profile_caution(study.events),
        search=_MODES_WERE_SEARCHED if is_large(study) else None,
    )


def surrogate_cautions(study: Study, simulator: str) -> list[Caution]:
    """Return a caution if the surrogate simulated a grid that has more than one linearisation."""
    if simulator != "surrogate" or len(study.grid.descriptors) <= 1:
        return []
    return Caution.all_of(
        surrogate="The surrogate keeps to one linearisation, but the real grid crosses its deadbands and its "
        "governors' limits. Confirm this run in ANDES."
    )


def _replaced_models(study: Study) -> str | None:
    if not study.grid.stand_ins:
        return None
    models = listing(study.grid.stand_ins, _MAX_NAMED_MODELS)
    return f"Models were replaced or left out: {models}. The notes have the details."


def _describe_units(study: Study) -> str:
    """Say what kinds of unit act on the grid, and that the inverters are no part of the case."""
    units = study.units
    sentences = [f"The units are {', and '.join(_kinds_of_unit(study))}."]
    if not units.governed.all():
        energy = (
            "only storage runs out of energy" if units.hardware.stores.any() else "never run out of energy"
        )
        sentences.append(f"The inverters are added to the case, and {energy}.")
        if study.published:
            sentences.append(
                "They represent changes in the generators' output; units.actuator = 'governor' moves the "
                "machines themselves."
            )
    return " ".join(sentences)


def _kinds_of_unit(study: Study) -> list[str]:
    """Return a phrase for each kind of unit in the study, with the number of buses that have it."""
    units = study.units
    is_limited = units.limited | units.hardware.ramped
    is_inverter = ~units.governed & ~units.hardware.stores
    counts = {
        "storage": units.hardware.stores.sum(),
        "an unlimited inverter": (is_inverter & ~is_limited).sum(),
        "an inverter with limits on its power": (is_inverter & is_limited).sum(),
        "a command to the governors": units.governed.sum(),
    }
    bus_count = len(study.grid.buses)
    phrases = []
    for kind, count in counts.items():
        if count == bus_count:
            phrases.append(f"{kind} on every bus")
        elif count:
            phrases.append(f"{kind} on {count} of the {bus_count} buses")
    return phrases


def costs_caution(study: Study) -> str | None:
    """Return a caution if the costs are cosim's assumed or illustrative ones, and not the user's.

    They are recognised by their values, so a table that cosim wrote is known until someone edits it.
    """
    if study.cost_file:
        shipped_files = (path.read_bytes() for path in cases_folder().glob("*-costs.csv"))
        return _ILLUSTRATIVE_COSTS if study.cost_file.content in shipped_files else None
    if "units.table" in study.assumed:
        if holds_costs(study.case):
            return f"{_ASSUMED_COSTS} The case holds costs, which --costs case takes."
        return _ASSUMED_COSTS

    costs = _costs_by_bus(units_frame(study.units))
    shipped_costs = (_costs_by_bus(pd.read_csv(path)) for path in cases_folder().glob("*-units.csv"))
    if costs in shipped_costs:
        return _ILLUSTRATIVE_COSTS
    return _ASSUMED_COSTS if costs == _default_costs_by_bus(study) else None


def _default_costs_by_bus(study: Study) -> dict[str, str] | None:
    """Return the costs that cosim would assume for this grid, or None if it cannot assume any."""
    actuator = "governor" if study.units.governed.all() else "inverter"
    settings = study.settings.units.model_copy(update={"actuator": actuator})
    try:
        return _costs_by_bus(units_frame(default_units(study.grid, settings)))
    except InputError:
        return None


def _costs_by_bus(table: pd.DataFrame) -> dict[str, str]:
    """Return a unit table's `cost` column, rounded so that a table equals its copy in a file."""
    if "cost" not in table:
        return {}
    return {str(bus): f"{cost:.9g}" for bus, cost in zip(table.bus, table.cost, strict=True)}
