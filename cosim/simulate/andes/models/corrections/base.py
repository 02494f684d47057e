"""What a correction is, and the tools to rewrite an ANDES model's equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from andes.core.common import dummify

Parameters = dict[str, Any]
"""One device's parameters, by ANDES's names. `ratio` is its rating over the system base."""


@dataclass(frozen=True)
class Correction:
    """One way in which ANDES's model differs from PSS/E's of the same name."""

    name: str
    models: tuple[str, ...]
    fault: str
    """What ANDES's model does, to follow its name in a note."""
    equations: Callable[[Any], None] | None = None
    """Rewrites one system's model, before it has devices."""
    values: Callable[[Parameters], Parameters] | None = None
    """The parameters to change, so that ANDES's equations give PSS/E's result."""
    matters: Callable[[Parameters], Any] = lambda row: True
    """Whether this device would behave otherwise without it."""
    noted: bool = True
    """False where a note would tell the user of ANDES's own model nothing."""
    affects_modes: bool = True
    """False for a fault of the limits or of the start, which leaves the linearisation as it is."""
    affects_start: bool = True
    """False for a fault that shows only once the grid moves."""


def off_base(row: Parameters) -> bool:
    return bool(row["ratio"] != 1)


def scaled(row: Parameters, factor: float, *names: str) -> Parameters:
    return {name: row[name] * factor for name in names if name in row}


def rewire(block: Any, **inputs: Any) -> None:
    """Give a block other inputs. ANDES writes its equations once, and its limiter keeps its own copies."""
    for name, value in inputs.items():
        setattr(block, name, dummify(value))
        if name in ("lower", "upper"):
            setattr(block.lim, name, value)
    block.define()
