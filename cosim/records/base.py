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
    """A field with a default may be absent from the JSON, as it is from that of an earlier release."""

    @model_validator(mode="before")
    @classmethod
    def _plain(cls, given: Any) -> Any:
        return _plain(given)

    @classmethod
    def read(cls, data: dict[str, Any], path: Path, kind: str, remedy: str) -> Self:
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"]))
        absent = fault["type"] == "missing" or fault["input"] is None
        problem = f"it has no '{key}'" if absent else f"'{key}' is wrong ({fault['msg']})"
        raise InputError(f"{path} is not a whole {kind}: {problem}. {remedy}")

    def data(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_unset=True)


class Caution(Result):
    """What a reader must know beside a verdict, although no check fails for it."""

    kind: str
    text: str

    @classmethod
    def all_of(cls, **texts: str | None) -> list[Self]:
        return [cls(kind=kind, text=text) for kind, text in texts.items() if text]


def json_text(data: Mapping[str, Any]) -> str:
    return json.dumps(data, indent=1, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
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
