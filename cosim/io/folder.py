"""Replacing a set of result files together."""

import contextlib
import signal
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from cosim.core.errors import InputError
from cosim.io.files import write_atomic


def write_folder(folder: Path, files: Mapping[str, str | bytes], *, stale: Sequence[str] = ()) -> None:
    """Write files, given by name, into a folder. A full disk or an interrupt leaves earlier results whole.

    `stale` names the files of an earlier run that must not outlive it. Other files are left alone.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as staging:
            for name, content in files.items():
                if (folder / name).is_dir():
                    raise InputError(
                        f"{folder / name} is a folder. Move it away, or choose another place.",
                        kind="unwritable",
                        file=folder / name,
                    )
                write_atomic(Path(staging, name), content)
            with _uninterrupted():
                for name in files:
                    Path(staging, name).replace(folder / name)
                for name in set(stale) - set(files):
                    (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written: {error.strerror}. Choose another place.",
            kind="unwritable",
            file=folder,
        ) from None


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and termination back until the block is over."""
    if threading.current_thread() is not threading.main_thread():
        yield  # Only the main thread receives signals.
        return

    held_signals: list[int] = []

    def hold(number: int, _frame: object) -> None:
        held_signals.append(number)

    earlier_handlers = {number: signal.signal(number, hold) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)
        for caught in held_signals:
            signal.raise_signal(caught)
