"""Putting runs and their assessment into a report."""

from collections.abc import Mapping, Sequence
from functools import cache, partial

import numpy as np
import pandas as pd

from cosim.checks.assessment import Assessment, Outcome, assess
from cosim.checks.cautions import comparison_cautions, study_cautions, surrogate_cautions
from cosim.checks.lines import MOST_LINES, busiest_lines, line_records, shown_buses
from cosim.checks.metrics import run_row
from cosim.checks.optimality import Optimality
from cosim.checks.quality import Quality
from cosim.core.errors import listing
from cosim.dispatch.network import NetworkOptimum
from cosim.linear.certificate.binding import bind_certificate
from cosim.linear.certificate.study import certificate_of
from cosim.linear.plant import Plant
from cosim.records.base import Caution
from cosim.records.dispatch import UnitRow
from cosim.records.validation import (
    USUAL_RUNS,
    Curve,
    CurvePoint,
    EventRow,
    MovingSpan,
    RunRow,
    ValidationRecord,
)
from cosim.report.report import Report
from cosim.report.wording import amounts, model_name, number
from cosim.simulate.inputs import loads_pu
from cosim.simulate.run import Run
from cosim.simulate.settling import final_injection_mw
from cosim.study.study import Study
from cosim.validate import economic
from cosim.validate.areas import simulated_area_rows, tie_rows
from cosim.validate.judgement import Judgement
from cosim.validate.provenance import provenance


def validation_report(
    study: Study,
    outcomes: Mapping[str, Outcome],
    surrogate_runs: Mapping[str, Run],
    *,
    simulator: str,
    rest_plants: Sequence[Plant],
    judgement: Judgement | None = None,
    notes: Sequence[str] = (),
) -> Report:
    """The outcome named "policy" is judged; the others stand beside it."""
    judged = outcomes["policy"]
    judgement = judgement or Judgement.of(
        study, judged, cache(partial(certificate_of, study, plants=rest_plants))
    )
    assessment = judgement.assessment
    certificate = judgement.certificate
    optimality = assessment.optimality
    dispatch = economic.simulated_dispatch_record(study, judged.run, optimality)
    trajectories = {name: _trajectory(study, outcome.run) for name, outcome in outcomes.items()}
    trajectories |= {
        f"{name}-surrogate": _trajectory(study, run)[["deviation_hz"]] for name, run in surrogate_runs.items()
    }
    runs = {name: (outcome.named_controller.label, outcome.run) for name, outcome in outcomes.items()}
    cautions = [
        *assessment.cautions,
        *comparison_cautions(study, runs),
        *surrogate_cautions(study, simulator),
        *study_cautions(study),
    ]
    rows = {name: _run_record(study, outcome, surrogate_runs.get(name)) for name, outcome in outcomes.items()}
    verdict = _verdict(study, assessment, rows["policy"], model_name(simulator, judged.run.engine))
    compared = [name for name in outcomes if name not in USUAL_RUNS]
    beside = []
    for name in outcomes if compared else ():
        found = assessment if name == "policy" else assess(study, outcomes[name], judgement.certify)
        rows[name].passed = found.passed
        rows[name].reason = found.reason or None
        if name in compared:
            beside.append(_comparison(name, found))
            cautions += _own_cautions(name, found, assessment)
    record = ValidationRecord(
        format=2 if compared or _needs_format_2(study, judged) else 1,
        kind="validation",
        study=study.name,
        passed=assessment.passed,
        verdict=f"{verdict} Beside it, {'; '.join(beside)}." if beside else verdict,
        qualifications=assessment.qualifications,
        cautions=cautions,
        simulator=simulator,
        engine=judged.run.engine,
        nominal_hz=judged.run.traces.nominal_hz or study.grid.frequency_hz,
        events=[EventRow(time_s=event.time_s, description=str(event)) for event in study.events],
        checks=assessment.checks,
        runs=rows,
        units=_unit_records(study, judged.run, optimality),
        dispatch=dispatch,
        network=judgement.network,
        lines=line_records(judged.run),
        stability=judgement.damping,
        certificate=certificate,
        curves=_curve_records(study, judged),
        notes=[*study.notes, *notes],
        assumed=study.assumed,
        provenance=provenance(study, dispatch.solver, judged.named_controller),
        trajectories=list(trajectories),
    )
    if study.areas.has_interchange:
        record.areas = simulated_area_rows(study, judged.run, optimality.optimum if optimality else None)
        record.ties = tie_rows(study, judged.run)
    if judged.run.timeline.moving:
        record.moving = MovingSpan(**judged.run.timeline.moving._asdict())
    data = record.data()
    loops = bind_certificate(data, study, rest_plants)
    return Report(data, trajectories, loops)


def _needs_format_2(study: Study, judged: Outcome) -> bool:
    """Whether a reader of format 1 would take its checks, optimum or curves for what they are not."""
    run = judged.run
    policy = judged.named_controller.policy
    further = (
        study.settings.certificate.required,
        study.dispatch_interval_s,
        study.areas.has_interchange,
        run.timeline.moving,
    )
    return any(further) or run.traces.charge is not None or bool(policy and policy.proportional_path)


def _verdict(study: Study, assessment: Assessment, run: RunRow, model: str) -> str:
    qualifications = {caution.kind: caution.text for caution in assessment.qualifications}
    names = {check.name for check in assessment.checks}
    found = f"not all checks hold. {assessment.reason}"
    damped = ["every mode keeps its damping"] * ("modes" not in qualifications)
    if assessment.passed and "cps1" in names:
        met = "CPS1 and BAAL are met" if "baal" in names else "CPS1 is met"
        rms = f"frequency strays by {amounts(run.rms_hz, None, 'Hz')[0]} rms under the moving load"
        found = (
            f"{_joined([rms, met, *damped])}. The units move {number(run.mileage_mw_per_min, 3)} MW a minute."
        )
    elif assessment.passed:
        back, units = (
            ("is nominal", "stand") if "undisturbed" in qualifications else ("returns to nominal", "settle")
        )
        dispatch = (
            f"the units {units} at the economic dispatch" + " of their area" * study.areas.has_interchange
        )
        if assessment.optimality and assessment.optimality.network:
            dispatch += " (with losses" + ", within the lines' ratings" * ("ratings" in names) + ")"
        held = ["each area holds its scheduled export"] * study.areas.has_interchange
        found = f"{_joined([f'frequency {back}', *held, dispatch, *damped])}."
    return " ".join([f"In {model}, with {run.label}, {found}", *qualifications.values()])


def _joined(clauses: Sequence[str]) -> str:
    return f"{', '.join(clauses[:-1])} and {clauses[-1]}"


def _comparison(name: str, assessment: Assessment) -> str:
    failed = listing(check.name for check in assessment.failed if check.value is not None)
    outcome = "passes" if assessment.passed else f"fails ({failed})" if failed else "fails"
    sampled = any(caution.kind == "modes" for caution in assessment.qualifications)
    return f"'{name}' {outcome}{', with its modes not assessed' * sampled}"


def _own_cautions(name: str, rival: Assessment, judged: Assessment) -> list[Caution]:
    said = judged.qualifications + judged.cautions
    own = [
        item for item in rival.qualifications + rival.cautions if item.kind != "modes" and item not in said
    ]
    return [Caution(kind=item.kind, text=f"With '{name}': {item.text}") for item in own]


def _run_record(study: Study, outcome: Outcome, surrogate_run: Run | None) -> RunRow:
    row = run_row(study, outcome.run, outcome.named_controller.label)
    row.min_damping = outcome.stability.min_damping
    row.surrogate_nadir_hz = surrogate_run.nadir_hz if surrogate_run and surrogate_run.completed else None
    row.surrogate_duration_s = float(surrogate_run.time_s[-1]) if surrogate_run else None
    return row


def _unit_records(study: Study, run: Run, optimality: Optimality | None) -> list[UnitRow]:
    errors = dict(zip(optimality.units.buses, optimality.errors.tolist(), strict=True)) if optimality else {}
    rows = economic.unit_rows(study, tuple(errors), optimality.optimum if optimality else None)
    injection_mw = final_injection_mw(study, run)
    working = study.units.select(run.final.active).buses
    marginal = study.units.costs.reported_marginal(injection_mw / study.units.base_mva)
    for row, *ends in zip(rows, injection_mw.tolist(), marginal.tolist(), strict=True):
        row.in_dispatch, row.error = row.bus in (working if run.ends_moving else errors), errors.get(row.bus)
        row.optimal_marginal_cost = row.marginal_cost
        row.injection_mw, row.marginal_cost = ends if run.completed else (None, None)
    if optimality and isinstance(network := optimality.network, NetworkOptimum):
        for row, price in zip(
            (row for row in rows if row.in_dispatch), network.unit_price.tolist(), strict=True
        ):
            row.nodal_price = price
    if run.traces.charge is not None:
        for unit in np.flatnonzero(study.units.hardware.stores):
            charge = run.traces.charge[:, unit].clip(0, 1).tolist()
            row = rows[unit]
            row.lowest_charge = min(charge)
            row.highest_charge = max(charge)
            row.state_of_charge = charge[-1] if run.completed else None
    if run.completed and run.timeline.moving:
        for row, mileage_mw in zip(rows, Quality(study, run).mileage_mw.tolist(), strict=True):
            row.mileage_mw = mileage_mw
    return rows


def _curve_records(study: Study, judged: Outcome) -> list[Curve]:
    """Each curve over the states that the run visited, with the point where it ended."""
    policy = judged.named_controller.policy
    run = judged.run
    if policy is None:
        return []
    span_rad = 1.2 * np.maximum(np.nanmax(np.abs(run.traces.state_rad), axis=0), 1e-3)
    corners_rad = np.vstack([-span_rad, policy.knots_rad.T.clip(-span_rad, span_rad), span_rad])
    commands_mw = policy(corners_rad) * study.grid.base_mva
    records = []
    for unit, bus in enumerate(study.units.buses):
        states_rad, first = np.unique(corners_rad[:, unit], return_index=True)
        end = {"state_rad": run.traces.state_rad[-1, unit], "command_mw": run.traces.command_mw[-1, unit]}
        curve = {"state_rad": states_rad.tolist(), "command_mw": commands_mw[first, unit].tolist()}
        records.append(Curve(bus=bus, **curve, operating_point=CurvePoint(**end) if run.completed else None))
    if path := policy.proportional_path:
        span_hz = 1.2 * max(
            np.nanmax(np.abs(run.traces.deviation_hz)), study.settings.tolerances.frequency_hz
        )
        for record, *corners in zip(records, *path.corners(np.full(len(records), span_hz)), strict=True):
            errors_hz, added_pu = np.unique(corners, axis=1)
            record.error_hz = errors_hz.tolist()
            record.proportional_mw = (added_pu * study.grid.base_mva).tolist()
    return records


def _trajectory(study: Study, run: Run) -> pd.DataFrame:
    costs = study.units.costs
    buses = pd.Index(study.units.buses, dtype=object)
    time_s = pd.Index(run.time_s, name="time_s")
    marginal = costs.reported_marginal(run.traces.injection_mw / study.grid.base_mva)
    frames = {
        "deviation_hz": pd.DataFrame(
            run.traces.deviation_hz, time_s, pd.Index(run.traces.machines, dtype=object)
        )
    }
    if run.traces.command_mw.any():
        quantities = {
            "injection_mw": run.traces.injection_mw,
            "marginal_cost": marginal,
            "state_rad": run.traces.state_rad,
        }
        if run.period_s:
            del quantities["state_rad"]
        frames |= {name: pd.DataFrame(values, time_s, buses) for name, values in quantities.items()}
    lowest_hz = frames["deviation_hz"].min(axis=1) + (run.traces.nominal_hz or study.grid.frequency_hz)
    frames["frequency_hz"] = pd.DataFrame({"lowest": lowest_hz})
    if run.timeline.moving:
        added_mw = loads_pu(study, run.time_s, study.events).sum(axis=1) * study.grid.base_mva
        frames["load_mw"] = pd.DataFrame({"added": added_mw}, time_s)
    if study.areas.has_interchange:
        areas = pd.Index(study.areas.names, dtype=object)
        frames["export_mw"] = pd.DataFrame(run.traces.export_mw, time_s, areas)
        frames["scheduled_mw"] = pd.DataFrame(run.traces.scheduled_mw, time_s, areas)
    if run.traces.charge is not None:
        stores = study.units.hardware.stores
        frames["state_of_charge"] = pd.DataFrame(
            run.traces.charge[:, stores].clip(0, 1), time_s, buses[stores]
        )
    if network := run.traces.network:
        for quantity, values, names, shown in (
            ("voltage_pu", network.voltage_pu, network.buses, shown_buses(network)),
            ("flow_mva", network.flow_mva, network.lines, busiest_lines(network)[:MOST_LINES]),
        ):
            columns = pd.Index(names, dtype=object)[shown]
            frames[quantity] = pd.DataFrame(values[:, shown].astype(float), time_s, columns)
    return pd.concat(frames, axis=1, names=["quantity", "name"], sort=False)
