"""From a loaded case to an initialised one, naming the cause where that fails."""

import contextlib
import math
import traceback
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.core.errors import CosimError, InputError, listing
from cosim.core.notes import notes_of
from cosim.core.types import Array, bus_id
from cosim.io.grids.solution import Match, Voltages, compare
from cosim.simulate.andes.case.blame import approximation_of, caveat_on_missing_machines, caveat_on_start
from cosim.simulate.andes.case.generator_shares import unshared_generators
from cosim.simulate.andes.case.loading import Case
from cosim.simulate.andes.case.notes import notes_after_set_up, notes_after_start, notes_before_set_up
from cosim.simulate.andes.case.start_limits import limits_reached
from cosim.simulate.andes.devices import Device, machine_frequencies_hz
from cosim.simulate.andes.models.corrections import differences_note, known_differences
from cosim.simulate.andes.names import device_name, owner
from cosim.simulate.andes.quiet import quiet

_OUR_FAULT = "The file passed cosim's checks, so this is a fault of cosim or ANDES. Please report it."
_SAME_SOLUTION_PU = 1e-4


def nominal_frequency_hz(case: Case) -> float:
    """The machines' own, which sets how fast the angles move whatever the system's setting says."""
    found = set(machine_frequencies_hz(case.system))
    if not found and case.reading and case.reading.dynamics:
        caveat = caveat_on_missing_machines(case.approximations, case.reading.network.buses)
        raise InputError(
            f"{case.path} has no synchronous machine that cosim can model, and frequency is read from them."
            + (caveat or " Give a dyr file with this grid's machines."),
            kind="unsupported",
            file=case.path,
        )
    if not found:
        raise NoDynamicsError(
            f"{case.path} has no dynamics: it holds no synchronous machine models. "
            "Give a dyr file with --dyr, or a case that includes them.",
            kind="missing",
            file=case.path,
            field="case.dyr",
        )
    if len(found) > 1:
        raise InputError(
            f"{case.path}: the machines' fn differ ({listing(sorted(found))} Hz). Give all the same.",
            kind="conflict",
            file=case.path,
            field="fn",
        )
    return found.pop()


class NoDynamicsError(InputError):
    """The case is a power flow alone."""


def initialise(case: Case) -> None:
    """Set up, solve the power flow and initialise the dynamics. Each step adds to the case's notes."""
    solve_power_flow(case)
    if case.holds_frequency:
        raise InputError(case.holds_frequency, kind="unsupported", file=case.path)
    if problem := _islands(case.system) or _bare_slack(case):
        raise InputError(f"{case.path}: {problem}", kind="unsupported", file=case.path)
    start_dynamics(case)


def solve_power_flow(case: Case) -> None:
    system = case.system
    if system.PFlow.converged:
        return
    case.notes += notes_of("models", notes_before_set_up(case))
    with _naming_faults(case) as errors:
        if not system.setup():
            raise RuntimeError(" ".join(errors[0].split()))
        # KLU crashes on a stale analysis, and a motor changes the matrix's pattern between iterations.
        system.PFlow.config.linsolve = 1
        system.PFlow.run()
    if case.reading:
        found = solved_voltages(system) if system.PFlow.converged else {}
        solution = case.reading.solution.voltages
        if not found or max(abs(found[bus][0] - solution[bus][0]) for bus in found) > _SAME_SOLUTION_PU:
            raise CosimError(f"{case.path}: ANDES does not confirm cosim's power flow. {_OUR_FAULT}")
    elif not system.PFlow.converged:
        raise InputError(
            f"{case.path}: {_islands(system) or _divergence(system)}",
            kind="no_operating_point",
            file=case.path,
        )
    differences = [] if case.reading else known_differences(system)
    case.notes += notes_of("start", notes_after_set_up(case, solution_match(case)))
    if differences:
        case.notes += notes_of("models", [differences_note(differences)])
    case.approximations += map(approximation_of, differences)


def start_dynamics(case: Case) -> None:
    with _naming_faults(case):
        case.system.TDS.config.test_init = 0
        case.system.TDS.init()
        problem = initialisation_problem(case.system)
    if problem:
        failing = [Device(*owner(case.system, row)) for row in _failing_rows(case.system)[0]]
        caveat = "" if unshared_generators(case.system) else caveat_on_start(case.approximations, failing)
        raise InputError(f"{case.path}: {problem}{caveat}", kind="no_operating_point", file=case.path)
    case.notes += notes_of("start", notes_after_start(case))


def live_buses(system: Any) -> Array:
    """ANDES's positions of the buses that are in service and connected.

    They go by number and then by name, so that nothing derived from them depends on the order in the file.
    """
    live = np.setdiff1d(np.flatnonzero(system.Bus.ue.v), system.Bus.islanded_buses)
    buses = [bus_id(idx) for idx in system.Bus.idx.v]
    return np.array(sorted(live, key=lambda uid: (isinstance(buses[uid], str), buses[uid])), dtype=int)


def solved_voltages(system: Any) -> Voltages:
    bus = system.Bus
    return {
        bus_id(bus.idx.v[uid]): (float(bus.v.v[uid]), math.degrees(bus.a.v[uid]))
        for uid in live_buses(system)
    }


def solution_match(case: Case) -> Match | None:
    return compare(case.stored_voltages, solved_voltages(case.system))


@contextlib.contextmanager
def _naming_faults(case: Case) -> Iterator[list[str]]:
    with quiet() as errors:
        try:
            yield errors
        except CosimError:
            raise
        except Exception as error:  # ANDES fails in many ways, on inconsistent data and on its own account.
            what = f"{case.path}: ANDES cannot set it up ({type(error).__name__}: {error})."
            if case.reading:
                raise CosimError(f"{what} {_OUR_FAULT}") from None
            caveat = caveat_on_start(case.approximations, _devices_at_work(case.system, error))
            raise InputError(
                f"{what} The cause is a device that refers to one that is not there, "
                f"or a fault of ANDES's model.{caveat}",
                kind="invalid",
                file=case.path,
            ) from None


def _devices_at_work(system: Any, error: Exception) -> list[Device]:
    """Return the devices of the models whose methods an exception passed through."""
    owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    models = [model for model in system.models.values() if any(model is item for item in owners)]
    return [Device(model, uid) for model in models for uid in range(model.n)] if system.is_setup else []


def _islands(system: Any) -> str | None:
    islands = sorted(system.Bus.island_sets, key=len)
    if len(islands) < 2:
        return None
    buses = listing(system.Bus.idx.v[uid] for uid in sorted(islands[0]))
    return (
        f"the grid is in {len(islands)} islands, one of them buses {buses}, "
        "and cosim handles one synchronous area. Study one island at a time."
    )


def _divergence(system: Any) -> str:
    mismatch = np.abs(system.dae.g)
    worst = system.dae.y_name[mismatch.argmax()]
    where = f" (largest mismatch at {worst})" if np.isfinite(mismatch).all() else ""
    return f"the power flow does not converge{where}. Start from a solved case."


def _bare_slack(case: Case) -> str | None:
    system = case.system
    replaced = {
        idx
        for model in system.exist.tds.values()
        for parameter in model.idx_params.values()
        if parameter.replaces and parameter.model == "StaticGen"
        for idx, status in zip(parameter.v, model.u.v, strict=True)
        if status
    }
    slacks = zip(system.Slack.idx.v, system.Slack.bus.v, system.Slack.ue.v, strict=True)
    if buses := [bus for idx, bus, status in slacks if status and idx not in replaced]:
        caveat = caveat_on_missing_machines(case.approximations, map(bus_id, buses))
        return (
            f"the slack generator at bus {listing(buses)} has no dynamic model, so it would hold the "
            f"frequency by itself. Add a machine model for it.{caveat}"
        )
    return None


def initialisation_problem(system: Any) -> str | None:
    """Return why the dynamics are not at rest after ANDES has initialised them, or None if they are."""
    rows, residual = _failing_rows(system)
    if not rows:
        return None
    if unshared := unshared_generators(system):
        return unshared
    devices = dict.fromkeys(device_name(system, row) for row in rows)
    failing = dict.fromkeys(Device(*owner(system, row)) for row in rows)
    limits = [f"{name} of {device.name}" for device in failing for name in limits_reached(device)]
    reached = f" The start is on or beyond {listing(limits)}." if limits else ""
    return (
        f"the dynamics fail to initialise at {listing(devices, 12)} (largest residual "
        f"{residual[rows[0]]:.3g}, in '{system.dae.xy_name[rows[0]]}'). Check these devices' limits and "
        f"parameters against the power flow.{reached}"
    )


def _failing_rows(system: Any) -> tuple[list[int], Array]:
    """Return the rows that are not at rest, the worst first, and every row's residual.

    This is ANDES's own test, less devices out of service and loops that are switched off.
    """
    residual = np.nan_to_num(np.abs(system.dae.fg), nan=np.inf)
    residual[np.array([*system.no_check_init, *pegged_states(system), *_idle_states(system)], dtype=int)] = 0
    rows = []
    for row in np.argsort(-residual, kind="stable")[: (residual >= system.TDS.config.tol).sum()].tolist():
        model, uid = owner(system, row)
        if model.ue.v[uid] or residual[row] == np.inf:
            rows.append(row)
    return rows, residual


def _idle_states(system: Any) -> list[int]:
    """ANDES starts an inverter's reactive PI outside its limits, also where its output goes nowhere."""
    models = (model for model in system.RenExciter.models.values() if model.n and "PIQ_xi" in model.states)
    return [row for model in models for row in model.PIQ_xi.a[model.QFLAG.v * model.VFLAG.v == 0]]


def pegged_states(system: Any) -> list[int]:
    """The rows that ANDES holds at a limit now."""
    return [row for limiter in system.antiwindups for row in limiter.state.a[limiter.zi == 0]]
