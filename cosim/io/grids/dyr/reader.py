"""The records of a dyr file, each checked against its model's layout."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from cosim.core.errors import InputError
from cosim.io.files import CaseFile
from cosim.io.grids.dyr.families import Family, family_of
from cosim.io.grids.dyr.layouts import (
    ALIASES,
    ANDES_LAYOUTS,
    CHOICES,
    LAYOUTS,
    NEVER_NEGATIVE,
    POSITIVE,
    ROLE_OF,
    TEXT_FIELDS,
    Role,
)
from cosim.io.grids.other_formats import naming_other_formats
from cosim.io.grids.records import Record, identifier, numbered_lines, split_fields, to_number

Values = dict[str, Any]
# ANDES's own additions to the format.
_EVENTS = {"TOGGLE": "Toggle", "TOGGLER": "Toggle", "FAULT": "Fault"}
_EVENT_LAYOUTS = {"Toggle": "dev t", "Fault": "tf tc xf rf"}
_LONGEST_ID = 2
_USER_HEADER = 6
"""IC, IT, NI, NC, NS and NV, between a user-written model's name and its values."""


@dataclass(frozen=True, eq=False)
class ModelRecord:
    path: str
    line: int
    model: str
    bus: int
    """Zero for a record that starts with a name."""
    id: str
    values: Values
    """Empty for a model that cosim does not know."""
    in_andes_order: bool = False
    device_name: str = ""
    """The name that stands in place of the bus, such as a DC line's."""

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.line}"

    @property
    def role(self) -> Role | None:
        return ROLE_OF.get(self.model)

    @property
    def family(self) -> Family:
        family = family_of(self.model)
        return Family.NETWORK if self.device_name and family != Family.RELAY else family


@dataclass
class DyrFile:
    path: str
    records: list[ModelRecord] = field(default_factory=list)
    events: list[tuple[str, Values]] = field(default_factory=list)


def read_dyr(file: CaseFile) -> DyrFile:
    with naming_other_formats(file, "dyr"):
        return _read(file)


def _read(file: CaseFile) -> DyrFile:
    dyr = DyrFile(file.path)
    for line, fields, text in _records(file):
        head = Record(file.path, line, "dyr", "BUS MODEL ID", fields)
        model = head.text("MODEL").upper()
        bus = to_number(head.text("BUS"))
        starts_with_name = bus is None and _may_start_with_name(model, text)
        if not re.fullmatch(r"[A-Z][\w-]*", model) or (bus is None and not starts_with_name):
            raise InputError(
                f"{head.where}: a record must start with a bus number and a model name. "
                "Correct it, or start a comment with '/'.",
                kind="unreadable",
                file=head.path,
                line=head.line,
            )
        if bus is not None:
            bus = head.whole("BUS")
        if model in _EVENTS:
            kind = _EVENTS[model]
            target = {"model": fields[0]} if bus is None else {"bus": bus}
            dyr.events.append((kind, target | _values(head, kind, _EVENT_LAYOUTS[kind], fields[2:])))
            continue
        values = fields[3:]
        if model.startswith("USR") and values:
            name = _user_model_name(model, fields)
            known = ALIASES.get(name, name) in ROLE_OF
            model = name if known else f"{model} {name}"
            values = values[1 + _USER_HEADER :]
        model = ALIASES.get(model, model)
        if any(value.upper() in ROLE_OF for value in values):
            raise InputError(
                f"{head.where}: this {model} record runs into the next. End it with '/'.",
                kind="unreadable",
                file=head.path,
                line=head.line,
            )
        read, reordered = _parameters(head, model, values) if model in ROLE_OF else ({}, False)
        machine_id = identifier(head.text("ID"))
        device_name = head.text("BUS") if starts_with_name else ""
        dyr.records.append(
            ModelRecord(head.path, line, model, int(bus or 0), machine_id, read, reordered, device_name)
        )
    if not dyr.records and not dyr.events:
        raise InputError(
            f"{file.path} holds no records. Check that it is the right file, and whole.",
            kind="missing",
            file=file.path,
        )
    return dyr


def _may_start_with_name(model: str, text: str) -> bool:
    """Return whether a record that starts with no bus number is that of a named device, such as a DC line.

    The second word of a stray title is no model, so an unfamiliar one counts only if it is in quotes.
    """
    if model in _EVENTS:
        return _EVENTS[model] == "Toggle"
    if ALIASES.get(model, model) in ROLE_OF or model == "USRMDL":
        return False
    is_quoted = re.search(rf"""['"‘“]\s*{re.escape(model)}\s*['"’”]""", text, re.IGNORECASE)
    return bool(is_quoted) or model.startswith("USR") or family_of(model) == Family.NETWORK


def _user_model_name(keyword: str, fields: list[str]) -> str:
    """Return a user-written model's name. It follows an ID only in a generator's or a load's record."""
    if keyword in ("USRMDL", "USRLOD"):
        return fields[3].upper()
    names = (text for text in fields[2:] if len(text) > _LONGEST_ID and to_number(text) is None)
    return next(names, fields[3]).upper()


def _parameters(head: Record, model: str, fields: list[str]) -> tuple[Values, bool]:
    """In PSS/E's order, or in ANDES's where only that gives possible values."""
    try:
        return _values(head, model, LAYOUTS[ROLE_OF[model]][model], fields), False
    except InputError as error:
        with contextlib.suppress(InputError, KeyError):
            return _values(head, model, ANDES_LAYOUTS[model], fields), True
        raise error


def _values(head: Record, model: str, layout: str, fields: list[str]) -> Values:
    """A dyr record has no defaults, and one value left out would shift the rest."""
    names = layout.split()
    if len(fields) != len(names):
        raise InputError(
            f"{head.where}: this {model} record has {len(fields)} parameters, and cosim reads {model} with "
            f"{len(names)}: {', '.join(names)}. Check the record, with a point in each decimal.",
            kind="invalid",
            file=head.path,
            line=head.line,
        )
    record = Record(head.path, head.line, model, layout, fields)

    def value(name: str) -> Any:
        if name == "dev":
            return int(text) if (text := record.text(name)).isdecimal() else text
        if name in TEXT_FIELDS:
            return identifier(record.text(name))
        if name in POSITIVE:
            return record.positive(name, None)
        if name in NEVER_NEGATIVE and record.number(name, None) < 0:
            raise record.error(name, "Give a time of zero or more, and check the order of the values")
        return record.code(name, None, CHOICES[name]) if name in CHOICES else record.number(name, None)

    return {name: value(name) for name in names}


def _records(file: CaseFile) -> Iterator[tuple[int, list[str], str]]:
    """Yield each record's first line number, its fields and its text."""
    start = 0
    pending = list[str]()
    lines: list[str] = []
    for number, line in numbered_lines(file):
        fields, closed = split_fields(line)
        if not pending:
            start = number
            lines = []
        pending += filter(None, fields)
        lines.append(line)
        if closed and pending:
            yield start, pending, "\n".join(lines)
            pending = []
    if pending:
        raise InputError(
            f"{file.path}, line {start}: the last record has no closing '/'. "
            "The file may be cut short; copy it again.",
            kind="unreadable",
            file=file.path,
            line=start,
        )
