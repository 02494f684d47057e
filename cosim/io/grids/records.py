"""PSS/E's free format: lines, fields, and records whose faults name their line."""

import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from cosim.core.errors import InputError
from cosim.io.files import CaseFile, decode

MAX_LINES = 200_000
_MAX_LINE_LENGTH = 10_000
_LARGEST = 1e15
_LETTER = r"[^\W\d]"


def _quoted(quote: str) -> str:
    """Return the pattern of a field in these quotes, which may hold the same mark, as 'O'NEIL' does."""
    # A mark is inside the name if a letter follows it, or if the next mark can only be a closing one.
    before_letter = rf"{quote}?{_LETTER}(?:[^,/]*{quote}|[^{quote}]{{0,40}}{quote}\s*,)"
    before_closing = rf"[^{quote},/]*(?:{quote}\s*,|[^\s{quote},/]{quote}(?:\s|$))"
    return rf"{quote}(?:[^{quote}]|{quote}(?={before_letter}|{before_closing}))*{quote}"


_UNQUOTED = rf"""(?:[^\s,/'"]|(?<={_LETTER})'(?={_LETTER}+(?:[\s,/]|$)))+"""
_FIELD = re.compile("|".join([_quoted("'"), _quoted('"'), "[,/]", _UNQUOTED]))
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
_TYPOGRAPHY = str.maketrans("‘’“”−", "''\"\"-")


def numbered_lines(file: CaseFile) -> list[tuple[int, str]]:
    """Without the column headings that PSS/E writes from version 34 on."""
    lines = decode(file.content, file.path).split("\n", MAX_LINES)
    if len(lines) > MAX_LINES or max(map(len, lines)) > _MAX_LINE_LENGTH:
        raise InputError(
            f"{file.path} is past the limit of {MAX_LINES:,} lines of {_MAX_LINE_LENGTH:,} characters. "
            "Check that it is the right file.",
            kind="too_large",
            file=file.path,
        )
    return [(number, line) for number, line in enumerate(lines, 1) if not line.lstrip().startswith("@!")]


def split_fields(line: str) -> tuple[list[str], bool]:
    """The fields, which commas or blanks separate, and whether a slash ends them.

    A field left out between two commas is empty, and a blank in quotes is one space.
    """
    fields = list[str]()
    after_comma = False
    for token in _FIELD.findall(line.translate(_TYPOGRAPHY)):
        if token == "/":
            return fields, True
        if token[0] in "'\"":
            quote = token[0]
            fields.append(token[1:-1].replace(2 * quote, quote).strip() or " ")
        elif token != ",":
            fields.append(token)
        elif after_comma or not fields:
            fields.append("")
        after_comma = token == ","
    return fields, False


def to_number(text: str) -> float | None:
    """A number as Fortran writes it, within a range in which no formula overflows."""
    if not _NUMBER.fullmatch(text):
        return None
    value = float(text.lower().replace("d", "e"))
    return max(min(value, _LARGEST), -_LARGEST) * (abs(value) > _LARGEST**-2)


def identifier(text: str) -> str:
    """A machine's or a circuit's, which PSS/E holds in capitals and takes as 1 if it is blank."""
    return text.strip().upper() or "1"


def plain_id(given: str) -> str:
    """Return an ID in a form in which one written as a number, such as 01 or 1.0, equals '1'."""
    return given.removesuffix(".0").lstrip("0") or "0"


@cache
def _places(layout: str) -> dict[str, int]:
    return {name: place for place, name in enumerate(layout.split())}


@dataclass(frozen=True)
class Record:
    """Fields by the format's names for them. One that the record or its layout lacks has its default."""

    path: str
    line: int
    kind: str
    layout: str
    fields: Sequence[str]

    def text(self, name: str) -> str:
        place = _places(self.layout).get(name, len(self.fields))
        return self.fields[place].strip() if place < len(self.fields) else ""

    def number(self, name: str, default: float | None = 0.0) -> float:
        """With no default, the field must be there."""
        text = self.text(name)
        value = to_number(text) if text else default
        if value is None:
            raise self.error(name, "Give a number")
        return value

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real), self.number(imaginary))

    def positive(self, name: str, default: float | None) -> float:
        if (value := self.number(name, default)) <= 0:
            raise self.error(name, "Give a number above zero")
        return value

    def whole(self, name: str, default: int | None = 0) -> int:
        if (value := self.number(name, default)) != int(value):
            raise self.error(name, "Give a whole number")
        return int(value)

    def code(self, name: str, default: int | None, choices: Sequence[int]) -> int:
        if (value := self.number(name, default)) not in choices:
            raise self.error(name, f"Give one of {', '.join(map(str, choices))}")
        return int(value)

    def in_service(self, name: str = "STAT") -> bool:
        return bool(self.code(name, 1, (0, 1)))

    def bus(self, name: str, buses: Container[int]) -> int:
        # A minus sign marks the metered end.
        if (number := abs(self.whole(name, None))) not in buses:
            raise InputError(
                f"{self.where}: bus {number} is not in the bus data. Add it, or correct the record.",
                kind="unknown",
                file=self.path,
                field=name,
                line=self.line,
            )
        return number

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.line}"

    def error(self, name: str, remedy: str) -> InputError:
        found = repr(self.text(name)[:40]) if self.text(name) else "missing"
        return InputError(
            f"{self.where}: {name} of this {self.kind} record is {found}. {remedy}.",
            kind="invalid" if self.text(name) else "missing",
            file=self.path,
            field=name,
            line=self.line,
        )


def filled_lines(lines: Sequence[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
    """The fields of each line that has any."""
    for number, line in lines:
        if any(fields := split_fields(line)[0]):
            yield number, fields
