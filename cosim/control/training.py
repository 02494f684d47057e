"""What a policy records of how it was made."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

_MAX_WEIGHT = 1e300


class Training(BaseModel):
    """The typed view of a policy's `info`. A policy that no training made has none of it."""

    model_config = ConfigDict(frozen=True)

    study: str | None = None
    kind: str | None = None
    seed: int | None = None
    epochs: int | None = None
    fingerprint: str | None = None
    """The digest of the study's model and loss."""
    recipe: str | None = None
    """The digest of all that decides the curves: the fingerprint, kind, seed, epochs and software."""
    release: str | None = None
    """The version of cosim that trained it. The first releases recorded none."""
    sides: int = 1
    """How many of the grid's linearisations it was trained on."""
    best_epoch: int | None = None
    held_out_loss: float | None = None
    single_gain: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    single_gain_loss: float | None = None
    certificate: str | None = None
    """What was proved, where training required a certificate."""
    mileage_mw_per_min: float | None = None
    """The units' mileage on the held-out noise, where training saw noise."""
    generator_trips: list[str] = []
    line_outages: list[str] = []
    passed_over: list[str] = []
    """The trips and outages that were asked for, and after which the grid reached no steady state."""
    settings: dict[str, Any] = {}
    history: list[float] = []
    """The training loss of each epoch."""
    span_rad: float | None = None
    """How far on each side of zero a user's function was sampled."""
    command: str | None = None
    """The command that makes the policy again."""

    @property
    def weight(self) -> float | None:
        """The consensus weight that it was trained with."""
        weight = self._control.get("weight")
        is_number = type(weight) in (int, float)
        return float(weight) if is_number and 0 < weight < _MAX_WEIGHT else None

    @property
    def law(self) -> str | None:
        """The `control.law` that it was trained with, and that its weight belongs to."""
        return self._control.get("law")

    @property
    def _control(self) -> Any:
        control = self.settings.get("control")
        return control if isinstance(control, dict) else {}

    @classmethod
    def of(cls, info: dict[str, Any]) -> "Training":
        """Return the record of a policy's `info`. A user may edit that, so what does not fit is left out."""
        try:
            return cls.model_validate(info)
        except ValidationError as error:
            unfit = {fault["loc"][0] for fault in error.errors()}
            return cls.model_validate({key: value for key, value in info.items() if key not in unfit})
