"""An ANDES system's equations, linearised at its present state as descriptors of the grid.

A *row* is a position in the whole DAE, in which the states come before the algebraic variables.
"""

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from andes.core.discrete import AntiWindup
from scipy import sparse
from scipy.sparse import csgraph

from cosim.core.types import Array, BusId
from cosim.simulate.andes.case.startup import live_buses
from cosim.simulate.andes.devices import dae_rows, machines, models_in_use, owner_of_row
from cosim.simulate.andes.factorisation import note_new_jacobian
from cosim.simulate.andes.governors import governor_inputs
from cosim.simulate.andes.limiters import pegged_states
from cosim.simulate.andes.linearize.flows import FlowJacobian, flow_jacobian
from cosim.simulate.andes.linearize.nudge import nudge
from cosim.simulate.andes.linearize.omitted_terms import RateInput, moving_limits, omitted_terms
from cosim.simulate.andes.linearize.resting_limits import RestingLimit, resting_limits
from cosim.simulate.andes.linearize.sides import SIDE_KEYS, Side, SideKey, all_sides, present_side, side_name
from cosim.simulate.andes.linearize.undisturbed import undisturbed
from cosim.study.grid import Descriptor

_RATE_FILTER_S = 2e-4
"""The lag through which a time derivative of an input is taken. A shorter one would count as instant."""


def refresh_jacobian(system: Any) -> None:
    """Have ANDES build its Jacobian again, at the present state and with the present flags."""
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
    rows = set()
    for limit in resting_limits(system):
        if isinstance(limit.limiter, AntiWindup):
            rows.update(limit.limiter.state.a[limit.touching].tolist())
    return rows


def limits_that_matter(
    system: Any, frozen_rows: Set[int] = frozenset(), resting_states: Set[int] | None = None
) -> list[RestingLimit]:
    """Return those of the `resting_limits` whose input both follows the network and acts on it."""
    limits = resting_limits(system, resting_states)
    if not limits:
        return []
    all_free = present_side(system)
    for limit in limits:
        all_free.decide(limit, held=False)
    matrix = _derivatives_on(system, _grid_models(system, frozen_rows), all_free).matrix
    refresh_jacobian(system)

    # Variables that act on each other form a strongly connected component of the Jacobian's graph.
    matrix.eliminate_zeros()
    _, component_of_row = csgraph.connected_components(matrix, connection="strong")
    first_bus_row = dae_rows(system.dae, system.Bus.v)[live_buses(system)[0]]
    in_network_loop = component_of_row == component_of_row[first_bus_row]
    limits = [limit.only(in_network_loop[dae_rows(system.dae, limit.limiter.u)]) for limit in limits]
    return [limit for limit in limits if limit.touching.any()]


def linearize(
    system: Any,
    frozen_rows: Sequence[int] | Array = (),
    resting: Set[int] = frozenset(),
    *,
    off_nominal: bool = False,
    nudged: bool = False,
) -> tuple[Descriptor, ...]:
    """Return the grid's distinct linearisations at its present state. A rise in load meets the first.

    A state that ANDES holds on a limit follows that limit.

    Args:
        system: An initialised system, before a run or after one.
        frozen_rows: The variables that are no part of the grid, such as a controller's. They are held.
        resting: The states that touched their limit before any event. They come back to it, and whether
            ANDES then holds them is chance, so each side decides that.
        off_nominal: Whether the frequency has settled away from nominal, and so on one side for good.
        nudged: Whether to compare each linearisation with the nonlinear equations, and keep any `mismatch`.
    """
    frozen = set(np.asarray(frozen_rows, dtype=int).tolist())
    has_run = system.dae.t > 0
    pegged = set(pegged_states(system)) if has_run else set()
    if off_nominal:
        sides = dict.fromkeys(SIDE_KEYS, present_side(system))
    else:
        pegged -= resting
        limits = limits_that_matter(system, frozen, resting if has_run else None)
        sides = all_sides(system, limits)
    return linearize_sides(system, sides, frozen_rows=frozen, pegged_rows=pegged, nudged=nudged)


def linearize_sides(
    system: Any,
    sides: Mapping[SideKey, Side],
    *,
    frozen_rows: Set[int] = frozenset(),
    pegged_rows: Set[int] = frozenset(),
    nudged: bool = False,
) -> tuple[Descriptor, ...]:
    """Return the distinct linearisations on the given sides, as `linearize` does.

    The states of `pegged_rows` stay on their limit unless a side frees them.
    """
    models = _grid_models(system, frozen_rows)
    linearisations = _distinct_linearisations(system, models, sides, pegged_rows)
    ports = _ports(system)
    descriptors = []
    for linearisation in linearisations:
        descriptor, kept_rows = _descriptor(system, linearisation, frozen_rows, ports)
        if nudged:
            mismatch = nudge(system, models, linearisation.side, descriptor, kept_rows)
            descriptor = replace(descriptor, mismatch=mismatch)
        descriptors.append(descriptor)
    return tuple(descriptors)


class _Derivatives(NamedTuple):
    """The derivatives of all of ANDES's equations, for one setting of the limiters' flags."""

    matrix: sparse.csr_array
    rate_inputs: list[RateInput]


class _Linearisation(NamedTuple):
    """The derivatives and the held states that one or more sides have in common."""

    side: Side
    derivatives: _Derivatives
    held_rows: Set[int]
    """The states that stay on a limit."""
    keys: list[SideKey]
    """All the sides that share it."""

    def equals(self, other: "_Linearisation") -> bool:
        differences = self.derivatives.matrix != other.derivatives.matrix
        return self.held_rows == other.held_rows and not differences.nnz


class _Ports(NamedTuple):
    """The DAE's rows at which the grid is driven and measured. They are the same on every side."""

    angle_rows: Array
    voltage_rows: Array
    speed_rows: list[int]
    governor_inputs: dict[BusId, list[tuple[int, float]]]
    """For each bus, the row and the gain of each governor's auxiliary input."""
    flows: FlowJacobian


def _grid_models(system: Any, frozen_rows: Set[int]) -> list[Any]:
    """Return the models whose equations are the grid's: not the frozen ones, nor the schedule of events."""
    models = []
    for model in models_in_use(system.exist.pflow_tds):
        if model._all_replaced or model.class_name == "Schedule":
            continue
        rows = set()
        for variable in model.cache.vars_int.values():
            rows.update(dae_rows(system.dae, variable).tolist())
        is_frozen = bool(rows) and rows <= frozen_rows
        if not is_frozen:
            models.append(model)
    return models


def _derivatives_on(system: Any, models: Sequence[Any], side: Side) -> _Derivatives:
    """Return the derivatives with a side's flags. ANDES's own Jacobian is left with those flags."""
    with undisturbed(system):
        side.impose()
        symbolic = jacobian(system)
        omitted = omitted_terms(system, models)
    return _Derivatives(symbolic + omitted.matrix, omitted.rate_inputs)


def _distinct_linearisations(
    system: Any, models: Sequence[Any], sides: Mapping[SideKey, Side], pegged_rows: Set[int]
) -> list[_Linearisation]:
    """Differentiate once for each setting of the flags, and merge the sides whose results are equal."""
    derivatives_by_flags: dict[bytes, _Derivatives] = {}
    distinct: list[_Linearisation] = []
    for key, side in sides.items():
        flags = side.flag_bytes()
        if flags not in derivatives_by_flags:
            derivatives_by_flags[flags] = _derivatives_on(system, models, side)
        held_rows = (pegged_rows - side.free) | side.held
        candidate = _Linearisation(side, derivatives_by_flags[flags], held_rows, [key])
        twin = next((other for other in distinct if other.equals(candidate)), None)
        if twin:
            twin.keys.append(key)
        else:
            distinct.append(candidate)
    has_imposed_flags = any(derivatives_by_flags)
    if has_imposed_flags:
        refresh_jacobian(system)
    return distinct


def _ports(system: Any) -> _Ports:
    dae = system.dae
    live = live_buses(system)
    inputs = {}
    for bus, governors in governor_inputs(system).items():
        inputs[bus] = [(dae.n + governor.address, governor.gain) for governor in governors]
    return _Ports(
        angle_rows=dae_rows(dae, system.Bus.a)[live],
        voltage_rows=dae_rows(dae, system.Bus.v)[live],
        speed_rows=[machine.address("omega") for machine in machines(system)],
        governor_inputs=inputs,
        flows=flow_jacobian(system),
    )


def _descriptor(
    system: Any, linearisation: _Linearisation, frozen_rows: Set[int], ports: _Ports
) -> tuple[Descriptor, Array]:
    """Return the descriptor, and the DAE's rows that its first variables stand for.

    Frozen variables and states on a fixed limit are left out, and a state is appended for each rate input.
    """
    dae = system.dae
    rate_inputs = linearisation.derivatives.rate_inputs
    matrix = _with_rate_states(linearisation.derivatives.matrix, rate_inputs)
    time_constants_s = np.r_[dae.Tf, np.zeros(dae.m)]
    is_kept = np.ones(dae.n + dae.m, dtype=bool)
    is_kept[list(frozen_rows | linearisation.held_rows)] = False

    if linearisation.held_rows:
        with undisturbed(system):
            limit_slopes = moving_limits(system, linearisation.held_rows - frozen_rows)
        follows_limit = np.diff(limit_slopes.indptr) > 0
        matrix = _following_limits(matrix, limit_slopes, follows_limit)
        is_kept[follows_limit] = True
        time_constants_s[follows_limit] = 0.0

    kept_rows = np.flatnonzero(is_kept)
    rate_rows = len(is_kept) + np.arange(len(rate_inputs))
    variables = np.r_[kept_rows, rate_rows]
    position_of_row = np.cumsum(is_kept) - 1

    state_rows = kept_rows[time_constants_s[kept_rows] > 0]
    state_devices = [owner_of_row(system, row).name_with_bus for row in state_rows.tolist()]
    state_devices += [rate.device for rate in rate_inputs]
    line_flows = ports.flows.matrix[:, kept_rows]
    line_flows.resize(line_flows.shape[0], len(variables))
    inputs = {}
    for bus, entries in ports.governor_inputs.items():
        inputs[bus] = [(int(position_of_row[row]), gain) for row, gain in entries]

    descriptor = Descriptor(
        jacobian=matrix[variables][:, variables],
        time_constants=np.r_[time_constants_s[kept_rows], np.full(len(rate_inputs), _RATE_FILTER_S)],
        angle_rows=position_of_row[ports.angle_rows],
        voltage_rows=position_of_row[ports.voltage_rows],
        speed_rows=position_of_row[ports.speed_rows],
        governor_inputs=inputs,
        state_devices=tuple(state_devices),
        line_ends=ports.flows.line_ends,
        line_flows=line_flows,
        side=side_name(linearisation.keys),
        # A step of load leaves the deadbands, and moves the frequency the other way.
        load_signs=tuple(-key.direction for key in linearisation.keys if key.outside_deadbands),
    )
    return descriptor, kept_rows


def _with_rate_states(matrix: sparse.csr_array, rate_inputs: Sequence[RateInput]) -> sparse.csr_array:
    """Append a state z for each rate input u, with T·dz/dt = u - z, so that du/dt is (u - z) / T."""
    if not rate_inputs:
        return matrix
    input_rows = [rate.variable for rate in rate_inputs]
    select_inputs = sparse.eye_array(matrix.shape[0], format="csr")[input_rows]
    effects = sparse.hstack([rate.effect for rate in rate_inputs]) / _RATE_FILTER_S
    blocks = [
        [matrix + effects @ select_inputs, -effects],
        [select_inputs, -sparse.eye_array(len(input_rows))],
    ]
    return sparse.block_array(blocks, format="csr")


def _following_limits(
    matrix: sparse.csr_array, limit_slopes: sparse.csr_array, follows_limit: Array
) -> sparse.csr_array:
    """Replace the equation of each state that follows a moving limit by 0 = limit - state."""
    replaced = np.zeros(matrix.shape[0])
    replaced[: len(follows_limit)] = follows_limit
    limit_slopes = limit_slopes.copy()
    limit_slopes.resize(matrix.shape)
    other_equations = sparse.diags_array(1 - replaced) @ matrix
    return sparse.csr_array(other_equations + limit_slopes - sparse.diags_array(replaced))
