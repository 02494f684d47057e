"""The report's page, read in a browser."""

import base64
import copy
import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.report.page import render_page
from cosim.report.plots import series
from cosim.report.plots import time as time_plots
from cosim.report.plots.figure import draw, render_figure
from tests.support.browser import chromium, open_page
from tests.support.reports import kundur_study

pytestmark = pytest.mark.slow


KUNDUR = "andes:kundur/kundur_full.xlsx"
# Markup of HTML, of plotly, of Jinja and of matplotlib.
NAME = '_<b>N</b>&amp;"%{y}</script><!--<img src=x>{{7*7}}$\\x$'
PLOTS = {
    "frequency",
    "injections",
    "marginal-costs",
    "shares",
    "voltages",
    "flows",
    "nodal-prices",
    "curves",
    "modes",
    "certificate",
    "surrogate",
}


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def opened(report, browser, tmp_path_factory):
    with open_page(report.save(tmp_path_factory.mktemp("report")), browser) as opened:
        yield opened


@pytest.fixture
def show(browser, tmp_path):
    def show(report):
        (tmp_path / "page.html").write_text(render_page(report.record, report.trajectories), encoding="utf-8")
        return open_page(tmp_path / "page.html", browser)

    return show


def rows(page, table):
    """The cells of each row, under the row's heading without its explanation."""
    cells = page.eval_on_selector_all(
        f"#{table} tbody tr", "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    )
    headings = page.eval_on_selector_all(
        f"#{table} tbody th", "all => all.map(th => th.firstChild.textContent)"
    )
    return {heading.strip(): row[1:] for heading, row in zip(headings, cells, strict=True)}


def amount(text):
    """A cell's number, with percent and mHz undone."""
    scale = 0.01 if text.endswith("%") else 0.001 if text.endswith("mHz") else 1
    return scale * float(re.search(r"-?\d[\d.]*(e-?\d+)?", text)[0])


def drawn(page):
    return set(
        page.eval_on_selector_all(".plot:has(.trace .point, .js-line)", "all => all.map(p => p.id.slice(5))")
    )


def lines(page, plot):
    """The name and the y values of each trace, as plotly has decoded them."""
    return page.eval_on_selector(f"#plot-{plot}", "p => p._fullData.map(t => [t.name, Array.from(t.y)])")


def unpacked(array):
    return np.frombuffer(base64.b64decode(array["bdata"]), array["dtype"])


def body(report):
    return render_page(report.record, report.trajectories).partition("<main>")[2].partition("</main>")[0]


def edited(report, **fields):
    return cosim.Report(copy.deepcopy(report.data) | copy.deepcopy(fields), dict(report.trajectories))


def test_page_opens_offline_with_every_plot(opened):
    assert drawn(opened.page) == PLOTS
    assert opened.page.locator("canvas").count() == 0
    assert (opened.requests, opened.errors) == ([], [])


def test_browser_notices_requests_and_errors(browser, tmp_path):
    (tmp_path / "bad.html").write_text("<img src='missing.png'><script>undefinedName()</script>")
    with open_page(tmp_path / "bad.html", browser) as opened:
        assert opened.requests == [(tmp_path / "missing.png").as_uri()]
        assert any("undefinedName" in error for error in opened.errors)


def test_verdict_and_checks_come_first(report, opened):
    page = opened.page
    assert page.inner_text("#verdict").split() == ["Passed", *report.verdict.split()]
    box = page.locator("#checks").bounding_box()
    assert box["y"] + box["height"] < page.viewport_size["height"]
    shown = list(rows(page, "checks").values())
    assert shown[0][1:3] == ["yes", "yes"]
    for check, (result, value, limit, finding) in zip(report.data["checks"][1:], shown[1:], strict=True):
        assert result == "ok"
        assert finding == check["message"]
        assert amount(value) == pytest.approx(check["value"], rel=5e-3)
        assert amount(limit) == pytest.approx(check["limit"], rel=5e-3)
        assert (check["value"] >= check["limit"]) == limit.startswith("≥")


def test_tables_hold_the_figures_of_the_json(report, opened):
    data = report.data
    page = opened.page
    dispatch = data["dispatch"]
    network = data["network"]
    runs = rows(page, "runs")
    for title, key in {
        "Nadir, Hz": "nadir_hz",
        "Rate of change of frequency, Hz/s": "rocof_hz_per_s",
        "Settling time, s": "settling_s",
        "Regulation mileage, MW": "mileage_mw",
        "Final cost, p.u.": "cost",
    }.items():
        expected = [run[key] for run in data["runs"].values()]
        assert list(map(amount, runs[title])) == pytest.approx(expected, rel=5e-4)

    units = rows(page, "units")
    assert list(units) == [str(unit["bus"]) for unit in data["units"]]
    for unit, (_, cost, simulated, optimal, error, marginal) in zip(
        data["units"], units.values(), strict=True
    ):
        expected = [unit[key] for key in ("cost", "injection_mw", "optimal_mw", "marginal_cost")]
        assert list(map(amount, (cost, simulated, optimal, marginal))) == pytest.approx(expected, rel=5e-4)
        assert amount(error) == pytest.approx(unit["error"], abs=1e-5)

    def column(table):
        return [amount(cells[0]) for cells in rows(page, table).values()]

    demand_mw = [*dispatch["demand_by_cause_mw"].values(), dispatch["demand_mw"]]
    assert column("demand") == pytest.approx(demand_mw, abs=1e-3)
    assert column("totals")[:3] == pytest.approx(
        [dispatch[k] for k in ("price", "simulated_cost", "cost")], 1e-5
    )
    assert column("totals")[3] == pytest.approx(dispatch["cost_gap"], rel=5e-3)
    assert column("kkt") == pytest.approx(list(dispatch["kkt"].values()), rel=5e-3)
    assert column("network-totals")[0] == pytest.approx(network["extra_cost"], rel=5e-3)
    assert column("nodal-prices") == pytest.approx([bus["nodal_price"] for bus in network["buses"]], rel=1e-4)
    assert column("margins") == pytest.approx(
        [m["value"] for m in data["stability"]["margins"].values()], 5e-3
    )


def test_page_says_how_to_repeat_the_run(report, opened):
    text = opened.page.text_content("#provenance")
    provenance = report.data["provenance"]
    for fact in (*provenance["sha256"].values(), *provenance["versions"].values(), provenance["solver"]):
        assert fact in text
    assert "load_shedding_hz = 59.5" in text
    assert 'type = "load_step"' in text


def test_page_shows_no_placeholder_of_its_template(report):
    text = body(report)
    assert "solid in ANDES, dotted in the surrogate" in text
    assert "{{" not in text


def test_plots_hold_the_nadirs_the_injections_and_the_price(report, opened):
    data = report.data
    page = opened.page
    for run in data["runs"].values():
        frequency_hz = np.concatenate([y for name, y in lines(page, "frequency") if name == run["label"]])
        assert np.abs(frequency_hz - 60).max() == pytest.approx(run["nadir_hz"], rel=1e-9)
    final_mw = {name: y[-1] for name, y in lines(page, "injections") if y}
    assert final_mw == pytest.approx({f"bus {unit['bus']}": unit["injection_mw"] for unit in data["units"]})
    assert (
        page.eval_on_selector("#plot-marginal-costs", "p => p.layout.shapes[0].y0")
        == data["dispatch"]["price"]
    )


def test_dragging_zooms(opened):
    page = opened.page
    area = page.locator("#plot-frequency .nsewdrag").first

    def span_s():
        return np.ptp(page.eval_on_selector("#plot-frequency", "p => p.layout.xaxis.range"))

    before_s = span_s()
    area.drag_to(area, source_position={"x": 50, "y": 50}, target_position={"x": 250, "y": 200}, force=True)
    assert span_s() < before_s / 2


def test_printing_opens_the_tables_and_fits_the_plots(opened):
    page = opened.page
    state = """() => [
        document.querySelectorAll('details:not([open])').length,
        Math.max(...[...document.querySelectorAll('.main-svg')].map(svg => svg.getAttribute('width')))]"""
    on_screen = page.evaluate(state)
    page.evaluate(f"addEventListener('beforeprint', () => window.printed = ({state})())")
    assert page.pdf(format="A4").startswith(b"%PDF")
    assert on_screen[0] > 0
    assert page.evaluate("window.printed") == [0, 920]
    assert page.evaluate(state) == on_screen


def test_names_stay_text(report, show):
    named = edited(report, study=NAME, verdict=NAME, notes=[NAME], assumed={"units": NAME})
    data = named.data
    for record in (data["units"][0], data["curves"][0], data["network"]["buses"][0]):
        record["bus"] = NAME
    data["runs"]["policy"]["label"] = data["events"][0]["description"] = data["checks"][0]["message"] = NAME
    data["stability"]["modes"][0]["units"] = [NAME]
    data["provenance"] |= {"sha256": {NAME: "0"}, "training": {NAME: NAME}, "links": [[NAME, 2, 1.0]]}
    line = {
        "name": NAME,
        "from_bus": NAME,
        "to_bus": 2,
        "rating_mva": 90,
        "simulated_mva": 95,
        "optimal_mva": 85,
    }
    data["network"] |= {"overloads": [line], "rated_lines": 3}
    data["lines"] = [line | {"name": NAME + line["name"]} for line in data["lines"]]
    data["cautions"][0]["text"] = data["checks"][1]["next_step"] = NAME
    named.trajectories.update(
        {
            name: frame.rename(columns=lambda old: f"{NAME}{old}", level="name")
            for name, frame in report.trajectories.items()
        }
    )

    with show(named) as opened:
        page = opened.page

        def hover(plot, trace):
            page.eval_on_selector(
                f"#plot-{plot}", f"p => Plotly.Fx.hover(p, [{{curveNumber: {trace}, pointNumber: 0}}])"
            )
            return page.text_content(f"#plot-{plot} .hovertext")

        assert drawn(page) == PLOTS
        assert page.title() == f"Validation of {NAME}"
        assert NAME in rows(page, "units")
        assert NAME in rows(page, "sources")
        assert rows(page, "overloads") == {NAME: [NAME, "2", "90", "95", "85"]}
        assert NAME in page.locator("#plot-frequency .legendtext").all_text_contents()
        assert NAME in page.locator("#plot-nodal-prices .xtick").all_text_contents()
        for plot in ("injections", "curves", "shares", "surrogate", "flows"):
            assert NAME in hover(plot, 0)
        assert any(NAME in hover("modes", trace) for trace in (0, 1))
        assert page.locator("main b, main img").count() == 0
        assert (opened.requests, opened.errors) == ([], [])

    data["study"] = f"电网 {NAME}"
    with warnings.catch_warnings(action="error"):
        assert render_figure(named).startswith(b"\x89PNG")


def test_run_that_ended_early_is_drawn_but_not_scored(show):
    events = [{"type": "load_step", "bus": 8, "power_mw": 50.0}]
    events.append({"type": "line_trip", "from_bus": 1, "to_bus": 5, "time_s": 3.0})
    report = cosim.validate_study(kundur_study(events=events), policy="linear:0.1")
    with show(report) as opened:
        page = opened.page
        assert page.inner_text("#verdict").startswith("Failed")
        results = [cells[0] for cells in rows(page, "checks").values()]
        assert results[:4] == ["FAIL", "n/a", "n/a", "n/a"]
        assert "islanding" in page.inner_text("#ended-early")
        assert "Nadir, Hz" not in rows(page, "runs")
        assert drawn(page) == {
            "certificate",
            "frequency",
            "injections",
            "marginal-costs",
            "curves",
            "modes",
            "voltages",
            "flows",
        }
        assert page.eval_on_selector("#plot-frequency", "p => p.layout.xaxis.range[1]") == pytest.approx(
            3, 0.02
        )
        assert (opened.requests, opened.errors) == ([], [])
    assert "Failed: the run ended early" in [text.get_text() for text in draw(report).texts]


def test_dispatch_page_shows_limits_and_multipliers(show):
    units = pd.DataFrame(
        {"bus": [1, 2, 3], "a": 0.05, "b": [10, 10, 40], "min_mw": 0, "max_mw": [20, 200, 200]}
    )
    report = cosim.solve_dispatch(cosim.load_study(KUNDUR, units=units), demand_mw=100)
    with show(report) as opened:
        # Bus 2 takes the 80 MW that bus 1 cannot, at 10 + 2·0.05·80 $/MWh.
        assert rows(opened.page, "totals")["Price, $/MWh"] == ["18"]
        shown = [
            (amount(mw), limit, multiplier)
            for *_, mw, _, limit, multiplier in rows(opened.page, "units").values()
        ]
        assert shown == [(20, "max", "6.000"), (80, "–", "–"), (0, "min", "-22.000")]
        assert drawn(opened.page) == {"shares", "marginal-costs"}
        assert (opened.requests, opened.errors) == ([], [])


def test_report_without_trajectories_keeps_its_tables(report):
    text = body(cosim.Report(report.data))
    assert "plot-frequency" not in text
    assert "plots over time are left out" in text
    assert 'id="runs"' in text
    assert 'id="plot-modes"' in text


def test_lone_run_without_control_or_events(report):
    stability = report.data["stability"] | {"margins": None}
    runs = {"policy": report.data["runs"]["none"] | {"surrogate_nadir_hz": None}}
    data = report.data | {
        "runs": runs,
        "events": [],
        "curves": [],
        "network": None,
        "lines": [],
        "stability": stability,
        "certificate": None,
    }
    frame = report.trajectories["none"]
    lone = cosim.Report(data, {"policy": frame.set_axis(frame.index + 100)})
    assert set(re.findall(r'id="plot-([\w-]+)"', body(lone))) == {"frequency", "shares", "modes"}
    (axes,) = draw(lone).axes
    assert axes.get_xlim() == pytest.approx((100, 100 + frame.index[-1]), abs=0.2)


@pytest.mark.parametrize("last_hz", [0.0, np.nan, 1e200])
def test_run_of_one_sample_still_renders(report, last_hz):
    frames = {name: frame.iloc[:1] * 0 + last_hz for name, frame in report.trajectories.items()}
    stub = cosim.Report(report.data, frames)
    assert 'id="plot-frequency"' in body(stub)
    assert len(draw(stub).axes) == 3


def test_no_control_is_shown_once_when_it_is_the_one_judged(report):
    twice = edited(report, runs=report.data["runs"] | {"policy": report.data["runs"]["none"]})
    assert list(series.runs(twice)) == ["linear", "policy"]
    assert body(twice).count('<th class="run"') == 2


def test_shortcomings_are_spelt_out(report):
    troubled = edited(report, network={"solved": False, "message": "Ipopt gave up."})
    data = troubled.data
    parts = [
        {"buses": [1, 2], "price": 0.25, "injection_mw": 9},
        {"buses": [3], "price": 0.75, "injection_mw": 1},
    ]
    data["dispatch"] |= {"parts": parts, "shortfall_mw": 12.5}
    data["units"][0] |= {"in_dispatch": False, "optimal_mw": None, "error": None}
    data["stability"]["modes"][0] |= {"damping": -0.02}
    data["stability"]["modes"][1] |= {"damping": -1.0, "floor": None, "grid_own": True}
    data["stability"]["margins"]["gain"] = {"value": 1.0, "found": True}
    text = body(troubled)
    for phrase in ("Ipopt gave up.", "graph is split", "12.5 MW beyond", "out of service", "no margin"):
        assert phrase in text
        assert phrase not in body(report)
    spec = json.loads(re.search(r'id="plot-modes".*?json">(.*?)</script>', text, re.S)[1])
    assert [trace["y"] for trace in spec["data"] if trace["name"] == "below its required damping"] == [[-2.0]]


def test_long_run_of_many_units_stays_small_and_keeps_its_peaks(report):
    time_s = pd.Index(np.arange(-3000, 9000) / 30)
    buses = range(200)
    values = np.random.default_rng(0).normal(size=(len(time_s), len(buses)))
    quantities = {"deviation_hz": values[:, :40], "injection_mw": values, "marginal_cost": values}
    frame = pd.concat({name: pd.DataFrame(array, time_s) for name, array in quantities.items()}, axis=1)
    units = [report.data["units"][0] | {"bus": bus} for bus in buses]
    big = cosim.Report(report.data | {"units": units, "curves": []}, {"policy": frame})
    assert len(body(big)) < 3.5e6

    spec = time_plots.injections(big)
    for bus in buses:
        kept = np.concatenate([unpacked(t["y"]) for t in spec["data"] if t["name"] == f"bus {bus}"])
        assert (kept.min(), kept.max()) == pytest.approx((values[:, bus].min(), values[:, bus].max()))
    before, transient, after = (spec["layout"][name] for name in ("xaxis", "xaxis2", "xaxis3"))
    assert (before["range"][0], transient["range"], after["range"][1]) == (-100, (0, 20), time_s[-1])
    assert np.ptp(transient["domain"]) > 0.5
