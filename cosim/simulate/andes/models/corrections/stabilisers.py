"""Corrections to stabilisers. The evidence is the transfer function that a record states."""

from typing import Any

from cosim.simulate.andes.models.corrections.base import Correction, Parameters

_SHORTEST_S = 1e-3


def _second_order_last(row: Parameters) -> Parameters:
    """The same filter with a second-order denominator under the numerator, which ANDES bypasses otherwise."""
    a1 = row["A1"]
    a2 = row["A2"]
    a3 = row["A3"]
    if a2:
        return {"A1": a3, "A2": 0.0, "A3": a1, "A4": a2}
    first_s = a1 or _SHORTEST_S
    second_s = a3 or _SHORTEST_S
    return {"A1": 0.0, "A3": first_s + second_s, "A4": first_s * second_s}


def _accelerating_power(model: Any) -> None:
    for signal in (model.algebs[name] for name in ("sig", "sig2") if name in model.algebs):
        signal.e_str = signal.e_str.replace("(tm-tm0)", "(tm-te)/SnSb")


CORRECTIONS = (
    Correction(
        "filter",
        ("IEEEST",),
        "skips A3, A5 and A6 where A4 is 0",
        values=_second_order_last,
        affects_start=False,
        matters=lambda row: not row["A4"] and (row["A3"] or row["A5"] or row["A6"]),
    ),
    Correction(
        "accelerating power",
        ("IEEEST", "ST2CUT"),
        "takes the change in mechanical power for the accelerating power",
        equations=_accelerating_power,
        affects_start=False,
        matters=lambda row: 4 in (row["MODE"], row.get("MODE2")),
    ),
)
