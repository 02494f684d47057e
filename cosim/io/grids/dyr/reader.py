"""The records of a dyr file, each checked against its model's layout."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
"""The parameters of one record by name, in the order of the file."""

# ANDES's own additions to the format.
_EVENTS = {"TOGGLE": "Toggle", "TOGGLER": "Toggle", "FAULT": "Fault"}
_EVENT_LAYOUTS = {"Toggle": "dev t", "Fault": "tf tc xf rf"}
# An event's record has no ID.
_EVENT_HEAD_LENGTH = 2
_MODEL_HEAD_LENGTH = 3
# A user-written model's name, IC, IT, NI, NC, NS and NV come before its parameters.
_USER_HEAD_LENGTH = 7
_MAX_ID_LENGTH = 2


@dataclass(frozen=True, eq=False)
class ModelRecord:
    """One model in a dyr file.

    Attributes:
        path: The file.
        line: The line on which the record starts.
        model: The model's name in capitals. An unknown user-written one keeps its keyword: "USRMDL MYGEN".
        bus: The first field, or zero for a record that starts with a name.
        id: The third field, which for a generator's model is the machine ID.
        values: The parameters. There are none for a model that cosim does not know.
        in_andes_order: Whether they were read in the order of ANDES's reader, and not in PSS/E's.
        device_name: The name that stands in place of the bus, such as a DC line's.
    """

    path: str
    line: int
    model: str
    bus: int
    id: str
    values: Values
    in_andes_order: bool = False
    device_name: str = ""

    @property
    def where(self) -> str:
        """The file and the line, for messages."""
        return f"{self.path}, line {self.line}"

    @property
    def role(self) -> Role | None:
        """What the model does for its generator, or None if cosim does not know it."""
        return ROLE_OF.get(self.model)

    @property
    def family(self) -> Family:
        """What the model acts on. A device that has a name for a bus is a relay or part of the network."""
        family = family_of(self.model)
        if self.device_name and family != Family.RELAY:
            return Family.NETWORK
        return family


@dataclass
class DyrFile:
    """The models of a dyr file, and its events, each as the name of ANDES's model and its parameters."""

    path: str
    records: list[ModelRecord] = field(default_factory=list)
    events: list[tuple[str, Values]] = field(default_factory=list)


class _RecordText(NamedTuple):
    """All lines of one record: their fields, of which the first three have names, and their text."""

    head: Record
    text: str


def read_dyr(file: CaseFile) -> DyrFile:
    """Return the records of a dyr file. Refuse one of a known model whose parameters do not fit it."""
    dyr = DyrFile(file.path)
    with naming_other_formats(file, "dyr"):
        for head, text in _split_records(file):
            keyword = head.text("MODEL").upper()
            bus = _bus(head, keyword, text)
            if keyword in _EVENTS:
                dyr.events.append(_event(head, _EVENTS[keyword], bus))
            else:
                dyr.records.append(_model_record(head, keyword, bus))
        if not dyr.records and not dyr.events:
            raise InputError(
                f"{file.path} holds no records. Check that it is the right file, and whole.",
                kind="missing",
                file=file.path,
            )
    return dyr


def _bus(head: Record, keyword: str, text: str) -> int | None:
    """Return the bus number that a record starts with, or None if it starts with a device's name."""
    if re.fullmatch(r"[A-Z][\w-]*", keyword):
        if to_number(head.text("BUS")) is not None:
            return head.whole("BUS")
        if _may_start_with_name(keyword, text):
            return None
    raise head.refusal(
        "a record must start with a bus number and a model name. Correct it, or start a comment with '/'.",
        kind="unreadable",
    )


def _may_start_with_name(keyword: str, text: str) -> bool:
    """Return whether a record that starts with no bus number is that of a named device, such as a DC line.

    The second word of a stray title is no model, so an unfamiliar one counts only if it is in quotes.
    """
    if keyword in _EVENTS:
        return _EVENTS[keyword] == "Toggle"
    if ALIASES.get(keyword, keyword) in ROLE_OF or keyword == "USRMDL":
        return False
    is_quoted = re.search(rf"""['"‘“]\s*{re.escape(keyword)}\s*['"’”]""", text, re.IGNORECASE)
    return bool(is_quoted) or keyword.startswith("USR") or family_of(keyword) == Family.NETWORK


def _event(head: Record, model: str, bus: int | None) -> tuple[str, Values]:
    target: Values = {"model": head.fields[0]} if bus is None else {"bus": bus}
    return model, target | _values(head, model, _EVENT_LAYOUTS[model], head.fields[_EVENT_HEAD_LENGTH:])


def _model_record(head: Record, keyword: str, bus: int | None) -> ModelRecord:
    model = keyword
    fields = head.fields[_MODEL_HEAD_LENGTH:]
    if keyword.startswith("USR") and fields:
        name = _user_model_name(keyword, head.fields)
        is_known = ALIASES.get(name, name) in ROLE_OF
        model = name if is_known else f"{keyword} {name}"
        fields = fields[_USER_HEAD_LENGTH:]
    model = ALIASES.get(model, model)
    if any(text.upper() in ROLE_OF for text in fields):
        raise head.refusal(f"this {model} record runs into the next. End it with '/'.", kind="unreadable")

    values, in_andes_order = _parameters(head, model, fields)
    return ModelRecord(
        path=head.path,
        line=head.line,
        model=model,
        bus=bus or 0,
        id=identifier(head.text("ID")),
        values=values,
        in_andes_order=in_andes_order,
        device_name=head.text("BUS") if bus is None else "",
    )


def _user_model_name(keyword: str, fields: Sequence[str]) -> str:
    """Return a user-written model's name. It follows an ID only in a generator's or a load's record."""
    after_id = fields[_MODEL_HEAD_LENGTH]
    if keyword in ("USRMDL", "USRLOD"):
        return after_id.upper()
    after_keyword = fields[_MODEL_HEAD_LENGTH - 1 :]
    names = (text for text in after_keyword if len(text) > _MAX_ID_LENGTH and to_number(text) is None)
    return next(names, after_id).upper()


def _parameters(head: Record, model: str, fields: Sequence[str]) -> tuple[Values, bool]:
    """Return a model's parameters, and whether they had to be read in ANDES's order to be possible."""
    if model not in ROLE_OF:
        return {}, False
    try:
        return _values(head, model, LAYOUTS[ROLE_OF[model]][model], fields), False
    except InputError:
        if model in ANDES_LAYOUTS:
            with contextlib.suppress(InputError):
                return _values(head, model, ANDES_LAYOUTS[model], fields), True
        raise


def _values(head: Record, model: str, layout: str, fields: Sequence[str]) -> Values:
    """Return the fields by name. All must be there: a dyr record has no defaults, and a gap shifts them."""
    names = layout.split()
    if len(fields) != len(names):
        raise head.refusal(
            f"this {model} record has {len(fields)} parameters, and cosim reads {model} with "
            f"{len(names)}: {', '.join(names)}. Check the record, with a point in each decimal.",
            kind="invalid",
        )
    record = Record(head.path, head.line, model, layout, fields)
    return {name: _value(record, name) for name in names}


def _value(record: Record, name: str) -> Any:
    if name == "dev":  # The idx of an ANDES device, which is a number or a name.
        idx = record.text(name)
        return int(idx) if idx.isdecimal() else idx
    if name in TEXT_FIELDS:
        return identifier(record.text(name))
    if name in POSITIVE:
        return record.positive(name, None)
    if name in CHOICES:
        return record.code(name, None, CHOICES[name])
    value = record.number(name, None)
    if name in NEVER_NEGATIVE and value < 0:
        raise record.error(name, "Give a time of zero or more, and check the order of the values")
    return value


def _split_records(file: CaseFile) -> Iterator[_RecordText]:
    """Yield each record, which runs over any number of lines up to a slash."""
    first_line = 0
    fields: list[str] = []
    lines: list[str] = []
    for line in numbered_lines(file):
        if not fields:
            first_line = line.number
            lines = []
        split = split_fields(line.text)
        fields += filter(None, split.fields)
        lines.append(line.text)
        if split.has_slash and fields:
            yield _RecordText(Record(file.path, first_line, "dyr", "BUS MODEL ID", fields), "\n".join(lines))
            fields = []
    if fields:
        raise InputError(
            f"{file.path}, line {first_line}: the last record has no closing '/'. "
            "The file may be cut short; copy it again.",
            kind="unreadable",
            file=file.path,
            line=first_line,
        )
