"""What a heading of a profile says: a part of the time, or a power with its unit."""

import re
import unicodedata
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from typing import Literal

from cosim.io.tables.bus_names import words_of
from cosim.io.tables.headers import is_remark
from cosim.io.tables.table import short_text

Role = Literal["time", "date", "year", "month", "day", "count", "period", "power", "remark"]
"""What a column holds. A "count" is headed by a unit of time alone, such as "Hour" beside "Minute"."""

UNITS_S = {
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "days"), 86_400.0),
}
UNITS_MW = {"mw": 1.0, "kw": 1e-3, "gw": 1e3}
# The names of time zones.
ZONE = r"utc|gmt|local|[ecmp][sdp]?t|[cew]es?t|bst|ist|jst|(?:a[ecw]|nz|ak|a|h)[sd]t"

_EDGE = r"start(?:ing)?|begin(?:ning)?|end(?:ing|ed)?"
_MARKET = r"settlement|trading|delivery|operating|market"
_QUALIFIERS = rf"(?:{ZONE}|{_EDGE}|{_MARKET}|interval|period|elapsed|ofday|eastern|central|pacific){{0,4}}"
_STAMP = r"(?:date(?:and)?)?time(?:stamp)?|datehour|mtu|zeit(?:stempel|punkt)?|uhrzeit"
# Each is matched against a heading's words, joined without spaces.
_ROLES: dict[Role, str] = {
    "time": (
        rf"{_QUALIFIERS}(?:{_STAMP}){_QUALIFIERS}|t|elapsed|utc|gmt"
        rf"|(?:interval|period)(?:{_EDGE}){_QUALIFIERS}"
    ),
    "date": rf"{_QUALIFIERS}(?:date|datum){_QUALIFIERS}|(?:{_MARKET})day",
    "year": "year",
    "month": "month",
    "day": "day",
    "period": rf"(?:{_MARKET})?(?:period|interval)(?:number|no|id)?",
}
_TIME_WITH_UNIT = re.compile(rf"(?:time|t|elapsed|elapsedtime)(?:in)?({'|'.join(UNITS_S)})")
_HOUR = re.compile(rf"{_QUALIFIERS}hour{_QUALIFIERS}|he")
_BRACKET = re.compile(r"[(\[]+([^()\[\]]*)[)\]]*")
# The European transparency platform ends each heading with its bidding zone, control area or country.
_MARKET_AREA = re.compile(r"\s-\s(?:bzn|cta|cty|mba)\|.*")


@dataclass(frozen=True)
class Heading:
    """One cell of a profile's header, and how it is read.

    Attributes:
        text: The cell as the file has it.
        role: What the column holds.
        words: The heading's words in lower case, without a unit in brackets.
        unit: A key of `UNITS_S` or `UNITS_MW`, where the heading gives one.
        bracket: Whatever else is in brackets, without spaces: a zone, a pattern of dates, or another unit.
        chosen: Whether the user has named the column.
    """

    text: str
    role: Role
    words: tuple[str, ...]
    unit: str = ""
    bracket: str = ""
    chosen: bool = False

    @property
    def is_time(self) -> bool:
        """Whether the column gives the time or a part of it."""
        return self.role not in ("power", "remark")

    def read_as(self, meaning: str) -> "Heading":
        """Return the heading with the user's meaning. It keeps its unit unless the meaning has one."""
        given = read_heading(meaning)
        if given.unit or given.bracket:
            return replace(given, text=self.text, chosen=True)
        units = UNITS_S if given.is_time else UNITS_MW
        candidates = [self.unit, *_brackets(self.text)]
        if given.is_time:
            candidates += self.words[-1:]
        unit = _first_unit(candidates, units)
        bracket = "" if self.bracket == unit else self.bracket
        return replace(given, text=self.text, unit=unit, bracket=bracket, chosen=True)


def read_heading(text: str) -> Heading:
    """Return what a heading says by its own words."""
    plain = _MARKET_AREA.sub("", _folded(text))
    words = tuple(words_of(_BRACKET.sub(" ", plain)))
    brackets = _brackets(plain)
    role, unit = _role("".join(words))
    units = UNITS_MW if role == "power" else UNITS_S
    bracket = "".join(inside for inside in brackets if inside not in units)
    unit = _first_unit(brackets, units) or unit
    if role == "power" and unit:
        # Beside a unit, other brackets may hold the bus, as in "Load (bus 3) [MW]".
        words = tuple(words_of(re.sub(rf"[(\[]\s*{unit}\s*[)\]]", " ", plain)))
    elif role == "power" and not bracket:
        unit = _first_unit(reversed(words), units)
    return Heading(text, role, words, unit, bracket)


def how_to_name(heading: str, meaning: str) -> str:
    """Return the words for a message that say how to give a column its meaning."""
    if meaning == heading:
        return f'--profile-column "{heading}", or columns = ["{heading}"] in the event'
    return (
        f'--profile-column "{heading}={meaning}", or columns = {{ "{heading}" = "{meaning}" }} in the event'
    )


def _first_unit(words: Iterable[str], units: Container[str]) -> str:
    """Return the first of the words that is a unit, or "" if none is."""
    return next((word for word in words if word in units), "")


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", short_text(text)).lower()


def _brackets(text: str) -> list[str]:
    """Return what stands in each pair of brackets, in lower case and without spaces."""
    return [re.sub(r"\s", "", inside) for inside in _BRACKET.findall(_folded(text))]


def _role(name: str) -> tuple[Role, str]:
    """Return the role that a heading's joined words give it, and any unit of time among them."""
    with_unit = _TIME_WITH_UNIT.fullmatch(name)
    if with_unit:
        return "time", with_unit[1]
    if name in UNITS_S and len(name) > 2:
        return "count", name
    if _HOUR.fullmatch(name):
        return "count", "h"
    for role, pattern in _ROLES.items():
        if re.fullmatch(pattern, name):
            return role, ""
    if is_remark(name):
        return "remark", ""
    return "power", ""
