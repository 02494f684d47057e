"""Corrections to branches and machines."""

from typing import Any

from cosim.simulate.andes.models.corrections.base import Correction


def repeats_start_shunt(model: Any) -> bool:
    """Return whether a system's Line has the start's shunt at both ends, as ANDES 2.0's does."""
    return "(gh + ghk)" in model.a2.e_str


def _separate_end_shunts(model: Any) -> None:
    """Give the second end its own shunt, gk + j·bk, in place of the first end's, gh + j·bh.

    Evidence: ANDES's own `build_ybus` uses g2 and b2, while its equations repeat g1 and b1.
    """
    model.a2.e_str = model.a2.e_str.replace("(gh + ghk)", "(gk + ghk)")
    model.v2.e_str = model.v2.e_str.replace("(bh + bhk)", "(bk + bhk)")


def _power_to_torque(model: Any) -> None:
    """Make the swing equation 2H·dω/dt = (Pm - D·Δω) / ω - Te.

    Evidence: after PSS/E's four-bus trip, each machine ends at its governor's power over its speed.
    """
    model.omega.e_str = "ue * ((tm - D * (omega - 1)) / omega - te)"
    model.omega.v_str = "1"


CORRECTIONS = (
    Correction(
        "line ends",
        ("Line",),
        "puts the first end's shunt (g1, b1) at both ends",
        equations=_separate_end_shunts,
        matters=lambda row: (row["g1"], row["b1"]) != (row["g2"], row["b2"]),
    ),
    # A textbook simplification that nearly every case shares, so the manual states it once.
    Correction(
        "shaft",
        ("GENCLS", "GENROU"),
        "takes mechanical power for torque",
        equations=_power_to_torque,
        noted=False,
    ),
)
