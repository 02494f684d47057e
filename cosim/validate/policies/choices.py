"""The forms in which a policy can be asked for, and the controller that each of them gives."""

import hashlib
import math
from dataclasses import replace
from pathlib import Path
from weakref import WeakKeyDictionary

from cosim.control.agc import AgcLaw, AgcSampler
from cosim.control.controller import NO_CONTROL, NamedController
from cosim.control.policy import Policy, align, load_policy
from cosim.control.sampled import SampledController, Sampler
from cosim.core.errors import InputError
from cosim.core.progress import announce
from cosim.core.threads import one_blas_thread
from cosim.core.types import Array
from cosim.io.files import read_bytes
from cosim.linear.response import default_bias_mw_per_hz
from cosim.loading.study import read_settings
from cosim.study.buses import named_buses
from cosim.study.study import Study
from cosim.study.studyfile import built_in_studies

PolicyChoice = Policy | SampledController | str | Path | None
"""A policy, a sampled controller, a file, or words such as "linear:0.2". None is the study's policy."""

_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
_tuned_agc_laws: WeakKeyDictionary[Study, AgcLaw] = WeakKeyDictionary()


def controller_from(
    study: Study, choice: Policy | SampledController | str | Path, *, progress: bool = False
) -> NamedController:
    """Return the controller that a choice names, with its units in the study's order."""
    if isinstance(choice, Policy):
        return NamedController(align(choice, study.units.buses, "The policy"), "the given policy")
    if isinstance(choice, Path):
        return _from_file(study, choice)
    if isinstance(choice, str):
        return _from_words(study, choice, progress=progress)
    # Either member shows what was meant, and `Sampler` then names any that is missing.
    if hasattr(choice, "period_s") or hasattr(choice, "reset"):
        sampler = Sampler(choice, study.units.buses)
        return NamedController(sampler, sampler.name)
    raise _not_a_policy(choice)


def read_policy_file(path: Path) -> Policy:
    """Return the policy in a JSON file, or in a table of breakpoints."""
    return Policy.from_breakpoints(path) if _is_table(path) else load_policy(path)


def linear(study: Study, gain: float) -> NamedController:
    """Return linear DAI with this gain, in p.u./rad, at every unit."""
    return NamedController(Policy.linear(study.units.buses, gain), f"linear DAI, gain {gain:.3g}")


@one_blas_thread()
def central_agc(study: Study, *, progress: bool = False) -> NamedController:
    """Return central AGC with the study's gains. Gains that it leaves open are tuned, once for each study."""
    bias_mw_per_hz = _agc_bias_mw_per_hz(study)
    settings = study.settings.agc
    if settings.proportional is not None and settings.integral_per_s:
        law = AgcLaw(**settings.model_dump(exclude={"baseline"}))
    else:
        law = _tuned_agc_law(study, bias_mw_per_hz, progress=progress)
    label = f"central AGC, gains {law.proportional:g} and {law.integral_per_s:g}/s"
    return NamedController(AgcSampler(study, law, bias_mw_per_hz), label)


def _agc_bias_mw_per_hz(study: Study) -> Array:
    if study.control_areas.has_interchange:
        return study.control_areas.bias_mw_per_hz
    # A single area's bias is a placeholder, but AGC needs a real one to turn frequency into MW.
    bias_mw_per_hz, _ = default_bias_mw_per_hz(study.grid, study.control_areas)
    return bias_mw_per_hz


def _tuned_agc_law(study: Study, bias_mw_per_hz: Array, *, progress: bool) -> AgcLaw:
    if study not in _tuned_agc_laws:
        announce("Tuning central AGC", progress)
        from cosim.train.agc import tune_agc

        _tuned_agc_laws[study] = tune_agc(study, bias_mw_per_hz)
    return _tuned_agc_laws[study]


def _from_words(study: Study, choice: str, *, progress: bool) -> NamedController:
    """Return the controller for a keyword and its gains, a built-in study's name, or a file's path."""
    keyword, _, gains = choice.strip().lower().partition(":")
    path = Path(choice)
    if keyword == "none" and not gains:
        return NO_CONTROL
    if keyword == "agc" and not gains:
        return central_agc(study, progress=progress)
    if keyword == "linear":
        return _linear_from_words(study, gains, choice)
    if keyword == "pi" and (gains or not path.exists()):
        return _linear_pi_from_words(study, gains, choice)
    if keyword in built_in_studies() and not gains and not path.is_file():
        settings, _, folder = read_settings(keyword)
        path = folder / str(settings.control.policy)
    return _from_file(study, path)


def _linear_from_words(study: Study, gain_text: str, choice: str) -> NamedController:
    gain = _number_or_nan(gain_text)
    if not 0 < gain < math.inf:
        raise InputError(
            f"Policy '{choice}' has no positive gain. Write it as linear:0.2, in p.u./rad.",
            kind="invalid",
            field="policy",
        )
    return linear(study, gain)


def _linear_pi_from_words(study: Study, gains: str, choice: str) -> NamedController:
    gain_text, _, droop_text = gains.partition(":")
    gain = _number_or_nan(gain_text)
    droop_mw_per_hz = _number_or_nan(droop_text)
    if not (0 < gain < math.inf and 0 <= droop_mw_per_hz < math.inf):
        raise InputError(
            f"Policy '{choice}' needs a positive gain in p.u./rad, and each unit's droop in MW/Hz. "
            "Write it as pi:0.2:230.",
            kind="invalid",
            field="policy",
        )
    policy = Policy.linear(study.buses, gain, droop_pu_per_hz=droop_mw_per_hz / study.grid.base_mva)
    return NamedController(policy, f"linear PI, gains {gain:.3g} and {droop_mw_per_hz:g} MW/Hz")


def _number_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _from_file(study: Study, path: Path) -> NamedController:
    policy = read_policy_file(path)
    if _is_table(path):  # A table may give its buses by name.
        buses = named_buses(study.grid)
        policy = replace(policy, buses=tuple(buses.number_of(bus, str(path)) for bus in policy.buses))
    policy = align(policy, study.units.buses, str(path))
    return NamedController(policy, path.name, path, hashlib.sha256(read_bytes(path)).hexdigest())


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in _TABLE_SUFFIXES


def _not_a_policy(choice: object) -> InputError:
    message = (
        "A policy must be a Policy, a file, 'linear:GAIN', 'pi:GAIN:MW_PER_HZ', 'agc', 'none', or a "
        f"controller with period_s, reset() and __call__(reading), not a {type(choice).__name__}."
    )
    if callable(choice):
        message += " Turn a curve into a Policy with Policy.from_function."
    if hasattr(choice, "itertuples"):
        message += " Turn a table into a Policy with Policy.from_breakpoints."
    return InputError(message, kind="invalid", field="policy")
