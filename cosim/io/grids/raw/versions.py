"""The version of a raw file. Older versions have other layouts, and their header does not state them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from cosim.core.errors import InputError
from cosim.io.grids.records import Record, to_number

VERSIONS = range(30, 36)
_READ = f"cosim reads versions {VERSIONS[0]} to {VERSIONS[-1]}"
_EXPORT = f"{_READ}. Export the case as one of those."
ASSUMED = (
    f"The first line gives no PSS/E version, so the file is read as version {VERSIONS[0]}. "
    "An older one must be exported again in a later version."
)


class Version(NamedTuple):
    number: int
    assumed: bool
    """True if neither the header nor its comment states it."""


def read_version(header: Record, header_line: str, first_bus: list[str]) -> Version:
    """Return the version that the header states, or 30 if it states none and the buses have that layout."""
    if _has_load_in_bus_record(first_bus):
        raise _older(header.path, "23 or earlier", "its bus records hold the loads, and the name comes tenth")
    comment = re.search(r"PSS\S*E[- ](\d\d)", header_line, re.IGNORECASE)
    stated = to_number(header.text("REV"))
    has_old_header = len(header.fields) <= 2
    if stated and stated.is_integer():
        version = Version(int(stated), assumed=False)
    elif has_old_header and comment:
        version = Version(int(comment[1]), assumed=False)
    elif has_old_header and len(first_bus) == 11:
        version = Version(VERSIONS[0], assumed=True)
    else:
        raise InputError(
            f"{header.path}: the first line gives no PSS/E version, and {_READ}. If the file is one of "
            "those, put REV third, as in '0, 100.0, 33'. If not, export the case again.",
            kind="missing",
            file=header.path,
            field="REV",
            line=header.line,
        )
    if version.number not in VERSIONS:
        raise InputError(
            f"{header.path} is a version {version.number} raw file, and {_EXPORT}",
            kind="unsupported",
            file=header.path,
            field="REV",
            line=header.line,
        )
    return version


def refuse_older_layout(path: str, branches: Iterable[Record], shunts: Iterable[Record]) -> None:
    """Refuse a file read as version 30 whose branches or switched shunts have an earlier layout.

    Versions 24 to 29 have the bus records of version 30, so only these records tell them apart.
    """
    # With RATIO and ANGLE in the record, the status comes two places later and GJ stands in its place.
    long_records = [record for record in branches if len(record.fields) > 15]
    none_in_service = all(to_number(record.text("STAT")) == 0 for record in long_records)
    if none_in_service and any(to_number(record.fields[15]) == 1 for record in long_records):
        raise _older(path, "24 to 27", "its branch records hold a transformer's ratio and angle")
    for record in shunts:
        if to_number(record.text("RMPCT")) is None and to_number(record.text("RMIDNT")) is not None:
            raise _older(path, "29", f"the switched shunt in line {record.line} has no RMPCT")


def _has_load_in_bus_record(fields: list[str]) -> bool:
    if len(fields) < 10:
        return False
    return to_number(fields[1]) in (1, 2, 3, 4) and bool(fields[9]) and to_number(fields[9]) is None


def _older(path: str, versions: str, evidence: str) -> InputError:
    return InputError(
        f"{path} is a raw file of an older version, {versions}: {evidence}. {_EXPORT}",
        kind="unsupported",
        file=path,
    )
