"""The flags that give a run's events, in place of the study's."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

from cosim.core.errors import InputError

EventTable = dict[str, Any]
"""An event as a study file would have it."""


class _EventFlag(NamedTuple):
    metavar: str
    help: str
    example: str
    parse: Callable[[str], EventTable]
    """Turns the flag's value into an event, or raises a `ValueError`."""


def _fields(text: str, names: tuple[str, ...], required: int) -> dict[str, str]:
    """Return a value's colon-separated parts by their names. The last part keeps any further colons."""
    parts = [part.strip() for part in text.split(":", len(names) - 1)]
    if len(parts) < required or not all(parts):
        raise ValueError(text)
    return dict(zip(names, parts, strict=False))


def _load_step(text: str) -> EventTable:
    fields = _fields(text, ("bus", "power_mw"), required=2)
    power_mw = float(fields["power_mw"].replace("\N{MINUS SIGN}", "-"))
    if not math.isfinite(power_mw):
        raise ValueError(text)
    return {"type": "load_step", "bus": fields["bus"], "power_mw": power_mw}


def _generator_trip(text: str) -> EventTable:
    return {"type": "generator_trip", **_fields(text, ("bus", "name"), required=1)}


def _line_trip(text: str) -> EventTable:
    return {"type": "line_trip", **_fields(text, ("from_bus", "to_bus", "name"), required=2)}


def _link_failure(text: str) -> EventTable:
    return {"type": "link_failure", **_fields(text, ("from_bus", "to_bus"), required=2)}


_FLAGS = {
    "--step": _EventFlag("BUS:MW", "more load at a bus, or less if negative", "16:30.5", _load_step),
    "--trip-gen": _EventFlag(
        "BUS[:ID]",
        "trip the generators at a bus, or the one with that machine ID or name",
        "32",
        _generator_trip,
    ),
    "--trip-line": _EventFlag(
        "BUS:BUS[:NAME]", "trip a line: the first between these buses, or the one named", "16:17", _line_trip
    ),
    "--fail-link": _EventFlag("BUS:BUS", "fail a communication link", "16:17", _link_failure),
}


def add_arguments(parser: ArgumentParser) -> None:
    """Add the event flags to a command."""
    group = parser.add_argument_group("events, at t = 1 s, in place of the study's; each may be repeated")
    for name, flag in _FLAGS.items():
        group.add_argument(name, dest=name, metavar=flag.metavar, action="append", default=[], help=flag.help)


def events(arguments: Namespace) -> list[EventTable]:
    """Return the events that the flags give."""
    return [_parse(name, text) for name in _FLAGS for text in getattr(arguments, name)]


def _parse(name: str, text: str) -> EventTable:
    flag = _FLAGS[name]
    try:
        return flag.parse(text)
    except ValueError:
        raise InputError(
            f"{name} {text}: write it as {flag.metavar}, such as {name} {flag.example}.",
            kind="invalid",
            field=name,
        ) from None
