"""The main job: three runs, their checks, and the report."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from cosim.checks.assessment import Outcome
from cosim.checks.trained import study_for, weight_for
from cosim.control.agc import is_users_own
from cosim.control.controller import NO_CONTROL, Controller, NamedController
from cosim.core.beside import beside, spare_cores
from cosim.core.errors import InputError
from cosim.core.progress import announce
from cosim.core.threads import one_blas_thread
from cosim.linear.plant import is_large
from cosim.linear.stability import Stability
from cosim.loading.study import StudyLike, as_study
from cosim.report.report import Report
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.base import Simulator
from cosim.simulate.registry import make_simulator, surrogate_of
from cosim.simulate.run import Run
from cosim.simulate.thinning import with_rows
from cosim.study.features import features
from cosim.study.settings import Engine
from cosim.study.support import in_words
from cosim.validate.judgement import Judgement
from cosim.validate.policies import (
    PolicyChoice,
    agc_baseline,
    baseline,
    choose_policy,
    compared_controllers,
    comparison_notes,
    tuned_gain,
)
from cosim.validate.record import validation_report

# A simulator takes a duration of zero for none given.
_SHORTEST_S = 1e-9


@one_blas_thread()
def validate_study(
    study: StudyLike,
    *,
    policy: PolicyChoice = None,
    compare: Mapping[str, PolicyChoice] | None = None,
    simulator: str = "andes",
    progress: bool = False,
) -> Report:
    """Run a policy, the best single linear gain and no control on a study's events, and judge the policy.

    Args:
        study: A `Study`, or anything that `load_study` takes.
        policy: A `Policy`, a file, "linear:GAIN", "pi:GAIN:MW_PER_HZ", "agc", "none" or a
            `SampledController`. By default the study's, trained if missing.
        compare: Up to six more of these by name, for the same report. Each meets the same checks, and
            `passed` stays that of `policy`.
        simulator: "andes", or "surrogate" for the model that the study trains on.
        progress: Say on standard error what is running.

    Returns:
        The report. A failed check is a result, and raises nothing.

    Raises:
        InputError: For a wrong study or policy, or a sampled controller that raises or returns no command.
        TrainingError: If a policy had to be trained, and none keeps the damping floor.
        SolverError: If Ipopt finds no optimum.

    Example:
        >>> report = cosim.validate_study("ieee14", compare={"slow": "linear:0.02"}, simulator="surrogate")
        >>> report.passed, list(report.runs.index)
        (True, ['policy', 'slow', 'linear', 'none'])
    """
    study = as_study(study)
    model = make_simulator(study, simulator)
    others = compared_controllers(study, {} if compare is None else compare, progress=progress)
    chosen = choose_policy(study, policy, progress=progress)
    study = study_for(study, chosen.policy)
    if study.weight != model.study.weight:
        model = make_simulator(study, simulator)
    linear, notes = baseline(study, chosen.policy, tuned_gain(study, chosen.policy, progress=progress))
    notes += comparison_notes(study, others)
    agc, agc_notes = agc_baseline(study, chosen, progress=progress)
    if agc and "agc" not in map(str.lower, others):
        others["agc"] = agc
    model.progress = progress
    notes = notes + agc_notes
    named_controllers = {"policy": chosen, **others, "linear": linear, "none": NO_CONTROL}

    surrogate = None
    refused = surrogate_of(study).backend.refused(features(study))
    if refused:
        lacking = in_words(refused)
        notes.append(f"The surrogate is not compared with ANDES, because it cannot represent {lacking}.")
    elif simulator != "surrogate":
        # The comparison is an extra, and the verdict stands without it.
        with contextlib.suppress(InputError):
            surrogate = surrogate_of(study).as_trained(model)

    # A user's own controller runs in this process, where it may keep what it sees.
    distinct = list(dict.fromkeys(named_controllers.values()))
    baselines = [item for item in distinct[1:] if not is_users_own(item.controller)]
    # With rivals, every run gets a verdict. Without, a large grid's baselines need not take minutes.
    compile_baselines = baselines and not others and is_large(study) and not study.settings.simulation.engine
    engine: Engine | None = None
    if compile_baselines and isinstance(model, AndesSimulator) and model.engine == "andes":
        engine = "compiled"
        notes.append("This grid is large, so the baselines ran on the compiled engine. They are not judged.")
    tasks = [partial(_simulate, model, surrogate, item, judged=False, engine=engine) for item in baselines]
    with beside(tasks) as results:
        found = {
            item: _simulate(model, surrogate, item, judged=item is chosen)
            for item in distinct
            if item not in baselines
        }
        announce(f"Judging {chosen.label}, and searching for a certificate", progress)
        judgement = Judgement.of(study, Outcome(chosen, *found[chosen][:2]), model.certificate)
        if baselines and spare_cores():
            announce(f"Simulating beside it: {'; '.join(item.label for item in baselines)}", progress)
        found |= zip(baselines, results(), strict=True)

    outcomes = {name: Outcome(item, *found[item][:2]) for name, item in named_controllers.items()}
    surrogate_runs = {name: run for name, item in named_controllers.items() if (run := found[item][2])}
    return validation_report(
        study,
        outcomes,
        surrogate_runs,
        simulator=simulator,
        rest_plants=model.rest_plants,
        judgement=judgement,
        notes=notes,
    )


def _simulate(
    model: Simulator,
    surrogate: Simulator | None,
    named_controller: NamedController,
    *,
    judged: bool,
    engine: Engine | None = None,
) -> tuple[Run, Stability, Run | None]:
    """The run, its modes, and the same run on the surrogate."""
    announce(f"Simulating {named_controller.label}", model.progress)
    controller = named_controller.controller
    on_surrogate = None
    if weight_for(model.study, named_controller.policy) != model.study.weight:  # A rival brings its own.
        model = type(model)(study_for(model.study, named_controller.policy))
        surrogate = surrogate and surrogate_of(model.study).as_trained(model)
    if engine and isinstance(model, AndesSimulator):
        model.engine = engine
    run = model.run(controller)
    # A user's own controller is left out, since it may count its calls or be slow.
    if surrogate and not is_users_own(controller):
        with contextlib.suppress(InputError):  # As for a policy that is too steep.
            on_surrogate = _over_same_span(surrogate, controller, run)
    stability = model.stability(controller, run)
    # The loops serve the margins alone, and are too large to pass between processes.
    return run, stability if judged else replace(stability, points=()), on_surrogate


def _over_same_span(surrogate: Simulator, controller: Controller, run: Run) -> Run | None:
    """Repeat a run on the surrogate, up to the time at which it ended, so that their nadirs compare."""
    if run.failed_before_event:
        return None
    end_s = float(run.time_s[-1])
    last_event_s = max((event.end_s for event in surrogate.study.events), default=0.0)
    repeated = surrogate.run(controller, for_s=max(end_s - last_event_s, _SHORTEST_S))
    if not repeated.completed:
        return repeated
    # The surrogate always runs through the last event, which a run that failed may not have reached.
    return with_rows(repeated, slice(repeated.time_s.searchsorted(end_s) + 1))
