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
from cosim.simulate.andes.devices import (
    Device,
    devices_of,
    machine_frequencies_hz,
    models_in_use,
    owner_of_row,
)
from cosim.simulate.andes.limiters import pegged_states
from cosim.simulate.andes.models.corrections import differences_note, known_differences
from cosim.simulate.andes.quiet import quiet

_OUR_FAULT = "The file passed cosim's checks, so this is a fault of cosim or ANDES. Please report it."
_SAME_SOLUTION_PU = 1e-4
"""How far ANDES's bus voltages may differ from those of cosim's own power flow."""


class NoDynamicsError(InputError):
    """The case is a power flow alone."""


def nominal_frequency_hz(case: Case) -> float:
    """Return the machines' nominal frequency, which sets how fast angles move whatever the system's is.

    Raises:
        InputError: If there are no machines, or their frequencies differ.
    """
    frequencies_hz = set(machine_frequencies_hz(case.system))
    if not frequencies_hz:
        raise _no_machines(case)
    if len(frequencies_hz) > 1:
        raise InputError(
            f"{case.path}: the machines' fn differ ({listing(sorted(frequencies_hz))} Hz). "
            "Give all the same.",
            kind="conflict",
            file=case.path,
            field="fn",
        )
    return frequencies_hz.pop()


def _no_machines(case: Case) -> InputError:
    if case.reading and case.reading.dynamics:
        caveat = caveat_on_missing_machines(case.approximations, case.reading.network.buses)
        remedy = caveat or " Give a dyr file with this grid's machines."
        return InputError(
            f"{case.path} has no synchronous machine that cosim can model, and frequency is read from "
            f"them.{remedy}",
            kind="unsupported",
            file=case.path,
        )
    return NoDynamicsError(
        f"{case.path} has no dynamics: it holds no synchronous machine models. "
        "Give a dyr file with --dyr, or a case that includes them.",
        kind="missing",
        file=case.path,
        field="case.dyr",
    )


def initialise(case: Case) -> None:
    """Set up, solve the power flow and initialise the dynamics. Each step adds to the case's notes.

    Raises:
        InputError: If a step fails, or the grid is one that secondary control cannot be studied on.
    """
    solve_power_flow(case)
    if case.holds_frequency:
        raise case.holds_frequency
    problem = _islands_problem(case.system) or _bare_slack_problem(case)
    if problem:
        raise InputError(f"{case.path}: {problem}", kind="unsupported", file=case.path)
    start_dynamics(case)


def solve_power_flow(case: Case) -> None:
    """Set the system up and solve its power flow, unless that is done. Adds to the case's notes."""
    system = case.system
    if system.PFlow.converged:
        return
    case.notes += notes_of("models", notes_before_set_up(case))
    with _explaining_failures(case) as errors:
        if not system.setup():
            raise RuntimeError(" ".join(errors[0].split()))
        # KLU crashes on a stale analysis, and a motor changes the matrix's pattern between iterations.
        system.PFlow.config.linsolve = 1
        system.PFlow.run()

    if case.reading and not _confirms(system, case.reading.solution.voltages):
        raise CosimError(f"{case.path}: ANDES does not confirm cosim's power flow. {_OUR_FAULT}")
    if not system.PFlow.converged:
        problem = _islands_problem(system) or _divergence_problem(system)
        raise InputError(f"{case.path}: {problem}", kind="no_operating_point", file=case.path)

    case.notes += notes_of("start", notes_after_set_up(case, solution_match(case)))
    # A system that cosim has built has its models corrected.
    differences = [] if case.reading else known_differences(system)
    if differences:
        case.notes += notes_of("models", [differences_note(differences)])
        case.approximations += map(approximation_of, differences)


def _confirms(system: Any, solution: Voltages) -> bool:
    """Return whether ANDES's power flow has converged to the voltage magnitudes of this solution."""
    voltages = solved_voltages(system) if system.PFlow.converged else {}
    differences_pu = [abs(voltage_pu - solution[bus][0]) for bus, (voltage_pu, _) in voltages.items()]
    return max(differences_pu, default=math.inf) <= _SAME_SOLUTION_PU


def start_dynamics(case: Case) -> None:
    """Initialise the dynamic models from the solved power flow. Adds to the case's notes.

    Raises:
        InputError: If they do not start in steady state.
    """
    system = case.system
    with _explaining_failures(case):
        system.TDS.config.test_init = 0  # `initialisation_problem` takes the place of ANDES's test.
        system.TDS.init()
        problem = initialisation_problem(system)
    if problem:
        if not unshared_generators(system):
            problem += caveat_on_start(case.approximations, _owners(system, _failing_rows(system)))
        raise InputError(f"{case.path}: {problem}", kind="no_operating_point", file=case.path)
    case.notes += notes_of("start", notes_after_start(case))


def live_buses(system: Any) -> Array:
    """Return ANDES's positions of the buses that are in service and connected.

    They go by number and then by name, so that nothing derived from them depends on the order in the file.
    """
    live = np.setdiff1d(np.flatnonzero(system.Bus.ue.v), system.Bus.islanded_buses)
    buses = [bus_id(idx) for idx in system.Bus.idx.v]
    return np.array(sorted(live, key=lambda uid: (isinstance(buses[uid], str), buses[uid])), dtype=int)


def solved_voltages(system: Any) -> Voltages:
    """Return the present voltage of each live bus, as its magnitude in p.u. and its angle in degrees."""
    buses = [Device(system.Bus, uid) for uid in live_buses(system)]
    return {bus.bus("idx"): (float(bus.value("v")), math.degrees(bus.value("a"))) for bus in buses}


def solution_match(case: Case) -> Match | None:
    """Return how the solved voltages compare with the file's, or None if the file holds no solution."""
    return compare(case.stored_voltages, solved_voltages(case.system))


@contextlib.contextmanager
def _explaining_failures(case: Case) -> Iterator[list[str]]:
    """Keep ANDES quiet, yield its error messages, and turn any exception of its own into one of cosim's."""
    with quiet() as errors:
        try:
            yield errors
        except CosimError:
            raise
        except Exception as error:  # ANDES fails in many ways, on inconsistent data and on its own account.
            failure = f"{case.path}: ANDES cannot set it up ({type(error).__name__}: {error})."
            if case.reading:
                raise CosimError(f"{failure} {_OUR_FAULT}") from None
            caveat = caveat_on_start(case.approximations, _devices_at_work(case.system, error))
            raise InputError(
                f"{failure} The cause is a device that refers to one that is not there, "
                f"or a fault of ANDES's model.{caveat}",
                kind="invalid",
                file=case.path,
            ) from None


def _devices_at_work(system: Any, error: Exception) -> list[Device]:
    """Return the devices of the models whose methods an exception passed through."""
    if not system.is_setup:
        return []
    callers = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    devices = []
    for model in system.models.values():
        if any(caller is model for caller in callers):
            devices += devices_of(model)
    return devices


def _islands_problem(system: Any) -> str | None:
    islands = system.Bus.island_sets
    if len(islands) < 2:
        return None
    smallest = min(islands, key=len)
    buses = listing(system.Bus.idx.v[uid] for uid in sorted(smallest))
    return (
        f"the grid is in {len(islands)} islands, one of them buses {buses}, "
        "and cosim handles one synchronous area. Study one island at a time."
    )


def _divergence_problem(system: Any) -> str:
    mismatch_pu = np.abs(system.dae.g)
    worst_equation = system.dae.y_name[mismatch_pu.argmax()]
    where = f" (largest mismatch at {worst_equation})" if np.isfinite(mismatch_pu).all() else ""
    return f"the power flow does not converge{where}. Start from a solved case."


def _bare_slack_problem(case: Case) -> str | None:
    modelled = _modelled_generators(case.system)
    buses = [
        slack.value("bus")
        for slack in devices_of(case.system.Slack)
        if slack.online and slack.value("idx") not in modelled
    ]
    if not buses:
        return None
    caveat = caveat_on_missing_machines(case.approximations, map(bus_id, buses))
    return (
        f"the slack generator at bus {listing(buses)} has no dynamic model, so it would hold the "
        f"frequency by itself. Add a machine model for it.{caveat}"
    )


def _modelled_generators(system: Any) -> set[Any]:
    """Return the idx of each generator of the power flow that a dynamic device in service replaces."""
    modelled: set[Any] = set()
    for model in system.exist.tds.values():
        for link in model.idx_params.values():
            if link.replaces and link.model == "StaticGen":
                modelled.update(idx for idx, status in zip(link.v, model.u.v, strict=True) if status)
    return modelled


def initialisation_problem(system: Any) -> str | None:
    """Return why the dynamics are not in steady state after ANDES has initialised them, or None."""
    rows = _failing_rows(system)
    if not rows:
        return None
    unshared = unshared_generators(system)
    if unshared:
        return unshared

    devices = _owners(system, rows)
    names = listing((device.name_with_bus for device in devices), 12)
    worst_row = rows[0]
    problem = (
        f"the dynamics fail to initialise at {names} (largest residual "
        f"{_residuals(system)[worst_row]:.3g}, in '{system.dae.xy_name[worst_row]}'). Check these devices' "
        "limits and parameters against the power flow."
    )
    limits = [f"{limit} of {device.name}" for device in devices for limit in limits_reached(device)]
    if limits:
        problem += f" The start is on or beyond {listing(limits)}."
    return problem


def _owners(system: Any, rows: list[int]) -> list[Device]:
    """Return the devices that own these rows of the DAE, each one once and in the same order."""
    return list(dict.fromkeys(owner_of_row(system, row) for row in rows))


def _residuals(system: Any) -> Array:
    """Return the size of each row's residual: infinite where it is NaN, and zero where it does not count."""
    residuals = np.nan_to_num(np.abs(system.dae.fg), nan=np.inf)
    exempt = [*system.no_check_init, *pegged_states(system), *_idle_states(system)]
    residuals[np.array(exempt, dtype=int)] = 0
    return residuals


def _failing_rows(system: Any) -> list[int]:
    """Return the rows that are not in steady state, the worst first.

    This is ANDES's own test, less devices out of service and loops that are switched off.
    """
    residuals = _residuals(system)
    count = (residuals >= system.TDS.config.tol).sum()
    rows = np.argsort(-residuals, kind="stable")[:count].tolist()
    return [row for row in rows if owner_of_row(system, row).online or residuals[row] == np.inf]


def _idle_states(system: Any) -> list[int]:
    """Return the rows of the inverters' reactive PI controllers whose output goes nowhere.

    ANDES starts that controller outside its limits, whether it is in use or not.
    """
    rows = []
    for model in models_in_use(system.RenExciter.models):
        if "PIQ_xi" in model.states:
            is_in_use = model.QFLAG.v * model.VFLAG.v != 0
            rows += model.PIQ_xi.a[~is_in_use].tolist()
    return rows
