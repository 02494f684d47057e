"""What a correction is, and the tools to rewrite an ANDES model's equations.

The corrections are written in ANDES's terms:

- A variable's `e_str` is its equation: T·dx/dt for a state, and an expression that must be zero for an
  algebraic variable. Its `v_str` is its initial value.
- `B_y` is the output of the block `B`, and `ue` is 1 for a device in service.
- `L_zl`, `L_zi` and `L_zu` are 1 where the input of the limiter `L` is below, inside or above its limits.
- `SW_s0` and `SW_s1` are 1 where the flag of the switch `SW` is 0 or 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from andes.core.common import dummify

Parameters = dict[str, Any]
"""One device's parameters, by ANDES's names. `ratio` is its rating over the system base."""

SHORTEST_LAG_S = 1e-3
"""Stands for a time constant of zero, where ANDES's model cannot take one."""


@dataclass(frozen=True)
class Correction:
    """One way in which ANDES's model differs from PSS/E's of the same name."""

    name: str
    models: tuple[str, ...]
    """The names of the ANDES models that have the fault."""
    fault: str
    """What ANDES's model does, to follow its name in a note."""
    equations: Callable[[Any], None] | None = None
    """Rewrites one system's model, before it has devices."""
    values: Callable[[Parameters], Parameters] | None = None
    """Returns the parameters to change, so that ANDES's equations give PSS/E's result."""
    matters: Callable[[Parameters], Any] = lambda row: True
    """Returns whether a device with these parameters would behave otherwise without it."""
    noted: bool = True
    """False where a note would tell the user of ANDES's own model nothing."""
    affects_modes: bool = True
    """False for a fault of the limits or of the start, which leaves the linearisation as it is."""
    affects_start: bool = True
    """False for a fault that shows only once the grid moves."""


def off_base(row: Parameters) -> bool:
    """Return whether a device's rating differs from the system base."""
    return bool(row["ratio"] != 1)


def scaled(row: Parameters, factor: float, *names: str) -> Parameters:
    """Return those of the named parameters that a device has, multiplied by a factor."""
    return {name: row[name] * factor for name in names if name in row}


def rewire(block: Any, **inputs: Any) -> None:
    """Give a block other inputs. ANDES writes its equations once, and its limiter keeps its own copies."""
    for name, value in inputs.items():
        setattr(block, name, dummify(value))
        if name in ("lower", "upper"):
            setattr(block.lim, name, value)
    block.define()
