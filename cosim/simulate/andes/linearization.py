"""An ANDES system's Jacobians at its present state, as descriptors of the grid."""

from collections.abc import Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cosim.core.types import Array
from cosim.simulate.andes import devices
from cosim.simulate.andes.flows import flow_jacobian
from cosim.simulate.andes.governors import governor_inputs
from cosim.simulate.andes.names import device_name
from cosim.simulate.andes.sides import SIDE_KEYS, Side, present_side, side_name, sides
from cosim.simulate.andes.startup import live_buses, pegged_states
from cosim.study.grid import Descriptor


def note_new_jacobian(system: Any) -> None:
    """ANDES drops zeros from its matrix, and KLU crashes on a pattern that it has not analysed."""
    system.TDS.solver.worker.factorize = system.TDS.jacobian_is_new = True


def refresh_jacobian(system: Any) -> None:
    system.j_update(system.exist.pflow_tds)
    note_new_jacobian(system)


def jacobian(system: Any) -> sparse.csr_array:
    """ANDES's whole Jacobian at its present state, states first."""
    refresh_jacobian(system)

    def block(name: str) -> sparse.csc_array:
        matrix = getattr(system.dae, name)
        pointers, rows, values = (np.array(part).ravel() for part in matrix.CCS)
        return sparse.csc_array((values, rows.astype(int), pointers), shape=matrix.size)

    return sparse.block_array([[block("fx"), block("fy")], [block("gx"), block("gy")]], format="csr")


def states_on_a_limit(system: Any) -> set[int]:
    """Of the devices in service, other than governors."""
    rows: set[int] = set()
    for limiter in (item for item in system.antiwindups if item.owner.group != "TurbineGov"):
        ends = [
            (limiter.lower, limiter.sign_lower, limiter.no_lower),
            (limiter.upper, limiter.sign_upper, limiter.no_upper),
        ]
        for limit, sign, absent in ends:
            touching = np.abs(limiter.state.v - sign.v * limit.v) < 1e-6
            rows.update([] if absent else limiter.state.a[touching & (limiter.owner.ue.v > 0)].tolist())
    return rows


def linearize(
    system: Any,
    frozen_rows: Sequence[int] | Array = (),
    resting: Set[int] = frozenset(),
    *,
    off_nominal: bool = False,
) -> tuple[Descriptor, ...]:
    """The grid on each side of its present state, with the variables of `frozen_rows` held where they are.

    The first is what a rise in load meets. A grid that rests `off_nominal` is on one side for good.

    ANDES holds a state at its limit outside the Jacobian, so those are held too. The `resting` ones
    touched their limit before any event and come back to it, pressed or not by chance, and stay free.
    """
    dae = system.dae
    pegged = set(pegged_states(system)) - resting if dae.t > 0 else set()
    candidates = dict.fromkeys(SIDE_KEYS, present_side(system)) if off_nominal else sides(system)
    # Sides with the same flags need one Jacobian, and those whose flags change nothing are one side.
    by_flags: dict[bytes, sparse.csr_array] = {}
    distinct: list[tuple[sparse.csr_array, set[int], list[tuple[bool, int]]]] = []
    for key, side in candidates.items():
        digest = b"".join(value.tobytes() for values in side.flags.values() for value in values.values())
        if digest not in by_flags:
            by_flags[digest] = _jacobian_on(system, side)
        matrix, held = by_flags[digest], pegged - side.free | side.held
        same = (keys for other, rows, keys in distinct if rows == held and not (other != matrix).nnz)
        if (keys := next(same, None)) is None:
            distinct.append((matrix, held, keys := []))
        keys.append(key)
    if any(by_flags):
        refresh_jacobian(system)
    lines = flow_jacobian(system)
    return tuple(
        replace(
            _descriptor(system, matrix, [*frozen_rows, *held], *lines),
            side=side_name(keys),
            load_signs=tuple(-direction for outside, direction in keys if outside),
        )
        for matrix, held, keys in distinct
    )


def _jacobian_on(system: Any, side: Side) -> sparse.csr_array:
    live = [
        (model.get_inputs()[name], value)
        for model, values in side.flags.items()
        for name, value in values.items()
        if name in model.get_inputs()
    ]
    before = [flag.copy() for flag, _ in live]
    try:
        for flag, value in live:
            flag[:] = value
        return jacobian(system)
    finally:
        for (flag, _), value in zip(live, before, strict=True):
            flag[:] = value


def _descriptor(
    system: Any,
    matrix: sparse.csr_array,
    held_rows: Sequence[int],
    line_ends: Array,
    line_flows: sparse.csr_array,
) -> Descriptor:
    dae = system.dae
    keep = np.ones(dae.n + dae.m, dtype=bool)
    keep[np.array(held_rows, dtype=int)] = False
    row_of = np.cumsum(keep) - 1
    time_constants = np.r_[dae.Tf, np.zeros(dae.m)]
    return Descriptor(
        jacobian=matrix[keep][:, keep],
        time_constants=time_constants[keep],
        angle_rows=row_of[dae.n + system.Bus.a.a[live_buses(system)]],
        voltage_rows=row_of[dae.n + system.Bus.v.a[live_buses(system)]],
        speed_rows=row_of[[machine.address("omega") for machine in devices.machines(system)]],
        governor_inputs={
            bus: [(int(row_of[dae.n + entry.address]), entry.gain) for entry in entries]
            for bus, entries in governor_inputs(system).items()
        },
        state_devices=tuple(
            device_name(system, int(row)) for row in np.flatnonzero(keep & (time_constants > 0))
        ),
        line_ends=line_ends,
        line_flows=line_flows[:, keep],
    )
