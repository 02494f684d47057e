"""Asserting on a refusal by its kind and place, so that its sentence is free to change."""

from contextlib import contextmanager
from pathlib import Path

import pytest

from cosim import InputError


@contextmanager
def refused(kind, *, file=None, field=None, line=None, naming=()):
    """Expect an `InputError` of this kind, and of this file, field and line where they are given.

    A file is compared by its name alone. `naming` has the facts that the user needs from the message,
    such as a bus, a value or the key that is the remedy.
    """
    with pytest.raises(InputError) as caught:
        yield caught
    error = caught.value
    message = str(error)
    assert error.kind == kind, message
    if file is not None:
        assert Path(error.file or "").name == Path(file).name, message
        assert Path(file).name in message
    if field is not None:
        assert error.field == field, message
    if line is not None:
        assert error.line == line, message
    for fact in [naming] if isinstance(naming, str) else naming:
        assert str(fact) in message
