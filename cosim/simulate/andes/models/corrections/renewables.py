"""Corrections to the WECC models of inverter plants: converter, electrical control and plant controller.

The evidence is their block diagrams, as OpenIPSL has them. For a gain on the wrong base, it is that the same
plant gives another response when only the system base changes.
"""

import math
from typing import Any

import numpy as np
from andes.core import Algeb, ConstService, ExtAlgeb, ExtService, IdxParam, NumParam
from andes.core.service import PostInitService, VarService

from cosim.core.types import Array
from cosim.simulate.andes.models.corrections.base import Correction, Parameters, rewire, scaled

_NO_LIMIT = 999.0
_NO_RATE_LIMIT_S = 1e6
"""Widens a rate limit beyond reach, in a converter that has no lag for it to act on."""
_REFERENCE_FILTER_S = 0.02
"""ANDES's own lag on the power reference."""
_TABLE_POINTS = (1, 2, 3, 4)
_TABLE_SPACING_PU = 1e-4
"""The minimum distance between the voltages of a table's points."""


def _converter_limits(row: Parameters) -> Parameters:
    """Return REGCA1's limits in ANDES's units. It limits Tg·dI/dt where dI/dt is meant, and zero is none."""
    ratio = row["ratio"]
    lag_s = row["Tg"] or _NO_RATE_LIMIT_S
    return scaled(row, ratio, "Lvpl1", "Khv") | {
        "Rrpwr": (row["Rrpwr"] or _NO_LIMIT) * ratio * lag_s,
        "Iqrmax": (row["Iqrmax"] or _NO_LIMIT) * lag_s,
        "Iqrmin": (row["Iqrmin"] or -_NO_LIMIT) * lag_s,
    }


def _reactive_path(model: Any) -> None:
    """Wire the two PI controllers that act if QFLAG is 1.

        VFLAG = 1:  Qref - Qe → PIQ → Vsel → less the filtered voltage → PIV → reactive current
        VFLAG = 0:     Qref + Vref1 → Vsel → less the filtered voltage → PIV → reactive current

    ANDES starts PIQ at zero, outside VMIN, and with VFLAG = 1 feeds no voltage back to PIV.
    """
    bias = "Vref1" if "Vref1" in model.params else "0"
    voltage_mode = "SWQ_s1 * SWV_s0"  # Qref is then a voltage.
    model.qref0.v_str = f"-({voltage_mode} * (v - {bias}) + (1 - {voltage_mode}) * q0)"
    rewire(model.PIQ, u="SWQ_s1 * SWV_s1 * Qerr", x0="v")
    rewire(model.Vsel, u=f"{voltage_mode} * ({bias} + Qref) + (1 - {voltage_mode}) * PIQ_y")
    rewire(model.PIV, u="SWQ_s1 * (Vsel_y - s0_y)")


def _idle_loops(row: Parameters) -> Parameters:
    """Return wide limits for each reactive loop that is switched off, whose limits must not act."""
    changes: Parameters = {}
    if not row["QFLAG"]:
        changes |= {"VMAX": _NO_LIMIT, "VMIN": -_NO_LIMIT}
    if not (row["QFLAG"] and row["VFLAG"]):
        changes |= {"QMax": _NO_LIMIT, "QMin": -_NO_LIMIT}
    return changes


def _electrical_gains(row: Parameters) -> Parameters:
    """Return the electrical control's gains on the system base, and its ramp limits as T·dP/dt."""
    return (
        scaled(row, row["ratio"], "Kqv", "Kvp", "Kvi", "Iqh1", "Iql1", "Iqfrz")
        | scaled(row, 1 / row["ratio"], "Kqp", "Kqi")
        | scaled(row, _REFERENCE_FILTER_S, "dPmax", "dPmin")
    )


def _current_tables(row: Parameters) -> Parameters:
    """Return REECA1's tables of the reactive and the active current limit, with all four points filled."""
    return _current_table(row, "q") | _current_table(row, "p")


def _current_table(row: Parameters, axis: str) -> Parameters:
    """Return one table of current against voltage, with its last point repeated at rising voltages.

    A table ends before its empty points, and an empty table leaves the limit to Imax.
    """
    points = [(row[f"V{axis}{number}"], row[f"I{axis}{number}"]) for number in _TABLE_POINTS]
    while points and points[-1] == (0, 0):
        points.pop()
    if not points:
        points = [(0.0, row["Imax"] or _NO_LIMIT)]
    while len(points) < len(_TABLE_POINTS):
        points.append(points[-1])

    table = {}
    voltage_pu = -math.inf
    for number, (given_voltage_pu, current_pu) in zip(_TABLE_POINTS, points, strict=True):
        voltage_pu = max(given_voltage_pu, voltage_pu + _TABLE_SPACING_PU)
        table[f"V{axis}{number}"] = voltage_pu
        table[f"I{axis}{number}"] = current_pu
    return table


def _has_empty_point(row: Parameters) -> bool:
    return (row["Vq4"], row["Iq4"]) == (0, 0) or (row["Vp4"], row["Ip4"]) == (0, 0)


def _plant_feedback(model: Any) -> None:
    """Have REPCA1 measure its branch or else the plant itself, and limit the references, not their changes.

        Vref - Vm, or Qref - Qm → deadband → PI `s2`, within Qmin to Qmax → lead-lag → reactive reference
        Pref - Pm + droop on frequency     → PI `s5`, within Pmin to Pmax → lag      → active reference

    With no branch ANDES measures nothing, and its integrator then restores the frequency.
    """
    _add_plant_inputs(model)
    _add_plant_measurements(model)
    _regulate(model.s0, model.Vref, measurement="Vm")
    _regulate(model.s1, model.Qlinef, measurement="Qm")
    _regulate(model.s4, model.Plant_pref, measurement="Pm")

    # The outputs of the PI controllers are changes from the initial references.
    model.QminChange = ConstService(v_str="Qmin - Qref0")
    model.QmaxChange = ConstService(v_str="Qmax - Qref0")
    rewire(model.s2, lower=model.QminChange, upper=model.QmaxChange)
    model.PminChange = ConstService(v_str="Pmin - Pref0")
    model.PmaxChange = ConstService(v_str="Pmax - Pref0")
    rewire(model.s5, lower=model.PminChange, upper=model.PmaxChange)
    # While the voltage is below Vfrz (zf = 1), the reactive error is held.
    rewire(model.s2, u="(zf * eHld + (1 - zf) * enf)")

    # Written so that a deadband of no width has a slope of one at the initial operating point.
    for name in ("dbd", "fdbd"):
        band = getattr(model, name)
        inside = f"{name}_db_zi * Indicator({name}1 >= {name}2) * {band.u.name}"
        band.y.e_str = f"{inside} + {band.y.e_str}"


def _add_plant_inputs(model: Any) -> None:
    """Give REPCA1 its monitored branch, and the signals that it reads from other devices."""
    model.near = IdxParam(model="Bus", info="bus at which the flow is measured")
    model.far = IdxParam(model="Bus", info="other end of the monitored branch")
    model.branch = IdxParam(info="monitored branch, or none for the plant's own output")
    model.gself = NumParam(default=0.0, unit="p.u.", info="self conductance of the monitored branch")
    model.bself = NumParam(default=0.0, unit="p.u.", info="self susceptance of the monitored branch")
    model.gmutual = NumParam(default=0.0, unit="p.u.", info="mutual conductance of the monitored branch")
    model.bmutual = NumParam(default=0.0, unit="p.u.", info="mutual susceptance of the monitored branch")

    model.anear = ExtAlgeb(model="Bus", src="a", indexer=model.near)
    model.vnear = ExtAlgeb(model="Bus", src="v", indexer=model.near)
    model.afar = ExtAlgeb(model="Bus", src="a", indexer=model.far)
    model.vfar = ExtAlgeb(model="Bus", src="v", indexer=model.far)
    model.Pe = ExtAlgeb(model="RenGen", src="Pe", indexer=model.reg)
    model.Qe = ExtAlgeb(model="RenGen", src="Qe", indexer=model.reg)
    model.Pref0 = ExtService(model="RenExciter", src="Pref", indexer=model.ree)
    model.Qref0 = ExtService(model="RenExciter", src="Qref", indexer=model.ree)

    lines = model.system.Line

    def measures_own_output(**_: Any) -> Array:
        return np.array([idx is None for idx in model.branch.v])

    def branch_is_closed(**_: Any) -> Array:
        return np.array([idx is not None and lines.ue.v[lines.uid[idx]] for idx in model.branch.v])

    model.own = ConstService(v_numeric=measures_own_output)
    model.closed = VarService(v_numeric=branch_is_closed)


def _add_plant_measurements(model: Any) -> None:
    """Give REPCA1 the measured power Pm + j·Qm, and the compensated voltage Vm."""
    far_cos = "vfar * cos(anear - afar)"
    far_sin = "vfar * sin(anear - afar)"
    branch_p = f"vnear * (vnear * gself + gmutual * {far_cos} + bmutual * {far_sin})"
    branch_q = f"vnear * (gmutual * {far_sin} - bmutual * {far_cos} - vnear * bself)"
    _add_measurement(model, "Pm", f"own * Pe + closed * {branch_p}", "active power")
    _add_measurement(model, "Qm", f"own * Qe + closed * {branch_q}", "reactive power")

    # The current I, in the frame of the voltage that is held.
    along = "((Pm * cos(anear - a) + Qm * sin(anear - a)) / vnear)"
    across = "((Pm * sin(anear - a) - Qm * cos(anear - a)) / vnear)"
    # VCFlag chooses between line drop compensation, |V - (Rc + j·Xc)·I|, and reactive droop.
    line_drop = f"sqrt((v - Rc * {along} + Xc * {across})**2 + (Rc * {across} + Xc * {along})**2)"
    droop = "(v + Kc * Qm)"
    _add_measurement(model, "Vm", f"SWVC_s1 * {line_drop} + SWVC_s0 * {droop}", "compensated voltage")


def _add_measurement(model: Any, name: str, value: str, info: str) -> None:
    """Add an algebraic variable, and a constant for its initial value: Pm and Pm0, for example."""
    setattr(model, name, Algeb(v_str=value, e_str=f"{value} - {name}", unit="p.u.", info=info))
    setattr(model, f"{name}0", PostInitService(v_str=name))


def _regulate(lag: Any, reference: Any, measurement: str) -> None:
    """Feed a measurement to its filter, and make its initial value the reference."""
    rewire(lag, u=measurement)
    reference.v_str = measurement
    reference.e_str = f"{measurement}0 - {reference.name}"


def _plant_gains(row: Parameters) -> Parameters:
    """Return REPCA1's gains and limits on the system base."""
    ratio = row["ratio"]
    # The reactive loop's error is a voltage or a reactive power, and so is its output. Only a power scales.
    error_scale = 1.0 if row["RefFlag"] else ratio
    output_scale = 1.0 if row.get("gives_voltage") else ratio
    changes = (
        scaled(row, ratio, "Ddn", "Dup", "femax", "femin", "Pmax", "Pmin")
        | scaled(row, 1 / ratio, "Rc", "Xc", "Kc")
        | scaled(row, error_scale, "dbd1", "dbd2", "emax", "emin")
        | scaled(row, output_scale, "Qmax", "Qmin")
        | scaled(row, output_scale / error_scale, "Kp", "Ki")
    )
    if not row["Fflag"]:  # The active loop is switched off.
        changes |= {"Kpg": 0.0, "Kig": 0.0, "Pmax": _NO_LIMIT * ratio, "Pmin": -_NO_LIMIT * ratio}
    return changes


CORRECTIONS = (
    Correction(
        "converter limits",
        ("REGCA1",),
        "has its rate limits and its low-voltage limit in other units",
        values=_converter_limits,
        affects_modes=False,
    ),
    Correction(
        "reactive path",
        ("REECA1", "REECB1"),
        "wires its reactive control otherwise",
        equations=_reactive_path,
        values=_idle_loops,
    ),
    Correction(
        "electrical gains",
        ("REECA1", "REECB1"),
        "takes its gains on the system base, and its ramp limits in other units",
        values=_electrical_gains,
    ),
    Correction(
        "current tables",
        ("REECA1",),
        "misreads empty points of its current limits",
        values=_current_tables,
        matters=_has_empty_point,
    ),
    Correction(
        "plant feedback",
        ("REPCA1",),
        "measures no power without a branch, and limits the changes of its references",
        equations=_plant_feedback,
    ),
    Correction(
        "plant gains", ("REPCA1",), "takes its gains and limits on the system base", values=_plant_gains
    ),
)
