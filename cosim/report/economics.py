"""Sentences on the start's move, the true costs and the lines that bind, for the terminal and the page."""

from cosim.core.errors import listing
from cosim.records.dispatch import Dispatch
from cosim.records.validation import NetworkDispatch, NetworkLine
from cosim.report.wording import amounts, number, percent


def start(dispatch: Dispatch) -> str:
    if (move := dispatch.start) is None:
        return ""
    if move.moved_mw < 0.05:
        return "The case's schedule is already the cheapest."
    worth = f"{'saves' if move.saving >= 0 else 'costs'} {number(abs(move.saving))} {dispatch.cost_unit}"
    words = (
        f"The move from the case's schedule to the cheapest shifts {number(move.moved_mw)} MW between units, "
        f"up to {number(move.largest_mw)} MW at one, and {worth}."
    )
    if move.ramp_s is not None:
        words += f" It was ramped over {number(move.ramp_s, 3)} s"
        held = move.deviation_hz is not None
        words += (
            f" before the event, with frequency within {amounts(move.deviation_hz, None, 'Hz')[0]}."
            if held
            else " from the start."
        )
    return words


def true_costs(dispatch: Dispatch) -> str:
    if (costs := dispatch.published) is None:
        return ""
    words = f"At the published costs the case's schedule costs {number(costs.schedule_cost, 6)} $/h"
    if costs.gap is None or costs.optimal_cost is None:
        return f"{words}, and their optimum was not found."
    total = costs.schedule_cost + costs.optimal_cost
    share = f" ({percent(round(costs.gap / abs(total), 7), 2)})" if total else ""
    return (
        f"{words}, and their true optimum for this demand {number(total, 6)}. The optimum of the law's "
        f"quadratic costs is {costs.gap:z.2f} $/h{share} above that."
    )


def schedule(dispatch: Dispatch) -> str:
    if dispatch.schedule_cost is None:
        return ""
    return (
        f"Holding the areas' schedules costs {number(dispatch.schedule_cost, 3)} {dispatch.cost_unit} "
        "more than one "
        f"shared price, which would be {number(dispatch.shared_price)} {dispatch.price_unit.rstrip('.')}."
    )


def binding_lines(network: NetworkDispatch | None) -> list[NetworkLine]:
    lines = [line for line in network.lines if line.shadow_price] if network else []
    return sorted(lines, key=lambda line: -(line.shadow_price or 0))


def shadow_unit(dispatch: Dispatch) -> str:
    return dispatch.price_unit.replace("MWh", "MVAh")


def congestion(network: NetworkDispatch | None, dispatch: Dispatch) -> str:
    if network is None or network.loop is None:
        return ""
    loop = network.loop
    words = f"The AC dispatch ran {loop.dispatches} times, every {loop.interval_s:g} s."
    if not network.solved:
        return words
    prices = [bus.nodal_price for bus in network.buses if bus.nodal_price is not None]
    words += (
        f" Nodal prices run from {number(min(prices))} to {number(max(prices))} "
        f"{dispatch.price_unit.rstrip('.')}."
    )
    named = listing(
        f"{line.from_bus}-{line.to_bus} at {number(line.shadow_price)} {shadow_unit(dispatch)} "
        f"({number(line.over_s, 3)} s over its rating)"
        for line in binding_lines(network)
    )
    return (
        f"{words} Lines that bind, with their shadow prices: {named}." if named else f"{words} No line binds."
    )
