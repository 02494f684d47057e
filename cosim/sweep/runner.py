"""Simulating and judging scenarios, one after another in this process."""

import gc
from dataclasses import dataclass, replace
from typing import Any

from cosim.checks.assessment import Outcome, assess
from cosim.checks.metrics import run_row
from cosim.control.agc import AgcSampler, is_users_own
from cosim.control.controller import Controller, NamedController
from cosim.control.policy import Policy
from cosim.control.policy_file import by_unit
from cosim.control.sampled import ControllerError
from cosim.core.errors import InputError
from cosim.core.threads import one_blas_thread
from cosim.linear.diagnosis import UnstableGridError
from cosim.records.sweep import Finding, RunRecord, judge
from cosim.records.validation import RunRow
from cosim.simulate.andes.examination import examine
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.base import Simulator
from cosim.study.case_series import series_hashes
from cosim.study.study import Study
from cosim.sweep.scenarios import Scenario


@dataclass(frozen=True, eq=False)
class Job:
    """What all scenarios of a sweep share."""

    study: Study
    policy: Controller
    linear: Policy
    agc: AgcSampler | None = None
    series: dict[str, str] | None = None
    """The hashes of the case's time series when the sweep began. Each worker reads those files itself."""

    @property
    def curves(self) -> list[Any]:
        """Of the policy, of linear DAI and of any AGC: all that tells them from others."""
        return [_identity(item) for item in (self.policy, self.linear, *filter(None, [self.agc]))]

    @property
    def is_sampled(self) -> bool:
        """By a controller of the user's own."""
        return is_users_own(self.policy)


def _identity(controller: Controller) -> Any:
    if isinstance(controller, Policy):
        return by_unit(controller.tables())
    return controller.law if isinstance(controller, AgcSampler) else controller and controller.name


class Runner:
    """Keeps the study's own system loaded. One with other settings lives for its scenario alone."""

    @one_blas_thread()
    def __init__(self, job: Job) -> None:
        self._job = job
        self._simulator = self._load(job.study)

    def _load(self, study: Study) -> AndesSimulator:
        simulator = AndesSimulator(study)
        found = series_hashes(study)
        for name, sha256 in (self._job.series or {}).items():
            if found[name] != sha256:
                raise InputError(
                    f"{name}, a time series of {study.case.path}, is not as it was when the sweep began. "
                    "Give every worker the same file, and run the sweep again.",
                    kind="conflict",
                    file=name,
                )
        return simulator

    @one_blas_thread()
    def run(self, scenario: Scenario) -> Finding:
        if not scenario.changes:
            return self._find(self._simulator, scenario)
        try:
            return self._run_variant(scenario)
        finally:
            # An ANDES system is one large cycle, which Python would otherwise leave for much later.
            gc.collect()

    def _run_variant(self, scenario: Scenario) -> Finding:
        study = scenario.applied_to(self._job.study)
        if "case.inertia_scale" in scenario.changes:
            try:
                examined = examine(study.case, study.dyr, study.settings)
                study = replace(study, grid=examined.stable_grid(), swing_time_s=examined.needed_s)
            except UnstableGridError as unstable:
                return Finding(status="grid_failed", reason=str(unstable))
        return self._find(self._load(study), scenario)

    def _find(self, simulator: AndesSimulator, scenario: Scenario) -> Finding:
        """Whatever the policy does not pass is judged in plain ANDES."""
        simulator.engine = simulator.study.settings.simulation.engine or "compiled"
        try:
            policy = _run(simulator, self._job.policy, scenario)
            if not policy.passed and simulator.engine != "andes":
                simulator.engine = "andes"
                policy = _run(simulator, self._job.policy, scenario)
        except ControllerError as error:
            return Finding(status="error", reason=str(error))
        return self._compare(simulator, scenario, policy).model_copy(update={"engine": simulator.engine})

    def _compare(self, simulator: Simulator, scenario: Scenario, policy: RunRecord) -> Finding:
        job = self._job
        own, linear_curves, *_ = job.curves
        linear = policy if own == linear_curves else _run(simulator, job.linear, scenario)
        none = None
        if not (policy.completed and linear.completed):
            none = policy if job.policy is None else _run(simulator, None, scenario)
        finding = judge(policy, linear, none)
        if job.agc and finding.runs:
            finding.runs["agc"] = _run(simulator, job.agc, scenario)
        return finding


def _run(simulator: Simulator, policy: Controller, scenario: Scenario) -> RunRecord:
    study = scenario.applied_to(simulator.study)
    run = simulator.run(policy, scenario.events)
    row = run_row(study, run)
    if not run.completed:
        return RunRecord(**_scores(row), passed=False, reason=f"{run.failure}.", failed_checks=["completed"])
    outcome = Outcome(NamedController(policy, scenario.name), run, simulator.stability(policy, run))
    assessment = assess(study, outcome, simulator.certificate)
    row.min_damping = outcome.stability.min_damping
    failed = assessment.failed
    if row.off_nominal:  # Among the others, it would pass for the time to restore frequency.
        row.settling_s = None
    return RunRecord(
        **_scores(row),
        passed=not failed,
        reason=" ".join(dict.fromkeys(check.message for check in failed)) or None,
        failed_checks=[check.name for check in failed],
        dispatch_error=next((check.value for check in assessment.checks if check.name == "dispatch"), None),
        cautions={item.kind: item.text for item in assessment.qualifications + assessment.cautions},
    )


def _scores(row: RunRow) -> dict[str, Any]:
    return row.model_dump(exclude={"passed", "reason"})
