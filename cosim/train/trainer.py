"""From a study to a policy that keeps the damping floor."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch

from cosim.control.policy import Policy
from cosim.control.training import Training
from cosim.core.errors import InputError, TrainingError, suggestion
from cosim.core.progress import announce
from cosim.core.threads import one_blas_thread
from cosim.core.versions import versions
from cosim.linear.certificate.study import certificate_of
from cosim.loading.study import StudyLike, as_study
from cosim.study.fingerprint import training_fingerprint, training_recipe
from cosim.study.study import Study
from cosim.train.checkpoint import Checkpoint, CheckpointFile
from cosim.train.networks.monotone import AlignedReLU, MonotoneNetwork
from cosim.train.optimizer import Optimizer, set_parameters
from cosim.train.problem import Problem
from cosim.train.start import Kind, first_network, prepare, start_count

# Of the way from the single gain to a trained policy that the full model rejects.
_RETREATS = (1.0, 0.9, 0.75, 0.5, 0.25)


@one_blas_thread()
def train_policy(
    study: StudyLike,
    *,
    kind: Kind = "network",
    epochs: int | None = None,
    seed: int | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = False,
) -> Policy:
    """Train a controller for a study. The same arguments give the same policy.

    Args:
        study: A `Study`, or anything that `load_study` takes.
        kind: The monotone "network", a linear gain "per_bus", or a "single" gain for all units. With
            `control.proportional`, "per_bus" is linear PI, and "deadband" that with a tuned deadband.
        epochs: In place of the study's.
        seed: In place of the study's.
        checkpoint: A file that an interrupted run resumes from. It is removed at the end. If it holds
            another training, it is kept, and this one uses a file beside it.
        progress: Show a progress bar on standard error.

    Returns:
        The policy, with how it was made in `info`.

    Raises:
        InputError: For a wrong study, argument or checkpoint.
        TrainingError: If training diverges, or no policy keeps the damping floor or a required certificate.

    Example:
        >>> policy = cosim.train_policy("ieee14", epochs=2)
        >>> policy.training.held_out_loss <= policy.training.single_gain_loss
        True
    """
    if kind not in get_args(Kind):
        raise InputError(
            f"kind is '{kind}'. {suggestion(str(kind), get_args(Kind))}", kind="unknown", field="kind"
        )
    for name, value, least in (("epochs", epochs, 1), ("seed", seed, 0)):
        if value is not None and not (isinstance(value, int | np.integer) and least <= value < 2**63):
            raise InputError(
                f"{name} is {value!r}. Give a whole number from {least} up.", kind="invalid", field=name
            )
    study = as_study(study)
    settings = study.settings.training
    caps = study.droop_caps_pu_per_hz
    if kind == "deadband" and caps is None:
        raise InputError(
            f"{study.name}: a deadband is for a proportional path. Set control.proportional = true.",
            kind="conflict",
            file=study.name,
            field="control.proportional",
        )
    epochs = int(epochs or settings.epochs)
    seed = int(settings.seed if seed is None else seed)
    job: dict[str, Any] = {
        "kind": kind,
        "seed": seed,
        "epochs": epochs,
        "fingerprint": training_fingerprint(study),
        "recipe": training_recipe(study, kind=kind, seed=seed, epochs=epochs),
        "release": versions()["cosim"],
    }
    resumable = job | ({"certified": True} if study.settings.certificate.is_trained_for else {})
    file = None if checkpoint is None else CheckpointFile(Path(checkpoint), resumable)
    state = file.load() if file else None
    if state:  # Only the software that began a run can vouch for its result.
        job |= {key: state.job.get(key) for key in ("recipe", "release")}

    problem = Problem(study, seed)
    _ = problem.steppers  # A study that it cannot represent is refused before any progress is shown.
    announce(f"Resuming from {file.find()}" if file and state else "Tuning a single linear gain", progress)
    if state is None or problem.has_contingencies:  # No checkpoint holds their models.
        gain = prepare(problem, kind, progress=progress)
        state = state or Checkpoint(resumable, gain)
    single_loss, mileage = problem.held_out(problem.network(state.single_gain, segments=1))
    idle_path = None if caps is None or kind == "single" else 0.0
    policy = Policy.linear(study.units.buses, state.single_gain, droop_pu_per_hz=idle_path)
    loss = single_loss
    epoch = 0
    certificate = _proved(problem, policy)
    with torch.enable_grad():
        if kind != "single":
            for start in range(start_count(problem, kind)):
                trained = first_network(problem, kind, state.single_gain, start)
                if len(state.history) < (start + 1) * epochs:
                    optimizer = Optimizer(problem, trained, state, before=start * epochs)
                    optimizer.run(epochs, file, progress)
                    state = optimizer.state
            # Whatever has a certificate is better than a single gain without one.
            to_beat = np.inf if certificate is None else single_loss
            for network, best_epoch in _choices(problem, trained, state, to_beat):
                option = about_rest(study, network.policy(study.units.buses))
                if (proved := _proved(problem, option)) is not None:
                    policy = option
                    epoch = best_epoch
                    certificate = proved
                    loss, mileage = problem.held_out(network)
                    break
    if file:
        file.remove()
    if certificate is None:
        raise TrainingError(
            f"{study.name}: found no policy that has a certificate. Lower control.slope_cap, or raise "
            "training.epochs. For the best single gain: "
            f"{certificate_of(study, policy, problem.full_plants).text}"
        )
    training = Training(
        study=study.name,
        **job,
        sides=len(study.grid.descriptors),
        best_epoch=epoch,
        held_out_loss=loss,
        single_gain=state.single_gain,
        single_gain_loss=single_loss,
        settings=study.settings.model_dump(mode="json", exclude={"events", "sweep", "simulation"}),
        history=[float(f"{loss:.5g}") for loss in state.history],
    )
    info = training.model_dump(exclude_unset=True)
    met = problem.contingencies
    further = {
        "certificate": certificate,
        "mileage_mw_per_min": mileage * study.grid.base_mva,
        "generator_trips": [trip.name for trip in met.trips],
        "line_outages": list(met.outages),
        "passed_over": met.passed_over,
    }
    return replace(policy, info=info | {key: value for key, value in further.items() if value})


def _proved(problem: Problem, policy: Policy) -> str | None:
    """Its certificate in words, nothing where none is asked for, and None where it lacks one.

    A conditional proof will do where the study allows no more.
    """
    if not problem.study.settings.certificate.is_trained_for:
        return ""
    found = certificate_of(problem.study, policy, problem.full_plants, with_widest=False)
    return found.text if found.holds or (found.status == "not_covered" and found.proofs) else None


def _choices(
    problem: Problem, network: MonotoneNetwork, state: Checkpoint, single_loss: float
) -> Iterator[tuple[MonotoneNetwork, int]]:
    """The candidates that keep the floor on the unreduced model and beat the single gain, the best first."""
    if not problem.has_floor:
        set_parameters(network, state.candidates[0]["parameters"])
        yield network, state.candidates[0]["epoch"]
        return
    segments = network.segments()[0].shape[-1]
    floor = problem.damping_floor(segments, full=True)
    single = np.full((len(problem.study.units), segments), state.single_gain)
    if problem.study.grid.has_deadbands and not floor.holds(single, strictness=0.0):
        single_loss = np.inf  # It hunts inside the deadbands, so whatever keeps the floor is better.
    options: list[tuple[float, AlignedReLU, int]] = []
    for candidate in state.candidates:
        set_parameters(network, candidate["parameters"])
        slopes = network.outward()[0].numpy(force=True)
        # Its score has the penalties in it; a retreat changes the loss alone, and the mileage.
        loss, mileage = problem.held_out(network)
        over = mileage > problem.budget_pu_per_min
        handicap = 1.0 if over else candidate["score"] / loss
        for share in _RETREATS if candidate is state.candidates[0] else _RETREATS[:1]:
            # The single gain may use all of a budget, so a policy over it retreats towards no control.
            lower = share * slopes if over else slopes**share * state.single_gain ** (1 - share)
            option = problem.network(lower, segments)
            option.proportional_path = network.proportional_path and network.proportional_path.scaled(share)
            loss, mileage = problem.held_out(option)
            if mileage <= problem.budget_pu_per_min:
                options.append((loss * handicap, option, candidate["epoch"]))
    for score, option, epoch in sorted(options, key=lambda entry: entry[0]):
        rising, shares = option.outward()
        droops = None if shares is None else shares.numpy(force=True)
        if score < single_loss and floor.holds(rising.numpy(force=True), 0.5, droops):
            yield option, epoch


def about_rest(study: Study, policy: Policy) -> Policy:
    """Training starts from the dispatch at rest, which unequal costs in money move away from zero."""
    rest_pu = study.units.equilibrium_command_pu(0.0)
    return replace(policy, knots_rad=policy.knots_rad - policy.state(-rest_pu)[:, None])
