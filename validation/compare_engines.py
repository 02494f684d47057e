"""Both engines on every grid file that ANDES ships, with a generator trip and with a fault.

python validation/compare_engines.py [--workers 2] [--only TEXT] [--limit-s 40]

The controller is linear DAI, so nothing is trained. Every variable of the DAE is compared at every step.
"""

import argparse
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from stock_cases import cases

import cosim
from cosim.checks.assessment import Outcome, assess
from cosim.control.controller import NamedController
from cosim.core.errors import CosimError
from cosim.core.threads import one_blas_thread
from cosim.loading.study import with_events
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.study.events.catalog import Fault, GeneratorTrip


def events_of(grid):
    """The machine with the least power trips, and the bus with the largest load is faulted."""
    machine = min(grid.machines, key=lambda item: (item.power_mw <= 0, item.power_mw))
    trip = [GeneratorTrip(bus=machine.bus, name=machine.name)] if len(grid.machines) > 1 else []
    return [*trip, Fault(bus=grid.buses[int(np.argmax(grid.load_mw))], duration_s=0.05)]


def outcome(simulator, policy, event, engine):
    """The verdict, and the time and all variables at each step."""
    dae = simulator.system.dae
    steps = []
    simulator.engine = engine
    with simulator.session.observed_by(lambda *_: steps.append(np.r_[dae.t, dae.xy])):
        run = simulator.run(policy, [event])
    study = with_events(simulator.study, [event], "")
    found = Outcome(NamedController(policy, engine), run, simulator.stability(policy, run))
    return (run.ending, [check.name for check in assess(study, found).failed]), np.array(steps)


@one_blas_thread()
def compare(case, limit_s):
    """Give each event's row, its largest difference over Newton's tolerance, and if the verdicts agree."""
    path, dyr = case
    name = " + ".join(file.name for file in case if file)
    settings = {"simulation": {"limit_s": limit_s}}
    try:
        study = cosim.load_study(path, dyr=dyr, settings=settings)
        events = events_of(study.grid)
        simulator = AndesSimulator(with_events(study, events, name))
    except CosimError:
        return []
    policy = cosim.Policy.linear(study.buses, study.slope_cap / 10)
    rows = []
    for event in events:
        verdict, plain = outcome(simulator, policy, event, "andes")
        other, compiled = outcome(simulator, policy, event, "compiled")
        difference = np.abs(plain - compiled).max() if plain.shape == compiled.shape else np.inf
        ending, failed = verdict
        said = f"{ending}, {'fails ' + ', '.join(failed) if failed else 'passes'}"
        said += "" if other == verdict else f" BUT {other}"
        left = ", ".join(simulator.system.RLDAI.compiled.left_to_andes)
        row = f"| {name} | {event.type} | {len(plain)} | {difference:.0e} | {said} | {left} |"
        rows.append((row, difference / simulator.system.TDS.config.tol, other == verdict))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", default="", help="a regular expression for the files' names")
    parser.add_argument("--limit-s", type=float, default=40.0)
    arguments = parser.parse_args()
    chosen = [case for case in cases() if re.search(arguments.only, case[0].name)]
    print("| case | event | steps | largest difference | verdict | left to ANDES |\n" + "| --- " * 6 + "|")
    found = []
    grids = 0
    with ProcessPoolExecutor(arguments.workers, mp_context=get_context("spawn")) as pool:
        for rows in pool.map(partial(compare, limit_s=arguments.limit_s), chosen):
            print("".join(f"{row}\n" for row, *_ in rows), end="", flush=True)
            found = found + rows
            grids = grids + bool(rows)
    close = sum(share <= 1 for _, share, _ in found)
    same = sum(agrees for *_, agrees in found)
    print(
        f"\n{grids} of {len(chosen)} cases run. Of their {len(found)} runs, {close} agree within Newton's "
        f"tolerance, and {same} in the verdict."
    )
    return 0 if close == same == len(found) else 1


if __name__ == "__main__":
    sys.exit(main())
