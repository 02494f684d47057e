"""Tables of load over time, as people export them, and the seeded noise."""

import datetime as dt
import io
from itertools import product

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cosim
from cosim.io.files import CaseFile
from cosim.io.profiles.reader import read_profile
from cosim.loading.study import read_settings
from cosim.study.events.moving_loads import LoadNoise, LoadProfile
from tests.support.four_buses import base_study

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


def workbook(times):
    book = openpyxl.Workbook()
    stream = io.BytesIO()
    for row in (["Load of the east"], [], ["Time", 3, 4.0], *zip(times, *LOADS_MW.values(), strict=True)):
        book.active.append(list(row))
    book.save(stream)
    return stream.getvalue()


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
    "xlsx dates": workbook(STAMPS),
    "xlsx clock": workbook([stamp.time() for stamp in STAMPS]),
    "xlsx durations": workbook([stamp - START for stamp in STAMPS]),
}


def series(folder, content, **keys):
    (folder / "load.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return LoadProfile(file="load.csv", **keys).with_series(base_study().grid, folder).series


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_load(tmp_path, form):
    found = series(tmp_path, FORMS[form])
    assert found.buses == (3, 4) and found.time_s.tolist() == TIMES_S
    np.testing.assert_allclose(found.power_mw, np.transpose([*LOADS_MW.values()]) - [200, 50], atol=1e-9)
    assert ("day first" in " ".join(found.notes)) == (
        form in ("day first", "date and time apart", "intervals", "German")
    )


def test_day_and_month_are_never_swapped_in_silence():
    """Days round each turn of the month, in either order, with a second row that is hours or days later."""
    for month, day in product(range(1, 13), (-1, 0, 1, 11, 12)):
        first = dt.datetime(2026, month, 1, 22) + dt.timedelta(days=day)
        for hours in (1, 4, 24, 24 * 31):
            for form in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"):
                rows = "".join(f"{stamp:{form}},1\n" for stamp in (first, first + dt.timedelta(hours=hours)))
                try:
                    found = read_profile(CaseFile("load.csv", f"time,3\n{rows}".encode()))
                except cosim.InputError as error:
                    assert hours >= 24 and "the day or the month first" in str(error)
                else:
                    assert found.time_s[-1] == 3600 * hours


def test_the_event_or_the_header_settles_the_order(tmp_path):
    rows = "01/02/2026,1\n02/02/2026,2\n"
    assert series(tmp_path, f"date,3\n{rows}", dates="day_first").time_s[-1] == 86_400
    assert series(tmp_path, f"date (MM/DD/YYYY),3\n{rows}", duration_s=60).time_s[-1] == 31 * 86_400


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("when,3\n0,1\n1,2", "has no header row.*'time'"),
        ("time,3\n0,1", "at least two rows"),
        ("time,7\n0,1\n1,2", "column '7' names none of the grid's buses.*'wind 1'"),
        ("time,wind\n0,1\n1,2", "column 'wind' names none"),
        ("time,3,total\n0,1,1\n1,2,2", "'total' names no bus.*count twice"),
        ("time,3 (MVAr)\n0,1\n1,2", "unit that does not fit"),
        ("time,3,3\n0,1,1\n1,2,2", "appears twice"),
        ("time,hours,3\n0,0,1\n1,1,2", "both give the time"),
        ("time,3\n0,1\n,2", "row 3, column 'time': the cell is empty"),
        ("time,3\n0,1\n5,2\n4,3", "row 4: the time is before that of row 3"),
        ("time,3\n10:00,1\n10:00,2\n10:01,3", "row 3: the time is that of row 2 too.*dropped the seconds"),
        ("time,3\n10:00,1\nlater,2", "row 2, column 'time'.*has no date that fits"),
        ("time,3\n10:00,1\n10:61,2", "row 3, column 'time': '10:61' is not a time"),
        ("time,3\n2026-10-25 02:50 CEST,1\n2026-10-25 02:00 CET,2", "row 3.*time zone changes"),
        ("time,3\n13/01/2026 10:00,1\n01/14/2026 10:00,2", "row 3.*no date that fits"),
        ("time,3\n46054.5,1\n46054.51,2", "unit is not clear"),
        ("time,3\n1770000000000,1\n1770000001000,2", "unit is not clear"),
        ("time,3\n0,1\n1,-9999", "row 3.*code for a missing value"),
        ("time,3\n0,1\n1,high", "row 3, column '3': 'high' is not a number"),
        ("time;3\n0;1,234\n1;1,250", "can mean 1.234 or 1234"),
        ("time,3,4\n0,1,\n1,2,n/a", "column '4' has no values"),
        ("time (h),3\n0,1\n48,2", "spans 172,800 s.*duration_s"),
    ],
)
def test_a_fault_is_named(tmp_path, content, message):
    with pytest.raises(cosim.InputError, match=f"load.csv.*{message}"):
        series(tmp_path, content)


def test_gaps_are_bridged_by_straight_lines_and_named(tmp_path):
    found = series(tmp_path, "time,3,4\n0,0,\n1,#N/A,7\n2,4,8\n3,4,NaN\n23,24,\n", baseline="zero", scale=2.0)
    np.testing.assert_allclose(
        found.at(np.array([0, 0.5, 1.5, 13, 99])) / 2, [[0, 0], [1, 7], [3, 7.5], [14, 8], [24, 8]]
    )
    assert "empty cells (4)" in found.notes[1] and "gap, of 20 s, ends at row 6" in found.notes[2]


def test_wind_is_less_load_and_the_whole_load_is_spread(tmp_path):
    found = series(tmp_path, "time,Demand (GW),Wind 4\n0,0.25,30\n60,0.26,33\n")
    assert dict(zip(found.buses, found.power_mw[-1], strict=True)) == pytest.approx({3: 8, 4: 2 - 3})


def test_a_wide_table_keeps_every_column():
    head = ",".join(map(str, range(600)))
    assert (
        len(read_profile(CaseFile("wide.csv", f"time,{head}\n0,{head}\n1,{head}".encode())).power_mw) == 600
    )


def test_the_noise_has_its_size_and_its_memory_and_its_seed():
    def noise(**keys):
        event = LoadNoise(**{"power_mw": 3.0, "duration_s": 1e5, "correlation_s": 10.0} | keys)
        return event.with_series(base_study().grid, None).series.power_mw

    by_bus_mw = noise()
    total_mw = by_bus_mw.sum(axis=1)
    assert total_mw[0] == 0 and total_mw.std() == pytest.approx(3, rel=0.03)
    assert by_bus_mw.var(axis=0) == pytest.approx([9 * 0.8, 9 * 0.2], rel=0.06)
    assert np.corrcoef(total_mw[:-10], total_mw[10:])[0, 1] == pytest.approx(np.exp(-1), abs=0.03)
    assert abs(np.corrcoef(by_bus_mw.T)[0, 1]) < 0.03
    np.testing.assert_array_equal(noise(duration_s=50.0), by_bus_mw[:51])
    assert not np.allclose(noise(duration_s=50.0, seed=1), by_bus_mw[:51])
    assert noise(duration_s=5.0, at_buses=[2]).shape == (6, 1)


def test_a_callers_file_starts_from_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings, *_ = read_settings(
        "ieee14", settings={"events": [{"type": "load_profile", "file": "load.csv"}]}
    )
    assert settings.events[0].file == str(tmp_path / "load.csv")
