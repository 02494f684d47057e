"""A sweep in words: its verdict, its worst cases, and the text for a terminal."""

import statistics
import textwrap
from collections.abc import Mapping
from typing import Any

from cosim.report.text import cautions
from cosim.sweep.records import HARMLESS, MEANINGS, Status

Entry = dict[str, Any]

_WIDTH = 100
_LISTED = 10


def verdict(counts: Mapping[Status, int]) -> str:
    total, lost = sum(counts.values()), counts["grid_failed"]
    if lost == total:
        return "The grid itself survives no scenario, so nothing is shown of the policy."
    sentences = [f"The policy passes {counts['passed']} of {total - lost} scenarios."]
    if counts["failed"]:
        sentences.append(f"It fails {counts['failed']} that linear DAI passes.")
    if counts["both_failed"]:
        sentences.append(f"Both controllers fail {counts['both_failed']}.")
    if unfinished := counts["timeout"] + counts["error"]:
        sentences.append(f"{unfinished} gave no result.")
    if lost:
        sentences.append(f"In {lost} more the grid itself fails, even with no controller.")
    return " ".join(sentences)


def score(entry: Entry, run: str, name: str) -> float | None:
    return entry["runs"].get(run, {}).get(name)


def failures(data: dict[str, Any]) -> list[Entry]:
    """The scenarios that fail the sweep, the policy's own failures first."""
    failing = [entry for entry in data["scenarios"] if entry["status"] not in HARMLESS]
    return sorted(failing, key=lambda entry: list(MEANINGS).index(entry["status"]))


def worst(data: dict[str, Any], name: str, count: int) -> list[Entry]:
    """By one of the policy's scores, among the runs that have it."""
    scored = [entry for entry in data["scenarios"] if score(entry, "policy", name) is not None]
    return sorted(scored, key=lambda entry: entry["runs"]["policy"][name], reverse=name != "min_damping")[
        :count
    ]


def comparison(data: dict[str, Any]) -> list[tuple[str, float | None, float | None]]:
    """Figures for the policy and for linear DAI, each over the scenarios where both have it."""
    entries = data["scenarios"]

    def row(title: str, name: str, summarise: Any) -> tuple[str, float | None, float | None]:
        pairs = [(score(entry, "policy", name), score(entry, "linear", name)) for entry in entries]
        both = [pair for pair in pairs if None not in pair]
        if not both:
            return title, None, None
        return title, summarise(pair[0] for pair in both), summarise(pair[1] for pair in both)

    return [
        row("scenarios passed", "passed", sum),
        row("median nadir, Hz", "nadir_hz", statistics.median),
        row("largest nadir, Hz", "nadir_hz", max),
        row("median settling time, s", "settling_s", statistics.median),
        row("longest settling time, s", "settling_s", max),
        row("least damping, %", "min_damping", lambda values: 100 * min(values)),
    ]


def text(data: dict[str, Any]) -> str:
    def cell(value: float | None) -> str:
        return f"{'-' if value is None else format(value, '.4g' if value < 1e3 else '.0f'):>10}"

    failing = failures(data)
    blocks = [
        [_wrap(f"Sweep of {data['study']}: {data['policy']} against {data['linear']}")],
        [_wrap(note, "Note: ") for note in data["notes"]],
        [f"{count:5}  {status:13}{MEANINGS[status]}" for status, count in data["counts"].items() if count],
        [f"{'':26}{'policy':>10}{'linear':>10}"]
        + [f"{title:26}{cell(policy)}{cell(linear)}" for title, policy, linear in comparison(data)],
        [f"Largest nadir: {entry['name']}" for entry in worst(data, "nadir_hz", 1)],
        *(
            [f"{entry['status']}: {entry['name']}", _wrap(entry["reason"] or "", "  ")]
            + ([f"  {entry['replay']}"] if entry["replay"] else [])
            for entry in failing[:_LISTED]
        ),
        [f"{len(failing) - _LISTED} more failures are in the table."] if len(failing) > _LISTED else [],
        cautions(data).splitlines(),
        [_wrap(data["verdict"], "PASSED. " if data["passed"] else "FAILED. ")],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _wrap(paragraph: str, lead: str = "") -> str:
    return textwrap.fill(paragraph, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead))
