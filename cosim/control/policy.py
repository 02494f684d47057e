"""A policy as a table of straight segments, evaluated and saved without torch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.control import curves, policy_file
from cosim.control.segments import Segments
from cosim.control.training import Training
from cosim.core.errors import InputError, listing
from cosim.core.types import Array, BusId, bus_id

if TYPE_CHECKING:
    import pandas as pd

_SHAPES = "Give each bus a row of ascending knots_rad, and a row of positive slopes with one entry more."
_SPAN_HZ = 2.0


@dataclass(frozen=True, eq=False)
class Policy:
    """For each unit, a rising curve of straight segments through zero, from state (rad) to command (p.u.).

    This is the function that a stacked-ReLU network computes, without the network. A policy may also have
    a proportional path: a second curve, from the unit's frequency error (Hz) to a further command.

    Example:
        >>> policy = cosim.Policy.from_function([30, 31], lambda s: 0.1 * s + 0.01 * s**3, span_rad=3)
        >>> policy([1.0, -2.0]).round(3), policy.slope([0.0, 0.0]).round(3), policy.state([0.11, 0]).round(2)
        (array([ 0.11, -0.28]), array([0.1, 0.1]), array([1., 0.]))
        >>> cosim.Policy.from_breakpoints(policy.breakpoints()).buses
        (30, 31)
        >>> cosim.Policy.linear([30, 31], 0.2, droop_pu_per_hz=2).proportional([0.1, -0.05])
        array([ 0.2, -0.1])
    """

    buses: tuple[BusId, ...]
    knots_rad: Array
    """(units, K), ascending."""
    slopes: Array
    """(units, K + 1) in p.u./rad; `slopes[:, j]` holds to the left of `knots_rad[:, j]`."""
    info: dict[str, Any] = field(default_factory=dict)
    """Where it came from: study, seed, settings and training results."""
    knots_hz: Array | None = field(default=None, kw_only=True)
    """Of the proportional path, in the error: nominal less measured frequency. None without a path."""
    droops_pu_per_hz: Array | None = field(default=None, kw_only=True)
    """Its slopes, which may be zero."""

    def __post_init__(self) -> None:
        has_path = self.knots_hz is not None or self.droops_pu_per_hz is not None
        try:
            names = policy_file.table_names(has_path=has_path)
            parts = {name: np.asarray(getattr(self, name), dtype=float) for name in names}
            buses = tuple(map(bus_id, self.buses))
        except (TypeError, ValueError):
            raise InputError(
                f"A Policy needs a list of buses and two tables of numbers. {_SHAPES}", kind="invalid"
            ) from None
        for name, value in (*parts.items(), ("buses", buses)):
            object.__setattr__(self, name, value)
        self._require_sound()

    @property
    def training(self) -> Training:
        """`info` as a typed record."""
        return Training.of(self.info)

    def _require_sound(self) -> None:
        if problem := policy_file.problem_of(self.buses, self.tables(), self.info):
            raise InputError(f"Policy: {problem}. {_SHAPES}", kind="invalid")

    def _require_table(self) -> None:
        """The simulators and the file take the table, and call no method."""
        methods = ("__call__", "slope", "state", "proportional")
        own = [name for name in methods if getattr(type(self), name) is not getattr(Policy, name)]
        if own:
            raise InputError(
                f"{type(self).__name__} has its own {listing(own)}, but cosim runs and saves only a policy's "
                "knots_rad and slopes. Make a plain Policy with Policy.from_function.",
                kind="unsupported",
                field="policy",
            )

    @classmethod
    def linear(
        cls, buses: Sequence[BusId], gain: float | Array, *, droop_pu_per_hz: float | Array | None = None
    ) -> "Policy":
        """Classic DAI, u = gain·s, or linear PI with a droop.

        Args:
            buses: Those of the units, as in `study.buses`.
            gain: In p.u./rad: one for all units, or one for each.
            droop_pu_per_hz: The gain of a proportional path, likewise.

        Returns:
            The policy.

        Raises:
            InputError: If a gain is not positive, a droop is negative, or their number is wrong.
        """
        zeros = np.zeros((len(buses), 1))
        gains = _for_each(gain, len(buses), "gain")
        if not (sound := np.isfinite(gains) & (gains > 0)).all():
            raise InputError(
                f"Policy.linear: a gain is {gains[~sound][0]:g}. Give a positive number, in p.u./rad.",
                kind="invalid",
                field="gain",
            )
        if droop_pu_per_hz is None:
            return cls(tuple(buses), zeros, np.c_[gains, gains])
        droops = _for_each(droop_pu_per_hz, len(buses), "droop")
        if not (sound := np.isfinite(droops) & (droops >= 0)).all():
            raise InputError(
                f"Policy.linear: a droop is {droops[~sound][0]:g}. Give zero or more, in p.u./Hz.",
                kind="invalid",
                field="droop_pu_per_hz",
            )
        return cls(
            tuple(buses), zeros, np.c_[gains, gains], knots_hz=zeros, droops_pu_per_hz=np.c_[droops, droops]
        )

    @classmethod
    def from_function(
        cls,
        buses: Sequence[BusId],
        function: Callable[[Array], ArrayLike],
        *,
        span_rad: float = 10.0,
        proportional: Callable[[Array], ArrayLike] | None = None,
    ) -> "Policy":
        """Sample a rising function, to within 0.1%.

        Args:
            buses: Those of the units, as in `study.buses`.
            function: From states in rad to commands in p.u., and zero at zero. It takes an array with a
                column for each unit, or is one curve for all. A torch module serves too.
            span_rad: It is sampled this far on each side of zero, and goes on straight from there.
            proportional: A second such function, from the frequency error in Hz. It may have flat parts, and
                is sampled to 2 Hz on each side.

        Returns:
            The policy.

        Raises:
            InputError: If the function falls, is flat, jumps, misses zero or mixes the units' states.
        """
        buses = cls.linear(buses, 1.0).buses
        if not (isinstance(span_rad, int | float) and 0 < span_rad < np.inf):
            raise InputError(
                f"Policy.from_function: span_rad is {span_rad!r}. Give a positive number of rad.",
                kind="invalid",
                field="span_rad",
            )
        points = curves.sample(function, buses, span_rad, curves.STATE)
        errors = None if proportional is None else curves.sample(proportional, buses, _SPAN_HZ, curves.ERROR)
        return cls._through("Policy.from_function", buses, points, errors, {"span_rad": span_rad})

    @classmethod
    def _through(
        cls,
        source: str,
        buses: tuple[BusId, ...],
        points: curves.Points,
        errors: curves.Points | None,
        info: dict[str, Any],
    ) -> "Policy":
        knots_hz, droops = curves.segments(source, buses, errors, curves.ERROR) if errors else (None, None)
        return cls(
            buses,
            *curves.segments(source, buses, points, curves.STATE),
            info,
            knots_hz=knots_hz,
            droops_pu_per_hz=droops,
        )

    @classmethod
    def from_breakpoints(cls, table: "str | Path | pd.DataFrame") -> "Policy":
        """Join the points of a table by straight lines, and extend the end segments.

        Args:
            table: A file or a DataFrame with `bus`, `state_rad` and `command_pu`, as from `breakpoints()`.
                The rows of a proportional path have `error_hz` in place of `state_rad`.

        Returns:
            The policy.

        Raises:
            InputError: If the table cannot be read, or a curve does not rise or misses zero.
        """
        return cls._through(*curves.read_points(table), {})

    @cached_property
    def _integral(self) -> Segments:
        return Segments(self.knots_rad, self.slopes)

    @cached_property
    def proportional_path(self) -> Segments | None:
        """From the error in Hz to p.u."""
        if self.knots_hz is None or self.droops_pu_per_hz is None:
            return None
        return Segments(self.knots_hz, self.droops_pu_per_hz)

    def tables(self) -> dict[str, Array]:
        """Its knots and slopes by name, each with a row for each unit."""
        names = policy_file.table_names(has_path=self.knots_hz is not None)
        return {name: getattr(self, name) for name in names}

    def evaluate(self, state_rad: Array) -> tuple[Array, Array]:
        """Commands and the slopes to their right."""
        return self._integral.evaluate(state_rad)

    def __call__(self, state_rad: Array) -> Array:
        """Evaluate the curves.

        Args:
            state_rad: With the units along the last axis.

        Returns:
            The commands in p.u.
        """
        return self.evaluate(np.asarray(state_rad, dtype=float))[0]

    def slope(self, state_rad: Array) -> Array:
        """Differentiate the curves.

        Args:
            state_rad: With the units along the last axis.

        Returns:
            The slope just to the right of each state, in p.u./rad.
        """
        return self.evaluate(np.asarray(state_rad, dtype=float))[1]

    def state(self, command_pu: Array) -> Array:
        """Invert the curves.

        Args:
            command_pu: With the units along the last axis.

        Returns:
            The states in rad that give these commands.
        """
        return self._integral.invert(command_pu)

    def proportional(self, error_hz: Array) -> Array:
        """Evaluate the proportional path.

        Args:
            error_hz: Nominal less measured frequency, with the units along the last axis.

        Returns:
            What it adds to the commands, in p.u. Zero without a path.
        """
        error_hz = np.asarray(error_hz, dtype=float)
        return (
            self.proportional_path.evaluate(error_hz)[0]
            if self.proportional_path
            else np.zeros_like(error_hz + self.slopes[:, 0])
        )

    def breakpoints(self) -> "pd.DataFrame":
        """The curves as a lookup table. Interpolate linearly, and extend the end segments.

        Returns:
            The columns `bus`, `state_rad` and `command_pu`. A proportional path adds rows that have
            `error_hz` in place of `state_rad`.
        """
        import pandas as pd

        tables = []
        for axis, segments in ((curves.STATE, self._integral), (curves.ERROR, self.proportional_path)):
            if segments:
                points, commands = segments.corners(
                    2 * np.abs(segments.knots).max(axis=1, initial=axis.usual)
                )
                buses = [bus for bus in self.buses for _ in range(points.shape[1])]
                table = pd.DataFrame(
                    {"bus": buses, axis.column: points.ravel(), "command_pu": commands.ravel()}
                )
                tables.append(table.drop_duplicates(["bus", axis.column]))
        whole = pd.concat(tables, ignore_index=True)
        return whole[[*whole.columns.drop("command_pu"), "command_pu"]]

    def save(self, path: str | Path) -> None:
        """Write the policy as versioned JSON.

        Args:
            path: A file that is there is replaced.

        Raises:
            InputError: If the file cannot be written, or `info` is not plain JSON.
        """
        self._require_table()
        self._require_sound()
        policy_file.write(path, self.buses, self.tables(), self.info)

    def __repr__(self) -> str:
        path = self.proportional_path
        droops = path and f", droops {path.slopes.min():.3g} to {path.slopes.max():.3g} p.u./Hz"
        return (
            f"Policy({len(self.buses)} units, {self.slopes.shape[1]} segments, "
            f"slopes {self.slopes.min():.3g} to {self.slopes.max():.3g} p.u./rad{droops or ''})"
        )


def _for_each(value: float | Array, count: int, name: str) -> Array:
    try:
        return np.broadcast_to(np.asarray(value, dtype=float).ravel(), count)
    except (TypeError, ValueError):
        raise InputError(
            f"Policy.linear: give one {name}, or one for each of the {count} buses.",
            kind="invalid",
            field="gain" if name == "gain" else "droop_pu_per_hz",
        ) from None


def load_policy(path: str | Path) -> Policy:
    """Read a policy that `Policy.save` or `cosim train` wrote, in this release or an earlier one.

    Args:
        path: The JSON file.

    Returns:
        The policy.

    Raises:
        InputError: If the file is missing, damaged or of a later release.

    Example:
        >>> cosim.Policy.linear([30, 31], 0.2).save("policy.json")
        >>> cosim.load_policy("policy.json")
        Policy(2 units, 2 segments, slopes 0.2 to 0.2 p.u./rad)
    """
    buses, tables, info = policy_file.read(Path(path))
    return Policy(buses, info=info, **tables)


def align(policy: Policy, buses: Sequence[BusId], source: str) -> Policy:
    """The policy with its units in a study's order."""
    policy._require_table()
    missing = [bus for bus in buses if bus not in policy.buses]
    extra = [bus for bus in policy.buses if bus not in buses]
    if missing or extra:
        problems = [f"has no curve for bus {listing(missing)}"] if missing else []
        problems += [f"has a curve for bus {listing(extra)}, where the study has no unit"] if extra else []
        raise InputError(
            f"{source} does not match the study: it {' and '.join(problems)}. "
            "Train a policy for this study with 'cosim train'.",
            kind="conflict",
            file=source,
            field="policy",
        )
    order = [policy.buses.index(bus) for bus in buses]
    tables: dict[str, Any] = {name: table[order] for name, table in policy.tables().items()}
    return replace(policy, buses=tuple(buses), **tables)
