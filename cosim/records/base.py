"""What all records share. Their JSON is strict, with null for what is not a finite number."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ValidationError, model_validator

from cosim.core.errors import InputError


class Result(BaseModel):
    """The base of every record. A field with a default may be absent from the JSON of an earlier release."""

    @model_validator(mode="before")
    @classmethod
    def _plain(cls, given: Any) -> Any:
        return _plain(given)

    @classmethod
    def read(cls, data: dict[str, Any], path: Path, kind: str, remedy: str) -> Self:
        """Return the record in a saved file's JSON, or raise an `InputError` that names its first fault.

        `kind` says what the file should be, such as "report".
        """
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"]))
        is_absent = fault["type"] == "missing" or fault["input"] is None
        problem = f"it has no '{key}'" if is_absent else f"'{key}' is wrong ({fault['msg']})"
        message = f"{path} is not a whole {kind}: {problem}. {remedy}"
        raise InputError(message, kind="unreadable", file=path, field=key)

    def data(self) -> dict[str, Any]:
        """Return the record as JSON values, without the fields that were never set."""
        return self.model_dump(mode="json", exclude_unset=True)


class Caution(Result):
    """What a reader must know beside a verdict, although no check fails for it."""

    kind: str
    text: str

    @classmethod
    def all_of(cls, **texts: str | None) -> list[Self]:
        """Return a caution for each keyword that has a text. The keyword is its kind."""
        return [cls(kind=kind, text=text) for kind, text in texts.items() if text]


def json_text(data: Mapping[str, Any]) -> str:
    """Return the text of a saved JSON file."""
    return json.dumps(data, indent=1, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    """Return a value with NumPy's types and dataclasses made plain, and None for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    # A policy's info is the user's, and may hold anything.
    return value if isinstance(value, str | int | float | BaseModel | None) else str(value)
