"""A policy's tables as they are saved, and what makes them sound."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cosim.control.segments import flaw
from cosim.core.errors import InputError
from cosim.core.types import Array, BusId, bus_id
from cosim.io.files import read_text, read_versioned_json, write_atomic

FORMAT = 2
"""Of a policy with a proportional path. Any other is saved in format 1."""
_RETRAIN = "Restore it from a copy, or make a new one with 'cosim train'."
_INTEGRAL_KEYS = ("knots_rad", "slopes")
_PROPORTIONAL_KEYS = ("knots_hz", "droops_pu_per_hz")

Tables = dict[str, Array]
"""Knots and slopes by name, each with a row for each unit."""


def table_names(*, has_path: bool) -> tuple[str, ...]:
    return _INTEGRAL_KEYS + _PROPORTIONAL_KEYS * has_path


def by_unit(tables: Tables) -> list[dict[str, list[float]]]:
    rows = zip(*(table.tolist() for table in tables.values()), strict=True)
    return [dict(zip(tables, row, strict=True)) for row in rows]


def stacked(rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The inverse of `by_unit`, as arguments of `Policy`."""
    names = table_names(has_path=any(key in row for row in rows for key in _PROPORTIONAL_KEYS))
    return {name: np.array([row[name] for row in rows], dtype=float) for name in names}


def problem_of(buses: tuple[BusId, ...], tables: Tables, info: Any) -> str:
    """Empty for a sound policy."""
    if not isinstance(info, dict):
        return "'info' is not a table"
    if len(set(buses)) != len(buses):
        return "'units' names a bus twice"
    flaws = (
        flaw(tables[names[0]], tables[names[1]], buses, names, flat=names is _PROPORTIONAL_KEYS)
        for names in (_INTEGRAL_KEYS, _PROPORTIONAL_KEYS)
        if names[0] in tables
    )
    return next(filter(None, flaws), "")


def write(path: str | Path, buses: tuple[BusId, ...], tables: Tables, info: dict[str, Any]) -> None:
    write_atomic(Path(path), text(path, buses, tables, info))


def text(path: str | Path, buses: tuple[BusId, ...], tables: Tables, info: dict[str, Any]) -> str:
    """Return the content of a policy's file. The path is for the message, if the info is not JSON."""
    head = {"format": FORMAT if "knots_hz" in tables else 1, "kind": "cosim-policy", "info": info}
    rows = zip(buses, by_unit(tables), strict=True)
    units = ",\n".join("  " + json.dumps({"bus": bus} | row) for bus, row in rows)
    try:
        opening = json.dumps(head, indent=1, allow_nan=False).removesuffix("\n}")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not written: the policy's info is not plain JSON ({error}). Correct it.",
            kind="unwritable",
            file=path,
            field="info",
        ) from None
    return f'{opening},\n "units": [\n{units}\n ]\n}}\n'


def read(path: Path) -> tuple[tuple[BusId, ...], dict[str, Any], dict[str, Any]]:
    """The buses, the tables and the info."""
    data = read_versioned_json(path, kind="policy", version=FORMAT, remedy=_RETRAIN)
    if data.get("kind") != "cosim-policy":
        raise InputError(
            f"{path}: 'kind' is not 'cosim-policy', so this is not a policy. {_RETRAIN}",
            kind="unreadable",
            file=path,
            field="kind",
        )
    try:
        buses = tuple(bus_id(unit["bus"]) for unit in data["units"])
        tables = stacked(data["units"])
    except (KeyError, TypeError, ValueError, OverflowError):
        path_too = ", as must be 'knots_hz' and 'droops_pu_per_hz'" * (data["format"] > 1)
        raise InputError(
            f"{path}: every entry of 'units' needs 'bus', and 'knots_rad' and 'slopes' as long as "
            f"the others'{path_too}. {_RETRAIN}",
            kind="unreadable",
            file=path,
            field="units",
        ) from None
    if problem := problem_of(buses, tables, info := data.get("info", {})):
        raise InputError(f"{path}: {problem}. {_RETRAIN}", kind="invalid", file=path)
    return buses, tables, info


def holds_a_policy(path: Path) -> bool:
    """Also one that is empty or cut short, which training is the remedy for."""
    content = "".join(read_text(path).split())
    return '"kind":"cosim-policy"' in content or any(
        f'{{"format":{version},"kind":"cosim-policy"'.startswith(content) for version in range(1, FORMAT + 1)
    )
