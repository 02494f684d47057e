"""The main job: three runs, their checks, and the report."""

import sys
from typing import Any

from cosim.errors import TrainingError
from cosim.loading import as_study
from cosim.report.report import Report
from cosim.threads import one_blas_thread
from cosim.validate.assessment import Outcome
from cosim.validate.policies import PolicyChoice, choose_policy, linear, made_for_another, tuned_gain
from cosim.validate.record import validation_report
from cosim.validate.simulators import Bench, SimulatorName, beyond_surrogate


@one_blas_thread
def validate_study(
    study: Any, *, policy: PolicyChoice = None, simulator: SimulatorName = "andes", progress: bool = False
) -> Report:
    """Run a policy, the best single linear gain and no control on a study's events, and judge the policy.

    Args:
        study: A `Study`, or anything that `load_study` takes.
        policy: A `Policy`, a file, "linear:GAIN" or "none". By default the study's, trained if missing.
        simulator: "andes", or "surrogate" for the model that the study trains on.
        progress: Say on standard error what is running.
    """
    study = as_study(study)
    bench = Bench(study, simulator)
    chosen = choose_policy(study, policy, progress=progress)
    notes = []
    if made_for_another(study, chosen.policy):
        notes.append("The policy was trained for other data or settings; 'cosim train' makes one for these.")
    contenders = {"policy": chosen}
    try:
        contenders["linear"] = linear(study, tuned_gain(study, chosen.policy, progress=progress))
    except TrainingError:
        contenders["linear"] = linear(study, study.slope_floor)
        notes.append(
            "No single gain keeps the damping floor, so the linear run uses the least slope allowed."
        )
    contenders["none"] = choose_policy(study, "none")

    outcomes: dict[str, Outcome] = {}
    for name, contender in contenders.items():
        if progress:
            print(f"Simulating {contender.label}", file=sys.stderr)
        repeated = name == "none" and chosen.policy is None
        outcomes[name] = outcomes["policy"] if repeated else bench.outcome(contender)

    surrogate_runs = {}
    if simulator == "andes":
        surrogate_runs = {
            name: run for name in outcomes if (run := bench.as_trained(contenders[name].policy))
        }
        if beyond := beyond_surrogate(study):
            notes.append(f"The surrogate is not compared with ANDES, because it cannot represent {beyond}.")
    return validation_report(
        study, outcomes, surrogate_runs, simulator=simulator, policy_path=chosen.path, notes=notes
    )
