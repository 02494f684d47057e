"""A policy as a table of straight segments, evaluated and saved without torch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.control import curves, function_points, policy_file
from cosim.control.segments import Segments
from cosim.control.training import Training
from cosim.core.errors import InputError, listing
from cosim.core.types import Array, BusId, bus_id

if TYPE_CHECKING:
    import pandas as pd

_SHAPES = "Give each bus a row of ascending knots_rad, and a row of positive slopes with one entry more."
_SPAN_HZ = 2.0
"""A proportional function is sampled this far on each side of zero."""


@dataclass(frozen=True, eq=False)
class Policy:
    """A rising curve of straight segments through zero for each unit, from state (rad) to command (p.u.).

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
    """The states at which the slope changes: (units, K), ascending."""
    slopes: Array
    """The slopes in p.u./rad: (units, K + 1). `slopes[:, j]` holds to the left of `knots_rad[:, j]`."""
    info: dict[str, Any] = field(default_factory=dict)
    """Where it came from: study, seed, settings and training results."""
    knots_hz: Array | None = field(default=None, kw_only=True)
    """The knots of the proportional path, in nominal less measured frequency. None without a path."""
    droops_pu_per_hz: Array | None = field(default=None, kw_only=True)
    """The slopes of the proportional path, which may be zero. None without a path."""

    def __post_init__(self) -> None:
        has_path = self.knots_hz is not None or self.droops_pu_per_hz is not None
        names = policy_file.table_names(has_path=has_path)
        try:
            tables = {name: np.asarray(getattr(self, name), dtype=float) for name in names}
            buses = tuple(map(bus_id, self.buses))
        except (TypeError, ValueError):
            raise InputError(
                f"A Policy needs a list of buses and two tables of numbers. {_SHAPES}", kind="invalid"
            ) from None
        object.__setattr__(self, "buses", buses)
        for name, table in tables.items():
            object.__setattr__(self, name, table)
        self._require_sound()

    @property
    def training(self) -> Training:
        """How the policy was made: `info` as a typed record."""
        return Training.of(self.info)

    def _require_sound(self) -> None:
        flaw = policy_file.first_flaw(self.buses, self.tables(), self.info)
        if flaw:
            raise InputError(f"Policy: {flaw.words}. {_SHAPES}", kind="invalid", field=flaw.key)

    def _require_no_overrides(self) -> None:
        """Refuse a subclass with curves of its own. The simulators and the file take the tables alone."""
        methods = ("__call__", "slope", "state", "proportional")
        overridden = [name for name in methods if getattr(type(self), name) is not getattr(Policy, name)]
        if overridden:
            raise InputError(
                f"{type(self).__name__} has its own {listing(overridden)}, but cosim runs and saves only a "
                "policy's knots_rad and slopes. Make a plain Policy with Policy.from_function.",
                kind="unsupported",
                field="policy",
            )

    @classmethod
    def linear(
        cls, buses: Sequence[BusId], gain: float | Array, *, droop_pu_per_hz: float | Array | None = None
    ) -> "Policy":
        """Make a policy of classic DAI, u = gain·s, or of linear PI with a droop.

        Args:
            buses: The units' buses, as in `study.buses`.
            gain: The integral gain in p.u./rad: one for all units, or one for each.
            droop_pu_per_hz: The gain of a proportional path, likewise.

        Returns:
            The policy.

        Raises:
            InputError: If a gain is not positive, a droop is negative, or their number is wrong.
        """
        gains = _for_each_bus(gain, len(buses), "gain", argument="gain")
        bad_gains = gains[~np.isfinite(gains) | (gains <= 0)]
        if bad_gains.size:
            raise InputError(
                f"Policy.linear: a gain is {bad_gains[0]:g}. Give a positive number, in p.u./rad.",
                kind="invalid",
                field="gain",
            )
        knot_at_zero = np.zeros((len(buses), 1))
        slopes = np.c_[gains, gains]
        if droop_pu_per_hz is None:
            return cls(tuple(buses), knot_at_zero, slopes)

        droops = _for_each_bus(droop_pu_per_hz, len(buses), "droop", argument="droop_pu_per_hz")
        bad_droops = droops[~np.isfinite(droops) | (droops < 0)]
        if bad_droops.size:
            raise InputError(
                f"Policy.linear: a droop is {bad_droops[0]:g}. Give zero or more, in p.u./Hz.",
                kind="invalid",
                field="droop_pu_per_hz",
            )
        return cls(
            tuple(buses), knot_at_zero, slopes, knots_hz=knot_at_zero, droops_pu_per_hz=np.c_[droops, droops]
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
            buses: The units' buses, as in `study.buses`.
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
        buses = cls.linear(buses, 1.0).buses  # This checks them before the function is sampled.
        if not (isinstance(span_rad, int | float) and 0 < span_rad < np.inf):
            raise InputError(
                f"Policy.from_function: span_rad is {span_rad!r}. Give a positive number of rad.",
                kind="invalid",
                field="span_rad",
            )
        integral_points = function_points.sample(function, len(buses), span_rad, curves.STATE)
        proportional_points = None
        if proportional is not None:
            proportional_points = function_points.sample(proportional, len(buses), _SPAN_HZ, curves.ERROR)
        given = curves.Breakpoints("Policy.from_function", buses, integral_points, proportional_points)
        return cls._through(given, info={"span_rad": span_rad})

    @classmethod
    def _through(cls, given: curves.Breakpoints, info: dict[str, Any]) -> "Policy":
        """Return the policy that joins these points by straight lines."""
        path = None
        if given.proportional:
            path = curves.segments_through(given, given.proportional, curves.ERROR)
        integral = curves.segments_through(given, given.integral, curves.STATE)
        return cls(
            given.buses,
            integral.knots,
            integral.slopes,
            info,
            knots_hz=path.knots if path else None,
            droops_pu_per_hz=path.slopes if path else None,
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
        return cls._through(curves.read_breakpoints(table), info={})

    @cached_property
    def _integral(self) -> Segments:
        return Segments(self.knots_rad, self.slopes)

    @cached_property
    def proportional_path(self) -> Segments | None:
        """The curves from the frequency error in Hz to a further command in p.u., if there are any."""
        if self.knots_hz is None or self.droops_pu_per_hz is None:
            return None
        return Segments(self.knots_hz, self.droops_pu_per_hz)

    def tables(self) -> dict[str, Array]:
        """Return the knots and slopes by name, each with a row for each unit."""
        names = policy_file.table_names(has_path=self.knots_hz is not None)
        return {name: getattr(self, name) for name in names}

    def evaluate(self, state_rad: Array) -> tuple[Array, Array]:
        """Return the commands in p.u. at these states, and the slopes just to their right."""
        return self._integral.evaluate(state_rad)

    def __call__(self, state_rad: Array) -> Array:
        """Evaluate the curves.

        Args:
            state_rad: With the units along the last axis.

        Returns:
            The commands in p.u.
        """
        command_pu, _ = self.evaluate(np.asarray(state_rad, dtype=float))
        return command_pu

    def slope(self, state_rad: Array) -> Array:
        """Differentiate the curves.

        Args:
            state_rad: With the units along the last axis.

        Returns:
            The slope just to the right of each state, in p.u./rad.
        """
        _, slope = self.evaluate(np.asarray(state_rad, dtype=float))
        return slope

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
        if self.proportional_path is None:
            return np.zeros(np.broadcast_shapes(error_hz.shape, len(self.buses)))
        command_pu, _ = self.proportional_path.evaluate(error_hz)
        return command_pu

    def breakpoints(self) -> "pd.DataFrame":
        """Tabulate the curves. To use the table, interpolate linearly, and extend the end segments.

        Returns:
            The columns `bus`, `state_rad` and `command_pu`. A proportional path adds rows that have
            `error_hz` in place of `state_rad`.
        """
        import pandas as pd

        tables = [_corner_table(self.buses, self._integral, curves.STATE)]
        if self.proportional_path:
            tables.append(_corner_table(self.buses, self.proportional_path, curves.ERROR))
        whole = pd.concat(tables, ignore_index=True)
        return whole[[*whole.columns.drop("command_pu"), "command_pu"]]

    def save(self, path: str | Path) -> None:
        """Write the policy as versioned JSON.

        Args:
            path: The file to write. One that is there is replaced.

        Raises:
            InputError: If the file cannot be written, or `info` is not plain JSON.
        """
        self._require_no_overrides()
        self._require_sound()
        policy_file.write(path, self.buses, self.tables(), self.info)

    def __repr__(self) -> str:
        parts = [
            f"{len(self.buses)} units",
            f"{self.slopes.shape[1]} segments",
            f"slopes {self.slopes.min():.3g} to {self.slopes.max():.3g} p.u./rad",
        ]
        droops = self.droops_pu_per_hz
        if droops is not None:
            parts.append(f"droops {droops.min():.3g} to {droops.max():.3g} p.u./Hz")
        return f"Policy({', '.join(parts)})"


def _for_each_bus(value: float | Array, count: int, name: str, *, argument: str) -> Array:
    try:
        return np.broadcast_to(np.asarray(value, dtype=float).ravel(), count)
    except (TypeError, ValueError):
        raise InputError(
            f"Policy.linear: give one {name}, or one for each of the {count} buses.",
            kind="invalid",
            field=argument,
        ) from None


def _corner_table(buses: tuple[BusId, ...], segments: Segments, axis: curves.Axis) -> "pd.DataFrame":
    """Return a row for each knot of one path, and one well beyond the last knot on each side."""
    import pandas as pd

    span = 2 * np.abs(segments.knots).max(axis=1, initial=axis.typical)
    arguments, commands_pu = segments.corners(span)
    row_buses = [bus for bus in buses for _ in range(arguments.shape[1])]
    table = pd.DataFrame(
        {"bus": row_buses, axis.column: arguments.ravel(), "command_pu": commands_pu.ravel()}
    )
    return table.drop_duplicates(["bus", axis.column])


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
    content = policy_file.read(Path(path))
    return Policy(content.buses, info=content.info, **content.tables)


def align(policy: Policy, buses: Sequence[BusId], source: str) -> Policy:
    """Return the policy with its units in the order of a study's buses. `source` names it in a refusal."""
    policy._require_no_overrides()
    missing = [bus for bus in buses if bus not in policy.buses]
    extra = [bus for bus in policy.buses if bus not in buses]
    problems = []
    if missing:
        problems.append(f"has no curve for bus {listing(missing)}")
    if extra:
        problems.append(f"has a curve for bus {listing(extra)}, where the study has no unit")
    if problems:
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
