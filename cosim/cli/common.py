"""Arguments and output that the commands share."""

import tomllib
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.core.errors import InputError
from cosim.io.files import positional, require_writable

if TYPE_CHECKING:
    from cosim.report.report import Report
    from cosim.study.study import Study

_FILES = ("dyr", "units", "costs", "ratings")
_TOP_KEYS = ("format", "name", "events")


def add_study(parser: ArgumentParser) -> None:
    add_case(parser, "STUDY")
    parser.add_argument("--units", metavar="FILE", help="a table of units, in place of the study's")
    parser.add_argument(
        "--costs",
        metavar="FILE",
        help="published costs: a MATPOWER case, an AMS workbook, a table with c2, c1, c0, pmin and pmax, or "
        "'case' for the grid file's own",
    )
    parser.add_argument(
        "--ratings", metavar="FILE", help="a table of from_bus, to_bus and limit_mva, for dispatch.interval_s"
    )


def add_case(parser: ArgumentParser, shown_as: str) -> None:
    parser.add_argument(
        "study", metavar=shown_as, help="a built-in name, a TOML study, or a raw, MATPOWER or ANDES grid file"
    )
    parser.add_argument("--dyr", metavar="FILE", help="dynamic data for a raw or MATPOWER file")
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="a value in place of the study's, such as communication.delay_s=0.5",
    )


def add_policy(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--policy",
        metavar="P",
        help=(
            "a policy file, a table of breakpoints, a built-in study's name, linear:GAIN, "
            "pi:GAIN:MW_PER_HZ, agc or none"
        ),
    )
    parser.add_argument(
        "--with-agc", action="store_true", help="run central AGC beside it, as agc.baseline does"
    )


def add_output(parser: ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help=f"where the results go (default: results/{default})"
    )
    parser.add_argument("--json", action="store_true", help="print the report alone, as JSON")


def load(arguments: Namespace, **settings: Any) -> "Study":
    if getattr(arguments, "with_agc", False):
        settings["agc"] = {"baseline": True}
    settings = with_assignments(arguments, settings)
    from cosim.loading.study import load_study

    return load_study(
        arguments.study, settings=settings, **{name: getattr(arguments, name) for name in _FILES}
    )


def with_assignments(arguments: Namespace, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings with those of --set."""
    given = set(settings)
    for assignment in arguments.set:
        key, equals, text = assignment.partition("=")
        section, dot, name = key.strip().partition(".")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        if equals and not dot and (top := section.lower()) in _TOP_KEYS:
            if top not in given:  # Event flags replace the study's events, these too.
                settings[top] = text if top == "name" and not isinstance(value, str) else value
        elif equals and dot and isinstance(settings.setdefault(section, {}), dict):
            settings[section][name] = value
        else:
            raise InputError(
                f"--set {assignment}: write it as SECTION.KEY=VALUE, such as control.weight=10, "
                "or as name=TEXT or events=[...].",
                kind="invalid",
                field="--set",
            )
    return settings


def study_arguments(arguments: Namespace) -> list[str]:
    """Those with which another command loads the same study."""
    words = [positional(arguments.study)]
    for name in _FILES:
        words += [f"--{name}", positional(path)] if (path := getattr(arguments, name)) else []
    for assignment in arguments.set:
        words += [] if assignment.strip().lower().startswith("sweep.") else ["--set", assignment]
    return words


def file_stem(study: "Study") -> str:
    """The study's name, without anything that could lead out of a folder."""
    return "".join(letter if letter.isalnum() or letter in "-_" else "_" for letter in study.name)[:100]


def results_folder(study: "Study", given: Path | None, suffix: str = "") -> Path:
    folder = given or Path("results", file_stem(study) + suffix)
    require_writable(folder)
    return folder


def deliver(report: "Report", folder: Path, *, as_json: bool) -> int:
    from cosim.records.base import json_text

    page = report.save(folder)
    print(json_text(report.data) if as_json else f"{report}\nReport: {page}\n", end="")
    return 0 if report.passed else 1
