"""What is kept of a scenario, and how its status follows from its runs."""

from typing import Any, Literal

from pydantic import Field

from cosim.records.base import Caution, Result
from cosim.simulate.run import COMPLETED, Ending
from cosim.study.settings import Engine

FORMAT = 2
"""The format of a sweep with AGC, whose runs a reader of format 1 refuses. Any other is of format 1."""
Status = Literal["passed", "failed", "both_failed", "grid_failed", "timeout", "error"]
MEANINGS: dict[Status, str] = {
    "passed": "the policy holds every check",
    "failed": "the policy fails where linear DAI passes",
    "both_failed": "the policy and linear DAI both fail",
    "grid_failed": "the grid does not survive, with or without a controller",
    "timeout": "no result within the time allowed",
    "error": "the simulation crashed, raised an error or found no solution",
}
HARMLESS: tuple[Status, ...] = ("passed", "grid_failed")
"""The statuses that do not fail a sweep."""
UNFINISHED: tuple[Status, ...] = ("timeout", "error")
"""The statuses that the computer may have caused, so that the next sweep tries again."""


class RunRecord(Result):
    """One run. If it ended early, it has no scores."""

    passed: bool
    ending: Ending
    duration_s: float
    reason: str | None
    """Why it ended early, or what its failed checks found."""
    failed_checks: list[str]
    nadir_hz: float | None = None
    final_deviation_hz: float | None = None
    settling_s: float | None = None
    rocof_hz_per_s: float | None = None
    rms_hz: float | None = None
    mileage_mw: float | None = None
    min_damping: float | None = None
    dispatch_error: float | None = None
    cautions: dict[str, str] = {}
    """The text of each caution, by its kind."""

    @property
    def completed(self) -> bool:
        return self.ending in COMPLETED


class Finding(Result):
    """A scenario's status, with the runs behind it: 'policy', 'linear', and 'none' if either ended early.

    'agc' stands beside them where the study asks for it, and has no part in the status.
    """

    status: Status
    reason: str | None = None
    runs: dict[str, RunRecord] = {}
    engine: Engine | None = None
    """The engine that made those runs."""


class _Named(Result):
    """A base that puts `name` first in an entry's JSON."""

    name: str


class Entry(Finding, _Named):
    """One scenario of a saved sweep: its finding, its events, and the command that repeats it."""

    kind: str
    nadir_hz: float | None
    events: list[str]
    replay: str | None

    def score(self, run: str, name: str) -> Any:
        """Return one score of a run, or None if that run was not made or has no such score."""
        return getattr(self.runs.get(run), name, None)


class SweepRecord(Result):
    """The content of sweep.json."""

    format: int
    kind: Literal["sweep"]
    passed: bool
    verdict: str
    cautions: list[Caution] = []
    study: str
    policy: str
    linear: str
    agc: str | None = None
    counts: dict[Status, int]
    reused: int
    notes: list[str]
    scenarios: list[Entry] = Field(min_length=1)
    provenance: dict[str, Any]


def judge(policy: RunRecord, linear: RunRecord, none: RunRecord | None) -> Finding:
    """Return a scenario's status from its runs with the policy, with linear DAI and with no control."""
    if policy.ending == "solver_failed":
        return Finding(status="error", reason=policy.reason)
    runs = {"policy": policy, "linear": linear}
    if none:
        runs["none"] = none
    if policy.passed:
        return Finding(status="passed", reason=policy.reason, runs=runs)
    if linear.passed:
        return Finding(status="failed", reason=policy.reason, runs=runs)
    any_run_survives = any(run.completed for run in runs.values())
    if none is None or none.ending == "solver_failed" or any_run_survives:
        return Finding(status="both_failed", reason=policy.reason, runs=runs)
    return Finding(status="grid_failed", reason=f"With no controller: {none.reason}", runs=runs)
