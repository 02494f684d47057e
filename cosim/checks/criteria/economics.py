"""Do the units settle at the economic dispatch, within the lines' ratings?"""

from cosim.checks import advice
from cosim.checks.figures.lines import describe_overloads, rated_lines
from cosim.checks.figures.optimality import Optimality
from cosim.checks.scoring import Criterion, Evidence, Score, after_duration, no_steady_state, unscored
from cosim.core.errors import listing
from cosim.dispatch.network import RatingsError
from cosim.report.wording import amounts, carrying, percent

_MAX_NAMED_PARTS = 4
_MAX_NAMED_BUSES = 5


def marginal_cost(evidence: Evidence) -> Score:
    """Score how far the units' marginal costs are from each other, or from their nodal prices."""
    run = evidence.run
    optimality = evidence.optimality
    tolerance = evidence.study.settings.tolerances.marginal_cost
    if optimality is None:
        return no_steady_state(tolerance, run)
    if not run.final.active.any():
        return unscored(tolerance, "no unit is under control")
    if optimality.unsolved:
        return _no_optimum(tolerance, optimality)

    spread, limit = amounts(optimality.spread, tolerance, "ratio")
    if any(optimality.optimum.binding):
        spread += " among the units that are free to move (the KKT conditions)"
    if evidence.study.control_areas.has_interchange:
        agree = "in each area agree"
        differ = "in an area differ"
    else:
        agree = "agree"
        differ = "differ"
    if optimality.network:
        agree += " with each unit's nodal price"
        differ += " from the units' nodal prices"

    if_failed = f"Marginal costs {differ} by {spread} {after_duration(run)}, where the limit is {limit}."
    if len(optimality.parts) > 1:
        if_failed += f" {_describe_split_graph(optimality)}"
    return Score(
        optimality.spread,
        tolerance,
        if_passed=f"Marginal costs {agree} within {spread}.",
        if_failed=if_failed,
        next_step=advice.for_settling(evidence, "raise control.weight"),
    )


def _describe_split_graph(optimality: Optimality) -> str:
    parts = optimality.parts
    prices = "; ".join(
        f"bus {listing(part.buses, _MAX_NAMED_BUSES)} at {part.price:.4g}"
        for part in parts[:_MAX_NAMED_PARTS]
    )
    return f"The communication graph is split in {len(parts)} parts, each with its own price: {prices}."


def dispatch(evidence: Evidence) -> Score:
    """Score the largest relative error of any unit's injection against the optimum."""
    optimality = evidence.optimality
    tolerance = evidence.study.settings.tolerances.dispatch
    if optimality is None:
        return no_steady_state(tolerance, evidence.run)
    if optimality.shortfall_mw or optimality.unsolved:
        return _no_optimum(tolerance, optimality)

    optimum = f"the optimum for {optimality.demand_mw:z.1f} MW"
    if optimality.network:
        optimum += " with losses and ratings"
    if evidence.study.control_areas.has_interchange:
        optimum += " by area"

    worst = int(optimality.errors.argmax())
    worst_error = float(optimality.errors[worst])
    error, limit = amounts(worst_error, tolerance, "ratio")
    injected, optimal = amounts(optimality.injection_mw[worst], optimality.optimum.injection_mw[worst], "MW")
    if_failed = (
        f"Injections miss {optimum} by {error}, where the limit is {limit}: "
        f"bus {optimality.units.buses[worst]} injects {injected} instead of {optimal}."
    )
    uncovered_mw = optimality.demand_mw - optimality.injection_mw.sum()
    if abs(uncovered_mw) > tolerance * abs(optimality.demand_mw):
        if_failed += f" The machines' primary response still carries {uncovered_mw:.4g} MW."
    return Score(
        worst_error,
        tolerance,
        if_passed=f"Injections are within {error} of {optimum}.",
        if_failed=if_failed,
        next_step=advice.for_settling(evidence, "raise control.weight"),
    )


def _no_optimum(limit: float, optimality: Optimality) -> Score:
    """Return the score of a check that has no optimum to compare with, with the reason."""
    if optimality.shortfall_mw:
        return unscored(limit, "no dispatch meets the demand")
    error = optimality.unsolved
    if isinstance(error, RatingsError):
        lines = listing(f"{line.from_bus}-{line.to_bus}" for line in error.overloads)
        return unscored(limit, f"no dispatch meets the ratings, by {error.total_mva:.3g} MVA on line {lines}")
    return unscored(limit, f"the AC dispatch was not solved. {str(error).rstrip('.')}")


def ratings(evidence: Evidence) -> Score | None:
    """Score the highest final loading of any rated line, if the AC dispatch is in the loop."""
    study = evidence.study
    run = evidence.run
    network = run.traces.network
    if not (study.dispatch_interval_s and network and network.rating_mva.any()):
        return None
    limit = 1 + study.settings.tolerances.rating
    if not run.completed:
        return no_steady_state(limit, run)

    lines = rated_lines(run)
    most_loaded = lines[0]
    if_passed = (
        f"No line ends more than {percent(limit - 1)} over its rating. At the highest loading, line "
        f"{carrying(most_loaded)}."
    )
    if_failed = describe_overloads([line for line in lines if line.loading > limit], lines)
    next_step = advice.for_settling(evidence, "shorten dispatch.interval_s")
    error = evidence.optimality.unsolved if evidence.optimality else None
    if error:
        if_failed += f" {error} The units kept their last offsets."
    if isinstance(error, RatingsError):
        next_step = "Add units or reserve on both sides of those lines, or check their ratings."
    return Score(most_loaded.loading, limit, if_passed, if_failed, next_step)


CRITERIA = (
    Criterion(marginal_cost, "Marginal costs agree", "ratio", "≤", moving=False),
    Criterion(dispatch, "Dispatch is optimal", "ratio", "≤", moving=False),
    Criterion(ratings, "Lines keep their ratings", "ratio", "≤", moving=False),
)
