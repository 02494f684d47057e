"""Which policy a run uses, and which baselines it is compared with.

`resolve_policy` is the entry point for every command and call that runs or certifies a policy.
"""

from cosim.checks.trained import made_for
from cosim.validate.policies.baselines import (
    agc_baseline,
    baseline,
    compared_controllers,
    comparison_notes,
    tuned_gain,
)
from cosim.validate.policies.choices import PolicyChoice, central_agc, linear
from cosim.validate.policies.resolver import (
    ResolvedPolicy,
    choose_policy,
    resolve_policy,
    usable_policy_file,
    why_set_aside,
)

__all__ = [
    "PolicyChoice",
    "ResolvedPolicy",
    "agc_baseline",
    "baseline",
    "central_agc",
    "choose_policy",
    "compared_controllers",
    "comparison_notes",
    "linear",
    "made_for",
    "resolve_policy",
    "tuned_gain",
    "usable_policy_file",
    "why_set_aside",
]
