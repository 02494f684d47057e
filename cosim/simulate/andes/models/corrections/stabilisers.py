"""Corrections to stabilisers. The evidence is the transfer function that a record states."""

from typing import Any

from cosim.simulate.andes.models.corrections.base import SHORTEST_LAG_S, Correction, Parameters

_ACCELERATING_POWER_MODE = 4


def _second_order_last(row: Parameters) -> Parameters:
    """Return the same filter in a form in which A4 is not zero.

    The filter is 1 / (1 + A1·s + A2·s²), then (1 + A5·s + A6·s²) / (1 + A3·s + A4·s²). ANDES bypasses the
    second block where A4 is zero.
    """
    if row["A2"]:  # Swap the two denominators.
        return {"A1": row["A3"], "A2": 0.0, "A3": row["A1"], "A4": row["A2"]}
    # Both denominators are of first order, and their product goes in the second block.
    first_lag_s = row["A1"] or SHORTEST_LAG_S
    second_lag_s = row["A3"] or SHORTEST_LAG_S
    return {"A1": 0.0, "A3": first_lag_s + second_lag_s, "A4": first_lag_s * second_lag_s}


def _accelerating_power(model: Any) -> None:
    """Make the input Pm - Pe on the machine's base. ST2CUT has two inputs."""
    for name in ("sig", "sig2"):
        if name in model.algebs:
            signal = model.algebs[name]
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
        matters=lambda row: _ACCELERATING_POWER_MODE in (row["MODE"], row.get("MODE2")),
    ),
)
