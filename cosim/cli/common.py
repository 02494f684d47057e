"""Arguments and output that the commands share."""

import tomllib
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cosim.core.errors import InputError
from cosim.io.files import positional, require_writable

if TYPE_CHECKING:
    from cosim.report.report import Report
    from cosim.report.sweep import Sweep
    from cosim.study.study import Study

_FILE_FLAGS = ("dyr", "units", "costs", "ratings")
_KEYS_WITHOUT_SECTION = ("format", "name", "events")
_MAX_STEM_LENGTH = 100


class FlagHelp(NamedTuple):
    """How --help shows a flag."""

    metavar: str
    text: str


def add_study(parser: ArgumentParser) -> None:
    """Add the arguments from which `load` makes a study."""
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


def add_case(parser: ArgumentParser, metavar: str) -> None:
    """Add the arguments that name a grid and change its settings."""
    parser.add_argument(
        "study", metavar=metavar, help="a built-in name, a TOML study, or a raw, MATPOWER or ANDES grid file"
    )
    parser.add_argument("--dyr", metavar="FILE", help="dynamic data for a raw or MATPOWER file")
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="override a key of the study, such as communication.delay_s=0.5; may be repeated",
    )


def add_policy(parser: ArgumentParser) -> None:
    """Add the flags that choose the controller and its baselines."""
    parser.add_argument(
        "--policy",
        metavar="P",
        help=(
            "a policy file, a table of breakpoints, a built-in study's name, linear:GAIN, "
            "pi:GAIN:MW_PER_HZ, agc or none"
        ),
    )
    parser.add_argument(
        "--with-agc", action="store_true", help="also run central AGC as a baseline, as agc.baseline does"
    )


def add_output(parser: ArgumentParser, default: str) -> None:
    """Add --out and --json. `default` is the folder under results/ that the help names."""
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help=f"where the results go (default: results/{default})"
    )
    parser.add_argument("--json", action="store_true", help="print the report alone, as JSON")


def load(arguments: Namespace, **settings: Any) -> "Study":
    """Return the study that the arguments name, with the command's own settings and those of --set."""
    if getattr(arguments, "with_agc", False):
        settings["agc"] = {"baseline": True}
    settings = with_assignments(arguments, settings)
    from cosim.loading.study import load_study

    files = {name: getattr(arguments, name) for name in _FILE_FLAGS}
    return load_study(arguments.study, settings=settings, **files)


def with_assignments(arguments: Namespace, settings: dict[str, Any]) -> dict[str, Any]:
    """Add each --set to the settings, and return them."""
    given_by_flags = set(settings)
    for assignment in arguments.set:
        dotted_key, equals, text = assignment.partition("=")
        if not equals:
            raise _assignment_error(assignment)
        section, dot, key = dotted_key.strip().partition(".")
        value = _parse_value(text)
        if dot:
            table = settings.setdefault(section, {})
            if not isinstance(table, dict):
                raise _assignment_error(assignment)
            table[key] = value
            continue
        key = section.lower()
        if key not in _KEYS_WITHOUT_SECTION:
            raise _assignment_error(assignment)
        if key == "name" and not isinstance(value, str):  # A name such as 2030 is no number.
            value = text
        if key not in given_by_flags:  # Event flags replace the study's events, and those of --set too.
            settings[key] = value
    return settings


def _parse_value(text: str) -> Any:
    """Return a TOML value, or else the text itself, so that a word needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _assignment_error(assignment: str) -> InputError:
    return InputError(
        f"--set {assignment}: write it as SECTION.KEY=VALUE, such as control.weight=10, "
        "or as name=TEXT or events=[...].",
        kind="invalid",
        field="--set",
    )


def study_arguments(arguments: Namespace) -> list[str]:
    """Return the arguments with which another command loads the same study, less its [sweep] settings."""
    words = [positional(arguments.study)]
    for name in _FILE_FLAGS:
        path = getattr(arguments, name)
        if path:
            words += [f"--{name}", positional(path)]
    for assignment in arguments.set:
        if not assignment.strip().lower().startswith("sweep."):
            words += ["--set", assignment]
    return words


def file_stem(study: "Study") -> str:
    """Return the study's name as a file name, without anything that could lead out of a folder."""
    letters = [letter if letter.isalnum() or letter in "-_" else "_" for letter in study.name]
    return "".join(letters[:_MAX_STEM_LENGTH])


def results_folder(study: "Study", out: Path | None, suffix: str = "") -> Path:
    """Return --out, or else results/NAME with a suffix, after checking that it can be written to."""
    folder = out or Path("results", file_stem(study) + suffix)
    require_writable(folder)
    return folder


def deliver(report: "Report", folder: Path, *, as_json: bool) -> int:
    """Save a report, print it, and return the command's exit status."""
    page = report.save(folder)
    return print_result(report, page, as_json=as_json)


def print_result(result: "Report | Sweep", page: Path, *, as_json: bool) -> int:
    """Print a saved result as JSON, or as text with the path of its page. Return the exit status."""
    from cosim.records.base import json_text

    if as_json:
        print(json_text(result.data), end="")
    else:
        print(f"{result}\nReport: {page}")
    return 0 if result.passed else 1
