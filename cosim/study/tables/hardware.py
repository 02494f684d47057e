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
}
# A bare "droop" is usually a share of a rating, so it needs its unit in the header.
SPELLINGS = {"droop": replace(_DROOP, aliases=())}
_MINUTE_S = 60
_HOUR_S = 3600


def read_hardware(table: Table, governed: Array, base_mva: float) -> Hardware | None:
    """None if no cell gives any."""
    in_percent = table.header_units.get("state_of_charge") == "%"
    ramp, lag_s, energy_mwh = (table.positive(name, empty=np.inf) for name in list(HARDWARE_COLUMNS)[:3])
    charge = table.shares("state_of_charge", in_percent=in_percent)
    droop = _droops_mw_per_hz(table)
    if np.isinf([ramp, lag_s, energy_mwh, charge, droop]).all():
        return None
    stores = np.isfinite(energy_mwh)
    table.require(
        np.isinf(lag_s) | (lag_s >= 1e-3) & (lag_s <= 1e3),
        "lag_s",
        "is not from 0.001 to 1,000 s. Correct it",
    )
    table.require(
        ~(stores & governed),
        "energy_mwh",
        "makes the unit storage, which has no governor. Use 'inverter'",
        kind="conflict",
    )
    table.require(
        np.isinf(charge) | stores,
        "state_of_charge",
        "is a share of no capacity. Give 'energy_mwh' too",
        kind="conflict",
    )
    ideal = Hardware.ideal(len(table))
    return Hardware(
        ramp / _MINUTE_S / base_mva,
        np.where(np.isinf(lag_s), ideal.lag_s, lag_s),
        energy_mwh * _HOUR_S / base_mva,
        np.where(np.isinf(charge), ideal.charge, charge),
        np.where(np.isinf(droop), ideal.droop_pu_per_hz, droop / base_mva),
    )


def _droops_mw_per_hz(table: Table) -> Array:
    if "droop" in table and ("droop_mw_per_hz" in table or not table.header_units.get("droop")):
        raise InputError(
            f"{table.label}: column 'droop' could be in per cent or in MW/Hz. Give one column "
            "'droop_mw_per_hz': a droop of 5% on 300 MW at 60 Hz is 300 / (0.05 · 60) = 100.",
            kind="ambiguous",
            file=table.file,
            field="droop",
        )
    name = "droop" if "droop" in table else "droop_mw_per_hz"
    droop = table.numbers(name, empty=np.inf)
    table.require(droop >= 0, name, "is negative. Give the MW that the unit adds as frequency falls by 1 Hz")
    return droop


def hardware_columns(hardware: Hardware, base_mva: float) -> dict[str, Array]:
    """Those that some unit uses, with NaN for an empty cell."""
    values = (
        hardware.ramp_pu_per_s * _MINUTE_S * base_mva,
        hardware.lag_s,
        hardware.energy_pu_s / _HOUR_S * base_mva,
        np.where(hardware.stores, hardware.charge, np.nan),
        hardware.droop_pu_per_hz * base_mva,
    )
    return {
        name: np.where(np.isfinite(column), column, np.nan)
        for name, column in zip(HARDWARE_COLUMNS, values, strict=True)
        if np.isfinite(column).any()
    }
