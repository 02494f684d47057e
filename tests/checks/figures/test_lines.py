"""The lines' flows, peaks and time over their ratings."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.checks.figures.lines import line_records, time_over_s
from cosim.simulate.thinning import thinned
from cosim.study.events.moving import Moving
from cosim.study.grid import NetworkTrace
from tests.support.four_buses import BASE, base_study, loaded, run_to, started
from tests.support.runs import made_up_run


def test_thinning_keeps_the_figures_of_lines_and_storage():
    time_s = np.linspace(0, 100, 2001)
    peak = np.maximum(1 - np.abs(time_s - 50.5) / 0.4, 0)
    network = NetworkTrace(
        buses=(1,),
        voltage_pu=np.ones((2001, 1)),
        lines=("rated", "unrated"),
        ends=((1, 2), (1, 3)),
        rating_mva=np.array([100.0, 0]),
        flow_mva=np.c_[90 + 21 * peak, 40 + 5 * np.roll(peak, 200)],
    )
    charge = np.c_[0.5 - 0.1 * np.roll(peak, 400), 0.5 + 0.1 * np.roll(peak, 600)]
    whole = made_up_run(
        base_study(),
        time_s,
        np.zeros((2001, 2)),
        moving=Moving(0.0, 100.0, True),
        network=network,
        charge=charge,
    )

    run = thinned(base_study(), [], whole)
    assert len(run.time_s) < 300
    assert [line.peak_mva for line in line_records(run)] == pytest.approx([111, 45])
    # With its tolerance the rating is 100.5 MVA, halfway up the peak.
    assert time_over_s(base_study(), run) == pytest.approx({"rated": 0.4})
    assert (run.traces.charge.min(), run.traces.charge.max()) == pytest.approx((0.4, 0.6))


@pytest.mark.slow
def test_a_line_that_a_script_changes_has_the_flow_that_andes_carries():
    ratings = pd.DataFrame({"from_bus": [1], "to_bus": [3], "limit_mva": [200]})
    system = started(loaded(), cosim.load_study(BASE, ratings=ratings), engine="compiled")
    system.TDS.config.tf = 0.5
    system.TDS.run()
    # ANDES ignores a new reactance, tap or charging, and follows a new admittance.
    line = system.Line
    line.set("x", "Line_2", 0.03)
    line.set("tap", "Line_4", 1.05)
    line.set("b", "Line_1", 0.5)
    line.set("bhk", "Line_3", -35.0)

    report = run_to(system, 30.0)
    carried_mva = 100 * np.maximum(np.hypot(line.a1.e, line.v1.e), np.hypot(line.a2.e, line.v2.e))
    assert report.lines.flow_mva[line.idx.v].to_numpy() == pytest.approx(carried_mva, rel=1e-4)
