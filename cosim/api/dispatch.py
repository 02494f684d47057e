"""The economic dispatch by itself, with nothing simulated."""

from collections.abc import Mapping

from cosim.loading.areas import demands_mw
from cosim.loading.study import StudyLike, as_study
from cosim.report.report import Report
from cosim.validate.dispatch_report import dispatch_report


def solve_dispatch(study: StudyLike, *, demand_mw: float | Mapping[int | str, float]) -> Report:
    """Find with Ipopt the cheapest way for a study's units to meet a change in demand. Nothing is simulated.

    Args:
        study: A `Study`, or anything that `load_study` takes.
        demand_mw: The change in demand, of either sign. With control areas, a dict gives each one's, and a
            number is shared by their load.

    Returns:
        A report, whose tables `units` and `dispatch` have the optimum.

    Raises:
        InputError: If the study cannot be loaded, or the demand is beyond the units' limits.
        SolverError: If Ipopt finds no optimum.

    Example:
        >>> report = cosim.solve_dispatch("ieee14", demand_mw=50)
        >>> print(round(report.units.optimal_mw.sum(), 6))
        50.0
    """
    study = as_study(study)
    return dispatch_report(study, demands_mw(study, demand_mw))
