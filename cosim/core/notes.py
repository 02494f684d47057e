"""Notes, which tell the user how a study was read and what was assumed."""

from collections.abc import Iterable
from typing import Literal

NoteKind = Literal[
    "reading", "models", "case_events", "start", "modes", "units", "costs", "areas", "profile", "policy"
]


class Note(str):
    """A sentence with a kind, by which code can tell it from others."""

    kind: NoteKind


def notes_of(kind: NoteKind, texts: Iterable[str]) -> list[Note]:
    """Return the texts as notes of this kind."""
    notes = [Note(text) for text in texts]
    for note in notes:
        note.kind = kind
    return notes
