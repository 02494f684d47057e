"""The sparse search for weak modes against every mode from the dense solver, in open and closed loop.

python validation/compare_mode_search.py [--case FILE [DYR]] ... [--below 0.1 0.3]

Without --case it takes the built-in grids. Each side of each grid is compared bare, at three single gains up
to ten times the cap, at unequal slopes, with late messages, and with a proportional path. Modes are matched
one to one, so a repeated mode counts as often as it is repeated. The status is 1 if any differs.
"""

import argparse
import sys
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from scipy.optimize import linear_sum_assignment

import cosim
from cosim.core.threads import one_blas_thread
from cosim.linear.algebra import size
from cosim.linear.loop import Loop
from cosim.linear.plant import full_plants
from cosim.linear.slopes import Slopes

BUILT_IN = ("kundur", "ieee14", "ieee39", "ieee39-low-inertia", "npcc", "wecc")
SAME = 1e-5
COUNTS = ("loops", "weak modes", "growing", "repeated", "missed", "false", "other floors")


def controls(study):
    """Each as slopes and a message delay."""
    count = len(study.units)
    cap = study.slope_cap
    unequal = np.exp(np.random.default_rng(0).uniform(np.log(study.slope_floor), np.log(cap), count))
    droops = np.full(count, 10 * study.max_step_mw / study.grid.base_mva / count)
    singles = [(np.full(count, share * cap), 0.0) for share in (0.1, 1, 10)]
    return [*singles, (unequal, 0.0), (unequal, 0.05), (np.r_[unequal, droops], 0.0)]


def compared(dense, searched, floors, own_floors):
    """The counts for one loop, and the largest relative error of an eigenvalue."""
    weak = dense.damping < searched.searched_below
    expected = dense.eigenvalues[weak]
    found = searched.eigenvalues
    errors = np.abs(expected[:, None] - found) / np.abs(expected[:, None])
    rows, columns = linear_sum_assignment(errors)
    same = errors[rows, columns] < SAME
    rows = rows[same]
    columns = columns[same]
    repeated = (np.abs(expected[:, None] - expected) < SAME * np.abs(expected)).sum(axis=1) > 1
    other_floors = ~np.isclose(floors[weak][rows], own_floors[columns], rtol=1e-3)
    missed = len(expected) - len(rows)
    false = len(found) - len(rows)
    counts = 1, len(expected), (expected.real > 0).sum(), repeated.sum(), missed, false, other_floors.sum()
    return *counts, errors[rows, columns].max(initial=0.0)


def comparisons(study, dense, searched, belows):
    """Give the result of `compared` for each loop of one linearisation and each of `belows`."""
    floor = study.settings.tolerances.damping
    count = len(study.units)

    def of(every, search):
        floors = dense.floors(every, floor).minimum
        return [
            compared(every, own, floors, searched.floors(own, floor).minimum) for own in map(search, belows)
        ]

    yield of(dense.modes, searched.modes_below)
    for stacked_slopes, delay_s in controls(study):
        loop = replace(Loop.intact(study, dense), extra_delay_s=delay_s)
        slopes = Slopes.from_stacked(stacked_slopes, count)
        yield of(loop.modes(slopes), partial(replace(loop, plant=searched).modes, slopes))


@one_blas_thread()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", nargs="+", action="append", metavar="FILE")
    parser.add_argument("--below", nargs="+", type=float, default=[0.1, 0.3], metavar="DAMPING")
    arguments = parser.parse_args()
    belows = sorted(arguments.below)
    differences = 0
    print(f"| grid | states | below | {' | '.join(COUNTS)} | largest error |\n" + "| --- " * 11 + "|")
    for case, *dyr in arguments.case or [[name] for name in BUILT_IN]:
        study = cosim.load_study(case, dyr=dyr[0] if dyr else None)
        with patch.object(size, "DENSE_STATES", np.inf):
            dense = full_plants(study)
        with patch.object(size, "DENSE_STATES", 0):
            searched = full_plants(study)
        loops = [
            loop for sides in zip(dense, searched, strict=True) for loop in comparisons(study, *sides, belows)
        ]
        for below, results in zip(belows, np.swapaxes(loops, 0, 1), strict=True):
            counts = results[:, :-1].sum(axis=0)
            differences += counts[COUNTS.index("missed") :].sum()
            figures = " | ".join(f"{count:,.0f}" for count in counts)
            figures += f" | {results[:, -1].max():.0e}"
            print(f"| {study.name} | {dense[0].order:,} | {below:.0%} | {figures} |", flush=True)
    sys.exit(int(differences > 0))


if __name__ == "__main__":
    main()
