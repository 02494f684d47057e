"""What a reader should know of how a study was read."""

from collections.abc import Iterable
from typing import Literal

NoteKind = Literal[
    "reading", "models", "case_events", "start", "modes", "units", "costs", "areas", "profile", "policy"
]


class Note(str):
    """A sentence with a kind, by which code can tell it from others."""

    kind: NoteKind


def notes_of(kind: NoteKind, texts: Iterable[str]) -> list[Note]:
    notes = [Note(text) for text in texts]
    for note in notes:
        note.kind = kind
    return notes
