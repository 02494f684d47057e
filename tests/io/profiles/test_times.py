"""A profile's times: from numbers, clock times, dates in any order, and numbered periods."""

import datetime as dt
from itertools import product

import pytest

import cosim
from cosim.io.files import CaseFile
from cosim.io.profiles.headings import read_heading
from cosim.io.profiles.reader import read_profile
from cosim.io.profiles.times import read_times_s
from cosim.io.tables.table import Column, Table
from tests.support.errors import refused
from tests.support.profiles import series_of


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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
    assert read_profile(file).time_s.tolist() == [0, *times_s]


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
    assert series_of(text, **keys).time_s.tolist() == times_s


def times_s_of(cells):
    """Return the seconds of a column headed "time", without the search for a header."""
    table = Table(
        "t.csv", "t.csv", list(range(len(cells))), {"time": cells}, {"time": ""}, {"time": Column()}, "."
    )
    time_s, _ = read_times_s(table, [read_heading("time")], order=None, period_s=None)
    return time_s


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_day_and_month_are_never_swapped_in_silence(form):
    """Try the days round each turn of the month, with a second row that is hours or days later."""
    for month, days, hours in product(range(1, 13), (-1, 0, 1, 11, 12), (1, 4, 24, 24 * 31)):
        first = dt.datetime(2026, month, 1, 22) + dt.timedelta(days=days)
        second = first + dt.timedelta(hours=hours)
        try:
            time_s = times_s_of([first.strftime(form), second.strftime(form)])
        except cosim.InputError as error:
            assert hours >= 24
            assert error.kind == "ambiguous"
            assert "'day_first' or 'month_first'" in str(error)
        else:
            assert time_s[-1] == 3600 * hours


def test_the_event_settles_the_order_of_dates():
    assert series_of("date,3\n01/02/2026,1\n02/02/2026,2\n", dates="day_first").time_s[-1] == 86_400


def test_the_heading_settles_the_order_of_dates():
    series = series_of("date (MM/DD/YYYY),3\n01/02/2026,1\n02/02/2026,2\n", duration_s=60)
    assert series.time_s[-1] == 31 * 86_400


def test_dates_that_contradict_the_events_order_are_refused():
    with refused("invalid", file="time_edt_refused.csv", naming="dates = 'day_first'"):
        series_of("time_edt_refused.csv", dates="day_first")


@pytest.mark.parametrize(
    ("content", "kind", "line", "naming"),
    [
        ("time,3\n0,1\n,2", "missing", 3, "column 'time'"),
        ("time,3\n10:00,1\nlater,2", "invalid", 2, "no date that fits"),
        ("time,3\n10:00,1\n10:61,2", "invalid", 3, ["'10:61'", "not a time"]),
        ("time (hhmm),3\n1359,1\n1360,2\n", "invalid", 3, ["'1360'", "hhmm"]),
        ("time,3\n2026-10-25 02:50 CEST,1\n2026-10-25 02:00 CET,2", "ambiguous", 3, "offset from UTC"),
        ("time,3\n13/01/2026 10:00,1\n01/14/2026 10:00,2", "invalid", 3, "no date that fits"),
        (
            "Year,Month,Day,3\n2026,2,28,1\n2026,2,29,2\n",
            "invalid",
            3,
            ["year '2026'", "month '2'", "day '29'"],
        ),
        ("Month,Day,Hour,3\n2,1,1,1\n2,1,2,2\n", "missing", None, "'year'"),
        ("time,hours,3\n0,0,1\n1,1,2", "ambiguous", None, "'time' and 'hours'"),
    ],
)
def test_a_wrong_time_is_refused(content, kind, line, naming):
    with refused(kind, file="load.csv", line=line, naming=naming):
        series_of(content)


UNCLEAR_UNITS = {
    "a spreadsheet's days": "time,3\n46054.5,1\n46054.51,2",
    "a spreadsheet's hours over days": "time,3\n" + "".join(f"{46054 + hour / 24},1\n" for hour in range(72)),
    "milliseconds since 1970": "time,3\n1770000000000,1\n1770000001000,2",
    "hours and minutes with a point": "Date,Time,3\n2026-06-01,13.58,1\n2026-06-01,14.00,2\n",
    "hours of a day": "Date,Time,3\n2026-06-01,1,1\n2026-06-01,2,2\n",
}


@pytest.mark.parametrize("case", UNCLEAR_UNITS)
def test_numbers_that_may_not_be_seconds_are_refused(case):
    with refused("ambiguous", file="load.csv", naming="'time (s)'"):
        series_of(UNCLEAR_UNITS[case])


@pytest.mark.parametrize("file", ["period.csv", "year_month_day.csv"])
def test_numbered_periods_need_their_length(file):
    with refused("missing", file=file, field="period_s", naming=["'Period'", "--profile-period"]):
        series_of(file)


def test_a_length_of_period_beside_times_is_refused():
    with refused("conflict", file="by_name.csv", field="period_s"):
        series_of("by_name.csv", period_s=60)


def test_periods_that_run_into_the_next_day_are_refused():
    with refused("conflict", file="load.csv", field="Period", line=3, naming="3600 s"):
        series_of("Date,Period,3\n2026-06-01,48,1\n2026-06-02,1,2\n2026-06-02,2,2\n", period_s=3600)


def test_an_empty_row_among_rows_without_times_is_refused():
    with refused("ambiguous", file="load.csv", line=5, naming="n/a"):
        series_of("load\n250\n251\n\n252\n", period_s=4)
