"""The figure, and which samples and ranges the plots show."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from cosim.report.plots import series
from cosim.report.plots.figure import draw, render_figure
from tests.support.processes import run_python


@pytest.mark.parametrize("count", [0, 1, 24, 25, 26, 100, 1001])
def test_thinning_keeps_ends_and_extremes_beside_gaps(count):
    values = np.random.default_rng(count).normal(size=count)
    values[count // 2 + 1 :] = np.nan
    kept = series.thinned(values, 24)
    assert len(kept) <= 24
    assert (np.diff(kept) > 0).all()
    wanted = {0, count - 1, np.nanargmin(values), np.nanargmax(values)} if count else set()
    assert wanted <= set(kept) <= set(range(count))


def test_marginal_range_cuts_only_a_spike():
    calm = pd.DataFrame([0, 1.3, 1, 1, 1])
    spiked = pd.DataFrame([0, 40, 1, 1, 1])
    assert series.marginal_range(calm, 1.0) is None
    low, high = series.marginal_range(spiked, 1.0)
    assert low < 0
    assert 1 < high < 3


@pytest.mark.slow
def test_figure_shows_three_runs_and_the_price(report):
    settings = repr(dict.items(matplotlib.rcParams))
    frequency, injections, marginal = draw(report).axes
    legend = " ".join(text.get_text() for text in frequency.get_legend().get_texts())
    for run in report.data["runs"].values():
        assert f"{run['label']}\nnadir {run['nadir_hz']:.3f} Hz" in legend
    ends_mw = [segment[-1, 1] for segment in injections.collections[0].get_segments()]
    assert ends_mw == pytest.approx(list(report.units["injection_mw"]))
    assert marginal.get_lines()[0].get_ydata()[0] == report.data["dispatch"]["price"]
    assert imread(io.BytesIO(render_figure(report))).shape[:2] == (1050, 1500)
    assert repr(dict.items(matplotlib.rcParams)) == settings


@pytest.mark.slow
def test_rendering_needs_neither_pyplot_nor_plotlys_classes(report, tmp_path):
    report.save(tmp_path)
    code = (
        "import sys, cosim; cosim.load_report(sys.argv[1]).save(sys.argv[1]);"
        "print({'matplotlib.pyplot', 'plotly.graph_objs', 'andes', 'torch'} & set(sys.modules))"
    )
    assert run_python(tmp_path, "-c", code, tmp_path).strip() == "set()"
