"""A policy as a table of straight segments, evaluated and saved without torch."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.errors import InputError, listing
from cosim.files import read_versioned_json, write_atomic
from cosim.types import Array, BusId, bus_id

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
_RETRAIN = "Restore it from a copy, or make a new one with 'cosim train'."


@dataclass(frozen=True, eq=False)
class Policy:
    """For each unit, a continuous piecewise-linear map through zero from state (rad) to command (p.u.).

    This is the function that a stacked-ReLU network computes, without the network.
    """

    buses: tuple[BusId, ...]
    knots_rad: Array
    """(units, K), ascending."""
    slopes: Array
    """(units, K + 1) in p.u./rad; `slopes[:, j]` holds to the left of `knots_rad[:, j]`."""
    info: dict[str, Any] = field(default_factory=dict)
    """Where it came from: study, seed, settings and training results."""

    @classmethod
    def linear(cls, buses: Sequence[BusId], gain: float | Array) -> "Policy":
        """Classic DAI, u = gain·s, with one gain for all units or one for each."""
        slopes = np.ones((len(buses), 2)) * np.reshape(gain, (-1, 1))
        return cls(tuple(buses), np.zeros((len(buses), 1)), slopes)

    @cached_property
    def _knot_commands_pu(self) -> Array:
        # Summed outward from zero, so that distant knots cost no digits near it.
        above, below = np.maximum(self.knots_rad, 0), np.minimum(self.knots_rad, 0)
        rising = np.cumsum(self.slopes[:, :-1] * np.diff(above, prepend=0), axis=1)
        falling = np.cumsum((self.slopes[:, 1:] * np.diff(below, append=0))[:, ::-1], axis=1)[:, ::-1]
        return rising - falling

    @cached_property
    def _intercepts_pu(self) -> Array:
        through_knot = [
            self._knot_commands_pu - slopes * self.knots_rad
            for slopes in (self.slopes[:, :-1], self.slopes[:, 1:])
        ]
        # Each segment is anchored at its end nearer to zero, and the one that holds zero at zero.
        from_right = np.pad(through_knot[0] * (self.knots_rad < 0), ((0, 0), (0, 1)))
        return from_right + np.pad(through_knot[1] * (self.knots_rad > 0), ((0, 0), (1, 0)))

    @cached_property
    def _rows(self) -> Array:
        return np.arange(len(self.buses))

    def _evaluate(self, state_rad: Array) -> tuple[Array, Array]:
        """Commands and the slopes to their right."""
        segment = (state_rad[..., None] >= self.knots_rad).sum(axis=-1)
        slope = self.slopes[self._rows, segment]
        return slope * state_rad + self._intercepts_pu[self._rows, segment], slope

    def __call__(self, state_rad: Array) -> Array:
        """Commands in p.u., for states with the units along the last axis."""
        return self._evaluate(np.asarray(state_rad, dtype=float))[0]

    def slope(self, state_rad: Array) -> Array:
        """The slope just to the right of each state, in p.u./rad."""
        return self._evaluate(np.asarray(state_rad, dtype=float))[1]

    def state(self, command_pu: Array) -> Array:
        """The inverse map: the states that give these commands."""
        segment = (np.asarray(command_pu)[..., None] >= self._knot_commands_pu).sum(axis=-1)
        return (command_pu - self._intercepts_pu[self._rows, segment]) / self.slopes[self._rows, segment]

    def breakpoints(self) -> "pd.DataFrame":
        """The curves as a lookup table. Interpolate linearly, and extend the end segments."""
        import pandas as pd

        reach_rad = np.maximum(np.abs(self.knots_rad).max(axis=1, keepdims=True), 1.0)
        states = np.hstack([-2 * reach_rad, self.knots_rad, 2 * reach_rad])
        table = pd.DataFrame(
            {
                "bus": [bus for bus in self.buses for _ in range(states.shape[1])],
                "state_rad": states.ravel(),
                "command_pu": self(states.T).T.ravel(),
            }
        )
        return table.drop_duplicates(["bus", "state_rad"], ignore_index=True)

    def save(self, path: str | Path) -> None:
        """Write the policy as versioned JSON."""
        head = {"format": FORMAT, "kind": "cosim-policy", "info": self.info}
        units = ",\n".join(
            "  " + json.dumps({"bus": bus, "knots_rad": knots.tolist(), "slopes": slopes.tolist()})
            for bus, knots, slopes in zip(self.buses, self.knots_rad, self.slopes, strict=True)
        )
        text = json.dumps(head, indent=1, allow_nan=False).removesuffix("\n}")
        write_atomic(Path(path), f'{text},\n "units": [\n{units}\n ]\n}}\n')

    def __repr__(self) -> str:
        return (
            f"Policy({len(self.buses)} units, {self.slopes.shape[1]} segments, "
            f"slopes {self.slopes.min():.3g} to {self.slopes.max():.3g} p.u./rad)"
        )


def load_policy(path: str | Path) -> Policy:
    """Read a policy that `Policy.save` or `cosim train` wrote."""
    path = Path(path)
    data = read_versioned_json(path, kind="policy", version=FORMAT, remedy=_RETRAIN)

    def require(holds: Any, problem: str) -> None:
        if not holds:
            raise InputError(f"{path}: {problem}. {_RETRAIN}")

    require(data.get("kind") == "cosim-policy", "'kind' is not 'cosim-policy', so this is not a policy")
    require(isinstance(data.get("info", {}), dict), "'info' is not a table")
    try:
        buses = tuple(bus_id(unit["bus"]) for unit in data["units"])
        knots_rad = np.array([unit["knots_rad"] for unit in data["units"]], dtype=float)
        slopes = np.array([unit["slopes"] for unit in data["units"]], dtype=float)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(
            f"{path}: every entry of 'units' needs 'bus', and 'knots_rad' and 'slopes' as long as "
            f"the others'. {_RETRAIN}"
        ) from None
    require(knots_rad.ndim == 2 and knots_rad.size, "'units' has no curves")
    require(
        slopes.shape == (len(buses), knots_rad.shape[1] + 1), "'slopes' needs one more entry than 'knots_rad'"
    )
    require(len(set(buses)) == len(buses), "'units' names a bus twice")
    for bus, knots, unit_slopes in zip(buses, knots_rad, slopes, strict=True):
        require(
            np.isfinite(knots).all() and (np.diff(knots) >= 0).all(),
            f"'knots_rad' of bus {bus} do not ascend",
        )
        require(
            (np.isfinite(unit_slopes) & (unit_slopes > 0)).all(),
            f"'slopes' of bus {bus} are not all positive",
        )
    return Policy(buses, knots_rad, slopes, data.get("info", {}))


def align(policy: Policy, buses: Sequence[BusId], source: str) -> Policy:
    """The policy with its units in a study's order."""
    missing = [bus for bus in buses if bus not in policy.buses]
    extra = [bus for bus in policy.buses if bus not in buses]
    if missing or extra:
        problems = [f"has no curve for bus {listing(missing)}"] if missing else []
        problems += [f"has a curve for bus {listing(extra)}, where the study has no unit"] if extra else []
        raise InputError(
            f"{source} does not match the study: it {' and '.join(problems)}. "
            "Train a policy for this study with 'cosim train'."
        )
    order = [policy.buses.index(bus) for bus in buses]
    return replace(policy, buses=tuple(buses), knots_rad=policy.knots_rad[order], slopes=policy.slopes[order])
