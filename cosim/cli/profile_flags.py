"""The flags that give a load profile, and say how it is read."""

import math
from argparse import Action, ArgumentParser, Namespace
from typing import Any

from cosim.cli.common import FlagHelp
from cosim.core.errors import InputError

_FLAGS = {
    "--profile": FlagHelp("FILE", "a time column, and a column of MW for each bus; may be repeated"),
    "--profile-column": FlagHelp(
        "HEADING[=MEANING]",
        "read this column, as in 'Power=generation 4' or 'Stamp=time'; may be repeated, and columns of "
        "power that are not named are ignored",
    ),
    "--profile-period": FlagHelp(
        "SECONDS", "the length of a numbered period, or the time between rows that have no time stamp"
    ),
    "--profile-scale": FlagHelp(
        "FACTOR|case", "multiply its values; 'case' makes its first row the case's load"
    ),
    "--profile-duration": FlagHelp("SECONDS", "follow the profile for only this long"),
    "--profile-dates": FlagHelp("ORDER", "day_first, month_first or year_first"),
    "--profile-baseline": FlagHelp("FROM", "add the changes from first_row (the default), or from zero"),
}


class _InOrder(Action):
    """Keeps the flags in their order, since each option belongs to the profile before it."""

    def __call__(self, parser: ArgumentParser, namespace: Namespace, value: Any, flag: Any = None) -> None:
        namespace.profile = [*namespace.profile, (self.option_strings[0], value)]


def add_arguments(parser: ArgumentParser) -> None:
    """Add --profile and its options to a command."""
    group = parser.add_argument_group(
        "load profiles, from t = 1 s, in place of the study's events; an option follows its --profile"
    )
    for flag, usage in _FLAGS.items():
        group.add_argument(
            flag, metavar=usage.metavar, action=_InOrder, dest="profile", default=[], help=usage.text
        )


def events(arguments: Namespace) -> list[dict[str, Any]]:
    """Return the `load_profile` events that the flags give, as a study file would have them."""
    files = [text for flag, text in arguments.profile if flag == "--profile"]
    profiles = [{"type": "load_profile", "file": file} for file in files]
    upcoming = iter(profiles)
    # With a single profile, its options may also come before it.
    current = profiles[0] if len(profiles) == 1 else None
    for flag, text in arguments.profile:
        if flag == "--profile":
            current = next(upcoming)
        elif current is None:
            raise InputError(
                f"{flag} {text}: put it after the --profile FILE that it belongs to. For a profile in a "
                "study file, set it in that event.",
                kind="ambiguous",
                field=flag,
            )
        else:
            _set_option(current, flag, text)
    return profiles


def _set_option(event: dict[str, Any], flag: str, text: str) -> None:
    """Set the key of a `load_profile` event that a flag stands for."""
    if flag == "--profile-column":
        _add_column(event.setdefault("columns", {}), flag, text)
    elif flag == "--profile-scale" and text.strip().lower() == "case":
        event["scale_to_case"] = True
    elif flag == "--profile-scale":
        event["scale"] = _number(flag, text)
    elif flag == "--profile-period":
        event["period_s"] = _number(flag, text)
    elif flag == "--profile-duration":
        event["duration_s"] = _number(flag, text)
    else:
        event[flag.removeprefix("--profile-")] = text.replace("-", "_")


def _add_column(columns: dict[str, str], flag: str, text: str) -> None:
    """Add HEADING=MEANING to the columns. A heading alone is its own meaning."""
    heading, equals, meaning = (part.strip() for part in text.rpartition("="))
    if not equals:
        heading = meaning
    if not heading or not meaning:
        raise InputError(
            f"{flag} {text}: write it as HEADING or HEADING=MEANING, such as 'Power=wind 4'.",
            kind="invalid",
            field=flag,
        )
    if heading in columns and columns[heading] != meaning:
        raise InputError(
            f"{flag} {text}: that column is named twice. Give it one meaning.", kind="duplicate", field=flag
        )
    columns[heading] = meaning


def _number(flag: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"{flag} {text}: write it as {_FLAGS[flag].metavar}, with a plain number such as 300.",
            kind="invalid",
            field=flag,
        )
    return value
