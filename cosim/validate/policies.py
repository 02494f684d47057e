"""Which policy a run uses, and the linear gain that it is compared with."""

import contextlib
import hashlib
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from cosim.checks.trained import made_for, weight_for, weight_note
from cosim.control.agc import AgcLaw, AgcSampler
from cosim.control.controller import NO_CONTROL, NamedController
from cosim.control.policy import Policy, align, load_policy
from cosim.control.sampled import SampledController, Sampler
from cosim.core.errors import InputError, TrainingError
from cosim.core.progress import announce
from cosim.core.threads import one_blas_thread
from cosim.io.files import read_bytes
from cosim.linear.response import default_bias_mw_per_hz
from cosim.loading.study import read_settings
from cosim.records.validation import MAX_COMPARED, USUAL_RUNS
from cosim.study.buses import named_buses
from cosim.study.fingerprint import training_fingerprint
from cosim.study.settings import CertificateSettings
from cosim.study.study import Study
from cosim.study.studyfile import built_in_studies

_TABLES = (".csv", ".tsv", ".xlsx")
_agc_laws: WeakKeyDictionary[Study, AgcLaw] = WeakKeyDictionary()

PolicyChoice = Policy | SampledController | str | Path | None


def choose_policy(study: Study, choice: PolicyChoice, *, progress: bool = False) -> NamedController:
    """None is the study's policy, trained now if it has none."""
    if isinstance(choice, Policy):
        return NamedController(align(choice, study.units.buses, "The policy"), "the given policy")
    if choice is None:
        choice = own_policy(study)
        if choice is None:
            from cosim.train.trainer import train_policy

            return NamedController(train_policy(study, progress=progress), "a newly trained policy")
    if hasattr(choice, "period_s") or hasattr(choice, "reset"):
        sampler = Sampler(choice, study.units.buses)
        return NamedController(sampler, sampler.name)
    if not isinstance(choice, str | Path):
        hint = " Turn a curve into a Policy with Policy.from_function." * callable(choice)
        hint += " Turn a table into a Policy with Policy.from_breakpoints." * hasattr(choice, "itertuples")
        raise InputError(
            "A policy must be a Policy, a file, 'linear:GAIN', 'pi:GAIN:MW_PER_HZ', 'agc', 'none', or a "
            "controller with "
            f"period_s, reset() and __call__(reading), not a {type(choice).__name__}.{hint}",
            kind="invalid",
            field="policy",
        )
    kind, _, gain = choice.strip().lower().partition(":") if isinstance(choice, str) else ("", "", "")
    if kind == "none" and not gain:
        return NO_CONTROL
    if kind == "agc" and not gain:
        return central_agc(study, progress=progress)
    if kind == "linear":
        return linear(study, _gain(gain, str(choice)))
    if kind == "pi" and (gain or not Path(choice).exists()):
        return _linear_pi(study, gain, str(choice))
    path = Path(choice)
    if kind in built_in_studies() and not gain and not path.is_file():
        settings, _, folder = read_settings(kind)
        path = folder / str(settings.control.policy)
    policy = _read(path)
    if path.suffix.lower() in _TABLES:  # A table may give its buses by name.
        buses = named_buses(study.grid)
        policy = replace(policy, buses=tuple(buses.number_of(bus, str(path)) for bus in policy.buses))
    policy = align(policy, study.units.buses, str(path))
    return NamedController(policy, path.name, path, hashlib.sha256(read_bytes(path)).hexdigest())


def _gain(text: str, choice: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise InputError(
        f"Policy '{choice}' has no positive gain. Write it as linear:0.2, in p.u./rad.",
        kind="invalid",
        field="policy",
    )


def _linear_pi(study: Study, text: str, choice: str) -> NamedController:
    with contextlib.suppress(ValueError):
        gain, droop_mw_per_hz = map(float, text.split(":"))
        if 0 < gain < math.inf and 0 <= droop_mw_per_hz < math.inf:
            policy = Policy.linear(study.buses, gain, droop_pu_per_hz=droop_mw_per_hz / study.grid.base_mva)
            return NamedController(policy, f"linear PI, gains {gain:.3g} and {droop_mw_per_hz:g} MW/Hz")
    raise InputError(
        f"Policy '{choice}' needs a positive gain in p.u./rad, and each unit's droop in MW/Hz. Write it as "
        "pi:0.2:230.",
        kind="invalid",
        field="policy",
    )


def own_policy(study: Study) -> Path | None:
    """Return the policy file that runs where none is asked for, or None if one must be trained."""
    path = study.policy_path
    if path is None or not path.exists() or why_set_aside(study):
        return None
    return path


def why_set_aside(study: Study) -> str | None:
    """Say why the policy file that the study names cannot serve it, to follow "The study's policy"."""
    path = study.policy_path
    if path is None or not path.exists():
        return None
    asked = study.settings.control.proportional
    if asked is not None and asked != bool(_read(path).proportional_path):
        return f"has {'no' if asked else 'a'} proportional path"
    if study.has_other_units and _read(path).training.fingerprint != training_fingerprint(study):
        return "is for other units or areas"
    return None


def _read(path: Path) -> Policy:
    return Policy.from_breakpoints(path) if path.suffix.lower() in _TABLES else load_policy(path)


def linear(study: Study, gain: float) -> NamedController:
    return NamedController(Policy.linear(study.units.buses, gain), f"linear DAI, gain {gain:.3g}")


@one_blas_thread()
def central_agc(study: Study, *, progress: bool = False) -> NamedController:
    """With the study's gains, or else tuned once."""
    asked = study.settings.agc
    bias_mw_per_hz = (
        study.areas.bias_mw_per_hz
        if study.areas.has_interchange
        else default_bias_mw_per_hz(study.grid, study.areas)[0]
    )
    if asked.proportional is not None and asked.integral_per_s:
        _agc_laws[study] = AgcLaw(**asked.model_dump(exclude={"baseline"}))
    elif study not in _agc_laws:
        announce("Tuning central AGC", progress)
        from cosim.train.agc import tune_agc

        _agc_laws[study] = tune_agc(study, bias_mw_per_hz)
    law = _agc_laws[study]
    label = f"central AGC, gains {law.proportional:g} and {law.integral_per_s:g}/s"
    return NamedController(AgcSampler(study, law, bias_mw_per_hz), label)


def agc_baseline(
    study: Study, chosen: NamedController, *, progress: bool
) -> tuple[NamedController | None, list[str]]:
    """Where the study asks for it and the policy is another, or a note on why there is none."""
    if not study.settings.agc.baseline or isinstance(chosen.controller, AgcSampler):
        return None, []
    try:
        return central_agc(study, progress=progress), []
    except (TrainingError, InputError) as error:  # No gains will do, or the grid is too large to tune them.
        return None, [f"AGC is left out. {error}"]


def tuned_gain(study: Study, policy: Policy | None = None, *, progress: bool = False) -> float | None:
    """The best single gain, or None if none keeps the floor. Training for this study has recorded it."""
    if study.linear_gain is not None:
        return study.linear_gain
    known = [policy]
    if study.policy_path is not None:
        with contextlib.suppress(InputError):
            known.insert(0, load_policy(study.policy_path))
    for candidate in known:
        if candidate and made_for(study, candidate) and candidate.training.single_gain:
            return candidate.training.single_gain
    from cosim.train.trainer import train_policy

    # The baseline keeps the floor, whatever is asked of the policy.
    changes: dict[str, Any] = {"certificate": CertificateSettings()}
    if not any(study.training_noise):  # The events that training took its noise from have been replaced.
        unpriced = {"mileage_weight": 0.0, "mileage_budget_mw_per_min": None, "rms_weight": 0.0}
        changes["training"] = study.settings.training.model_copy(update=unpriced)
    study = replace(study, settings=study.settings.model_copy(update=changes))
    try:
        return train_policy(study, kind="single", progress=progress).training.single_gain
    except TrainingError:
        return None


def baseline(study: Study, policy: Policy | None, gain: float | None) -> tuple[NamedController, list[str]]:
    """Linear DAI at the tuned gain, and notes on what makes its comparison with the policy uneven."""
    notes = []
    if policy and policy.training.fingerprint not in (None, training_fingerprint(study)):
        notes.append("The policy was trained for other data or settings; 'cosim train' makes one for these.")
    if gain is None:
        budget = " and the budget of mileage" * bool(study.settings.training.mileage_budget_mw_per_min)
        notes.append(
            f"No single gain keeps the damping floor{budget}, so linear DAI uses the least slope allowed."
        )
    return linear(study, gain or study.slope_floor), notes


def compared_controllers(
    study: Study, compare: Mapping[str, PolicyChoice], *, progress: bool
) -> dict[str, NamedController]:
    """Their names are also those of files, which may not tell upper case from lower."""
    if not isinstance(compare, Mapping) or len(compare) > MAX_COMPARED:
        raise InputError(
            f"compare must be a dict of up to {MAX_COMPARED} names, such as {{'mine': controller}}.",
            kind="invalid",
            field="compare",
        )
    taken = set(USUAL_RUNS)
    for name in compare:
        if not (isinstance(name, str) and name.isprintable() and name.strip() and len(name) <= 24):
            raise InputError(
                f"compare has the name {name!r}. Give a line of text, of up to 24 characters.",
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
    return {name: choose_policy(study, choice, progress=progress) for name, choice in compare.items()}


def comparison_notes(study: Study, others: Mapping[str, NamedController]) -> list[str]:
    """Name both weights for each compared policy that was trained with another than the study has."""
    notes = []
    for name, rival in others.items():
        if rival.policy is None:
            continue
        weight = weight_for(study, rival.policy)
        if weight != study.weight and study.settings.certificate.required:
            raise InputError(
                f"compare: '{name}' runs with its own weight of {weight:g} and the policy with "
                f"{study.weight:g}, but certificate.required judges one loop. State control.weight, or "
                "validate each by itself.",
                kind="conflict",
                field="compare",
            )
        notes.append(weight_note(study, rival.policy, f"'{name}'"))
    return [note for note in notes if note]
