"""Type names shared by the whole package."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
BusId = int | str
AreaId = int | str


def bus_id(value: object) -> BusId:
    """Return a bus's number, or else its name, so that 7, 7.0 and ' 7' are the same bus."""
    text = str(value).strip()
    number = text.removesuffix(".0")
    is_integer = number.isascii() and number.removeprefix("-").isdigit()
    return int(number) if is_integer else text
