"""An ANDES system's equations, linearised at its present state as descriptors of the grid."""

from collections.abc import Sequence, Set
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from andes.core.discrete import AntiWindup
from scipy import sparse
from scipy.sparse import csgraph

from cosim.core.types import Array
from cosim.simulate.andes import devices
from cosim.simulate.andes.case.startup import live_buses, pegged_states
from cosim.simulate.andes.governors import governor_inputs
from cosim.simulate.andes.linearize.flows import flow_jacobian
from cosim.simulate.andes.linearize.nudge import nudge
from cosim.simulate.andes.linearize.omitted_terms import RateInput, moving_limits, omitted_terms
from cosim.simulate.andes.linearize.resting_limits import RestingLimit, resting_limits
from cosim.simulate.andes.linearize.sides import SIDE_KEYS, Side, present_side, side_name, sides
from cosim.simulate.andes.linearize.undisturbed import undisturbed
from cosim.simulate.andes.names import addresses, device_name
from cosim.study.grid import Descriptor

# The lag through which a time derivative of an input is taken. A shorter one would count as instant.
_RATE_FILTER_S = 2e-4


def note_new_jacobian(system: Any) -> None:
    """ANDES drops zeros from its matrix, and KLU crashes on a pattern that it has not analysed."""
    system.TDS.solver.worker.factorize = system.TDS.jacobian_is_new = True


def refresh_jacobian(system: Any) -> None:
    system.j_update(system.exist.pflow_tds)
    note_new_jacobian(system)


def jacobian(system: Any) -> sparse.csr_array:
    """Return the Jacobian that ANDES uses for Newton's method, states first. It omits some terms."""
    refresh_jacobian(system)

    def block(name: str) -> sparse.csc_array:
        matrix = getattr(system.dae, name)
        pointers, rows, values = (np.array(part).ravel() for part in matrix.CCS)
        return sparse.csc_array((values, rows.astype(int), pointers), shape=matrix.size)

    return sparse.block_array([[block("fx"), block("fy")], [block("gx"), block("gy")]], format="csr")


def states_on_a_limit(system: Any) -> set[int]:
    """Return the rows of the states that touch a limit, in the devices in service other than governors."""
    limits = (limit for limit in resting_limits(system) if isinstance(limit.limiter, AntiWindup))
    return {row for limit in limits for row in limit.limiter.state.a[limit.touching].tolist()}


def limits_that_matter(
    system: Any, frozen_rows: Set[int] = frozenset(), resting_states: Set[int] | None = None
) -> list[RestingLimit]:
    """Return those of the `resting_limits` whose input both follows the network and acts on it."""
    limits = resting_limits(system, resting_states)
    if not limits:
        return []
    side = present_side(system)
    for limit in limits:
        side.release(limit)
    matrix = _derivatives_on(system, _grid_models(system, frozen_rows), side).matrix
    refresh_jacobian(system)
    matrix.eliminate_zeros()
    _, loops = csgraph.connected_components(matrix, connection="strong")
    network_loop = loops[addresses(system.dae, system.Bus.v)[live_buses(system)[0]]]
    limits = [limit.only(loops[addresses(system.dae, limit.limiter.u)] == network_loop) for limit in limits]
    return [limit for limit in limits if limit.touching.any()]


def linearize(
    system: Any,
    frozen_rows: Sequence[int] | Array = (),
    resting: Set[int] = frozenset(),
    *,
    off_nominal: bool = False,
    nudged: bool = False,
) -> tuple[Descriptor, ...]:
    """Linearise the grid on each side of its present state, with the variables of `frozen_rows` held.

    The first is what a rise in load meets. A grid that rests `off_nominal` is on one side for good.

    A state that ANDES holds on a limit follows that limit. The `resting` ones touched their limit before
    any event and come back to it, pressed or not by chance, so the sides decide if they are held.

    With `nudged`, each side is held against the nonlinear equations, and keeps any `mismatch`.
    """
    frozen = set(np.asarray(frozen_rows, dtype=int).tolist())
    models = _grid_models(system, frozen)
    has_run = system.dae.t > 0
    pegged = set(pegged_states(system)) if has_run else set()
    if off_nominal:
        candidates = dict.fromkeys(SIDE_KEYS, present_side(system))
    else:
        pegged -= resting
        candidates = sides(system, limits_that_matter(system, frozen, resting if has_run else None))

    # Sides with the same flags need one Jacobian, and those whose flags change nothing are one side.
    by_flags: dict[bytes, _Derivatives] = {}
    distinct: list[_Linearisation] = []
    for key, side in candidates.items():
        digest = b"".join(value.tobytes() for values in side.flags.values() for value in values.values())
        if digest not in by_flags:
            by_flags[digest] = _derivatives_on(system, models, side)
        candidate = _Linearisation(side, by_flags[digest], pegged - side.free | side.held, [key])
        twin = next((other for other in distinct if other.equals(candidate)), None)
        if twin:
            twin.keys.append(key)
        else:
            distinct.append(candidate)
    if any(by_flags):
        refresh_jacobian(system)

    descriptors = []
    for linearisation in distinct:
        descriptor, rows = _descriptor(system, linearisation, frozen)
        if nudged:
            mismatch = nudge(system, models, linearisation.side, descriptor, rows)
            descriptor = replace(descriptor, mismatch=mismatch)
        descriptors.append(descriptor)
    return tuple(descriptors)


class _Derivatives(NamedTuple):
    """The derivatives of all of ANDES's equations, for one setting of the limiters' flags."""

    matrix: sparse.csr_array
    rate_inputs: list[RateInput]


class _Linearisation(NamedTuple):
    side: Side
    derivatives: _Derivatives
    held_rows: set[int]
    """The states that stay on a limit."""
    keys: list[tuple[bool, int]]
    """The keys of all the sides that share it."""

    def equals(self, other: "_Linearisation") -> bool:
        differences = self.derivatives.matrix != other.derivatives.matrix
        return self.held_rows == other.held_rows and not differences.nnz


def _grid_models(system: Any, frozen_rows: Set[int]) -> list[Any]:
    """Return the models whose equations are the grid's: not the frozen ones, nor the schedule of events."""
    models = []
    for model in system.exist.pflow_tds.values():
        if not model.n or model._all_replaced or model.class_name == "Schedule":
            continue
        rows = [row for item in model.cache.vars_int.values() for row in addresses(system.dae, item).tolist()]
        if not (rows and set(rows) <= frozen_rows):
            models.append(model)
    return models


def _derivatives_on(system: Any, models: Sequence[Any], side: Side) -> _Derivatives:
    with undisturbed(system):
        side.impose()
        own = jacobian(system)
        omitted = omitted_terms(system, models)
    return _Derivatives(own + omitted.matrix, omitted.rate_inputs)


def _descriptor(
    system: Any, linearisation: _Linearisation, frozen_rows: set[int]
) -> tuple[Descriptor, Array]:
    """Return the descriptor, and the DAE's rows that its first variables stand for."""
    dae = system.dae
    matrix, rate_inputs = linearisation.derivatives
    time_constants = np.r_[dae.Tf, np.zeros(dae.m)]
    keep = np.ones(dae.n + dae.m, dtype=bool)
    keep[list(frozen_rows | linearisation.held_rows)] = False
    matrix = _with_rate_states(matrix, rate_inputs)

    if linearisation.held_rows:
        with undisturbed(system):
            limits = moving_limits(system, linearisation.held_rows - frozen_rows)
        following = np.diff(limits.indptr) > 0
        matrix = _following_limits(matrix, limits, following)
        keep[following] = True
        time_constants[following] = 0.0

    rows = np.flatnonzero(keep)
    row_of = np.cumsum(keep) - 1
    columns = np.r_[rows, len(keep) + np.arange(len(rate_inputs))]
    state_devices = [device_name(system, row) for row in rows[time_constants[rows] > 0].tolist()]
    line_ends, line_flows = flow_jacobian(system)
    line_flows = line_flows[:, rows]
    line_flows.resize(line_flows.shape[0], len(columns))
    descriptor = Descriptor(
        jacobian=matrix[columns][:, columns],
        time_constants=np.r_[time_constants[rows], np.full(len(rate_inputs), _RATE_FILTER_S)],
        angle_rows=row_of[dae.n + system.Bus.a.a[live_buses(system)]],
        voltage_rows=row_of[dae.n + system.Bus.v.a[live_buses(system)]],
        speed_rows=row_of[[machine.address("omega") for machine in devices.machines(system)]],
        governor_inputs={
            bus: [(int(row_of[dae.n + entry.address]), entry.gain) for entry in entries]
            for bus, entries in governor_inputs(system).items()
        },
        state_devices=(*state_devices, *(rate.device for rate in rate_inputs)),
        line_ends=line_ends,
        line_flows=line_flows,
        side=side_name(linearisation.keys),
        load_signs=tuple(-direction for outside, direction in linearisation.keys if outside),
    )
    return descriptor, rows


def _with_rate_states(matrix: sparse.csr_array, rate_inputs: Sequence[RateInput]) -> sparse.csr_array:
    """Append a state z for each rate input, with T·dz/dt = u - z, so that du/dt is (u - z) / T."""
    if not rate_inputs:
        return matrix
    variables = [rate.variable for rate in rate_inputs]
    read = sparse.eye_array(matrix.shape[0], format="csr")[variables]
    effects = sparse.hstack([rate.effect for rate in rate_inputs]) / _RATE_FILTER_S
    blocks = [[matrix + effects @ read, -effects], [read, -sparse.eye_array(len(variables))]]
    return sparse.block_array(blocks, format="csr")


def _following_limits(
    matrix: sparse.csr_array, limits: sparse.csr_array, following: Array
) -> sparse.csr_array:
    """Replace the equation of each state that is `following` a moving limit by 0 = limit - state."""
    replaced = np.zeros(matrix.shape[0])
    replaced[: len(following)] = following
    limits = limits.copy()
    limits.resize(matrix.shape)
    return sparse.csr_array(sparse.diags_array(1 - replaced) @ matrix + limits - sparse.diags_array(replaced))
