"""PYPOWER's New England case, as an independent reference for the dispatch over the AC network."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from pypower import api as pypower
from pypower import idx_brch as branch
from pypower import idx_bus as bus
from pypower import idx_gen as gen

from cosim.dispatch.branches import IMPEDANCE_FLOOR_PU
from cosim.study.costs.functions import Costs
from cosim.study.grid import Lines, Measurement, PowerFlow
from tests.support.dispatch import make_units

OPTIONS = pypower.ppoption(
    VERBOSE=0,
    OUT_ALL=0,
    PF_TOL=1e-12,
    **dict.fromkeys(["PDIPM_GRADTOL", "PDIPM_COMPTOL", "PDIPM_COSTTOL", "OPF_VIOLATION"], 1e-9),
)
BUS_COUNT = 39
LINE_COUNT = 46
# Three have a generator, and two have none.
UNIT_BUSES = (30, 33, 38, 4, 20)
UNIT_ROWS = np.array(UNIT_BUSES) - 1
# Line 2-3 is in a mesh, and 16-19 alone joins bus 20 and bus 33 to the rest.
CONGESTED_LINES = [2, 26]
# PYPOWER's solver fails with no rating at all.
_AMPLE = 9000.0


class CostForm(NamedTuple):
    """The five units' costs as cosim holds them, and as polynomials in MW."""

    costs: Costs
    polynomials: list[Polynomial]


_A = np.array([0.01, 0.02, 0.015, 0.03, 0.05])
_B = np.array([20.0, 21.0, 19.5, 22.0, 20.0])
_C = np.array([200.0, 900, 500, 50, 400])
_PU = Polynomial([0, 0.01])
FORMS = {
    "money": CostForm(
        Costs.in_money(_A, _B, 100.0), [Polynomial([0, b, a]) for a, b in zip(_A, _B, strict=True)]
    ),
    "quadratic": CostForm(Costs.power_law(_C, 2), [c / 2 * _PU**2 for c in _C]),
    "quartic": CostForm(Costs.power_law(_C, 4), [c / 4 * _PU**4 for c in _C]),
}


def five_units(form, min_mw=-5000.0, max_mw=5000.0):
    return make_units(FORMS[form].costs, min_mw, max_mw, buses=UNIT_BUSES)


@cache
def simulated_case():
    """Return the solved case, with a phase shifter added. It stands for the end of a run, and is shared."""
    case = pypower.case39()
    case["branch"][2, [branch.TAP, branch.SHIFT]] = 1.02, 3.0
    return solved(case)


def solved(case):
    """Return PYPOWER's power flow of a case."""
    result, success = pypower.runpf(case, OPTIONS)
    assert success
    return result


def copy_of(case):
    tables = {name: case[name].copy() for name in ("bus", "branch", "gen")}
    return {"version": "2", "baseMVA": 100.0, **tables}


def flow_of(case):
    """Return a solved case as cosim's `PowerFlow`."""
    buses = case["bus"]
    rows = case["branch"]
    shunt_pu = 0.5j * rows[:, branch.BR_B]
    lines = Lines(
        names=tuple(f"Line_{row}" for row in range(len(rows))),
        start=rows[:, branch.F_BUS].astype(int) - 1,
        end=rows[:, branch.T_BUS].astype(int) - 1,
        impedance_pu=rows[:, branch.BR_R] + 1j * rows[:, branch.BR_X],
        start_shunt_pu=shunt_pu,
        end_shunt_pu=shunt_pu,
        tap=np.where(rows[:, branch.TAP], rows[:, branch.TAP], 1.0),
        shift_rad=np.radians(rows[:, branch.SHIFT]),
        rating_mva=rows[:, branch.RATE_A],
    )
    numbers = tuple(range(1, len(buses) + 1))
    return PowerFlow(
        numbers, lines, buses[:, bus.VM], np.radians(buses[:, bus.VA]), buses[:, bus.BUS_TYPE] > 1
    )


def measured_at(case, injection_mw, rating_mva):
    """Return what a dispatch measures in a solved case, in which the five units give `injection_mw`."""
    flow = flow_of(case)
    carried_pu = np.zeros(BUS_COUNT)
    carried_pu[UNIT_ROWS] = injection_mw / 100
    # ANDES puts a floor under every impedance, and PYPOWER does not.
    impedance_pu = flow.lines.impedance_pu - IMPEDANCE_FLOOR_PU
    lines = replace(flow.lines, rating_mva=rating_mva, impedance_pu=impedance_pu)
    return Measurement(replace(flow, lines=lines), carried_pu)


def busier_end_mva(case):
    rows = case["branch"]
    return np.hypot(rows[:, [branch.PF, branch.PT]], rows[:, [branch.QF, branch.QT]]).max(axis=1)


def congested_ratings_mva():
    """Return ratings that hold two lines to 95% of what they carry."""
    rating_mva = np.full(LINE_COUNT, _AMPLE)
    rating_mva[CONGESTED_LINES] = 0.95 * busier_end_mva(simulated_case())[CONGESTED_LINES]
    return rating_mva


@cache
def reference_opf(form, simulated_mw, max_mw=5000.0, congested=False):
    """Return PYPOWER's optimum, in which generators hold their power and voltage, and the five units move.

    `simulated_mw` is a tuple of what the units give in the simulated case. They are the last five generators.
    """
    case = copy_of(simulated_case())
    buses = case["bus"]
    buses[UNIT_ROWS, bus.PD] += simulated_mw
    regulated = buses[:, bus.BUS_TYPE] > 1
    buses[:, bus.VMIN] = np.where(regulated, buses[:, bus.VM], 0.5)
    buses[:, bus.VMAX] = np.where(regulated, buses[:, bus.VM], 1.5)
    case["branch"][:, branch.RATE_A] = congested_ratings_mva() if congested else _AMPLE

    held = case["gen"]
    held[:, gen.PMIN] = held[:, gen.PG]
    held[:, gen.PMAX] = held[:, gen.PG]
    held[:, [gen.QMIN, gen.QMAX]] = -_AMPLE, _AMPLE
    moving = np.zeros((len(UNIT_BUSES), held.shape[1]))
    moving[:, [gen.MBASE, gen.GEN_STATUS, gen.PMIN, gen.PMAX]] = 100, 1, -5000, max_mw
    moving[:, gen.GEN_BUS] = UNIT_BUSES
    moving[:, gen.VG] = buses[UNIT_ROWS, bus.VM]
    case["gen"] = np.r_[held, moving]

    case["gencost"] = np.tile([2.0, 0, 0, 5, 0, 0, 0, 0, 0], (len(case["gen"]), 1))
    for row, polynomial in zip(case["gencost"][len(held) :], FORMS[form].polynomials, strict=True):
        row[-len(polynomial) :] = polynomial.coef[::-1]
    result = pypower.opf(case, OPTIONS)
    assert result["success"]
    result["bus"][:, bus.BUS_TYPE] = simulated_case()["bus"][:, bus.BUS_TYPE]
    return result
