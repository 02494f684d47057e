"""The one family of exceptions that cosim raises on purpose."""

import difflib
from collections.abc import Iterable
from pathlib import PurePath
from typing import Literal

ErrorKind = Literal[
    "missing",  # A file, column, key or value that is needed is absent.
    "unreadable",  # A file is damaged, or is not in the expected format.
    "unwritable",  # A result cannot be saved where it was asked for.
    "unknown",  # A name refers to nothing: a key, bus, area, model or choice.
    "invalid",  # A value has the wrong type, shape or range.
    "duplicate",  # Something is given twice.
    "ambiguous",  # The input can be read in more than one way.
    "conflict",  # Two inputs are each valid, and do not fit together.
    "unsupported",  # The input is valid, and beyond cosim or ANDES.
    "too_large",  # The input is beyond a limit on size.
    "no_operating_point",  # The grid has no power flow, or its dynamics cannot start from it.
    "unstable",  # The grid is unstable without secondary control.
    "out_of_order",  # A call came before or after the stage at which it works.
]


class CosimError(Exception):
    """A failure whose message is complete: commands print it without a traceback."""

    exit_status = 2


class InputError(CosimError):
    """A file or argument cannot be used. The message names it, the field and the remedy.

    Attributes:
        kind: What is wrong, such as "missing", "invalid" or "unsupported".
        file: The file, table or study that the message names, if any.
        field: The study key, column, flag or argument at fault, if there is one.
        line: The line of the file or the row of the table, counted from 1, if known.
    """

    def __init__(
        self,
        *message: object,
        kind: ErrorKind = "invalid",
        file: str | PurePath | None = None,
        field: str | None = None,
        line: int | None = None,
    ) -> None:
        super().__init__(*message)
        self.kind = kind
        self.file = None if file is None else str(file)
        self.field = field
        self.line = line

    def reworded(self, message: str) -> "InputError":
        """Return an error of the same kind and place, with another message."""
        return InputError(message, kind=self.kind, file=self.file, field=self.field, line=self.line)


class SolverError(CosimError):
    """A solver is missing or did not reach a solution."""


class TrainingError(CosimError):
    """Training diverged, or found no policy that keeps the damping floor."""

    exit_status = 1


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or all of them."""
    known = sorted(choices)
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Use one of: {', '.join(known)}."


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items for a message, cut short where there are many."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
