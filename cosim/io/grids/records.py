"""PSS/E's free format: lines, fields, and records whose faults name their line."""

import math
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from cosim.core.errors import ErrorKind, InputError
from cosim.io.files import CaseFile, decode

MAX_LINES = 200_000
_MAX_LINE_LENGTH = 10_000
# No formula overflows on numbers within this range.
_MAX_MAGNITUDE = 1e15
_MIN_MAGNITUDE = _MAX_MAGNITUDE**-2
_MAX_QUOTED_LENGTH = 40
_LETTER = r"[^\W\d]"


def _quoted(quote: str) -> str:
    """Return the pattern of a field in these quotes, which may hold the same mark, as 'O'NEIL' does."""
    # A mark is inside the name if a letter follows it, or if the next mark can only be a closing one.
    before_letter = rf"{quote}?{_LETTER}(?:[^,/]*{quote}|[^{quote}]{{0,40}}{quote}\s*,)"
    before_closing = rf"[^{quote},/]*(?:{quote}\s*,|[^\s{quote},/]{quote}(?:\s|$))"
    return rf"{quote}(?:[^{quote}]|{quote}(?={before_letter}|{before_closing}))*{quote}"


# An apostrophe between letters belongs to the word, as in O'NEIL.
_UNQUOTED = rf"""(?:[^\s,/'"]|(?<={_LETTER})'(?={_LETTER}+(?:[\s,/]|$)))+"""
_TOKEN = re.compile("|".join([_quoted("'"), _quoted('"'), "[,/]", _UNQUOTED]))
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
# Word processors put these in place of ASCII's quotes and minus sign.
_TYPOGRAPHY = str.maketrans("‘’“”−", "''\"\"-")


class Line(NamedTuple):
    """A line of a file. Its number counts from 1."""

    number: int
    text: str


class SplitLine(NamedTuple):
    """The fields of a line, and whether a slash follows them. That starts a comment, or ends a dyr record."""

    fields: list[str]
    has_slash: bool


def numbered_lines(file: CaseFile) -> list[Line]:
    """Return a file's lines, without the column headings that PSS/E writes from version 34 on."""
    lines = decode(file.content, file.path).split("\n", MAX_LINES)
    if len(lines) > MAX_LINES or max(map(len, lines)) > _MAX_LINE_LENGTH:
        raise InputError(
            f"{file.path} is past the limit of {MAX_LINES:,} lines of {_MAX_LINE_LENGTH:,} characters. "
            "Check that it is the right file.",
            kind="too_large",
            file=file.path,
        )
    return [Line(number, text) for number, text in enumerate(lines, 1) if not text.lstrip().startswith("@!")]


def split_fields(text: str) -> SplitLine:
    """Split a line into its fields, which commas or blanks separate, and take off their quotes.

    A field left out between two commas is empty, and a blank in quotes is one space.
    """
    fields: list[str] = []
    after_comma = False
    for token in _TOKEN.findall(text.translate(_TYPOGRAPHY)):
        if token == "/":
            return SplitLine(fields, has_slash=True)
        if token[0] in "'\"":
            quote = token[0]
            unquoted = token[1:-1].replace(2 * quote, quote)
            fields.append(unquoted.strip() or " ")
        elif token != ",":
            fields.append(token)
        elif after_comma or not fields:
            fields.append("")
        after_comma = token == ","
    return SplitLine(fields, has_slash=False)


def filled_lines(lines: Sequence[Line]) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the fields of each line that has any field."""
    for line in lines:
        fields = split_fields(line.text).fields
        if any(fields):
            yield line.number, fields


def to_number(text: str) -> float | None:
    """Return the value of a number as Fortran writes it, or None for other text.

    A huge value is clipped and a tiny one becomes zero, so that no formula overflows.
    """
    if not _NUMBER.fullmatch(text):
        return None
    value = float(text.lower().replace("d", "e"))
    if abs(value) <= _MIN_MAGNITUDE:
        return math.copysign(0.0, value)
    return max(min(value, _MAX_MAGNITUDE), -_MAX_MAGNITUDE)


def identifier(text: str) -> str:
    """Return a machine's or a circuit's ID as PSS/E holds it: in capitals, and 1 if it is blank."""
    return text.strip().upper() or "1"


def plain_id(given: str) -> str:
    """Return an ID in a form in which one written as a number, such as 01 or 1.0, equals '1'."""
    return given.removesuffix(".0").lstrip("0") or "0"


@cache
def _field_indices(layout: str) -> dict[str, int]:
    return {name: index for index, name in enumerate(layout.split())}


@dataclass(frozen=True)
class Record:
    """One line of data, whose fields are read by the format's names for them.

    A field that the record or its layout lacks has the default that the reader passes. Where that is None,
    the field must be there. A field that is wrong raises an `InputError` with the file, line and field.

    Attributes:
        path: The file.
        line: The line of the file, counted from 1.
        kind: What the record describes, such as "bus", for messages.
        layout: The names of the fields in their order, separated by blanks.
        fields: The text of each field.
    """

    path: str
    line: int
    kind: str
    layout: str
    fields: Sequence[str]

    def text(self, name: str) -> str:
        """Return a field without blanks round it, or "" if it is absent."""
        index = _field_indices(self.layout).get(name)
        if index is None or index >= len(self.fields):
            return ""
        return self.fields[index].strip()

    def number(self, name: str, default: float | None = 0.0) -> float:
        """Return a field that must be a number."""
        text = self.text(name)
        value = to_number(text) if text else default
        if value is None:
            raise self.error(name, "Give a number")
        return value

    def pair(self, real: str, imaginary: str) -> complex:
        """Return two fields as one complex number. Each is zero by default."""
        return complex(self.number(real), self.number(imaginary))

    def positive(self, name: str, default: float | None) -> float:
        """Return a field that must be above zero."""
        value = self.number(name, default)
        if value <= 0:
            raise self.error(name, "Give a number above zero")
        return value

    def whole(self, name: str, default: int | None = 0) -> int:
        """Return a field that must be a whole number."""
        value = self.number(name, default)
        if value != int(value):
            raise self.error(name, "Give a whole number")
        return int(value)

    def code(self, name: str, default: int | None, choices: Sequence[int]) -> int:
        """Return a field that must be one of the choices."""
        value = self.number(name, default)
        if value not in choices:
            raise self.error(name, f"Give one of {', '.join(map(str, choices))}")
        return int(value)

    def in_service(self, name: str = "STAT") -> bool:
        """Return a status field, which must be 0 or 1, and is 1 by default."""
        return bool(self.code(name, 1, (0, 1)))

    def bus(self, name: str, buses: Container[int]) -> int:
        """Return a field that must be one of these bus numbers."""
        # A minus sign marks the metered end.
        number = abs(self.whole(name, None))
        if number not in buses:
            raise self.refusal(
                f"bus {number} is not in the bus data. Add it, or correct the record.",
                kind="unknown",
                field=name,
            )
        return number

    @property
    def where(self) -> str:
        """The file and the line, for messages."""
        return f"{self.path}, line {self.line}"

    def refusal(self, message: str, *, kind: ErrorKind, field: str | None = None) -> InputError:
        """Return an error whose message starts with the record's file and line."""
        return InputError(f"{self.where}: {message}", kind=kind, file=self.path, field=field, line=self.line)

    def error(self, name: str, remedy: str) -> InputError:
        """Return the error for a field that is wrong or missing. It quotes the field, and adds the remedy."""
        text = self.text(name)
        shown = repr(text[:_MAX_QUOTED_LENGTH]) if text else "missing"
        return self.refusal(
            f"{name} of this {self.kind} record is {shown}. {remedy}.",
            kind="invalid" if text else "missing",
            field=name,
        )
