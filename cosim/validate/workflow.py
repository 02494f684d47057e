"""The main job: run a policy and its baselines, judge the policy, and report."""

import contextlib
from collections.abc import Mapping
from functools import partial

from cosim.control.agc import is_users_own
from cosim.control.controller import NO_CONTROL, NamedController
from cosim.core.beside import beside, spare_cores
from cosim.core.errors import InputError
from cosim.core.progress import announce
from cosim.core.threads import one_blas_thread
from cosim.loading.study import StudyLike, as_study
from cosim.report.report import Report
from cosim.simulate.andes.run.engines import choose_engine
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.base import Simulator
from cosim.simulate.registry import make_simulator, surrogate_of
from cosim.study.features import features
from cosim.study.study import Study
from cosim.study.support import in_words
from cosim.validate.judgement import Judgement
from cosim.validate.policies import (
    PolicyChoice,
    agc_baseline,
    baseline,
    compared_controllers,
    comparison_notes,
    resolve_policy,
    tuned_gain,
)
from cosim.validate.record import has_compared_runs, validation_report
from cosim.validate.simulation import Simulation, Simulators

Controllers = dict[str, NamedController]
"""The controllers of a validation, by the names of their runs and in the report's order."""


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
        TrainingError: If a policy had to be trained, and none has the minimum damping.
        SolverError: If Ipopt finds no optimum.

    Example:
        >>> report = cosim.validate_study("ieee14", compare={"slow": "linear:0.02"}, simulator="surrogate")
        >>> report.passed, list(report.runs.index)
        (True, ['policy', 'slow', 'linear', 'none'])
    """
    study = as_study(study)
    # What the simulator cannot represent, and a wrong `compare`, are refused before any training.
    model = make_simulator(study, simulator)
    compared = compared_controllers(study, {} if compare is None else compare, progress=progress)

    study, chosen = resolve_policy(study, policy, progress=progress)
    if study.weight != model.study.weight:  # The policy has brought its own consensus weight.
        model = make_simulator(study, simulator)
    model.progress = progress

    controllers, baseline_notes = _add_baselines(study, chosen, compared, progress=progress)
    simulators, simulator_notes = _set_up_simulators(model, simulator, controllers)
    simulations, judgement = _simulate_and_judge(study, simulators, controllers)
    return validation_report(
        study,
        outcomes={name: result.outcome(controllers[name]) for name, result in simulations.items()},
        surrogate_runs={
            name: result.surrogate_run for name, result in simulations.items() if result.surrogate_run
        },
        simulator=simulator,
        rest_plants=model.rest_plants,
        judgement=judgement,
        notes=baseline_notes + simulator_notes,
    )


def _add_baselines(
    study: Study, chosen: NamedController, compared: Controllers, *, progress: bool
) -> tuple[Controllers, list[str]]:
    """Return the policy with all that it is compared with, and notes on what makes a comparison uneven."""
    gain = tuned_gain(study, chosen.policy, progress=progress)
    linear, linear_notes = baseline(study, chosen.policy, gain)
    weight_notes = comparison_notes(study, compared)
    agc, agc_notes = agc_baseline(study, chosen, progress=progress)

    controllers = {"policy": chosen, **compared}
    if agc and "agc" not in map(str.lower, compared):
        controllers["agc"] = agc
    controllers["linear"] = linear
    controllers["none"] = NO_CONTROL
    return controllers, linear_notes + weight_notes + agc_notes


def _set_up_simulators(
    model: Simulator, model_name: str, controllers: Controllers
) -> tuple[Simulators, list[str]]:
    """Return the simulator with its surrogate and the baselines' engine, and notes on those two."""
    study = model.study
    notes = []

    surrogate = None
    refused = surrogate_of(study).backend.refused(features(study))
    if refused:
        notes.append(
            f"The surrogate is not compared with ANDES, because it cannot represent {in_words(refused)}."
        )
    elif model_name != "surrogate":
        # The comparison is an extra, and the verdict stands without it.
        with contextlib.suppress(InputError):
            surrogate = surrogate_of(study).as_trained(model)

    baseline_engine = None
    # Where controllers are compared, every run gets a verdict, so all take the policy's engine.
    if isinstance(model, AndesSimulator) and not has_compared_runs(controllers):
        choice = choose_engine(study, "baseline")
        baseline_engine = choice.engine
        if choice.reason == "large_grid":
            notes.append(
                "This grid is large, so the baselines ran on the compiled engine. They are not judged."
            )
    return Simulators(model, surrogate, baseline_engine), notes


def _simulate_and_judge(
    study: Study, simulators: Simulators, controllers: Controllers
) -> tuple[dict[str, Simulation], Judgement]:
    """Run and judge the policy in this process, while any spare cores run the baselines."""
    chosen = controllers["policy"]
    progress = simulators.main.progress
    # A controller that stands under two names, as "none" may, runs once.
    others = [other for other in dict.fromkeys(controllers.values()) if other is not chosen]
    # A user's own controller runs in this process, where it may keep what it sees.
    users_own = [other for other in others if is_users_own(other.controller)]
    baselines = [other for other in others if other not in users_own]

    tasks = [partial(simulators.simulate_baseline, other) for other in baselines]
    with beside(tasks) as wait_for_baselines:
        results = {chosen: simulators.simulate(chosen, judged=True)}
        for other in users_own:
            results[other] = simulators.simulate(other, judged=False)
        announce(f"Judging {chosen.label}, and searching for a certificate", progress)
        judgement = Judgement.of(study, results[chosen].outcome(chosen), simulators.main.certificate)
        if baselines and spare_cores():
            announce(f"Simulating beside it: {'; '.join(other.label for other in baselines)}", progress)
        results.update(zip(baselines, wait_for_baselines(), strict=True))
    return {name: results[controller] for name, controller in controllers.items()}, judgement
