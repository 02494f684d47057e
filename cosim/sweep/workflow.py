"""A whole sweep: list the scenarios, run those that are not yet saved, and sum them up."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from cosim.checks.trained import policies_folder, study_for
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
from cosim.sweep.replay import Replays
from cosim.sweep.result import sum_up
from cosim.sweep.runner import Job
from cosim.sweep.scenarios import Scenario, list_scenarios
from cosim.sweep.store import Store, digest, scenario_keys
from cosim.validate.policies import PolicyChoice, agc_baseline, baseline, choose_policy, tuned_gain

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
        TrainingError: If a policy had to be trained, and none keeps the damping floor.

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
    if workers is not None and (
        isinstance(workers, bool) or not hasattr(workers, "__index__") or workers < 1
    ):
        raise InputError(
            f"workers is {workers!r}. Give a whole number, 1 or more.", kind="invalid", field="workers"
        )
    if scheduler is None or (isinstance(scheduler, str) and scheduler.strip()):
        return
    from distributed import Client

    if not isinstance(scheduler, Client) or scheduler.asynchronous:
        raise InputError(
            f"scheduler is {scheduler!r}. Give an address like tcp://127.0.0.1:8786, or a blocking Client.",
            kind="invalid",
            field="scheduler",
        )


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
    """`source` holds the command-line arguments that load the study, for the replay commands."""
    if out is not None:
        require_writable(out / "scenarios")
    store = Store(out and out / "scenarios")
    list_scenarios(study)  # An empty sweep is refused before any training.
    chosen = choose_policy(study, policy, progress=progress)
    study = study_for(study, chosen.policy)
    scenarios = list_scenarios(study)  # They hold the weight, which may now be the policy's.
    linear, notes = baseline(study, chosen.policy, _baseline_gain(study, chosen.policy, store, progress))
    assert linear.policy is not None
    agc, agc_notes = agc_baseline(study, chosen, progress=progress)
    sampler = agc.controller if agc else None
    assert isinstance(sampler, AgcSampler | None)
    job = Job(study, chosen.controller, linear.policy, sampler, series_hashes(study))
    if job.is_sampled:  # No digest covers all that a user's code depends on.
        store = Store(None)

    keys = scenario_keys(job, scenarios)
    findings = {name: found for name, key in keys.items() if (found := store.finding(key))}
    reused = len(findings)
    if reused:
        announce(f"{reused} of {len(scenarios)} scenarios are already in {out}.", progress)
    if reused < len(scenarios):
        # Dask sets up its own loggers on import, so only a sweep that needs it pays for that.
        from cosim.sweep.cluster import distribute

        # Scenarios differ widely in length, so the time left comes from the mean over all of them.
        with tqdm(
            total=len(scenarios) - reused,
            desc="Sweep",
            unit="scenario",
            smoothing=0,
            miniters=1,
            delay=0.01,  # No empty bar before a refusal.
            disable=not progress,
        ) as bar:

            def keep(scenario: Scenario, finding: Finding) -> None:
                store.keep(keys[scenario.name], finding)
                findings[scenario.name] = finding
                failing = sum(found.status not in HARMLESS for found in findings.values())
                bar.set_postfix_str(f"{failing} failing", refresh=False)
                bar.update()

            say = partial(announce, progress=progress)
            missing = [scenario for scenario in scenarios if scenario.name not in findings]
            distribute(job, missing, workers=workers, scheduler=scheduler, keep=keep, say=say)

    folder = out and out / "replay"
    replays = Replays(
        study,
        source,
        _replayed_policy(chosen, policy, has_folder=folder is not None),
        folder,
        linear_gain=float(linear.policy.slopes[0, 0]),
        agc=next((item.law for item in (job.policy, job.agc) if isinstance(item, AgcSampler)), None),
    )
    rows = []
    for scenario in scenarios:
        finding = findings[scenario.name]
        command = replays.command(
            scenario, keys[scenario.name], may_write=finding.status != "passed", engine=finding.engine
        )
        rows.append((scenario, finding, command))
    notes = [*study.notes, *notes, *agc_notes]
    sweep = sum_up(
        study,
        rows,
        policy=chosen,
        linear=linear.label,
        agc=agc.label if agc else None,
        reused=reused,
        notes=notes,
    )
    if out is not None:
        sweep.save(out)
    return sweep


def _replayed_policy(
    chosen: NamedController, asked: PolicyChoice, *, has_folder: bool
) -> Policy | str | Path | None:
    """Return what a replay runs. A user's file is copied if it can be, since training may replace it."""
    if chosen.path is None:
        return asked if isinstance(asked, str) else chosen.policy
    is_installed = chosen.path.resolve().parent == policies_folder().resolve()
    return chosen.policy if has_folder and not is_installed else chosen.path


@one_blas_thread()
def _baseline_gain(study: Study, policy: Policy | None, store: Store, progress: bool) -> float | None:
    """None if no gain keeps the damping floor. It is saved, since tuning can take longer than resuming."""
    own = study.policy_path
    on_record = policy.info if policy else {}, read_bytes(own) if own and own.is_file() else None
    key = digest(training_recipe(study, kind="single"), on_record)
    gain = store.read(key).get("gain", math.nan)
    if not (gain is None or (isinstance(gain, float) and 0 < gain < math.inf)):
        gain = tuned_gain(study, policy, progress=progress)
        store.write(key, gain=gain)
    return gain
