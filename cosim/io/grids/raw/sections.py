"""Splitting a raw file into its sections, and each section into entries of one or more lines."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cosim.core.errors import InputError
from cosim.io.files import CaseFile
from cosim.io.grids.network import limit_buses
from cosim.io.grids.raw.layouts import HEADER_LAYOUT, layouts_of, section_names
from cosim.io.grids.raw.versions import Version, naming_assumed_version, read_version, refuse_older_layout
from cosim.io.grids.records import Line, Record, filled_lines, numbered_lines, split_fields, to_number

# PSS/E's default for THRSHZ.
_ZERO_IMPEDANCE_PU = 1e-4
# These follow the header, and may be empty.
_TITLE_LINES = 2
# From version 34 on, a line of an impedance correction table has six points of three values.
_VALUES_PER_POINT = 3
_POINTS_PER_LINE = 6
_GNE_VALUES_PER_LINE = 10
_MAX_GNE_LINES = 1000
_CUT_SHORT = "The file may be cut short; copy it again"

Entry = tuple[Record, ...]
"""The lines of one device, such as the four of a two-winding transformer."""


@dataclass(frozen=True)
class RawFile:
    """The records of a raw file, not yet interpreted.

    Attributes:
        header: The first line.
        version: The version that it was read as.
        zero_impedance_pu: A line with no resistance and at most this reactance is a closed switch.
        sections: The entries of each section. One that the file lacks has none.
    """

    header: Record
    version: Version
    zero_impedance_pu: float
    sections: dict[str, list[Entry]]

    def records(self, section: str) -> list[Record]:
        """Return the first line of each entry in a section."""
        return _first_lines(self.sections[section])


def read_sections(file: CaseFile) -> RawFile:
    """Return the records of a raw file by section. Refuse one that is cut short or of another version."""
    lines = _from_header_on(file)
    header_line = lines[0]
    header = Record(
        file.path, header_line.number, "header", HEADER_LAYOUT, split_fields(header_line.text).fields
    )
    body = lines[1 + _TITLE_LINES :]
    _, first_fields = next(filled_lines(body), (0, []))
    version = read_version(header, header_line.text, first_fields)
    if header.code("IC", 0, (0, 1)):
        raise header.refusal(
            "IC is 1, so this file only changes another. Export the whole case.",
            kind="unsupported",
            field="IC",
        )

    sections: dict[str, list[Entry]] = defaultdict(list)
    try:
        with naming_assumed_version(version):
            _Reader(file.path, version.number, filled_lines(body)).read_into(sections)
    finally:
        # An older layout is the better explanation of any failure, and is misread if there is none.
        if version.number == 30:
            branches = _first_lines(sections["branch"])
            shunts = _first_lines(sections["switched shunt"])
            refuse_older_layout(file.path, branches, shunts)
    return RawFile(header, version, _zero_impedance_pu(_first_lines(sections["system-wide"])), sections)


def _from_header_on(file: CaseFile) -> list[Line]:
    lines = numbered_lines(file)
    for index, line in enumerate(lines):
        if split_fields(line.text).fields:
            return lines[index:]
    raise InputError(f"{file.path} is empty. {_CUT_SHORT}.", kind="unreadable", file=file.path)


def _first_lines(entries: list[Entry]) -> list[Record]:
    return [entry[0] for entry in entries]


def _zero_impedance_pu(system_wide: list[Record]) -> float:
    """Return the threshold THRSHZ of the system-wide data, or PSS/E's default."""
    options = " ".join(" ".join(record.fields) for record in system_wide)
    option = re.search(r"THRSHZ\s*=\s*(\S+)", options, re.IGNORECASE)
    threshold_pu = to_number(option[1]) if option else None
    return _ZERO_IMPEDANCE_PU if threshold_pu is None else threshold_pu


def _ends_file(fields: list[str]) -> bool:
    return [field.upper() for field in fields if field] == ["Q"]


def _ends_section(fields: list[str]) -> bool:
    """Return whether a line is a zero, perhaps with more zeros or a comment that lacks its slash.

    A first field of zero is not enough, because some files have an area 0.
    """
    rest = [field for field in fields[1:] if field not in ("", "0")]
    return fields[0] == "0" and (not rest or rest[0].upper() == "END")


class _Reader:
    """Goes once through the lines that follow the titles."""

    def __init__(self, path: str, version: int, lines: Iterator[tuple[int, list[str]]]) -> None:
        self._path = path
        self._version = version
        self._lines = lines
        self._layouts = layouts_of(version)
        # For the sections whose entries take several lines: how to read the rest, given the first.
        self._continuations: dict[str, Callable[[Record], list[Record]]] = {
            "transformer": self._transformer_lines,
            "two-terminal DC": lambda head: self._next_lines(head, "DC converter", 2),
            "VSC DC": lambda head: self._next_lines(head, "VSC converter", 2),
            "impedance correction": self._correction_lines,
            "multi-terminal DC": self._multi_terminal_lines,
            "GNE": self._gne_lines,
        }

    def read_into(self, sections: dict[str, list[Entry]]) -> None:
        """Add each entry to its section. What was read before an error stays there."""
        remaining = section_names(self._version)
        for number, fields in self._lines:
            if not remaining or _ends_file(fields):
                return
            # Some writers leave out the system-wide data and its closing line, and start with a bus number.
            if remaining[0] == "system-wide" and to_number(fields[0]):
                remaining.pop(0)
            section = remaining[0]
            if not _ends_section(fields):
                sections[section].append(self._entry(self._record(section, number, fields)))
                continue
            limit_buses(self._path, len(sections["bus"]))
            # A substation's own blocks end in the same way, and nothing follows them.
            if section != "substation":
                remaining.pop(0)
        # Without its closing line, a file must at least have got past these two.
        if "switched shunt" in remaining or "FACTS" in remaining:
            raise InputError(
                f"{self._path} ends in its {remaining[0]} data, with no closing 'Q'. {_CUT_SHORT}.",
                kind="unreadable",
                file=self._path,
            )

    def _record(self, kind: str, number: int, fields: list[str]) -> Record:
        return Record(self._path, number, kind, self._layouts.get(kind, ""), fields)

    def _entry(self, head: Record) -> Entry:
        read_rest = self._continuations.get(head.kind)
        return (head, *read_rest(head)) if read_rest else (head,)

    def _next_lines(self, head: Record, kind: str, count: int) -> list[Record]:
        """Read so many more lines of the entry that `head` starts. Refuse the end of a section among them."""
        records = []
        for _ in range(count):
            number, fields = next(self._lines, (0, ["0"]))
            # Only among a GNE device's values can a lone zero be data.
            if fields == ["0"] and kind != "GNE data":
                raise head.refusal(
                    f"this {head.kind} record lacks a {kind} line. {_CUT_SHORT}, or write the line out.",
                    kind="unreadable",
                )
            records.append(self._record(kind, number, fields))
        return records

    def _transformer_lines(self, head: Record) -> list[Record]:
        lines = self._next_lines(head, "transformer impedance", 1)
        winding_count = 3 if head.whole("K") else 2
        lines += self._next_lines(head, "transformer winding", winding_count)
        # Every field must be a number. With a line missing, the next transformer would pass for a winding.
        for line in lines:
            for name in line.layout.split():
                line.number(name)
        return lines

    def _correction_lines(self, head: Record) -> list[Record]:
        """From version 34 on, a table goes on after each full line, and ends in a point of zeros."""
        lines: list[Record] = []
        values = head.fields[1:]
        while self._version >= 34 and len(values) == _POINTS_PER_LINE * _VALUES_PER_POINT:
            last_point = values[-_VALUES_PER_POINT:]
            if not any(map(to_number, last_point)):
                break
            lines += self._next_lines(head, "impedance correction", 1)
            values = lines[-1].fields
        return lines

    def _multi_terminal_lines(self, head: Record) -> list[Record]:
        """Return the converters, and pass over the DC buses and links."""
        converters = self._next_lines(head, "multi-terminal converter", head.whole("NCONV", None))
        self._next_lines(head, "DC network", head.whole("NDCBS", None) + head.whole("NDCLN", None))
        return converters

    def _gne_lines(self, head: Record) -> list[Record]:
        """A user-written device has a line of status, and then its reals, its integers and its texts."""
        # The three counts follow the device's terminal buses.
        start = len(head.layout.split()) + head.whole("NTERM", 1)
        value_counts = [to_number(field) or 0 for field in head.fields[start:][:3]]
        line_count = 1 + sum(math.ceil(count / _GNE_VALUES_PER_LINE) for count in value_counts)
        return self._next_lines(head, "GNE data", min(line_count, _MAX_GNE_LINES))
