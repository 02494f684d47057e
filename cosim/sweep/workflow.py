"""A whole sweep: list the scenarios, run those that are not yet saved, and sum them up."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from cosim.checks.trained import policies_folder
from cosim.control.agc import AgcSampler
from cosim.control.controller import NamedController
from cosim.control.policy import Policy
from cosim.core.errors import InputError
from cosim.core.progress import announce
from cosim.core.threads import one_blas_thread
from cosim.io.files import positional, read_bytes, require_writable
from cosim.loading.study import StudyLike, as_study
from cosim.records.sweep import HARMLESS, Finding
from cosim.report.sweep import Sweep
from cosim.study.case_series import series_hashes
from cosim.study.fingerprint import training_recipe
from cosim.study.study import Study
from cosim.sweep.job import Job
from cosim.sweep.replay import Replays
from cosim.sweep.result import Row, summarize_sweep
from cosim.sweep.scenarios import Scenario, list_scenarios
from cosim.sweep.store import Store, digest, scenario_keys
from cosim.validate.policies import PolicyChoice, agc_baseline, baseline, resolve_policy, tuned_gain

if TYPE_CHECKING:
    from distributed import Client


def run_sweep(
    study: StudyLike,
    *,
    policy: PolicyChoice = None,
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    out: str | Path | None = None,
    progress: bool = False,
) -> Sweep:
    """Run a policy and the best single linear gain through the scenarios of a study's [sweep] settings.

    Args:
        study: A `Study`, or anything that `load_study` takes.
        policy: A `Policy`, a file, "linear:GAIN", "pi:GAIN:MW_PER_HZ", "agc", "none" or a
            `SampledController`. By default the study's, trained if missing.
        workers: How many scenarios run at once. By default one for each core, or all that a scheduler offers.
        scheduler: The address of a Dask scheduler, or a `Client`. By default a local cluster on loopback.
        out: A folder for the results. They are saved as they arrive, and a later call runs only the rest.
            With a sampled controller of your own, every call runs them all.
        progress: Show progress and the time left on standard error.

    Returns:
        The sweep. A scenario that fails or crashes is a result, and raises nothing.

    Raises:
        InputError: For a wrong study or policy, or a cluster that cannot serve.
        TrainingError: If a policy had to be trained, and none keeps the minimum damping.

    Example:
        >>> one_step = {"generator_trips": False, "line_trips": False, "load_steps": 1}
        >>> study = cosim.load_study("ieee14", settings={"sweep": one_step, "simulation": {"step_s": 0.1}})
        >>> cosim.run_sweep(study, out="results/ieee14-sweep").verdict
        'The policy passes 1 of 1 scenarios.'
    """
    check_cluster(workers, scheduler)
    if not isinstance(out, str | Path | None):
        raise InputError(
            f"out must be the path of a folder, not a {type(out).__name__}.", kind="invalid", field="out"
        )
    source = [positional(study)] if isinstance(study, str | Path) else None
    folder = None if out is None else Path(out)
    return sweep_study(
        as_study(study), source, policy, workers=workers, scheduler=scheduler, out=folder, progress=progress
    )


def check_cluster(workers: Any, scheduler: Any) -> None:
    """Raise an `InputError` unless `run_sweep` can use these two arguments. Nothing is contacted."""
    if workers is not None and not _is_positive_integer(workers):
        raise InputError(
            f"workers is {workers!r}. Give a whole number, 1 or more.", kind="invalid", field="workers"
        )
    is_address = isinstance(scheduler, str) and scheduler.strip()
    if scheduler is None or is_address:
        return
    from distributed import Client

    if not isinstance(scheduler, Client) or scheduler.asynchronous:
        raise InputError(
            f"scheduler is {scheduler!r}. Give an address like tcp://127.0.0.1:8786, or a blocking Client.",
            kind="invalid",
            field="scheduler",
        )


def _is_positive_integer(value: Any) -> bool:
    is_integer = hasattr(value, "__index__") and not isinstance(value, bool)
    return is_integer and value >= 1


def sweep_study(
    study: Study,
    source: Sequence[str] | None,
    policy: PolicyChoice,
    *,
    workers: int | None,
    scheduler: "str | Client | None",
    out: Path | None,
    progress: bool,
) -> Sweep:
    """Sweep a loaded study, as `run_sweep` describes.

    `source` holds the command-line arguments that load the study, for the replay commands. It is None for a
    study that was made in a script.
    """
    store = _open_store(out)
    list_scenarios(study)  # An empty sweep is refused before any training.
    study, chosen = resolve_policy(study, policy, progress=progress)
    scenarios = list_scenarios(study)  # They hold the weight, which may now be the policy's.

    linear_gain = _baseline_gain(study, chosen.policy, store, progress)
    linear, linear_notes = baseline(study, chosen.policy, linear_gain)
    agc, agc_notes = agc_baseline(study, chosen, progress=progress)
    job = _make_job(study, chosen, linear, agc)
    if job.is_sampled:  # No digest covers all that a user's code depends on.
        store = Store(None)

    keys = scenario_keys(job, scenarios)
    findings = _Findings(store, keys)
    missing = [scenario for scenario in scenarios if scenario.name not in findings.by_name]
    reused = len(findings.by_name)
    if reused:
        announce(f"{reused} of {len(scenarios)} scenarios are already in {out}.", progress)
    if missing:
        _run_scenarios(job, missing, findings, workers=workers, scheduler=scheduler, progress=progress)

    replays = Replays(
        study,
        source,
        _replayed_policy(chosen, policy, has_folder=out is not None),
        None if out is None else out / "replay",
        linear_gain=float(job.linear.slopes[0, 0]),
        agc=job.agc_law,
    )
    rows = []
    for scenario in scenarios:
        finding = findings.by_name[scenario.name]
        may_write = finding.status != "passed"
        command = replays.command(scenario, keys[scenario.name], may_write=may_write, engine=finding.engine)
        rows.append(Row(scenario, finding, command))
    sweep = summarize_sweep(
        study,
        rows,
        policy=chosen,
        linear=linear.label,
        agc=agc.label if agc else None,
        reused=reused,
        notes=[*study.notes, *linear_notes, *agc_notes],
    )
    if out is not None:
        sweep.save(out)
    return sweep


def _open_store(out: Path | None) -> Store:
    if out is None:
        return Store(None)
    require_writable(out / "scenarios")
    return Store(out / "scenarios")


def _make_job(
    study: Study, chosen: NamedController, linear: NamedController, agc: NamedController | None
) -> Job:
    sampler = agc.controller if agc else None
    assert isinstance(sampler, AgcSampler | None)
    assert linear.policy is not None
    return Job(study, chosen.controller, linear.policy, sampler, series_hashes(study))


class _Findings:
    """A sweep's results so far: first those that are in the store, and then new ones, which go there too."""

    def __init__(self, store: Store, keys: dict[str, str]) -> None:
        self._store = store
        self._keys = keys
        self.by_name: dict[str, Finding] = {}
        for name, key in keys.items():
            finding = store.read_finding(key)
            if finding is not None:
                self.by_name[name] = finding

    def add(self, scenario: Scenario, finding: Finding) -> None:
        self._store.write_finding(self._keys[scenario.name], finding)
        self.by_name[scenario.name] = finding

    def count_failing(self) -> int:
        return sum(finding.status not in HARMLESS for finding in self.by_name.values())


def _run_scenarios(
    job: Job,
    scenarios: list[Scenario],
    findings: _Findings,
    *,
    workers: int | None,
    scheduler: "str | Client | None",
    progress: bool,
) -> None:
    """Run the scenarios on a cluster, and add each result to `findings` as it arrives."""
    # Dask sets up its own loggers on import, so only a sweep that needs it pays for that.
    from cosim.sweep.cluster import distribute

    with tqdm(
        total=len(scenarios),
        desc="Sweep",
        unit="scenario",
        smoothing=0,  # Scenarios differ widely in length, so the time left comes from the mean of all.
        miniters=1,
        delay=0.01,  # No empty bar before a refusal.
        disable=not progress,
    ) as bar:

        def keep(scenario: Scenario, finding: Finding) -> None:
            findings.add(scenario, finding)
            bar.set_postfix_str(f"{findings.count_failing()} failing", refresh=False)
            bar.update()

        say = partial(announce, progress=progress)
        distribute(job, scenarios, workers=workers, scheduler=scheduler, keep=keep, say=say)


def _replayed_policy(
    chosen: NamedController, requested: PolicyChoice, *, has_folder: bool
) -> Policy | str | Path | None:
    """Return what a replay runs. A user's file is copied if it can be, since training may replace it."""
    if chosen.path is None:
        return requested if isinstance(requested, str) else chosen.policy
    is_installed = chosen.path.resolve().parent == policies_folder().resolve()
    return chosen.policy if has_folder and not is_installed else chosen.path


@one_blas_thread()
def _baseline_gain(study: Study, policy: Policy | None, store: Store, progress: bool) -> float | None:
    """Return the gain of linear DAI, or None if no gain keeps the minimum damping.

    It is saved, since tuning can take longer than the rest of a resumed sweep.
    """
    key = _baseline_gain_key(study, policy)
    saved = store.read(key)
    if "gain" in saved and _is_tuning_result(saved["gain"]):
        return saved["gain"]
    gain = tuned_gain(study, policy, progress=progress)
    store.write(key, gain=gain)
    return gain


def _baseline_gain_key(study: Study, policy: Policy | None) -> str:
    """Return the digest of what decides the gain. Either the policy or the study's file may record one."""
    path = study.policy_path
    policy_info = policy.info if policy else {}
    study_policy_bytes = read_bytes(path) if path and path.is_file() else None
    return digest(training_recipe(study, kind="single"), (policy_info, study_policy_bytes))


def _is_tuning_result(gain: Any) -> bool:
    return gain is None or (isinstance(gain, float) and 0 < gain < math.inf)
