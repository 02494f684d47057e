"""Profiles in the forms in which people export them, with their gaps, faults and limits on size."""

import datetime as dt
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cosim.io.profiles import reader
from cosim.io.profiles.reader import read_profile
from tests.support.errors import refused
from tests.support.profiles import notes_text, series_of
from tests.support.tables import table_file, workbook


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


# Over midnight, from the 1st of February to the 2nd, and unevenly.
START = dt.datetime(2026, 2, 1, 23, 58)
TIMES_S = [0, 60, 180, 240, 300]
LOADS_MW = {3: [200.0, 202.5, 199.25, 204.0, 201.0], 4: [50.0, 50.0, 51.5, 49.0, 50.5]}
STAMPS = [START + dt.timedelta(seconds=time_s) for time_s in TIMES_S]


def text(times, head="time,3,4", separator=",", scale=1.0, order=1):
    rows = [
        [time, *(f"{load[row] * scale:g}" for load in LOADS_MW.values())] for row, time in enumerate(times)
    ]
    return "\n".join([head, *(separator.join(map(str, row)) for row in rows[::order])]) + "\n"


def spelt(form, head="Timestamp,3,4", **options):
    return text([stamp.strftime(form) for stamp in STAMPS], head, **options)


def profile_workbook(times):
    rows = zip(times, *LOADS_MW.values(), strict=True)
    return workbook(Sheet=[["Load of the east"], [], ["Time", 3, 4.0], *rows])


FORMS = {
    "seconds": text(TIMES_S),
    "seconds from noon": text([43_200 + time_s for time_s in TIMES_S], "time_s,bus_3,bus_4"),
    "minutes": text([time_s / 60 for time_s in TIMES_S], "Time (min),Bus 3 (MW),Bus 4 [MW]"),
    "a row of units": text([1000 * time_s for time_s in TIMES_S], "t,load 3,load 4\nms,MW,MW"),
    "kW": text(TIMES_S, "seconds,3 (kW),bus4_kw", scale=1000),
    "Unix time": text([1_770_000_000 + time_s for time_s in TIMES_S]),
    "ISO": spelt("%Y-%m-%dT%H:%M:%S"),
    "ISO in UTC": spelt("%Y-%m-%d %H:%M:%S.000Z"),
    "ISO over a change of the clocks": text(
        f"{stamp + dt.timedelta(hours=hours):%Y-%m-%dT%H:%M}+0{hours}:00"
        for stamp, hours in zip(STAMPS, (2, 2, 1, 1, 1), strict=True)
    ),
    "compact": spelt("%Y%m%d%H%M"),
    "day first": spelt("%d/%m/%Y %H:%M"),
    "month first": spelt("%m/%d/%Y %I:%M:%S %p"),
    "short year": spelt("%d.%m.%y %H:%M", "time (dd.mm.yy hh:mm),3,4"),
    "named month": spelt("%d-%b-%Y %H:%M:%S"),
    "in words": spelt('"%a, %B %d, %Y %H:%M EST"'),
    "date and time apart": spelt("%d.%m.%Y,%H:%M:%S", "Date,Time,3,4"),
    "clock alone": spelt("%H:%M:%S"),
    "minutes and seconds": text([f"{time_s // 60}:00" for time_s in TIMES_S], "time (mm:ss),3,4"),
    "intervals": spelt("%d.%m.%Y %H:%M - %d.%m.%Y %H:%M:59", "Time (UTC),3,4"),
    "latest first": spelt("%Y/%m/%d %H:%M", order=-1),
    "German": spelt("%d|%m|%Y %H:%M", "Time;3;4", separator=";").replace(".", ",").replace("|", "."),
    "tabs in UTF-16": spelt("%Y-%m-%d %H:%M", "TIME\t3\t4", separator="\t")
    .replace("\n", "\r\n")
    .encode("utf-16"),
    "a preamble": "Export Süd\nDate,1 Feb 2026\n\n".encode("cp1252")
    + text(TIMES_S).replace("\n", "\n\n").encode(),
    "a row twice": text(TIMES_S) + "300,201,50.5\n",
    "pandas": pd.DataFrame(LOADS_MW, index=pd.DatetimeIndex(STAMPS)).to_csv(),
    "xlsx dates": profile_workbook(STAMPS),
    "xlsx clock": profile_workbook([stamp.time() for stamp in STAMPS]),
    "xlsx durations": profile_workbook([stamp - START for stamp in STAMPS]),
}
# Only the gaps between their rows show that these have the day first.
DAY_FIRST_BY_INFERENCE = ("day first", "date and time apart", "intervals", "German")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_load(form):
    series = series_of(FORMS[form])
    assert series.buses == (3, 4)
    assert series.time_s.tolist() == TIMES_S
    assert_allclose(series.power_mw, np.transpose(list(LOADS_MW.values())) - [200, 50], atol=1e-9)
    assert ("day first" in notes_text(series)) == (form in DAY_FIRST_BY_INFERENCE)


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
    series = series_of(file, **keys)
    assert series.time_s.tolist() == times_s
    assert series.power_mw[-1].sum() == pytest.approx(rise_mw)
    assert "Caution" not in notes_text(series)


@pytest.mark.parametrize(
    ("content", "kind", "field", "line", "naming"),
    [
        ("when,3\n0,1\n1,2", "missing", "time", None, ["'when'", "--profile-period"]),
        ("time,3\n0,1", "missing", None, None, "two rows"),
        ("time,3,3\n0,1,1\n1,2,2", "duplicate", "3", None, ()),
        ("time,3\n0,1\n5,2\n4,3", "invalid", "time", 4, ["row 3", "Sort"]),
        ("time,3\n10:00,1\n10:00,2\n10:01,3", "duplicate", "time", 3, ["row 2", "seconds"]),
        ("time,3\n0,1\n1,-9999", "invalid", "3", 3, ["'-9999'", "missing value"]),
        ("time,3\n0,1\n1,high", "invalid", "3", 3, "'high'"),
        ("time;3\n0;1,234\n1;1,250", "ambiguous", "3", 2, "1.234 or 1234"),
        ("time,3,4\n0,1,\n1,2,n/a", "missing", "4", None, ()),
    ],
)
def test_a_faulty_table_is_refused(content, kind, field, line, naming):
    with refused(kind, file="load.csv", field=field, line=line, naming=naming):
        series_of(content)


def test_a_named_column_that_the_file_lacks_is_refused():
    with refused("missing", file="scada.csv", field="Lode", naming="'Timestamp'"):
        series_of("scada.csv", columns=["Lode"])


def test_a_name_that_fits_two_columns_is_refused():
    with refused("ambiguous", file="load.csv", field="P", naming=["'P (MW)'", "'P (kW)'"]):
        series_of("time,P (MW),P (kW)\n0,1,1\n1,2,2\n", columns=["P"])


def test_gaps_are_bridged_by_straight_lines_and_named():
    series = series_of("time,3,4\n0,0,\n1,#N/A,7\n2,4,8\n3,4,NaN\n23,24,\n", baseline="zero", scale=2.0)
    unscaled_mw = series.at(np.array([0, 0.5, 1.5, 13, 99])) / 2
    assert_allclose(unscaled_mw, [[0, 0], [1, 7], [3, 7.5], [14, 8], [24, 8]])
    assert "empty cells (4)" in series.notes[1]
    assert "20 s" in series.notes[2]
    assert "row 6" in series.notes[2]


def test_a_wide_table_keeps_every_column():
    cells = ",".join(map(str, range(600)))
    profile = read_profile(table_file(f"time,{cells}\n0,{cells}\n1,{cells}"))
    assert len(profile.power_mw) == 600


@pytest.mark.slow
def test_too_many_rows_are_refused_before_the_file_is_held(monkeypatch):
    monkeypatch.setattr(reader, "_MAX_ROWS", 50_000)
    path = Path("long.csv")
    path.write_bytes(b"time,load\n" + b"1234567,250\n" * 3_000_000)
    tracemalloc.start()
    with refused("too_large", file=path, naming="50,000 rows"):
        reader.profile_file(path)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < path.stat().st_size / 3


def test_too_many_cells_are_refused(monkeypatch):
    monkeypatch.setattr(reader, "_MAX_CELLS", 5)
    with refused("too_large", file="other_grid.csv", naming="5 cells"):
        series_of("other_grid.csv")
