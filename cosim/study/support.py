"""Which features each simulator, trainer and proof supports. Every refusal of a feature comes from here."""

from collections.abc import Iterable
from dataclasses import dataclass

from cosim.core.errors import InputError, listing
from cosim.study.features import Feature, Use


@dataclass(frozen=True)
class Backend:
    """A simulator, trainer or proof. It refuses every feature that is in none of its three sets.

    Attributes:
        name: Its name in a sentence.
        remedy: What a user can do about a feature that it refuses.
        supports: The features that it takes into account.
        leaves_out: The features that it accepts, and that are no part of its model.
        conditional: The features with which its result holds only under a stated condition.
    """

    name: str
    remedy: str
    supports: frozenset[Feature]
    leaves_out: frozenset[Feature] = frozenset()
    conditional: frozenset[Feature] = frozenset()

    def refuses(self, feature: Feature) -> bool:
        """Return whether a study with this feature is turned away."""
        return feature not in self.supports | self.leaves_out | self.conditional

    def refused(self, uses: Iterable[Use]) -> list[Use]:
        """Return the uses of features that it refuses."""
        return [use for use in uses if self.refuses(use.feature)]


TRAINING_OPTIONS = frozenset(
    {Feature.CONTINGENCY_TRAINING, Feature.NOISE_TRAINING, Feature.CERTIFIED_TRAINING}
)
_UNITS = frozenset({Feature.FINITE_RESERVE, Feature.NONLINEAR_MESSAGES})
_HARDWARE = frozenset({Feature.RAMP_RATES, Feature.STORAGE})
_LATE_MESSAGES = frozenset({Feature.MESSAGE_DELAY, Feature.SAMPLED_MESSAGES})
_ANDES_ONLY = frozenset({Feature.SWITCHING_EVENTS, Feature.CASE_EVENTS, Feature.AC_DISPATCH})
_USE_ANDES = "Use the 'andes' simulator."

LINEARIZED_SIMULATOR = Backend(
    name="the linearized surrogate",
    remedy=_USE_ANDES,
    supports=_UNITS
    | _HARDWARE
    | _LATE_MESSAGES
    | {Feature.AREAS, Feature.METER_ERRORS, Feature.SAMPLED_CONTROLLER},
    leaves_out=TRAINING_OPTIONS | {Feature.DEADBANDS},
)
ANDES_SIMULATOR = Backend(
    name="ANDES",
    remedy="Remove that from the study.",
    supports=LINEARIZED_SIMULATOR.supports | _ANDES_ONLY | {Feature.DEADBANDS},
    leaves_out=TRAINING_OPTIONS,
)
SWING_SIMULATOR = Backend(
    name="the swing surrogate",
    remedy=_USE_ANDES,
    supports=_UNITS,
    leaves_out=TRAINING_OPTIONS | {Feature.DEADBANDS},
)
LINEARIZED_TRAINER = Backend(
    name="training on the linearized surrogate",
    remedy="Remove that from the study.",
    supports=_UNITS | _LATE_MESSAGES | TRAINING_OPTIONS | {Feature.AREAS, Feature.RAMP_RATES},
    leaves_out=_ANDES_ONLY | {Feature.STORAGE, Feature.METER_ERRORS, Feature.DEADBANDS},
)
SWING_TRAINER = Backend(
    name="training on the swing surrogate",
    remedy="Remove that, or set training.surrogate = 'linearized'.",
    supports=_UNITS,
    leaves_out=_ANDES_ONLY | _LATE_MESSAGES | {Feature.METER_ERRORS, Feature.DEADBANDS},
)
CERTIFICATE = Backend(
    name="the certificate",
    remedy="Remove that from the study.",
    supports=frozenset({Feature.AREAS, Feature.MESSAGE_DELAY}),
    leaves_out=_ANDES_ONLY | TRAINING_OPTIONS | {Feature.METER_ERRORS},
    conditional=_HARDWARE | {Feature.FINITE_RESERVE},
)
BACKENDS = (
    ANDES_SIMULATOR,
    LINEARIZED_SIMULATOR,
    SWING_SIMULATOR,
    LINEARIZED_TRAINER,
    SWING_TRAINER,
    CERTIFICATE,
)

CONFLICTS = {
    (Feature.AC_DISPATCH, Feature.AREAS): "cosim's AC dispatch in the loop holds no interchange",
}
"""The pairs of features that no study may combine, each with its reason."""


def require(backend: Backend, uses: Iterable[Use], source: str) -> None:
    """Raise an `InputError` that names every use of a feature that the back end refuses."""
    refused = backend.refused(uses)
    if refused:
        raise InputError(
            f"{source}: {backend.name} cannot represent {in_words(refused)}. {backend.remedy}",
            kind="unsupported",
            file=source,
            field=refused[0].field,
        )


def require_compatible(uses: Iterable[Use], source: str) -> None:
    """Raise an `InputError` if two of the features cannot be combined."""
    used = {use.feature: use for use in uses}
    for (first, second), reason in CONFLICTS.items():
        if first in used and second in used:
            raise InputError(
                f"{source}: {reason}, so {used[first].words} cannot go with {used[second].words}. "
                "Keep one of them.",
                kind="unsupported",
                file=source,
                field=used[first].field,
            )


def in_words(uses: Iterable[Use]) -> str:
    """Return the uses as a list for a message."""
    return listing(use.words for use in uses)


def support_table() -> str:
    """Return the manual's table in Markdown, with a row for each feature and a column for each back end."""
    rows = [["feature", *(backend.name.removeprefix("the ") for backend in BACKENDS)]]
    rows.append(["---"] * len(rows[0]))
    for feature in Feature:
        rows.append([feature.value, *(_cell(backend, feature) for backend in BACKENDS)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _cell(backend: Backend, feature: Feature) -> str:
    if feature in backend.supports:
        return "yes"
    if feature in backend.conditional:
        return "conditional"
    if feature in backend.leaves_out:
        return "left out"
    return "**no**"
