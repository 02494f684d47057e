"""The controllers that a policy is compared with: linear DAI, central AGC and those of `compare=`."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from cosim.checks.trained import made_for
from cosim.control.agc import AgcSampler
from cosim.control.controller import NamedController
from cosim.control.policy import Policy, load_policy
from cosim.core.errors import InputError, TrainingError
from cosim.records.validation import MAX_COMPARED, USUAL_RUNS
from cosim.study.fingerprint import training_fingerprint
from cosim.study.settings import CertificateSettings
from cosim.study.study import Study
from cosim.validate.policies.choices import PolicyChoice, central_agc, linear
from cosim.validate.policies.resolver import choose_policy
from cosim.validate.policies.weight import weight_for, weight_note

_MAX_NAME_LENGTH = 24


def tuned_gain(study: Study, policy: Policy | None = None, *, progress: bool = False) -> float | None:
    """Return the gain of the linear baseline in p.u./rad, or None if no gain has the minimum damping.

    It is the one that the study gives, the one that training for this study recorded, or else tuned now.
    """
    if study.linear_gain is not None:
        return study.linear_gain
    recorded_gain = _recorded_gain(study, policy)
    if recorded_gain:
        return recorded_gain
    from cosim.train.trainer import train_policy

    try:
        return train_policy(_for_tuning(study), kind="single", progress=progress).training.single_gain
    except TrainingError:
        return None


def _recorded_gain(study: Study, policy: Policy | None) -> float | None:
    """Return the best single gain on record in the study's policy file, or else in this policy."""
    candidates = []
    if study.policy_path is not None:
        with contextlib.suppress(InputError):
            candidates.append(load_policy(study.policy_path))
    if policy is not None:
        candidates.append(policy)
    for candidate in candidates:
        if made_for(study, candidate) and candidate.training.single_gain:
            return candidate.training.single_gain
    return None


def _for_tuning(study: Study) -> Study:
    """Return the study without the requirements that do not apply to the linear baseline."""
    # The baseline needs the minimum damping, but no certificate.
    changes: dict[str, Any] = {"certificate": CertificateSettings()}
    if not any(study.training_noise):  # The events that training took its noise from have been replaced.
        no_noise_terms = {"mileage_weight": 0.0, "mileage_budget_mw_per_min": None, "rms_weight": 0.0}
        changes["training"] = study.settings.training.model_copy(update=no_noise_terms)
    return replace(study, settings=study.settings.model_copy(update=changes))


def baseline(study: Study, policy: Policy | None, gain: float | None) -> tuple[NamedController, list[str]]:
    """Return linear DAI at the gain from `tuned_gain`, and notes on what makes the comparison uneven."""
    notes = []
    if policy and policy.training.fingerprint not in (None, training_fingerprint(study)):
        notes.append("The policy was trained for other data or settings; 'cosim train' makes one for these.")
    if gain is None:
        requirement = "the minimum damping"
        if study.settings.training.mileage_budget_mw_per_min:
            requirement += " and the mileage budget"
        notes.append(f"No single gain meets {requirement}, so linear DAI uses the minimum slope.")
    return linear(study, gain or study.slope_floor), notes


def agc_baseline(
    study: Study, chosen: NamedController, *, progress: bool
) -> tuple[NamedController | None, list[str]]:
    """Return central AGC if the study wants it as a baseline, or a note on why it is left out."""
    if not study.settings.agc.baseline or isinstance(chosen.controller, AgcSampler):
        return None, []
    try:
        return central_agc(study, progress=progress), []
    except (TrainingError, InputError) as error:  # No gains will do, or the grid is too large to tune them.
        return None, [f"AGC is left out. {error}"]


def compared_controllers(
    study: Study, compare: Mapping[str, PolicyChoice], *, progress: bool
) -> dict[str, NamedController]:
    """Return the controllers of `compare=` by name."""
    if not isinstance(compare, Mapping) or len(compare) > MAX_COMPARED:
        raise InputError(
            f"compare must be a dict of up to {MAX_COMPARED} names, such as {{'mine': controller}}.",
            kind="invalid",
            field="compare",
        )
    _require_usable_names(compare)
    return {name: choose_policy(study, choice, progress=progress) for name, choice in compare.items()}


def _require_usable_names(names: Iterable[str]) -> None:
    # The names are also those of files, and a file system may not tell upper case from lower.
    taken = set(USUAL_RUNS)
    for name in names:
        is_text = isinstance(name, str) and name.isprintable() and name.strip()
        if not is_text or len(name) > _MAX_NAME_LENGTH:
            raise InputError(
                f"compare has the name {name!r}. "
                f"Give a line of text, of up to {_MAX_NAME_LENGTH} characters.",
                kind="invalid",
                field="compare",
            )
        if name.lower() in taken or name.lower().endswith("-surrogate"):
            raise InputError(
                f"compare has the name '{name}', which the report uses for another run. Change it.",
                kind="duplicate",
                field="compare",
            )
        taken.add(name.lower())


def comparison_notes(study: Study, compared: Mapping[str, NamedController]) -> list[str]:
    """Return a note for each compared policy that was trained with a different weight from the study's.

    Raises:
        InputError: If such a policy runs with its own weight, and the study requires a certificate.
    """
    notes = []
    for name, named_controller in compared.items():
        policy = named_controller.policy
        if policy is None:
            continue
        weight = weight_for(study, policy)
        if weight != study.weight and study.settings.certificate.required:
            raise InputError(
                f"compare: '{name}' runs with its own weight of {weight:g} and the policy with "
                f"{study.weight:g}, but certificate.required judges one loop. State control.weight, or "
                "validate each by itself.",
                kind="conflict",
                field="compare",
            )
        note = weight_note(study, policy, f"'{name}'")
        if note:
            notes.append(note)
    return notes
