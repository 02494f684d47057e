"""What every table of the study file is built from: its base class, and the types of its values."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

from cosim.core.types import BusId, bus_id

LONGEST_S = 100_000
"""The maximum time or duration that a study may give, which is more than a day."""


class Section(BaseModel):
    """A table of the study file. Unknown keys and non-finite numbers are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


def _as_bus_id(value: Any) -> Any:
    """Return "7", 7.0 or NumPy's 7 as the bus 7. Anything else is left for pydantic to judge."""
    is_numpy_scalar = hasattr(value, "dtype")
    if isinstance(value, str | float) or is_numpy_scalar:
        return bus_id(value)
    return value


BusField = Annotated[BusId, BeforeValidator(_as_bus_id)]
"""The type of a key that names a bus or an area."""
