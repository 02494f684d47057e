"""Simulating and judging scenarios, one after another in this process."""

import gc
from dataclasses import dataclass, replace

import numpy as np

from cosim.bridge.case import load_case
from cosim.bridge.extract import read_grid
from cosim.bridge.simulator import Simulator
from cosim.bridge.startup import initialise
from cosim.linear.bare_modes import bare_modes
from cosim.linear.diagnosis import UnstableGridError, diagnose
from cosim.linear.plant import full_plants
from cosim.policy import Policy
from cosim.study.grid import Grid
from cosim.study.study import Study
from cosim.sweep.records import Finding, RunRecord, judge
from cosim.sweep.scenarios import Scenario
from cosim.threads import one_blas_thread
from cosim.validate.assessment import Outcome, assess
from cosim.validate.metrics import run_metrics

_SCORES = ("nadir_hz", "final_deviation_hz", "settling_s", "rocof_hz_per_s")


@dataclass(frozen=True, eq=False)
class Job:
    """What all scenarios of a sweep share."""

    study: Study
    policy: Policy | None
    linear: Policy


class Runner:
    """Keeps the study's own system loaded. One with other settings lives for its scenario alone."""

    @one_blas_thread
    def __init__(self, job: Job) -> None:
        self._job = job
        self._rig = _Rig(job.study)

    @one_blas_thread
    def run(self, scenario: Scenario) -> Finding:
        if not scenario.changes:
            return self._compare(self._rig, scenario)
        try:
            return self._run_variant(scenario)
        finally:
            # An ANDES system is one large cycle, which Python would otherwise leave for much later.
            gc.collect()

    def _run_variant(self, scenario: Scenario) -> Finding:
        study = scenario.applied_to(self._job.study)
        if "case.inertia_scale" in scenario.changes:
            study = replace(study, grid=_read_grid(study))
            try:
                diagnose(
                    bare_modes(study.grid.descriptor, "the grid"),
                    study.settings.tolerances.damping,
                    "The grid",
                )
            except UnstableGridError as unstable:
                return Finding(status="grid_failed", reason=str(unstable))
        return self._compare(_Rig(study), scenario)

    def _compare(self, rig: "_Rig", scenario: Scenario) -> Finding:
        job = self._job
        policy = rig.run(job.policy, scenario)
        linear = policy if _same(job.policy, job.linear) else rig.run(job.linear, scenario)
        if policy.completed and linear.completed:
            return judge(policy, linear, None)
        return judge(policy, linear, policy if job.policy is None else rig.run(None, scenario))


class _Rig:
    def __init__(self, study: Study) -> None:
        self._study, self._simulator, self._rest_plants = study, Simulator(study), full_plants(study)

    def run(self, policy: Policy | None, scenario: Scenario) -> RunRecord:
        study = scenario.applied_to(self._study)
        run = self._simulator.run(policy, scenario.events)
        common = {"ending": run.ending, "duration_s": float(run.time_s[-1])}
        if not run.completed:
            return RunRecord.model_validate(
                common | {"passed": False, "reason": f"{run.failure}.", "failed_checks": ["completed"]}
            )
        outcome = Outcome.of(study, scenario.name, policy, run, self._rest_plants)
        assessment, metrics = assess(study, outcome), run_metrics(study, run)
        checks = assessment.checks
        failed = [check for check in checks if not check.passed]
        if metrics["off_nominal"]:  # Among the others, it would pass for the time to restore frequency.
            metrics["settling_s"] = None
        scores = {name: metrics[name] for name in _SCORES} | {
            "min_damping": outcome.stability.min_damping,
            "dispatch_error": next(check.value for check in checks if check.name == "dispatch"),
        }
        return RunRecord.model_validate(
            common
            | {name: value for name, value in scores.items() if value is not None and np.isfinite(value)}
            | {
                "passed": not failed,
                "reason": " ".join(dict.fromkeys(check.message for check in failed)) or None,
                "failed_checks": [check.name for check in failed],
                "cautions": {
                    item.kind: item.text for item in assessment.qualifications + assessment.cautions
                },
            }
        )


def _read_grid(study: Study) -> Grid:
    case = load_case(study.case, study.dyr, study.settings.case)
    initialise(case)
    return read_grid(case, study.grid.frequency_hz)


def _same(policy: Policy | None, other: Policy) -> bool:
    return (
        policy is not None
        and np.array_equal(policy.knots_rad, other.knots_rad)
        and np.array_equal(policy.slopes, other.slopes)
    )
