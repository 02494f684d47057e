"""Refusing a table that is too long by counting its rows, before memory is spent on its cells."""

import contextlib
import io
import re
from pathlib import Path
from typing import BinaryIO

from cosim.core.errors import InputError
from cosim.io.files import CaseFile, read_bytes

XLSX_MARK = b"PK\x03\x04"
"""The first bytes of an xlsx workbook."""
XLS_MARK = b"\xd0\xcf\x11\xe0"
"""The first bytes of an xls workbook, or of an xlsx one with a password."""
# A line with more than spaces and separators. UTF-16 puts a NUL beside each of those.
_FILLED_LINE = re.compile(rb'[^\s\0,;|"][^\r\n]*')
_CHUNK_BYTES = 1 << 20
# Titles, remarks and lines that span two chunks are counted too, so the exact limit is applied later.
_ALLOWANCE = 1.1


def too_many_rows(label: str, max_rows: int, file: str | None = None) -> InputError:
    """Return the refusal of a table that is too long. `file` is needed where `label` names a worksheet."""
    return InputError(
        f"{label} has more than {max_rows:,} rows. Check that it is the right table, or cut it.",
        kind="too_large",
        file=file or label,
    )


def count_rows(file: CaseFile, max_rows: int) -> int:
    """Return about how many filled lines a text file has, or 0 for a workbook. Far too many are refused."""
    return _count_rows(io.BytesIO(file.content), file.path, max_rows)


def read_within_limits(path: Path, *, max_mb: int, max_rows: int) -> CaseFile:
    """Read a table's bytes, unless it has too many of them or too many rows."""
    # `read_bytes` has the messages for a file that is missing, unreadable or too large.
    with contextlib.suppress(OSError):
        if path.is_file() and path.stat().st_size <= max_mb * 1e6:
            with path.open("rb") as stream:
                _count_rows(stream, str(path), max_rows)
    return CaseFile(str(path), read_bytes(path, max_mb=max_mb))


def _count_rows(stream: BinaryIO, label: str, max_rows: int) -> int:
    rows = 0
    chunk = stream.read(_CHUNK_BYTES)
    if chunk.startswith((XLSX_MARK, XLS_MARK)):
        return 0
    while chunk:
        rows += len(_FILLED_LINE.findall(chunk))
        if rows > _ALLOWANCE * max_rows:
            raise too_many_rows(label, max_rows)
        chunk = stream.read(_CHUNK_BYTES)
    return rows
