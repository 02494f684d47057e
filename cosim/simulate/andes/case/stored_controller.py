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
_FILES = {
    "units": {"table", "costs", "least_price_rise"},
    "dispatch": {"ratings"},
    "simulation": {"engine"},
    "control": {"policy", "areas"},
    "communication": {"graph"},
}
_REMEDY = "Give cosim.attach a study and a policy."


def design_texts(study: Study, controller: Controller) -> list[str]:
    """For each unit, JSON with all that makes it again. The first also has the study's settings."""
    rows = units_frame(study.units).replace({np.nan: None}).to_dict(orient="records")
    designs: list[dict[str, Any]] = [{"unit": row, "links": []} for row in rows]
    designs[0] |= {
        "format": FORMAT,
        "settings": study.settings.model_dump(mode="json", include=_SECTIONS, exclude=_FILES),
        "ratings": ratings_frame(study.ratings).to_dict(orient="records"),
        "areas": areas_frame(study.areas, study.grid).to_dict(orient="list")
        if study.areas.has_interchange
        else None,
        "cost_function": isinstance(study.units.costs.base, CustomCost),
        "sampled": isinstance(controller, Sampler),
    }
    for bus, design in zip(study.buses, designs, strict=True):
        if bus in study.unit_generators:
            design["generators"] = study.unit_generators[bus]
    for event, written in zip(study.events, designs[0]["settings"]["events"], strict=True):
        if isinstance(event, LoadProfile) and event.series.source:
            written["file"] = str(Path(event.series.source.path).absolute())
    for (start, end), weight in zip(study.graph.links.tolist(), study.graph.weights.tolist(), strict=True):
        designs[start]["links"].append([study.units.buses[end], weight])
    if isinstance(policy := controller, Policy):
        for design, row in zip(designs, by_unit(policy.tables()), strict=True):
            design |= row
    return [json.dumps(design) for design in designs]


@dataclass(frozen=True, eq=False)
class Stored:
    units: pd.DataFrame
    ratings: pd.DataFrame | None
    areas: pd.DataFrame | None
    settings: dict[str, Any]
    graph: Graph
    policy: Policy | None
    sampled: bool
    """Whether it was a user's own controller, which no file can hold."""
    parameters: dict[str, list[float]]
    """The sheet's own columns for each unit, which a script or an editor may have changed."""
    unit_generators: UnitGenerators

    def restore_parameters(self, controller: Any) -> None:
        """Give them to the devices of an `RLDAI` model that is not yet set up."""
        for name, values in self.parameters.items():
            by_bus = dict(zip(self.units.bus, values, strict=True))
            getattr(controller, name).v[:] = [by_bus[bus] for bus in controller.study.buses]


def stored_controller(system: Any) -> Stored | None:
    """From the file that the system was loaded from, if that holds one."""
    path = Path(system.files.case or "")
    if system.files.input_format == "xlsx":
        sheet = getattr(system, "df_in", {}).get(SHEET)
        rows = [] if sheet is None else sheet.to_dict(orient="records")
    elif system.files.input_format == "json" and path.is_file():
        rows = json.loads(read_text(path, max_mb=MAX_CASE_MB)).get(SHEET, [])
    else:
        return None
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


def _parameters(rows: list[dict[str, Any]], names: list[str], path: Path) -> dict[str, list[float]]:
    found = {}
    for name in names:
        values = pd.to_numeric(pd.Series([row.get(name) for row in rows]), errors="coerce")
        is_sound = values.isin([0, 1]) if name == "u" else np.isfinite(values) & (values > 0)
        if not is_sound.all():
            wanted = "0 or 1" if name == "u" else "a positive number of seconds"
            raise InputError(
                f"{path}: the column '{name}' of {SHEET} needs {wanted} in every row.",
                kind="invalid",
                file=path,
                field=name,
            )
        found[name] = values.astype(float).tolist()
    return found


def _parse(rows: list[dict[str, Any]], path: Path) -> Stored:
    designs = [json.loads(row["design"]) for row in rows]
    head = next(design for design in designs if "format" in design)
    if head["format"] > FORMAT:
        raise InputError(
            f"{path}: its controller has format {head['format']}. Upgrade cosim.",
            kind="unsupported",
            file=path,
            field="design",
        )
    if head["cost_function"]:
        raise InputError(
            f"{path}: its controller has a cost_function, which no file can hold. {_REMEDY}",
            kind="unsupported",
            file=path,
            field="cost_function",
        )
    buses = [design["unit"]["bus"] for design in designs]
    links = {
        tuple(sorted((start, buses.index(end)))): float(weight)
        for start, design in enumerate(designs)
        for end, weight in design["links"]
    }
    pairs = sorted(links)
    graph = Graph(
        len(buses), np.array(pairs, dtype=int).reshape(-1, 2), np.array([links[pair] for pair in pairs])
    )
    policy = Policy(tuple(buses), **stacked(designs)) if "slopes" in head else None
    units = pd.DataFrame([design["unit"] for design in designs])
    ratings, areas = (pd.DataFrame(head[key]) if head.get(key) else None for key in ("ratings", "areas"))
    sampled = head.get("sampled", False)
    # With no control every unit is out of service, which must not carry over to a policy that is given now.
    parameters = _parameters(rows, ["T", "Tf", "Tw", "u"] if policy or sampled else ["T", "Tf", "Tw"], path)
    generators = {
        design["unit"]["bus"]: {name: (low, high) for name, (low, high) in design["generators"].items()}
        for design in designs
        if "generators" in design
    }
    return Stored(units, ratings, areas, head["settings"], graph, policy, sampled, parameters, generators)
