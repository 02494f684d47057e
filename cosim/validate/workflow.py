"""The main job: three runs, their checks, and the report."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from cosim.control.agc import is_users_own
from cosim.control.contender import NO_CONTROL, Contender
from cosim.core.beside import beside, spare_cores
from cosim.core.errors import InputError, listing
from cosim.core.progress import announce
from cosim.core.threads import one_blas_thread
from cosim.linear.stability import Stability
from cosim.loading.study import StudyLike, as_study
from cosim.report.report import Report
from cosim.simulate.base import Simulator
from cosim.simulate.registry import make_simulator, surrogate_of
from cosim.simulate.run import Run
from cosim.validate.assessment import Outcome
from cosim.validate.policies import PolicyChoice, agc_baseline, baseline, choose_policy, rivals, tuned_gain
from cosim.validate.record import validation_report

_COMPARED_S = 30.0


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
    others = rivals(study, {} if compare is None else compare, progress=progress)
    chosen = choose_policy(study, policy, progress=progress)
    linear, notes = baseline(study, chosen.policy, tuned_gain(study, chosen.policy, progress=progress))
    agc, agc_notes = agc_baseline(study, chosen, progress=progress)
    if agc and "agc" not in map(str.lower, others):
        others["agc"] = agc
    model.progress, notes = progress, notes + agc_notes
    contenders = {"policy": chosen, **others, "linear": linear, "none": NO_CONTROL}

    surrogate = None
    if lacking := surrogate_of(study).lacks(study, study.events):
        notes.append(f"The surrogate is not compared with ANDES, because it cannot represent {lacking}.")
    elif simulator != "surrogate":
        # The comparison is an extra, and the verdict stands without it.
        with contextlib.suppress(InputError):
            surrogate = surrogate_of(study).as_trained(model)

    found = _simulate_all(model, surrogate, list(dict.fromkeys(contenders.values())))
    outcomes = {name: Outcome(item, *found[item][:2]) for name, item in contenders.items()}
    surrogate_runs = {name: run for name, item in contenders.items() if (run := found[item].on_surrogate)}
    return validation_report(
        study,
        outcomes,
        surrogate_runs,
        simulator=simulator,
        rest_plants=model.rest_plants,
        certify=model.certificate,
        notes=notes,
    )


class _Found(NamedTuple):
    run: Run
    stability: Stability
    on_surrogate: Run | None


def _simulate_all(
    model: Simulator, surrogate: Simulator | None, contenders: Sequence[Contender]
) -> dict[Contender, _Found]:
    """The first is judged. It runs here, as does a user's own controller, which may keep what it sees."""

    def simulate(contender: Contender) -> _Found:
        announce(f"Simulating {contender.label}", model.progress)
        controller, on_surrogate = contender.controller, None
        run = model.run(controller)
        # A user's own controller is left out, since it may count its calls or be slow.
        if surrogate and not is_users_own(controller):
            with contextlib.suppress(InputError):  # As for a policy that is too steep.
                on_surrogate = surrogate.run(controller, for_s=None if run.ends_moving else _COMPARED_S)
        return _Found(run, model.stability(controller, run), on_surrogate)

    def without_loops(contender: Contender) -> _Found:
        """Only the judged run needs its loops, and they are large."""
        found = simulate(contender)
        return found._replace(stability=replace(found.stability, points=()))

    others = [item for item in contenders[1:] if not is_users_own(item.controller)]
    with beside([partial(without_loops, item) for item in others]) as results:
        found = {item: simulate(item) for item in contenders if item not in others}
        announce("Searching for a certificate", model.progress)
        model.certificate(contenders[0].controller)
        if others and spare_cores():
            announce(f"Finishing {listing(item.label for item in others)}", model.progress)
        found |= zip(others, results(), strict=True)
    announce("Judging the runs", model.progress)
    return found
