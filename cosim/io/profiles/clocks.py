"""Clock times as people write them, alone or after a date."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from cosim.io.profiles.dates import day_number

_CLOCK = re.compile(
    r"(?<![\d+])(\d{1,3}):(\d\d)(?::(\d\d))?(?:[.,](\d+))?\s*(?:([ap])\.?m\b\.?)?\s*"
    r"\(?([a-z]{3,10}/[a-z_]+|[a-z]{0,5})\s*(?:([+-])(\d\d?)(?::?(\d\d))?)?\)?$"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[t _]?(\d\d)(\d\d)(\d\d)?(z?)")
_DATE_AND_HOUR = re.compile(r"((?:19|20)\d{6})([01]\d|2[0-4])?")
_NUMERIC_DATE = r"\d+[-/.]\d+[-/.]\d+"
_HOURS_WITH_H = re.compile(r"(?<![\d.,])(\d\d?) ?h ?(\d\d)?$")
_HOURS_OF_HALF_DAY = re.compile(r"(?<![\d.,])(\d\d?)(?:\.(\d\d))?(?= ?[ap]\.?m\b)")
_DIGITS_AFTER_DATE = re.compile(rf"({_NUMERIC_DATE}[ t_]+)(\d\d?)(?:[.-]?(\d\d))?(?:[.-]?(\d\d))?(z?)")
_SPACED_INTERVAL = re.compile(r"(.*:\d\d.*?)(?: - | ?[–—] ?| to ).*:\d\d.*")
_TIGHT_INTERVAL = re.compile(r"(.*?(\d\d?):(\d\d)(?::\d\d)?)-(\d\d?):(\d\d)(?::\d\d)?")
_DAY_MINUTES = 1440


class Stamp(NamedTuple):
    """A cell's date, still as text, and its clock time."""

    date: str
    clock_s: float = 0.0
    """In UTC, where an offset is given."""
    zone: str | None = None
    """One word for all that state their offset. None without a clock time."""
    short: bool = False
    """Whether it has two fields, which may also be minutes and seconds."""


def is_stamp(cell: Any) -> bool:
    """Return whether a cell holds a date or a clock time."""
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return True
    text = str(cell)[:200].lower()
    return bool(_CLOCK.search(_with_colons(text))) or day_number(text, "day_first") is not None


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
        return [match[1] for match in tight]
    return [_spaced_start(text) for text in texts]


def _spaced_start(text: str) -> str:
    is_long = text.count(":") > 1 and (" - " in text or " to " in text or not text.isascii())
    match = _SPACED_INTERVAL.fullmatch(text) if is_long else None
    return match[1] if match else text


def _are_intervals(matches: Sequence[re.Match[str]]) -> bool:
    """Tell 04:00-05:00 from a time with its offset from UTC: an offset stays, and an end moves on."""
    starts = [60 * int(match[2]) + int(match[3]) for match in matches]
    ends = [60 * int(match[4]) + int(match[5]) for match in matches]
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
    first, second, third, fraction, half_day, zone, sign, offset_hours, offset_minutes = clock.groups()
    as_minutes = third is None and (as_minutes or fraction is not None)
    hour, minute, seconds = map(int, (0, first, second) if as_minutes else (first, second, third or 0))
    if (minute > 59 and not as_minutes) or seconds > 60 or (half_day and not 1 <= hour <= 12):
        return None
    if half_day:
        hour = hour % 12 + (12 if half_day == "p" else 0)
    clock_s = 3600 * hour + 60 * minute + seconds + float(f"0.{fraction or 0}")
    if sign:
        clock_s -= int(f"{sign}1") * (3600 * int(offset_hours) + 60 * int(offset_minutes or 0))
    if sign or zone in ("z", "gmt"):
        zone = "utc"
    date = re.sub(r"(?<=\d)t$", "", text[: clock.start()].strip(" ,_"))
    return Stamp(date, clock_s, zone, short=third is None and not as_minutes)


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
