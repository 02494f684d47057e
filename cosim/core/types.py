"""Type names shared by the whole package."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
BusId = int | str
AreaId = int | str


def bus_id(value: object) -> BusId:
    """One spelling for a bus, so that 7, 7.0 and ' 7' name the same one."""
    text = str(value).strip()
    whole = text.removesuffix(".0")
    return int(whole) if whole.isascii() and whole.removeprefix("-").isdigit() else text
