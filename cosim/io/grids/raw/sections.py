"""The sections of a raw file and the order of their fields, in versions 30 to 35."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil

from cosim.core.errors import InputError
from cosim.io.files import CaseFile
from cosim.io.grids.network import limit_buses
from cosim.io.grids.raw.versions import ASSUMED, read_version, refuse_older_layout
from cosim.io.grids.records import Record, filled_lines, numbered_lines, split_fields, to_number

_ZERO_IMPEDANCE_PU = 1e-4
_RATINGS = " ".join(f"RATE{number}" for number in range(1, 13))
_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
_MACHINE = "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_BRIDGE = "IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN STP"

# For each kind of line, its fields from each version on, as far as the last one that is used.
_LAYOUTS: dict[str, dict[int, str]] = {
    "bus": {
        30: "I NAME BASKV IDE GL BL AREA ZONE VM VA OWNER",
        31: "I NAME BASKV IDE AREA ZONE OWNER VM VA",
    },
    "load": {
        30: "I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER",
        34: "I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENF",
    },
    "fixed shunt": {31: "I ID STAT GL BL"},
    "generator": {
        30: f"I ID PG QG QT QB VS IREG {_MACHINE} {_OWNERS} WMOD WPF",
        35: f"I ID PG QG QT QB VS IREG NREG {_MACHINE} BASLOD {_OWNERS} WMOD WPF",
    },
    "branch": {
        30: "I J CKT R X B RATE1 RATE2 RATE3 GI BI GJ BJ STAT",
        34: f"I J CKT R X B NAME {_RATINGS} GI BI GJ BJ STAT",
    },
    "switching device": {34: f"I J CKT X {_RATINGS} STAT"},
    "transformer": {30: f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {_OWNERS} VECGRP ZCOD"},
    "transformer impedance": {30: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "transformer winding": {
        30: "WINDV NOMV ANG RATE1 RATE2 RATE3 COD CONT RMA RMI VMA VMI NTP TAB",
        34: f"WINDV NOMV ANG {_RATINGS} COD CONT RMA RMI VMA VMI NTP TAB",
        35: f"WINDV NOMV ANG {_RATINGS} COD CONT NOD RMA RMI VMA VMI NTP TAB",
    },
    "area": {30: "I ISW PDES PTOL ARNAME"},
    "two-terminal DC": {30: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP"},
    "DC converter": {30: _BRIDGE},
    "VSC DC": {30: "NAME MDC RDC"},
    "VSC converter": {30: "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ REMOT"},
    "multi-terminal DC": {30: "NAME NCONV NDCBS NDCLN MDC VCONV VCMOD VCONVN"},
    "multi-terminal converter": {30: f"{_BRIDGE} SETVL"},
    "FACTS": {30: "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX LINX RMPCT OWNER SET1 SET2"},
    "switched shunt": {
        30: "I MODSW VSWHI VSWLO SWREM RMPCT RMIDNT BINIT",
        32: "I MODSW ADJM STAT VSWHI VSWLO SWREM RMPCT RMIDNT BINIT",
        35: "I ID MODSW ADJM STAT VSWHI VSWLO SWREM NREG RMPCT RMIDNT BINIT",
    },
    "GNE": {30: "NAME MODEL NTERM"},
    "induction machine": {
        30: (
            "I ID STAT SCODE DCODE AREA ZONE OWNER TCODE BCODE MBASE RATEKV "
            "PCODE PSET H A B D E RA XA XM R1 X1"
        )
    },
}
_LAYOUTS["FACTS"][31] = _LAYOUTS["FACTS"][30] + " VSREF REMOT"

SectionLines = tuple[Record, ...]
"""One entry of a section, which may take several lines."""


@dataclass(frozen=True)
class RawFile:
    header: Record
    version: int
    zero_impedance_pu: float
    """A line with no resistance and at most this reactance is a closed switch."""
    sections: dict[str, list[SectionLines]]
    version_is_assumed: bool = False

    def records(self, section: str) -> list[Record]:
        return [lines[0] for lines in self.sections[section]]


def read_sections(file: CaseFile) -> RawFile:
    lines = numbered_lines(file)
    first = next((place for place, (_, line) in enumerate(lines) if split_fields(line)[0]), None)
    if first is None:
        raise InputError(
            f"{file.path} is empty. The file may be cut short; copy it again.",
            kind="unreadable",
            file=file.path,
        )
    number, line = lines[first]
    header = Record(file.path, number, "header", "IC SBASE REV XFRRAT NXFRAT BASFRQ", split_fields(line)[0])
    # Two lines of titles follow the header, and may be empty.
    body = lines[first + 3 :]
    version = read_version(header, line, next(filled_lines(body), (0, []))[1])
    if header.code("IC", 0, (0, 1)):
        raise InputError(
            f"{header.where}: IC is 1, so this file only changes another. Export the whole case.",
            kind="unsupported",
            file=header.path,
            field="IC",
            line=header.line,
        )

    sections: dict[str, list[SectionLines]] = defaultdict(list)
    try:
        _Reader(file.path, version.number, filled_lines(body)).read_into(sections)
    except InputError as error:
        if version.assumed:
            raise error.reworded(f"{error} {ASSUMED}") from None
        raise
    finally:
        # An older layout is the better explanation of any failure, and is misread if there is none.
        if version.number == 30:
            branches = [lines[0] for lines in sections["branch"]]
            shunts = [lines[0] for lines in sections["switched shunt"]]
            refuse_older_layout(file.path, branches, shunts)
    options = " ".join(" ".join(lines[0].fields) for lines in sections["system-wide"])
    threshold = re.search(r"THRSHZ\s*=\s*(\S+)", options, re.IGNORECASE)
    threshold_pu = to_number(threshold[1]) if threshold else None
    zero_impedance_pu = _ZERO_IMPEDANCE_PU if threshold_pu is None else threshold_pu
    return RawFile(header, version.number, zero_impedance_pu, sections, version.assumed)


def _order(version: int) -> list[str]:
    def since(first: int, name: str) -> list[str]:
        return [name] if version >= first else []

    return [
        *since(34, "system-wide"),
        *("bus", "load", *since(31, "fixed shunt"), "generator", "branch", *since(34, "switching device")),
        *("transformer", "area", "two-terminal DC", "VSC DC", *(["switched shunt"] if version == 30 else [])),
        *("impedance correction", "multi-terminal DC", "multi-section line", "zone", "transfer", "owner"),
        *("FACTS", *since(31, "switched shunt"), *since(32, "GNE"), *since(33, "induction machine")),
        *since(34, "substation"),
    ]


def _ends_section(fields: list[str]) -> bool:
    """A zero, perhaps with more zeros or a comment that lacks its slash. Some files have an area 0."""
    rest = [field for field in fields[1:] if field not in ("", "0")]
    return fields[0] == "0" and (not rest or rest[0].upper() == "END")


class _Reader:
    def __init__(self, path: str, version: int, lines: Iterator[tuple[int, list[str]]]) -> None:
        self._path = path
        self._version = version
        self._lines = lines
        self._layouts = {
            kind: next((by_version[first] for first in reversed(by_version) if first <= version), "")
            for kind, by_version in _LAYOUTS.items()
        }
        self._continuations: dict[str, Callable[[Record], list[Record]]] = {
            "transformer": self._windings,
            "two-terminal DC": lambda head: self._more(head, "DC converter", 2),
            "VSC DC": lambda head: self._more(head, "VSC converter", 2),
            "impedance correction": self._more_points,
            "multi-terminal DC": self._terminals,
            "GNE": self._user_data,
        }

    def read_into(self, sections: dict[str, list[SectionLines]]) -> None:
        """Add each entry to its section. What was read before an error stays there."""
        names = _order(self._version)
        place = 0
        for number, fields in self._lines:
            if place == len(names) or [field.upper() for field in fields if field] == ["Q"]:
                return
            # Some writers leave out the system-wide data and its closing line.
            place += names[place] == "system-wide" and bool(to_number(fields[0]))
            if _ends_section(fields):
                limit_buses(self._path, len(sections["bus"]))
                # A substation's own blocks end in the same way, and nothing follows them.
                place += names[place] != "substation"
                continue
            head = self._record(names[place], number, fields)
            more = self._continuations.get(head.kind)
            sections[head.kind].append((head, *(more(head) if more else ())))
        if place <= max(names.index("switched shunt"), names.index("FACTS")):
            raise InputError(
                f"{self._path} ends in its {names[place]} data, with no closing 'Q'. "
                "The file may be cut short; copy it again.",
                kind="unreadable",
                file=self._path,
            )

    def _record(self, kind: str, number: int, fields: list[str]) -> Record:
        return Record(self._path, number, kind, self._layouts.get(kind, ""), fields)

    def _more(self, head: Record, kind: str, count: int) -> list[Record]:
        found = []
        for _ in range(count):
            number, fields = next(self._lines, (0, ["0"]))
            if fields == ["0"] and kind != "GNE data":
                raise InputError(
                    f"{head.where}: this {head.kind} record lacks a {kind} line. "
                    "The file may be cut short; copy it again, or write the line out.",
                    kind="unreadable",
                    file=head.path,
                    line=head.line,
                )
            found.append(self._record(kind, number, fields))
        return found

    def _windings(self, head: Record) -> list[Record]:
        lines = self._more(head, "transformer impedance", 1)
        lines += self._more(head, "transformer winding", 3 if head.whole("K") else 2)
        # With a line missing, the next transformer's first would pass for a winding.
        for line in lines:
            for name in line.layout.split():
                line.number(name)
        return lines

    def _more_points(self, head: Record) -> list[Record]:
        """From version 34 on, a table has six points to a line and ends in a point of zeros."""
        lines = list[Record]()
        last = head.fields[1:]
        while self._version >= 34 and len(last) == 18 and any(map(to_number, last[-3:])):
            lines += self._more(head, "impedance correction", 1)
            last = lines[-1].fields
        return lines

    def _terminals(self, head: Record) -> list[Record]:
        converters = self._more(head, "multi-terminal converter", head.whole("NCONV", None))
        self._more(head, "DC network", head.whole("NDCBS", None) + head.whole("NDCLN", None))
        return converters

    def _user_data(self, head: Record) -> list[Record]:
        """A line of status, then each kind of value, ten to a line."""
        counts = head.fields[3 + head.whole("NTERM", 1) :][:3]
        lines = 1 + sum(ceil((to_number(count) or 0) / 10) for count in counts)
        return self._more(head, "GNE data", min(lines, 1000))
