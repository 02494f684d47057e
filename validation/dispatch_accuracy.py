"""The lossless dispatch against closed forms, and the time of both dispatches on large grids.

    python validation/dispatch_accuracy.py [--grids]

Set COSIM_IPOPT to choose the solver. Exits 1 if an error is above 1e-6.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
import sympy

from cosim.core.types import Array, BusId
from cosim.dispatch.model import optimize
from cosim.dispatch.network import optimize_over_network
from cosim.study.costs.functions import Costs
from cosim.study.units import Units

BASE_MVA = 100.0
LIMIT = 1e-6
SIZES_MW = np.geomspace(0.1, 5000, 10)
GRIDS = ("ieee39/ieee39_full.xlsx", "npcc/npcc.xlsx", "wecc/wecc_full.xlsx", "GBnetwork/GBnetwork.xlsx")

ClosedForm = Callable[[float], tuple[Array, float]]
"""From the demand in MW to the injections in MW and the price."""


def unlimited(costs: Costs, buses: tuple[BusId, ...]) -> Units:
    limit_pu = np.full(len(buses), np.inf)
    return Units(buses, costs, -limit_pu, limit_pu, np.zeros(len(buses), dtype=bool), BASE_MVA)


def theorem_1(zeta: Array, gradient: Callable[[float], float]) -> ClosedForm:
    total = (1 / zeta).sum()
    return lambda demand_mw: (demand_mw / total / zeta, gradient(demand_mw / BASE_MVA / total))


def cost_forms() -> Iterator[tuple[str, Costs, ClosedForm]]:
    rng = np.random.default_rng(0)
    c = rng.uniform(0, 1, 39)
    for power in (2, 4, 8, 20):
        closed_form = theorem_1(c ** (1 / (power - 1)), np.polynomial.Polynomial.basis(power - 1))
        yield f"power {power}", Costs.power_law(c, power), closed_form
    yield "cosh(x)", Costs.custom(sympy.cosh, c), theorem_1(c, np.sinh)
    yield "exp(x) - x", Costs.custom(lambda x: sympy.exp(x) - x, c), theorem_1(c, np.expm1)

    a = rng.uniform(0.002, 0.1, 39)
    b = rng.uniform(15, 40, 39)

    def equal_incremental_cost(demand_mw: float) -> tuple[Array, float]:
        price = (demand_mw + (b / (2 * a)).sum()) / (1 / (2 * a)).sum()
        return (price - b) / (2 * a), price

    yield "money, unequal b", Costs.in_money(a, b, BASE_MVA), equal_incremental_cost


def report_accuracy() -> bool:
    print("| cost | injection | price |\n| --- | --- | --- |")
    passed = True
    for name, costs, closed_form in cost_forms():
        errors = []
        for demand_mw in (*SIZES_MW, *-SIZES_MW):
            optimum = optimize(unlimited(costs, tuple(range(39))), demand_mw)
            injection_mw, price = closed_form(demand_mw)
            errors.append(
                [np.abs(optimum.injection_mw / injection_mw - 1).max(), abs(optimum.price / price - 1)]
            )
        worst = np.max(errors, axis=0)
        passed &= bool((worst <= LIMIT).all())
        print(f"| {name} | {worst[0]:.0e} | {worst[1]:.0e} |")
    print(f"\nSolver: {optimum.solver}")
    return passed


def report_grids() -> None:
    import andes

    from cosim.simulate.andes.linearize.flows import read_flow

    print("\n| case | buses | units | ANDES load and power flow, s | lossless | AC |\n" + "| --- " * 6 + "|")
    # The first load also imports ANDES's generated code.
    andes.load(andes.get_case(GRIDS[0]), no_output=True, default_config=True)
    for case in GRIDS:
        start_s = time.process_time()
        system = andes.load(andes.get_case(case), no_output=True, default_config=True)
        system.PFlow.run()
        andes_s = time.process_time() - start_s
        flow = read_flow(system)
        buses = tuple(bus for bus, held in zip(flow.buses, flow.regulated, strict=True) if held)
        units = unlimited(Costs.power_law(np.random.default_rng(0).uniform(0, 1, len(buses)), 4), buses)

        start_s = time.process_time()
        lossless = optimize(units, 500.0)
        middle_s = time.process_time()
        optimize_over_network(units, flow, lossless.injection_mw)
        ratios = (middle_s - start_s) / andes_s, (time.process_time() - middle_s) / andes_s
        cells = [case, len(flow.buses), len(buses), f"{andes_s:.1f}", *(f"{ratio:.2f}×" for ratio in ratios)]
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--grids", action="store_true", help="also time the embedded solver on ANDES's cases")
    arguments = parser.parse_args()
    accurate = report_accuracy()
    if arguments.grids:
        report_grids()
    sys.exit(0 if accurate else 1)
