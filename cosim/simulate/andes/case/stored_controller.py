"""The controller in a case that `andes.io` has written. ANDES saves its sheet, and skips it when reading."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.control.controller import Controller
from cosim.control.policy import Policy
from cosim.control.policy_file import by_unit, stacked
from cosim.control.sampled import Sampler
from cosim.core.errors import InputError
from cosim.core.types import BusId
from cosim.io.files import MAX_CASE_MB, read_text
from cosim.study.areas import areas_frame
from cosim.study.costs.functions import CustomCost
from cosim.study.costs.unit_generators import UnitGenerators
from cosim.study.events.moving_loads import LoadProfile
from cosim.study.graph import Graph
from cosim.study.study import Study
from cosim.study.tables.ratings import ratings_frame
from cosim.study.tables.units import units_frame

FORMAT = 3
SHEET = "RLDAI"
# The sections of the settings that are written.
_SECTIONS = {
    "units",
    "control",
    "communication",
    "meters",
    "training",
    "simulation",
    "tolerances",
    "events",
    "dispatch",
    "agc",
    "quality",
    "certificate",
}
# The keys in them that are not: files whose content the sheet has itself, and the choice of engine.
_OMITTED_KEYS = {
    "units": {"table", "costs", "least_price_rise"},
    "dispatch": {"ratings"},
    "simulation": {"engine"},
    "control": {"policy", "areas"},
    "communication": {"graph"},
}
_REMEDY = "Give cosim.attach a study and a policy."


def design_texts(study: Study, controller: Controller) -> list[str]:
    """Return the column `design`: for each unit, JSON with all that is needed to make it again.

    The first unit's also has what belongs to the whole study.
    """
    rows = units_frame(study.units).replace({np.nan: None}).to_dict(orient="records")
    designs: list[dict[str, Any]] = [{"unit": row, "links": []} for row in rows]
    designs[0] |= _header(study, controller)
    for bus, design in zip(study.buses, designs, strict=True):
        if bus in study.unit_generators:
            design["generators"] = study.unit_generators[bus]
    for (start, end), weight in zip(study.graph.links.tolist(), study.graph.weights.tolist(), strict=True):
        designs[start]["links"].append([study.units.buses[end], weight])
    if isinstance(controller, Policy):
        for design, curves in zip(designs, by_unit(controller.tables()), strict=True):
            design |= curves
    return [json.dumps(design) for design in designs]


def _header(study: Study, controller: Controller) -> dict[str, Any]:
    """Return the entries of a design that belong to the whole study."""
    settings = study.settings.model_dump(mode="json", include=_SECTIONS, exclude=_OMITTED_KEYS)
    for event, written in zip(study.events, settings["events"], strict=True):
        if isinstance(event, LoadProfile) and event.series.source:
            written["file"] = str(Path(event.series.source.path).absolute())
    areas = None
    if study.control_areas.has_interchange:
        areas = areas_frame(study.control_areas, study.grid).to_dict(orient="list")
    return {
        "format": FORMAT,
        "settings": settings,
        "ratings": ratings_frame(study.ratings).to_dict(orient="records"),
        "areas": areas,
        "cost_function": isinstance(study.units.costs.base, CustomCost),
        "sampled": isinstance(controller, Sampler),
    }


@dataclass(frozen=True, eq=False)
class StoredController:
    """A controller as it was read from a case, in the form that `load_study` takes."""

    units: pd.DataFrame
    ratings: pd.DataFrame | None
    areas: pd.DataFrame | None
    settings: dict[str, Any]
    graph: Graph
    policy: Policy | None
    sampled: bool
    """Whether it was a sampled controller, which no file can hold."""
    parameters: dict[str, list[float]]
    """The sheet's own columns for each unit, which a script or an editor may have changed."""
    unit_generators: UnitGenerators

    def restore_parameters(self, model: Any) -> None:
        """Give the sheet's parameters to the devices of an `RLDAI` model that is not yet set up."""
        for name, values in self.parameters.items():
            by_bus = dict(zip(self.units.bus, values, strict=True))
            getattr(model, name).v[:] = [by_bus[bus] for bus in model.study.buses]


def stored_controller(system: Any) -> StoredController | None:
    """Return the controller in the file that an ANDES system was loaded from, or None if it holds none.

    Raises:
        InputError: If the controller is damaged, or cannot be made again from a file.
    """
    path = Path(system.files.case or "")
    rows = _sheet_rows(system, path)
    if not any("design" in row for row in rows):
        return None
    try:
        return _parse(rows, path)
    except (KeyError, TypeError, ValueError, StopIteration):
        raise InputError(
            f"{path}: the column 'design' of {SHEET} is not as cosim wrote it. {_REMEDY}",
            kind="unreadable",
            file=path,
            field="design",
        ) from None


def _sheet_rows(system: Any, path: Path) -> list[dict[str, Any]]:
    if system.files.input_format == "xlsx":
        sheet = getattr(system, "df_in", {}).get(SHEET)
        return [] if sheet is None else sheet.to_dict(orient="records")
    if system.files.input_format == "json" and path.is_file():
        return json.loads(read_text(path, max_mb=MAX_CASE_MB)).get(SHEET, [])
    return []


def _parse(rows: list[dict[str, Any]], path: Path) -> StoredController:
    designs = [json.loads(row["design"]) for row in rows]
    header = next(design for design in designs if "format" in design)
    _require_restorable(header, path)
    buses = [design["unit"]["bus"] for design in designs]
    graph = _graph(designs, buses)
    policy = Policy(tuple(buses), **stacked(designs)) if "slopes" in header else None
    sampled = header.get("sampled", False)
    columns = ["T", "Tf", "Tw"]
    # With no control every unit is out of service, which must not carry over to a policy that is given now.
    if policy or sampled:
        columns.append("u")
    return StoredController(
        units=pd.DataFrame([design["unit"] for design in designs]),
        ratings=pd.DataFrame(header["ratings"]) if header.get("ratings") else None,
        areas=pd.DataFrame(header["areas"]) if header.get("areas") else None,
        settings=header["settings"],
        graph=graph,
        policy=policy,
        sampled=sampled,
        parameters={name: _parameter(rows, name, path) for name in columns},
        unit_generators=_unit_generators(designs),
    )


def _require_restorable(header: dict[str, Any], path: Path) -> None:
    if header["format"] > FORMAT:
        raise InputError(
            f"{path}: its controller has format {header['format']}. Upgrade cosim.",
            kind="unsupported",
            file=path,
            field="design",
        )
    if header["cost_function"]:
        raise InputError(
            f"{path}: its controller has a cost_function, which no file can hold. {_REMEDY}",
            kind="unsupported",
            file=path,
            field="cost_function",
        )


def _graph(designs: list[dict[str, Any]], buses: list[BusId]) -> Graph:
    weight_of_link = {}
    for unit, design in enumerate(designs):
        for neighbour_bus, weight in design["links"]:
            link = tuple(sorted((unit, buses.index(neighbour_bus))))
            weight_of_link[link] = float(weight)
    links = sorted(weight_of_link)
    weights = np.array([weight_of_link[link] for link in links])
    return Graph(len(buses), np.array(links, dtype=int).reshape(-1, 2), weights)


def _unit_generators(designs: list[dict[str, Any]]) -> UnitGenerators:
    generators = {}
    for design in designs:
        if "generators" in design:
            ranges_mw = {name: (min_mw, max_mw) for name, (min_mw, max_mw) in design["generators"].items()}
            generators[design["unit"]["bus"]] = ranges_mw
    return generators


def _parameter(rows: list[dict[str, Any]], name: str, path: Path) -> list[float]:
    """Return the sheet's column of statuses, `u`, or one of its columns of time constants."""
    values = pd.to_numeric(pd.Series([row.get(name) for row in rows]), errors="coerce")
    if name == "u":
        is_valid = values.isin([0, 1])
        wanted = "0 or 1"
    else:
        is_valid = np.isfinite(values) & (values > 0)
        wanted = "a positive number of seconds"
    if not is_valid.all():
        raise InputError(
            f"{path}: the column '{name}' of {SHEET} needs {wanted} in every row.",
            kind="invalid",
            file=path,
            field=name,
        )
    return values.astype(float).tolist()
