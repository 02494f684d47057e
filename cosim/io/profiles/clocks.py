"""Clock times as people write them, alone or after a date."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from cosim.io.profiles.dates import day_number
from cosim.io.tables.table import short_text

_CLOCK = re.compile(
    r"(?<![\d+])(?P<first>\d{1,3}):(?P<second>\d\d)(?::(?P<third>\d\d))?(?:[.,](?P<fraction>\d+))?\s*"
    r"(?:(?P<half_day>[ap])\.?m\b\.?)?\s*"
    r"\(?(?P<zone>[a-z]{3,10}/[a-z_]+|[a-z]{0,5})\s*"
    r"(?:(?P<sign>[+-])(?P<offset_hours>\d\d?)(?::?(?P<offset_minutes>\d\d))?)?\)?$"
)
# 20260531T143000Z
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[t _]?(\d\d)(\d\d)(\d\d)?(z?)")
# 20260531 or 2026053114
_DATE_AND_HOUR = re.compile(r"((?:19|20)\d{6})([01]\d|2[0-4])?")
_NUMERIC_DATE = r"\d+[-/.]\d+[-/.]\d+"
# 14h30
_HOURS_WITH_H = re.compile(r"(?<![\d.,])(\d\d?) ?h ?(\d\d)?$")
# 2 pm or 2.30 pm
_HOURS_OF_HALF_DAY = re.compile(r"(?<![\d.,])(\d\d?)(?:\.(\d\d))?(?= ?[ap]\.?m\b)")
# 15.06.2026 14.45
_DIGITS_AFTER_DATE = re.compile(rf"({_NUMERIC_DATE}[ t_]+)(\d\d?)(?:[.-]?(\d\d))?(?:[.-]?(\d\d))?(z?)")
# 14:00 - 14:15
_SPACED_INTERVAL = re.compile(r"(.*:\d\d.*?)(?: - | ?[–—] ?| to ).*:\d\d.*")
# 14:00-14:15, which may also be a time with its offset from UTC
_TIGHT_INTERVAL = re.compile(
    r"(?P<start>.*?(?P<start_hour>\d\d?):(?P<start_minute>\d\d)(?::\d\d)?)"
    r"-(?P<end_hour>\d\d?):(?P<end_minute>\d\d)(?::\d\d)?"
)
_DAY_MINUTES = 1440


class Stamp(NamedTuple):
    """A cell's date, still as text, and its clock time.

    Attributes:
        date: Whatever stands before the clock time.
        clock_s: The time of day, in UTC where an offset is given.
        zone: The name of the zone, which is "utc" for all that state their offset; None without a clock time.
        short: Whether the clock time has two fields, which may also be minutes and seconds.
    """

    date: str
    clock_s: float = 0.0
    zone: str | None = None
    short: bool = False


def is_stamp(cell: Any) -> bool:
    """Return whether a cell holds a date or a clock time."""
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return True
    text = short_text(cell).lower()
    if _CLOCK.search(_with_colons(text)):
        return True
    return day_number(text, "day_first") is not None


def is_compact(text: str) -> bool:
    """Return whether a text is a date and a time with no punctuation, as in 202605311430."""
    return bool(_COMPACT.fullmatch(text))


def spelt_out_dates(texts: Sequence[str]) -> list[str] | None:
    """Return texts such as 20260531 or 2026053114 as dates and hours, or None unless all are such."""
    spelt = []
    for text in texts:
        match = _DATE_AND_HOUR.fullmatch(text)
        if match is None or day_number(match[1], "year_first") is None:
            return None
        spelt.append(f"{match[1]} {match[2] or 0}:00")
    return spelt


def spelt_out_clocks(texts: Sequence[str], digits: int) -> list[str] | None:
    """Return texts such as 930 (4 digits) or 14.30.05 (6) with colons, or None unless all are clock times."""
    spelt = []
    for text in texts:
        padded = text.replace(".", "").zfill(digits)
        if len(padded) != digits or not re.fullmatch(r"([01]\d|2[0-3])([0-5]\d)+|240+", padded):
            return None
        if "." in text and not re.fullmatch(r"\d\d?(\.\d\d)+", text):
            return None
        spelt.append(":".join(re.findall("..", padded)))
    return spelt


def interval_starts(texts: Sequence[str]) -> list[str]:
    """Return the texts with each interval, as in "14:00 - 14:15", cut to its start."""
    tight = []
    for text in texts:
        match = _TIGHT_INTERVAL.fullmatch(text)
        if not match:
            break
        tight.append(match)
    if len(tight) == len(texts) and _are_intervals(tight):
        return [match["start"] for match in tight]
    return [_spaced_start(text) for text in texts]


def _spaced_start(text: str) -> str:
    # This spares most cells the pattern, which is slow.
    may_be_interval = text.count(":") > 1 and (" - " in text or " to " in text or not text.isascii())
    match = _SPACED_INTERVAL.fullmatch(text) if may_be_interval else None
    return match[1] if match else text


def _are_intervals(matches: Sequence[re.Match[str]]) -> bool:
    """Tell 04:00-05:00 from a time with its offset from UTC: an offset stays, and an end moves on."""
    starts = [60 * int(match["start_hour"]) + int(match["start_minute"]) for match in matches]
    ends = [60 * int(match["end_hour"]) + int(match["end_minute"]) for match in matches]
    lengths = {(end - start) % _DAY_MINUTES for start, end in zip(starts, ends, strict=True)}
    return len(set(ends)) > 2 or len(lengths) == 1 or ends[:-1] == starts[1:]


def read_stamp(text: str, *, as_minutes: bool = False) -> Stamp | None:
    """Split a text in lower case into its date and its clock time. Return None for a clock that is wrong.

    With `as_minutes`, two fields are minutes and seconds.
    """
    text = _with_colons(text)
    clock = _CLOCK.search(text)
    if clock is None:
        return None if ":" in text else Stamp(text)

    has_two_fields = clock["third"] is None
    # Only seconds have a fraction.
    as_minutes = has_two_fields and (as_minutes or clock["fraction"] is not None)
    clock_s = _time_of_day_s(clock, as_minutes)
    if clock_s is None:
        return None

    zone = clock["zone"]
    if clock["sign"]:
        clock_s -= _utc_offset_s(clock)
    if clock["sign"] or zone in ("z", "gmt"):
        zone = "utc"
    # ISO 8601 puts a T between the date and the time.
    date = re.sub(r"(?<=\d)t$", "", text[: clock.start()].strip(" ,_"))
    return Stamp(date, clock_s, zone, short=has_two_fields and not as_minutes)


def _time_of_day_s(clock: re.Match[str], as_minutes: bool) -> float | None:
    """Return the seconds that a match of `_CLOCK` shows, or None if a field is out of range."""
    if as_minutes:
        hour = 0
        minute = int(clock["first"])
        second = int(clock["second"])
    else:
        hour = int(clock["first"])
        minute = int(clock["second"])
        second = int(clock["third"] or 0)
    if (minute > 59 and not as_minutes) or second > 60:
        return None

    if half_day := clock["half_day"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if half_day == "p" else 0)
    return 3600 * hour + 60 * minute + second + float(f"0.{clock['fraction'] or 0}")


def _utc_offset_s(clock: re.Match[str]) -> int:
    offset_s = 3600 * int(clock["offset_hours"]) + 60 * int(clock["offset_minutes"] or 0)
    return -offset_s if clock["sign"] == "-" else offset_s


def _with_colons(text: str) -> str:
    """Rewrite the clock times that have no colon: 14h30, 2 pm, and digits that follow a date."""
    if ":" in text:
        return text
    compact = _COMPACT.fullmatch(text)
    if compact:
        return "{}-{}-{} {}:{}:{}{}".format(*compact.groups("00"))
    after_date = _DIGITS_AFTER_DATE.fullmatch(text)
    if after_date:
        return "{}{}:{}:{}{}".format(*after_date.groups("00"))
    for pattern in (_HOURS_WITH_H, _HOURS_OF_HALF_DAY):
        text = pattern.sub(lambda match: "{}:{}:00".format(*match.groups("00")), text)
    return text
