"""The unit table's columns for ramp rates, lags, stored energy and droops."""

from dataclasses import replace

import numpy as np

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.io.tables.table import Column, Table
from cosim.study.units import Hardware

_DROOP = Column(("droop_mw_hz",), "MW/Hz", r"mw(/|per)hz", numeric=True)
HARDWARE_COLUMNS = {
    "ramp_mw_per_min": Column(
        ("ramp", "ramp_rate", "ramp_mw_min"), "MW/min", r"mw(/|per)min(ute)?", numeric=True
    ),
    "lag_s": Column(("lag",), "seconds", r"s(ec(onds)?)?", numeric=True),
    "energy_mwh": Column(("energy", "capacity_mwh"), "MWh", "mwh", numeric=True),
    "state_of_charge": Column(("soc", "charge"), "shares of 1, or %", r"%|p\.?u\.?|0-1", numeric=True),
    "droop_mw_per_hz": _DROOP,
    # A bare "droop" is usually a share of a rating, so it is no alias: it needs its unit in the header.
    "droop": replace(_DROOP, aliases=()),
}
_MINUTE_S = 60
_HOUR_S = 3600
_MIN_LAG_S = 0.001
_MAX_LAG_S = 1000


def read_hardware(table: Table, governed: Array, base_mva: float) -> Hardware | None:
    """Return the hardware that a unit table gives, or None if all those cells are empty."""
    # Infinity stands for an empty cell.
    ramp_mw_per_min = table.positive("ramp_mw_per_min", empty=np.inf)
    lag_s = table.positive("lag_s", empty=np.inf)
    energy_mwh = table.positive("energy_mwh", empty=np.inf)
    charge = table.shares("state_of_charge", in_percent=table.header_units.get("state_of_charge") == "%")
    droop_mw_per_hz = _read_droops_mw_per_hz(table)
    if np.isinf([ramp_mw_per_min, lag_s, energy_mwh, charge, droop_mw_per_hz]).all():
        return None

    is_lag_in_range = (lag_s >= _MIN_LAG_S) & (lag_s <= _MAX_LAG_S)
    problem = f"is not from {_MIN_LAG_S} to {_MAX_LAG_S:,} s. Correct it"
    table.require(np.isinf(lag_s) | is_lag_in_range, "lag_s", problem)
    stores = np.isfinite(energy_mwh)
    problem = "makes the unit storage, which has no governor. Use 'inverter'"
    table.require(~(stores & governed), "energy_mwh", problem, kind="conflict")
    problem = "is a share of no capacity. Give 'energy_mwh' too"
    table.require(np.isinf(charge) | stores, "state_of_charge", problem, kind="conflict")

    ideal = Hardware.ideal(len(table))
    return Hardware(
        ramp_pu_per_s=ramp_mw_per_min / _MINUTE_S / base_mva,
        lag_s=np.where(np.isinf(lag_s), ideal.lag_s, lag_s),
        energy_pu_s=energy_mwh * _HOUR_S / base_mva,
        charge=np.where(np.isinf(charge), ideal.charge, charge),
        droop_pu_per_hz=np.where(
            np.isinf(droop_mw_per_hz), ideal.droop_pu_per_hz, droop_mw_per_hz / base_mva
        ),
    )


def _read_droops_mw_per_hz(table: Table) -> Array:
    column = "droop_mw_per_hz"
    if "droop" in table:
        if column in table or not table.header_units.get("droop"):
            raise InputError(
                f"{table.label}: column 'droop' could be in per cent or in MW/Hz. Give one column "
                "'droop_mw_per_hz': a droop of 5% on 300 MW at 60 Hz is 300 / (0.05 · 60) = 100.",
                kind="ambiguous",
                file=table.file,
                field="droop",
            )
        column = "droop"
    droop = table.numbers(column, empty=np.inf)
    table.require(
        droop >= 0, column, "is negative. Give the MW that the unit adds as frequency falls by 1 Hz"
    )
    return droop


def hardware_columns(hardware: Hardware, base_mva: float) -> dict[str, Array]:
    """Return the unit table's columns of hardware that some unit uses, with NaN for an empty cell."""
    columns = {
        "ramp_mw_per_min": hardware.ramp_pu_per_s * _MINUTE_S * base_mva,
        "lag_s": hardware.lag_s,
        "energy_mwh": hardware.energy_pu_s / _HOUR_S * base_mva,
        "state_of_charge": np.where(hardware.stores, hardware.charge, np.nan),
        "droop_mw_per_hz": hardware.droop_pu_per_hz * base_mva,
    }
    return {
        name: np.where(np.isfinite(values), values, np.nan)
        for name, values in columns.items()
        if np.isfinite(values).any()
    }
