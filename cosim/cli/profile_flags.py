"""The flags that give a load profile, and say how it is read."""

import math
from argparse import Action, ArgumentParser, Namespace
from typing import Any

from cosim.core.errors import InputError

_OPTIONS = {
    "--profile-column": (
        "HEADING[=MEANING]",
        "read this column, as in 'Power=generation 4' or 'Stamp=time'; may be repeated, and columns of "
        "power that are not named are ignored",
    ),
    "--profile-period": ("SECONDS", "the length of a numbered period, or between rows that have no time"),
    "--profile-scale": ("FACTOR|case", "multiply its values; 'case' makes its first row the case's load"),
    "--profile-duration": ("SECONDS", "follow it only for so long"),
    "--profile-dates": ("ORDER", "day_first, month_first or year_first"),
    "--profile-baseline": ("FROM", "add the changes from first_row (the default), or from zero"),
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
    flags = {"--profile": ("FILE", "a time column, and a column of MW for each bus; may be repeated")}
    for flag, (form, meaning) in (flags | _OPTIONS).items():
        group.add_argument(flag, metavar=form, action=_InOrder, dest="profile", default=[], help=meaning)


def events(arguments: Namespace) -> list[dict[str, Any]]:
    """Return the `load_profile` events that the flags give, as a study file would have them."""
    profiles = [
        {"type": "load_profile", "file": text} for flag, text in arguments.profile if flag == "--profile"
    ]
    current = 0 if len(profiles) == 1 else None
    files_seen = 0
    for flag, text in arguments.profile:
        if flag == "--profile":
            current = files_seen
            files_seen += 1
        elif current is None:
            raise InputError(
                f"{flag} {text}: put it after the --profile FILE that it belongs to. For a profile in a "
                "study file, set it in that event.",
                kind="ambiguous",
                field=flag,
            )
        else:
            _set_option(profiles[current], flag, text)
    return profiles


def _set_option(event: dict[str, Any], flag: str, text: str) -> None:
    if flag == "--profile-column":
        heading, equals, meaning = (part.strip() for part in text.rpartition("="))
        if not meaning or (equals and not heading):
            raise InputError(
                f"{flag} {text}: write it as HEADING or HEADING=MEANING, such as 'Power=wind 4'.",
                kind="invalid",
                field=flag,
            )
        columns = event.setdefault("columns", {})
        if columns.setdefault(heading or meaning, meaning) != meaning:
            raise InputError(
                f"{flag} {text}: that column is named twice. Give it one meaning.",
                kind="duplicate",
                field=flag,
            )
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


def _number(flag: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"{flag} {text}: write it as {_OPTIONS[flag][0]}, with a plain number such as 300.",
            kind="invalid",
            field=flag,
        )
    return value
