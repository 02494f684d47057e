"""Which policy a run uses, and the linear gain that it is compared with."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path

from cosim.errors import InputError
from cosim.policy import Policy, align, load_policy
from cosim.study.fingerprint import training_fingerprint
from cosim.study.study import Study

PolicyChoice = Policy | str | Path | None


@dataclass(frozen=True, eq=False)
class Chosen:
    policy: Policy | None
    """None is no secondary control."""
    label: str
    path: Path | None = None


def choose_policy(study: Study, choice: PolicyChoice, *, progress: bool = False) -> Chosen:
    """A Policy, a file, 'linear:GAIN' or 'none'. None is the study's policy, trained now if it has none."""
    if isinstance(choice, Policy):
        return Chosen(align(choice, study.units.buses, "The policy"), "the given policy")
    if choice is None:
        if study.policy_path is None or not study.policy_path.exists():
            from cosim.train.trainer import train_policy

            return Chosen(train_policy(study, progress=progress), "a newly trained policy")
        choice = study.policy_path
    if not isinstance(choice, str | Path):
        raise InputError(
            f"A policy must be a Policy, a file, 'linear:GAIN' or 'none', not a {type(choice).__name__}."
        )
    kind, _, gain = choice.strip().lower().partition(":") if isinstance(choice, str) else ("", "", "")
    if kind == "none" and not gain:
        return Chosen(None, "no secondary control")
    if kind == "linear":
        return linear(study, _gain(gain, str(choice)))
    path = Path(choice)
    return Chosen(align(load_policy(path), study.units.buses, str(path)), path.name, path)


def _gain(text: str, choice: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise InputError(f"Policy '{choice}' has no positive gain. Write it as linear:0.2, in p.u./rad.")


def linear(study: Study, gain: float) -> Chosen:
    return Chosen(Policy.linear(study.units.buses, gain), f"linear DAI, gain {gain:.3g}")


def made_for(study: Study, policy: Policy | None) -> bool:
    """Also on all of the grid's sides, where an earlier release trained on one."""
    return (
        policy is not None
        and policy.info.get("fingerprint") == training_fingerprint(study)
        and policy.info.get("sides", 1) == len(study.grid.descriptors)
    )


def made_for_another(study: Study, policy: Policy | None) -> bool:
    """False for a policy that no training made."""
    fingerprint = training_fingerprint(study)
    return policy is not None and policy.info.get("fingerprint", fingerprint) != fingerprint


def tuned_gain(study: Study, policy: Policy | None = None, *, progress: bool = False) -> float:
    """The best single gain. Training records it, so it is tuned again only for a study that has changed."""
    known = [policy]
    if study.policy_path is not None:
        with contextlib.suppress(InputError):
            known.insert(0, load_policy(study.policy_path))
    for candidate in known:
        gain = candidate.info.get("single_gain") if candidate and made_for(study, candidate) else None
        if isinstance(gain, float) and 0 < gain < math.inf:
            return gain
    from cosim.train.trainer import train_policy

    return float(train_policy(study, kind="single", progress=progress).info["single_gain"])
