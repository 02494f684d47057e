"""Profiles as other programs export them, and what a user can say about one."""

import json
import re
import shlex
import tracemalloc
from dataclasses import replace
from pathlib import Path

import pytest

import cosim
from cosim.checks.cautions import study_cautions
from cosim.io.files import CaseFile
from cosim.io.profiles import reader as profiles
from cosim.io.tables.sheets import content_sheets
from cosim.loading.study import read_settings, with_events
from cosim.study.events import profile_series
from cosim.study.events.moving_loads import LoadProfile
from cosim.sweep.replay import Replays
from cosim.sweep.runner import Job
from cosim.sweep.scenarios import list_scenarios
from cosim.sweep.store import scenario_keys
from cosim.validate import workflow
from tests.support.four_buses import BASE, base_study
from tests.support.grids import command
from tests.support.raw_files import FAULTS

IN_SURROGATE = ("--policy", "linear:0.05", "--simulator", "surrogate")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(workflow, "tuned_gain", lambda *_, **__: 0.05)


def series(source, **keys):
    """The series of a file in tests/faults, or of a text, on the four buses: 200 MW at 3 and 50 MW at 4."""
    if "\n" in source:
        path = Path("load.csv")
        path.write_text(source, encoding="utf-8")
    else:
        path = FAULTS / source
    return LoadProfile(file=str(path), **keys).with_series(base_study().grid, Path()).series


def final_mw(found):
    return dict(zip(found.buses, found.power_mw[-1], strict=True))


def notes(found):
    return " ".join(found.notes)


@pytest.mark.parametrize(
    ("file", "keys", "times_s", "rise_mw"),
    [
        ("time_edt.csv", {}, [0, 60, 120], 10),
        ("time_est.csv", {}, [0, 60, 120], 10),
        ("time_edt_refused.csv", {}, [0, 300], 10),
        ("time_hhmm.csv", {}, [0, 60, 120, 180], 6),
        ("unit_then_zone.csv", {}, [0, 900], 5),
        ("hour_ending.csv", {}, [0, 3600], 5),
        ("title_lines.csv", {}, [0, 300], 5),
        ("year_month_day.csv", {"period_s": 3600}, [0, 3600], 5),
        ("period.csv", {"period_s": 300}, [0, 300, 600], 10),
        ("scada.csv", {"columns": ["system load"]}, [0, 4], 1),
        ("scada.csv", {"columns": {"Frequency (Hz)": "note"}}, [0, 4], 1),
        ("by_name.csv", {}, [0, 60], 4),
        ("other_grid.csv", {"scale_to_case": True}, [0, 60, 120], 1),
        ("wind_power.csv", {"columns": {"Power": "generation 4"}}, [0, 60, 120], -20),
        ("wind_power.csv", {"columns": {"Power (MW)": "generation"}}, [0, 60, 120], -20),
    ],
)
def test_an_export_is_read(file, keys, times_s, rise_mw):
    found = series(file, **keys)
    assert found.time_s.tolist() == times_s
    assert found.power_mw[-1].sum() == pytest.approx(rise_mw)
    assert "Caution" not in notes(found)


@pytest.mark.parametrize(
    ("heading", "cells", "times_s"),
    [
        ("Time (MDT)", ["30/06/2026 23:55", "01/07/2026 00:00"], [300]),
        ("Time (Eastern Daylight Time)", ["06/15/2026 14:00", "06/15/2026 14:05"], [300]),
        ("time (hh:mm dd/mm/yyyy)", ["01/02/2026", "02/02/2026"], [86_400]),
        ("Timestamp (UTC)", ["1770000000", "1770000004"], [4]),
        ("SETTLEMENTDATE", ["2026/06/01 14:00:00", "2026/06/01 14:05:00"], [300]),
        ("datetime_beginning_ept", ["6/15/2026 11:00:00 AM", "6/15/2026 12:00:00 PM"], [3600]),
        ("time", ["2026-06-01 14:00 America/New_York", "2026-06-01 14:05 America/New_York"], [300]),
        ("time", ["14:00-14:15", "14:15-14:30"], [900]),
        ("time", ["14:00 – 14:15", "14:15 – 14:30"], [900]),
        ("time", ["2026-06-01 04:00-05:00", "2026-06-01 04:01-05:00"], [60]),
        ("time", ["2026-03-08 01:59-05:00", "2026-03-08 03:00-04:00"], [60]),
        ("time", ["2026060123", "2026060200"], [3600]),
        ("date", ["20260630", "20260701"], [86_400]),
        ("time", ["11 AM", "12 PM", "1 PM"], [3600, 7200]),
        ("time", ["1 June 2026 14h30", "1 June 2026 15h"], [1800]),
        ("time", ["15.06.2026 14.45", "15.06.2026 15.00"], [900]),
        ("time", ["2026-06-01 1359", "2026-06-01 1400"], [60]),
        ("time", ["1358", "1359", "1400"], [60, 120]),
        ("time", ["0930", "0945"], [900]),
        ("time", ["0", "30", "100", "130"], [30, 100, 130]),
        ("time (hhmm)", ["2355", "0"], [300]),
        ("time (hh.mm)", ["13.59", "14.00"], [60]),
        ("Date,Time", ["2026-06-01,135959", "2026-06-01,140003"], [4]),
        ("Date,Time", ["2026-06-01,13.59.59", "2026-06-01,14.00.03"], [4]),
        ("Date,Time", ["2026-06-01,0", "2026-06-01,50", "2026-06-01,100"], [50, 100]),
        ("Date,Time (s)", ["2026-06-01,1359", "2026-06-01,1400"], [41]),
        ("Date,HE", ["2026-06-01,24", "2026-06-02,1"], [3600]),
        ("Date,Hour", ["2026-06-01,2300", "2026-06-01,2400", "2026-06-02,100"], [3600, 7200]),
        ("Date,Hour Ending", ["06/15/2026,24:00", "06/16/2026,01:00"], [3600]),
        ("Year,Month,Day,Hour,Minute", ["2026,12,31,23,55", "2027,1,1,0,0"], [300]),
        ("Interval End,Interval Start", ["14:05,14:00", "14:20,14:05"], [300]),
        ("Local time,Time (UTC)", ["02:55,00:55", "02:00,01:00"], [300]),
        ("Date,Timestamp", ["2026-06-01,2026-06-01T23:59Z", "2026-06-01,2026-06-02T00:00Z"], [60]),
        ("Time zone,UTC\nDate,1 Feb 2026\nHour", ["1", "2"], [3600]),
    ],
)
def test_forms_of_time(heading, cells, times_s):
    rows = "".join(f"{cell},200\n" for cell in cells)
    file = CaseFile("load.csv", f"{heading},3\n{rows}".encode())
    assert profiles.read_profile(file).time_s.tolist() == [0, *times_s]


@pytest.mark.parametrize(
    ("text", "keys", "times_s"),
    [
        ("Date,Period,3\n2026-06-01,48,1\n2026-06-02,1,2\n", {"period_s": 1800}, [0, 1800]),
        ("Delivery Hour,Delivery Interval,3\n1,4,1\n2,1,2\n", {"period_s": 900}, [0, 900]),
        ("A title\nload\n250\nn/a\n251\n", {"period_s": 4}, [0, 4, 8]),
        ("when,3\n0,1\n2,2\n", {"columns": {"when": "time (min)"}}, [0, 120]),
        ("when (min),time,3\n0,5,1\n2,6,2\n", {"columns": {"when": "time"}}, [0, 120]),
    ],
)
def test_the_user_gives_the_time(text, keys, times_s):
    assert series(text, **keys).time_s.tolist() == times_s


@pytest.mark.parametrize(
    ("heading", "keys", "expected_mw"),
    [
        ("Load (kW) - TOWN", {}, {3: 2}),
        ("Load (bus 4) [kW]", {}, {4: 2}),
        ("3.0 (kW)", {}, {3: 2}),
        ("kW 3", {}, {3: 2}),
        ("Wind Mill (kW)", {}, {4: -2}),
        ("3 Town", {}, {3: 2000}),
        ("feeder_kw", {"columns": {"feeder_kw": "mill"}}, {4: 2}),
        ("Meter (net)", {"columns": {"meter": "solar 4 (kW)"}}, {4: -2}),
    ],
)
def test_headings_of_power(heading, keys, expected_mw):
    assert final_mw(series(f"time,{heading}\n0,1000\n1,3000\n", **keys)) == pytest.approx(expected_mw)


@pytest.mark.parametrize(
    ("source", "keys", "message"),
    [
        ("scada.csv", {}, r"'Frequency \(Hz\)' has a unit.*--profile-column \"System Load \(MW\)\""),
        ("scada.csv", {"columns": ["Frequency"]}, "has a unit that does not fit"),
        ("scada.csv", {"columns": ["Lode"]}, "has no column 'Lode'. Name one of 'Timestamp'"),
        ("scada.csv", {"columns": {"System Load": "wind 9"}}, "read as 'wind 9', names none"),
        ("period.csv", {}, "'Period' numbers the periods.*--profile-period"),
        ("year_month_day.csv", {}, "'Period' numbers the periods.*period_s"),
        ("by_name.csv", {"period_s": 60}, "the length of a period is not used"),
        ("time_edt_refused.csv", {"dates": "day_first"}, "no date that fits.*dates = 'day_first'"),
        ("other_grid.csv", {"scale_to_case": True, "baseline": "zero"}, "its baseline is 'zero'"),
        ("time,3\n0,0\n1,2\n", {"scale_to_case": True}, "cannot be scaled.*has 0 MW of load"),
        ("time,3,Quality\n0,1,good\n1,2,good\n", {}, "'Quality' names none.*--profile-column \"3\""),
        ("time,P (MW),P (kW)\n0,1,1\n1,2,2\n", {"columns": ["P"]}, "could be any of"),
        (
            "Date,Period,3\n2026-06-01,48,1\n2026-06-02,1,2\n2026-06-02,2,2\n",
            {"period_s": 3600},
            "row 3.*3600 s",
        ),
        ("Date,Time,3\n2026-06-01,13.58,1\n2026-06-01,14.00,2\n", {}, "unit is not clear"),
        ("Date,Time,3\n2026-06-01,1,1\n2026-06-01,2,2\n", {}, "unit is not clear"),
        ("time,3\n" + "".join(f"{46054 + hour / 24},1\n" for hour in range(72)), {}, "unit is not clear"),
        ("time (hhmm),3\n1359,1\n1360,2\n", {}, "row 3.*'1360' is not a time as hhmm"),
        ("Year,Month,Day,3\n2026,2,28,1\n2026,2,29,2\n", {}, "row 3: year '2026', month '2' and day '29'"),
        ("Month,Day,Hour,3\n2,1,1,1\n2,1,2,2\n", {}, "no 'year'"),
        ("load\n250\n251\n\n252\n", {"period_s": 4}, "row 5: a row above it is empty"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_refusal_gives_the_true_reason(source, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        series(source, **keys)


def test_a_profile_of_another_size_is_pointed_out_and_can_be_scaled():
    caution = "has 25,000 MW of load, where the case has 250 MW.*--profile-scale case"
    assert re.search(caution, notes(series("other_grid.csv")))
    assert "Caution" not in notes(series("other_grid.csv", scale=0.01))
    assert "moves the load by 900 MW" in notes(series("time,3\n0,0\n1,900\n"))
    # Bus 4 has 50 MW, a tenth of the first row, and the wind shrinks with the load.
    scaled = series("time,4,wind 2\n0,500,100\n1,520,130\n", scale_to_case=True, scale=2.0)
    assert final_mw(scaled) == pytest.approx({4: 4, 2: -6})


def test_a_title_that_speaks_of_generation_is_pointed_out():
    assert "is taken as load, but the title 'Output of the wind farm'" in notes(series("wind_power.csv"))
    assert "Caution" not in notes(series("Load and wind\ntime,3,wind 4\n0,200,5\n1,201,6\n"))
    assert "suggests generation" not in notes(series("wind_power.csv", columns={"Power": "load"}))


@pytest.mark.parametrize(
    ("file", "doubt"),
    [
        ("other_grid.csv", "does not fit the size"),
        ("wind_power.csv", "may be generation"),
        ("time_est.csv", None),
    ],
)
def test_a_doubtful_profile_is_named_beside_the_verdict(file, doubt):
    study = base_study()
    event = LoadProfile(file=file).with_series(study.grid, FAULTS)
    cautions = {item.kind: item.text for item in study_cautions(with_events(study, [event], "test"))}
    assert doubt in cautions["profile"] if doubt else "profile" not in cautions


def test_too_many_rows_are_refused_before_the_file_is_held(tmp_path, monkeypatch):
    monkeypatch.setattr(profiles, "_MAX_ROWS", 100_000)
    path = tmp_path / "long.csv"
    path.write_bytes(b"time,load\n" + b"1234567,250\n" * 3_000_000)
    tracemalloc.start()
    with pytest.raises(cosim.InputError, match="more than 100,000 rows"):
        profiles.profile_file(path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < path.stat().st_size / 3


def test_other_sizes_are_refused_before_memory_is_spent(monkeypatch):
    with pytest.raises(cosim.InputError, match="a line of more than 1,000,000"):
        series("time,3\n" + "," * 1_000_001)
    with pytest.raises(cosim.InputError, match="more than 4,000,000 lines"):
        series("time,3" + "\n" * 4_000_001 + "0,1")
    monkeypatch.setattr(profile_series, "MAX_VALUES", 5)
    with pytest.raises(cosim.InputError, match="3 rows at 2 buses"):
        series("other_grid.csv")
    monkeypatch.setattr(profiles, "_MAX_CELLS", 5)
    with pytest.raises(cosim.InputError, match="more than 5 cells"):
        series("other_grid.csv")


def test_rows_below_a_million_empty_lines_are_not_lost():
    sheet = content_sheets(CaseFile("load.csv", b"0,1" + b"\n" * 1_050_000 + b"1,2"))[0]
    assert [cells for _, cells in sheet.rows] == [["0", "1"], ["1", "2"]]


def test_a_zone_in_the_heading_does_not_stretch_the_run(capsys):
    status, _, _ = command(capsys, "validate", FAULTS / "time_edt.toml", *IN_SURROGATE, "--out", "out")
    added_mw = cosim.load_report("out").trajectories["policy"].load_mw.added
    assert status == 0
    assert added_mw.iloc[-1] == pytest.approx(10)


def test_the_flags_reach_a_saved_study_a_sweep_and_its_replay(tmp_path, capsys):
    (tmp_path / "export.csv").write_text("Step,Net,Farm,Hz\n1,2500,300,60\n2,2520,350,60\n")
    flags = shlex.split(
        "--profile export.csv --profile-period 60 --profile-scale case --profile-column Step=period "
        "--profile-column Net=load --profile-column 'Farm=generation mill'"
    )
    _, out, _ = command(capsys, "validate", BASE, *flags, *IN_SURROGATE, "--out", "out", "--json")
    assert json.loads(out)["provenance"]["study"]["events"][0]["columns"]["Farm"] == "generation mill"
    assert cosim.load_report("out").trajectories["policy"].load_mw.added.iloc[-1] == pytest.approx(2 - 5)

    sweep = {"generator_trips": False, "line_trips": False, "load_steps": 0, "link_failures": True}
    saved = cosim.load_study("out/base.toml", settings={"sweep": sweep})
    (scenario,) = list_scenarios(saved)
    replay = Replays(saved, None, "linear:0.05", tmp_path / "replay").command(scenario, "key", may_write=True)
    replayed = cosim.load_study(shlex.split(replay)[3]).events[0].series
    assert replayed.time_s.tolist() == [0, 60]
    assert final_mw(replayed) == pytest.approx({3: 1.6, 4: 0.4 - 5})

    # A result is not reused for the same file read in another way.
    slower = saved.events[0].model_copy(update={"period_s": 3.0}).with_series(saved.grid, tmp_path / "out")
    other = replace(scenario, name="other", events=(slower, *scenario.events[1:]))
    policy = cosim.Policy.linear(saved.buses, 0.05)
    assert len(set(scenario_keys(Job(saved, policy, policy), [scenario, other]).values())) == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--profile-period 300", "put it after the --profile FILE"),
        ("--profile a.csv --profile-scale half", "write it as FACTOR|case"),
        ("--profile a.csv --profile-column Power=", "write it as HEADING or HEADING=MEANING"),
        ("--profile a.csv --profile b.csv --profile-period 0", "'events[2].period_s' is 0.0"),
    ],
)
def test_a_wrong_flag_is_named(capsys, flags, message):
    status, _, err = command(capsys, "validate", BASE, *flags.split())
    assert status == 2
    assert message in err


def test_wrong_columns_in_a_study_are_named():
    event = {"type": "load_profile", "file": "a.csv", "columns": "Power"}
    with pytest.raises(cosim.InputError, match=r"'events\[1\].columns' is wrong: give a list of headings"):
        read_settings("ieee14", settings={"events": [event]})


def test_a_plain_profile_is_saved_with_the_keys_of_earlier_releases():
    released = {"type", "time_s", "file", "duration_s", "scale", "baseline", "dates"}
    assert LoadProfile(file="a.csv").model_dump().keys() == released
