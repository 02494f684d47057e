"""The version of a raw file. Older versions have other layouts, and their header does not state them."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from cosim.core.errors import InputError
from cosim.io.grids.network import BusType
from cosim.io.grids.records import Record, to_number

VERSIONS = range(30, 36)
_SUPPORTED = f"cosim reads versions {VERSIONS[0]} to {VERSIONS[-1]}"
_EXPORT_REMEDY = f"{_SUPPORTED}. Export the case as one of those."
ASSUMED_VERSION_NOTE = (
    f"The first line gives no PSS/E version, so the file is read as version {VERSIONS[0]}. "
    "An older one must be exported again in a later version."
)
# Up to version 30, the header has only IC and SBASE.
_OLD_HEADER_LENGTH = 2
_VERSION_30_BUS_LENGTH = 11
# Where versions up to 23 have a bus's type and its name, and versions 24 to 27 a branch's status.
_OLD_BUS_TYPE_INDEX = 1
_OLD_BUS_NAME_INDEX = 9
_OLD_BRANCH_STATUS_INDEX = 15


class Version(NamedTuple):
    """A raw file's version. It is `assumed` if neither the header nor its comment states it."""

    number: int
    assumed: bool


def read_version(header: Record, header_line: str, first_bus: list[str]) -> Version:
    """Return the version that the header states, or 30 if it states none and the buses have that layout.

    `header_line` is the header's text with any comment, and `first_bus` has the fields of the first bus.
    """
    if _has_load_in_bus_record(first_bus):
        evidence = "its bus records hold the loads, and the name comes tenth"
        raise _older_version(header.path, "23 or earlier", evidence)
    stated = to_number(header.text("REV"))
    in_comment = re.search(r"PSS\S*E[- ](\d\d)", header_line, re.IGNORECASE)
    has_old_header = len(header.fields) <= _OLD_HEADER_LENGTH
    if stated and stated.is_integer():
        version = Version(int(stated), assumed=False)
    elif has_old_header and in_comment:
        version = Version(int(in_comment[1]), assumed=False)
    elif has_old_header and len(first_bus) == _VERSION_30_BUS_LENGTH:
        version = Version(VERSIONS[0], assumed=True)
    else:
        raise InputError(
            f"{header.path}: the first line gives no PSS/E version, and {_SUPPORTED}. If the file is one of "
            "those, put REV third, as in '0, 100.0, 33'. If not, export the case again.",
            kind="missing",
            file=header.path,
            field="REV",
            line=header.line,
        )
    if version.number not in VERSIONS:
        raise InputError(
            f"{header.path} is a version {version.number} raw file, and {_EXPORT_REMEDY}",
            kind="unsupported",
            file=header.path,
            field="REV",
            line=header.line,
        )
    return version


@contextmanager
def naming_assumed_version(version: Version) -> Iterator[None]:
    """Add to any refusal that the version was assumed, if it was, since that may be the cause."""
    try:
        yield
    except InputError as error:
        if version.assumed:
            raise error.reworded(f"{error} {ASSUMED_VERSION_NOTE}") from None
        raise


def refuse_older_layout(path: str, branches: Iterable[Record], shunts: Iterable[Record]) -> None:
    """Refuse a file read as version 30 whose branches or switched shunts have an earlier layout.

    Versions 24 to 29 have the bus records of version 30, so only these records tell them apart.
    """
    # With RATIO and ANGLE in the record, the status comes two places later and GJ stands in its place.
    long_records = [record for record in branches if len(record.fields) > _OLD_BRANCH_STATUS_INDEX]
    none_in_service = all(to_number(record.text("STAT")) == 0 for record in long_records)
    old_statuses = [to_number(record.fields[_OLD_BRANCH_STATUS_INDEX]) for record in long_records]
    if none_in_service and 1 in old_statuses:
        raise _older_version(path, "24 to 27", "its branch records hold a transformer's ratio and angle")
    for record in shunts:
        if to_number(record.text("RMPCT")) is None and to_number(record.text("RMIDNT")) is not None:
            raise _older_version(path, "29", f"the switched shunt in line {record.line} has no RMPCT")


def _has_load_in_bus_record(fields: list[str]) -> bool:
    if len(fields) <= _OLD_BUS_NAME_INDEX:
        return False
    name = fields[_OLD_BUS_NAME_INDEX]
    is_name = bool(name) and to_number(name) is None
    return is_name and to_number(fields[_OLD_BUS_TYPE_INDEX]) in list(BusType)


def _older_version(path: str, versions: str, evidence: str) -> InputError:
    return InputError(
        f"{path} is a raw file of an older version, {versions}: {evidence}. {_EXPORT_REMEDY}",
        kind="unsupported",
        file=path,
    )
