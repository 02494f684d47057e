"""A policy's tables as they are saved, and what makes them sound."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cosim.core.errors import InputError
from cosim.core.types import Array, BusId, bus_id
from cosim.io.files import read_text, read_versioned_json, write_atomic

FORMAT = 2
"""The format of a policy with a proportional path."""
_FORMAT_WITHOUT_PATH = 1
_RETRAIN = "Restore it from a copy, or make a new one with 'cosim train'."

Tables = dict[str, Array]
"""Knots and slopes by name, each with a row for each unit."""


class _Path(NamedTuple):
    """The names of one path's two tables, and whether its slopes may be zero."""

    knots: str
    slopes: str
    may_be_flat: bool


_INTEGRAL = _Path("knots_rad", "slopes", may_be_flat=False)
_PROPORTIONAL = _Path("knots_hz", "droops_pu_per_hz", may_be_flat=True)


class Content(NamedTuple):
    """What a policy's file holds. The tables are named like the arguments of `Policy`."""

    buses: tuple[BusId, ...]
    tables: dict[str, Any]
    info: dict[str, Any]


class Flaw(NamedTuple):
    """What keeps a policy from being sound: the key at fault, and the words for a message."""

    key: str
    words: str


def table_names(*, has_path: bool) -> list[str]:
    """Return the names of a policy's tables, with or without those of a proportional path."""
    names = [_INTEGRAL.knots, _INTEGRAL.slopes]
    if has_path:
        names += [_PROPORTIONAL.knots, _PROPORTIONAL.slopes]
    return names


def by_unit(tables: Tables) -> list[dict[str, list[float]]]:
    """Return for each unit its row of every table, as plain lists."""
    rows = zip(*(table.tolist() for table in tables.values()), strict=True)
    return [dict(zip(tables, row, strict=True)) for row in rows]


def stacked(rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return the units' rows as tables, named like the arguments of `Policy`. This undoes `by_unit`."""
    has_path = any(_PROPORTIONAL.knots in row or _PROPORTIONAL.slopes in row for row in rows)
    names = table_names(has_path=has_path)
    return {name: np.array([row[name] for row in rows], dtype=float) for name in names}


def first_flaw(buses: tuple[BusId, ...], tables: Tables, info: Any) -> Flaw | None:
    """Return the first thing that is wrong with a policy's parts, or None if they are sound."""
    if not isinstance(info, dict):
        return Flaw("info", "'info' is not a table")
    if len(set(buses)) != len(buses):
        return Flaw("units", "'units' names a bus twice")
    flaw = _flaw_in_curves(buses, tables, _INTEGRAL)
    if flaw is None and _PROPORTIONAL.knots in tables:
        return _flaw_in_curves(buses, tables, _PROPORTIONAL)
    return flaw


def _flaw_in_curves(buses: tuple[BusId, ...], tables: Tables, path: _Path) -> Flaw | None:
    knots = tables[path.knots]
    slopes = tables[path.slopes]
    if knots.ndim != 2 or not knots.size:
        return Flaw("units", "'units' has no curves")
    if len(knots) != len(buses):
        return Flaw(path.knots, f"'{path.knots}' needs a row for each bus")
    if slopes.shape != (len(buses), knots.shape[1] + 1):
        return Flaw(path.slopes, f"'{path.slopes}' needs one more entry than '{path.knots}'")

    with np.errstate(invalid="ignore"):
        ascending = np.isfinite(knots).all(axis=1) & (np.diff(knots) >= 0).all(axis=1)
    if not ascending.all():
        return Flaw(path.knots, f"'{path.knots}' of bus {buses[ascending.argmin()]} do not ascend")

    allowed = slopes >= 0 if path.may_be_flat else slopes > 0
    rising = (np.isfinite(slopes) & allowed).all(axis=1)
    if not rising.all():
        wanted = "zero or more" if path.may_be_flat else "positive"
        return Flaw(path.slopes, f"'{path.slopes}' of bus {buses[rising.argmin()]} are not all {wanted}")
    return None


def write(path: str | Path, buses: tuple[BusId, ...], tables: Tables, info: dict[str, Any]) -> None:
    """Write a policy's file, replacing any that is there."""
    write_atomic(Path(path), text(path, buses, tables, info))


def text(path: str | Path, buses: tuple[BusId, ...], tables: Tables, info: dict[str, Any]) -> str:
    """Return the content of a policy's file. The path is for the message, if the info is not JSON."""
    version = FORMAT if _PROPORTIONAL.knots in tables else _FORMAT_WITHOUT_PATH
    head = {"format": version, "kind": "cosim-policy", "info": info}
    try:
        opening = json.dumps(head, indent=1, allow_nan=False).removesuffix("\n}")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not written: the policy's info is not plain JSON ({error}). Correct it.",
            kind="unwritable",
            file=path,
            field="info",
        ) from None
    rows = zip(buses, by_unit(tables), strict=True)
    units = ",\n".join("  " + json.dumps({"bus": bus} | row) for bus, row in rows)
    return f'{opening},\n "units": [\n{units}\n ]\n}}\n'


def read(path: Path) -> Content:
    """Return the parts of the policy in a file, or raise an `InputError` if they are not sound."""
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
        needs = "'bus', and 'knots_rad' and 'slopes' as long as the others'"
        if data["format"] > _FORMAT_WITHOUT_PATH:
            needs += ", as must be 'knots_hz' and 'droops_pu_per_hz'"
        raise InputError(
            f"{path}: every entry of 'units' needs {needs}. {_RETRAIN}",
            kind="unreadable",
            file=path,
            field="units",
        ) from None
    info = data.get("info", {})
    flaw = first_flaw(buses, tables, info)
    if flaw:
        raise InputError(f"{path}: {flaw.words}. {_RETRAIN}", kind="invalid", file=path, field=flaw.key)
    return Content(buses, tables, info)


def holds_a_policy(path: Path) -> bool:
    """Return whether a file is a policy's, even one that is empty or cut short and needs training again."""
    content = "".join(read_text(path).split())
    if '"kind":"cosim-policy"' in content:
        return True
    openings = [f'{{"format":{version},"kind":"cosim-policy"' for version in range(1, FORMAT + 1)]
    return any(opening.startswith(content) for opening in openings)
