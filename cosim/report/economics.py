"""Sentences on the start's move, the true costs and the lines that bind, for the terminal and the page."""

from cosim.core.errors import listing
from cosim.records.dispatch import Dispatch
from cosim.records.validation import NetworkDispatch, NetworkLine
from cosim.report.wording import amount, number, percent

_NEGLIGIBLE_MOVE_MW = 0.05


def start(dispatch: Dispatch) -> str:
    """Describe the move from the case's schedule to the cheapest one, if the study has such a move."""
    move = dispatch.start
    if move is None:
        return ""
    if move.moved_mw < _NEGLIGIBLE_MOVE_MW:
        return "The case's schedule is already the cheapest."
    verb = "saves" if move.saving >= 0 else "costs"
    words = (
        f"The move from the case's schedule to the cheapest shifts {number(move.moved_mw)} MW between units, "
        f"up to {number(move.largest_mw)} MW at one, and {verb} {number(abs(move.saving))} "
        f"{dispatch.cost_unit}."
    )
    if move.ramp_s is None:
        return words
    words += f" It was ramped over {number(move.ramp_s, 3)} s"
    if move.deviation_hz is None:
        return f"{words} from the start."
    return f"{words} before the event, with frequency within {amount(move.deviation_hz, 'Hz')}."


def true_costs(dispatch: Dispatch) -> str:
    """Compare the optimum of any published costs with that of the quadratics in the law."""
    costs = dispatch.published
    if costs is None:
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
    """Say what holding the areas' schedules costs, if the grid has several areas."""
    if dispatch.schedule_cost is None:
        return ""
    return (
        f"Holding the areas' schedules costs {number(dispatch.schedule_cost, 3)} {dispatch.cost_unit} "
        f"more than one shared price, which would be {number(dispatch.shared_price)} "
        f"{dispatch.price_unit.rstrip('.')}."
    )


def binding_lines(network: NetworkDispatch | None) -> list[NetworkLine]:
    """Return the lines whose ratings bind, the one with the highest shadow price first."""
    if network is None:
        return []
    lines = [line for line in network.lines if line.shadow_price]
    return sorted(lines, key=lambda line: -(line.shadow_price or 0))


def shadow_unit(dispatch: Dispatch) -> str:
    """Return the unit of a line's shadow price."""
    return dispatch.price_unit.replace("MWh", "MVAh")


def congestion(network: NetworkDispatch | None, dispatch: Dispatch) -> str:
    """Describe the AC dispatch's prices and binding lines, if it ran in the loop."""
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
    if not named:
        return f"{words} No line binds."
    return f"{words} Lines that bind, with their shadow prices: {named}."
