"""Simulating and judging scenarios, one after another in this process."""

import gc
from dataclasses import replace
from typing import Any

from cosim.checks.assessment import Outcome, assess
from cosim.checks.figures.metrics import run_row
from cosim.control.controller import Controller, NamedController
from cosim.control.sampled import ControllerError
from cosim.core.errors import InputError
from cosim.core.threads import one_blas_thread
from cosim.linear.diagnosis import UnstableGridError
from cosim.records.sweep import Finding, RunRecord, judge
from cosim.records.validation import RunRow
from cosim.simulate.andes.examination import examine
from cosim.simulate.andes.run.engines import choose_engine
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.base import Simulator
from cosim.study.case_series import series_hashes
from cosim.study.study import Study
from cosim.sweep.job import Job
from cosim.sweep.scenarios import Scenario


class Runner:
    """Runs a sweep's scenarios in ANDES.

    The study's system is loaded once and reused. A scenario that changes settings gets a system of its own.
    """

    @one_blas_thread()
    def __init__(self, job: Job) -> None:
        self._job = job
        self._simulator = self._load(job.study)

    @one_blas_thread()
    def run(self, scenario: Scenario) -> Finding:
        """Return the scenario's status, with the runs of the policy and the baselines."""
        if not scenario.changes:
            return self._judge(self._simulator, scenario)
        try:
            return self._run_variant(scenario)
        finally:
            # An ANDES system is one large cycle, which Python would otherwise leave for much later.
            gc.collect()

    def _load(self, study: Study) -> AndesSimulator:
        """Return a simulator, after checking that the time series on this machine are the sweep's."""
        simulator = AndesSimulator(study)
        local_hashes = series_hashes(study)
        expected_hashes = self._job.series or {}
        for name, sha256 in expected_hashes.items():
            if local_hashes[name] != sha256:
                raise InputError(
                    f"{name}, a time series of {study.case.path}, is not as it was when the sweep began. "
                    "Give every worker the same file, and run the sweep again.",
                    kind="conflict",
                    file=name,
                )
        return simulator

    def _run_variant(self, scenario: Scenario) -> Finding:
        """Run a scenario that changes the study's settings. Scaled inertia needs a new linearisation."""
        study = scenario.applied_to(self._job.study)
        if "case.inertia_scale" in scenario.changes:
            try:
                examined = examine(study.case, study.dyr, study.settings)
                study = replace(study, grid=examined.stable_grid(), swing_time_s=examined.needed_s)
            except UnstableGridError as unstable:
                return Finding(status="grid_failed", reason=str(unstable))
        return self._judge(self._load(study), scenario)

    def _judge(self, simulator: AndesSimulator, scenario: Scenario) -> Finding:
        """Run the policy, again on the reference engine if it does not pass, and then the baselines."""
        simulator.engine = choose_engine(simulator.study, "sweep").engine
        recheck_engine = choose_engine(simulator.study, "recheck").engine
        try:
            policy_run = _run_and_check(simulator, self._job.policy, scenario)
            if not policy_run.passed and simulator.engine != recheck_engine:
                simulator.engine = recheck_engine
                policy_run = _run_and_check(simulator, self._job.policy, scenario)
        except ControllerError as error:
            return Finding(status="error", reason=str(error))
        finding = self._compare_with_baselines(simulator, scenario, policy_run)
        return finding.model_copy(update={"engine": simulator.engine})

    def _compare_with_baselines(
        self, simulator: Simulator, scenario: Scenario, policy_run: RunRecord
    ) -> Finding:
        job = self._job
        linear_run = policy_run if job.policy_is_linear else _run_and_check(simulator, job.linear, scenario)
        # If a run ends early, one with no controller shows whether the grid itself is to blame.
        if policy_run.completed and linear_run.completed:
            uncontrolled_run = None
        elif job.policy is None:
            uncontrolled_run = policy_run
        else:
            uncontrolled_run = _run_and_check(simulator, None, scenario)
        finding = judge(policy_run, linear_run, uncontrolled_run)
        if job.agc and finding.runs:
            finding.runs["agc"] = _run_and_check(simulator, job.agc, scenario)
        return finding


def _run_and_check(simulator: Simulator, controller: Controller, scenario: Scenario) -> RunRecord:
    """Return the scores of one run, and the result of `validate`'s checks on it."""
    study = scenario.applied_to(simulator.study)
    run = simulator.run(controller, scenario.events)
    row = run_row(study, run)
    if not run.completed:
        return RunRecord(**_scores(row), passed=False, reason=f"{run.failure}.", failed_checks=["completed"])

    stability = simulator.stability(controller, run)
    outcome = Outcome(NamedController(controller, scenario.name), run, stability)
    assessment = assess(study, outcome, simulator.certificate)
    row.min_damping = stability.min_damping
    if row.off_nominal:  # Among the other scenarios', it would pass for the time to restore frequency.
        row.settling_s = None
    failed = assessment.failed
    distinct_messages = dict.fromkeys(check.message for check in failed)
    check_values = {check.name: check.value for check in assessment.checks}
    cautions = assessment.qualifications + assessment.cautions
    return RunRecord(
        **_scores(row),
        passed=not failed,
        reason=" ".join(distinct_messages) or None,
        failed_checks=[check.name for check in failed],
        dispatch_error=check_values.get("dispatch"),
        cautions={caution.kind: caution.text for caution in cautions},
    )


def _scores(row: RunRow) -> dict[str, Any]:
    return row.model_dump(exclude={"passed", "reason"})
