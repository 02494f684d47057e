"""Reading users' files within limits, and writing ours atomically."""

import codecs
import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.core.errors import InputError

MAX_TEXT_MB = 50
MAX_CASE_MB = 200
# So many bytes at the start show whether a file without a byte order mark is UTF-16.
_SNIFFED_BYTES = 200
# Python's "surrogateescape" turns a byte that is not UTF-8 into the code point at this offset.
_ESCAPE_OFFSET = 0xDC00
# Such bytes are translated one by one, since a file edited on two machines can hold both encodings.
_WINDOWS_1252 = {_ESCAPE_OFFSET + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"


@dataclass(frozen=True)
class CaseFile:
    """A grid file held in memory, so that a study can go to a worker that shares no folder."""

    path: str
    content: bytes

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    @property
    def suffix(self) -> str:
        """The file's extension in lower case, such as ".raw"."""
        return Path(self.path).suffix.lower()

    def __repr__(self) -> str:
        return f"CaseFile({self.path!r})"


def read_bytes(path: Path, *, max_mb: int = MAX_TEXT_MB) -> bytes:
    """Return a file's content. Refuse one that is missing, cannot be read or is larger than `max_mb`."""
    try:
        if not path.is_file():
            problem = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {problem}. Check the path.", kind="missing", file=path)
        size_mb = path.stat().st_size / 1e6
        if size_mb > max_mb:
            raise InputError(
                f"{path} is {size_mb:.0f} MB, past the limit of {max_mb} MB. "
                "Check that it is the right file.",
                kind="too_large",
                file=path,
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path and its rights.",
            kind="unreadable",
            file=path,
        ) from None


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # In UTF-16 one byte of each ASCII character is zero: the second if little-endian, else the first.
    start = data[:_SNIFFED_BYTES]
    if start.count(0) > len(start) / 10:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8"


def is_legacy_text(data: bytes) -> bool:
    """Return whether the text is in no form of Unicode, so that `decode` has to guess its code page."""
    return _encoding(data) == "utf-8" and data.decode(errors="ignore").encode() != data


def decode(data: bytes, source: str) -> str:
    """Return the text with Unix line ends, from whichever encoding an editor or a spreadsheet chose.

    `source` names the file in messages.
    """
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeError:
        raise InputError(
            f"{source} is not whole {encoding.upper()} text. Save it again as UTF-8.",
            kind="unreadable",
            file=source,
        ) from None
    if "\0" in text:
        raise InputError(
            f"{source} is not a text file: it holds NUL bytes. Save it as UTF-8 text.",
            kind="unreadable",
            file=source,
        )
    # Keys and numbers are ASCII, so the choice of code page touches only names and comments.
    text = text.translate(_WINDOWS_1252)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)


def read_text(path: Path, *, max_mb: int = MAX_TEXT_MB) -> str:
    """Return the text of a file in any common encoding, with Unix line ends."""
    return decode(read_bytes(path, max_mb=max_mb), str(path))


def read_versioned_json(path: Path, *, kind: str, version: int, remedy: str) -> dict[str, Any]:
    """Return the content of a JSON file that cosim saved, after checking its key 'format'.

    Args:
        path: The file.
        kind: What the file should be, for messages, such as "report".
        version: The latest format that this cosim reads.
        remedy: The sentence that ends the message for a damaged file.
    """
    content = read_bytes(path)
    try:
        data = json.loads(decode(content, str(path)))
    except InputError:
        raise InputError(
            f"{path} is not a whole {kind} file (it is not text). {remedy}", kind="unreadable", file=path
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not a whole {kind} file ({error}). {remedy}", kind="unreadable", file=path
        ) from None
    saved_version = data.get("format") if isinstance(data, dict) else None
    if type(saved_version) is not int or saved_version < 1:
        raise InputError(
            f"{path} is not a {kind} file: its 'format' is missing or wrong. {remedy}",
            kind="unreadable",
            file=path,
            field="format",
        )
    if saved_version > version:
        raise InputError(
            f"{path} has format {saved_version}, and this cosim reads up to {version}. Upgrade cosim.",
            kind="unsupported",
            file=path,
            field="format",
        )
    return data


def write_atomic(path: Path, content: str | bytes) -> None:
    """Replace a file in one step, so that a reader finds the old content or the new."""
    with _written_aside(path, content) as partial:
        partial.replace(path)


def create_atomic(path: Path, content: str | bytes) -> bool:
    """Write a new file in one step. Return False if the name is taken, even by a process at the same time."""
    with _written_aside(path, content) as partial:
        try:
            _move_to_new_name(partial, path)
        except FileExistsError:
            return False
    return True


def _move_to_new_name(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)
    except OSError:
        # Either the name is taken, which this finds too, or the file system has no hard links.
        path.touch(exist_ok=False)
        partial.replace(path)


@contextmanager
def _written_aside(path: Path, content: str | bytes) -> Iterator[Path]:
    """Yield a complete temporary file beside `path`, and remove it afterwards if it is still there."""
    partial = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            yield partial
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Choose another place.", kind="unwritable", file=path
        ) from None


def require_writable(folder: Path) -> None:
    """Refuse an unusable output folder before the long work, not after it."""
    folder = folder.absolute()
    existing = next(ancestor for ancestor in (folder, *folder.parents) if ancestor.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"{existing} is not a folder that can be written to. Choose another place.",
            kind="unwritable",
            file=existing,
        )


def positional(path: str | Path) -> str:
    """Return the path in a form that a command cannot take for a flag."""
    return f".{os.sep}{path}" if str(path).startswith("-") else str(path)
