"""A sweep in words: its worst cases, and the text for a terminal."""

import statistics
from collections import Counter
from collections.abc import Callable
from typing import Any

from cosim.records.sweep import HARMLESS, MEANINGS, Entry, SweepRecord
from cosim.report.terminal import caution_lines, paragraphs, wrap
from cosim.report.wording import engine_name

_MAX_LISTED = 10


def failures(record: SweepRecord) -> list[Entry]:
    """Return the scenarios that fail the sweep, the policy's own failures first."""
    failing = [entry for entry in record.scenarios if entry.status not in HARMLESS]
    return sorted(failing, key=lambda entry: list(MEANINGS).index(entry.status))


def worst(record: SweepRecord, name: str, count: int) -> list[Entry]:
    """Return the scenarios in which one of the policy's scores is worst, among those that have it."""
    scored = [entry for entry in record.scenarios if entry.score("policy", name) is not None]
    higher_is_worse = name != "min_damping"
    scored.sort(key=lambda entry: entry.score("policy", name), reverse=higher_is_worse)
    return scored[:count]


def engines(record: SweepRecord) -> str:
    """Say which engine gave how many of the results. A sweep of an earlier release does not record it."""
    counts = Counter(entry.engine for entry in record.scenarios if entry.engine)
    parts = [f"{count} by {engine_name(engine)}" for engine, count in sorted(counts.items())]
    return f"Scenarios simulated: {'; '.join(parts)}." if parts else ""


def compared(record: SweepRecord) -> dict[str, str]:
    """Return the names of the runs that every scenario has, with their titles."""
    titles = {"policy": "Policy", "linear": "Linear DAI"}
    if record.agc:
        titles["agc"] = "AGC"
    return titles


def comparison(record: SweepRecord) -> list[tuple[Any, ...]]:
    """Return the rows that compare the controllers: a title, and a figure for each run of `compared`."""
    return [
        ("scenarios passed", *_summarised(record, "passed", sum)),
        ("median nadir, Hz", *_summarised(record, "nadir_hz", statistics.median)),
        ("largest nadir, Hz", *_summarised(record, "nadir_hz", max)),
        ("median settling time, s", *_summarised(record, "settling_s", statistics.median)),
        ("longest settling time, s", *_summarised(record, "settling_s", max)),
        ("median mileage, MW", *_summarised(record, "mileage_mw", statistics.median)),
        ("minimum damping, %", *_summarised(record, "min_damping", lambda values: 100 * min(values))),
    ]


def _summarised(
    record: SweepRecord, name: str, summarise: Callable[[list[Any]], float]
) -> list[float | None]:
    """Return one score summed up for each controller, over the scenarios in which all of them have it."""
    runs = list(compared(record))
    # AGC has no modes, which must not take the figure from the others.
    if "agc" in runs and all(entry.score("agc", name) is None for entry in record.scenarios):
        runs.remove("agc")
    shared = [entry for entry in record.scenarios if all(entry.score(run, name) is not None for run in runs)]
    figures = {run: summarise([entry.score(run, name) for entry in shared]) for run in runs if shared}
    return [figures.get(run) for run in compared(record)]


def sweep_text(record: SweepRecord) -> str:
    """Return what the terminal shows of a sweep: counts, a comparison, the failures and the verdict."""
    heading = f"Sweep of {record.study}: {record.policy} against {record.linear}"
    if record.agc:
        heading += f" and {record.agc}"
    counts = [f"{count:5}  {status:13}{MEANINGS[status]}" for status, count in record.counts.items() if count]
    facts = [f"Largest nadir: {entry.name}" for entry in worst(record, "nadir_hz", 1)]
    facts += wrap(engines(record)).splitlines()
    return paragraphs(
        [
            wrap(heading),
            "\n".join(wrap(note, "Note: ") for note in record.notes),
            "\n".join(counts),
            _comparison_table(record),
            "\n".join(facts),
            *_failure_blocks(record),
            caution_lines(record.cautions),
            wrap(record.verdict, "PASSED. " if record.passed else "FAILED. "),
        ]
    )


def _comparison_table(record: SweepRecord) -> str:
    rows = [["", *compared(record)]]
    rows += [[title, *map(_figure, figures)] for title, *figures in comparison(record)]
    return "\n".join(f"{title:26}" + "".join(f"{cell:>10}" for cell in cells) for title, *cells in rows)


def _figure(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.4g}" if value < 1e3 else f"{value:.0f}"


def _failure_blocks(record: SweepRecord) -> list[str]:
    """Return the first failures, each with its reason and the command that repeats it."""
    failing = failures(record)
    blocks = []
    for entry in failing[:_MAX_LISTED]:
        lines = [f"{entry.status}: {entry.name}", wrap(entry.reason or "", "  ")]
        if entry.replay:
            lines.append(f"  {entry.replay}")
        blocks.append("\n".join(lines))
    if len(failing) > _MAX_LISTED:
        blocks.append(f"{len(failing) - _MAX_LISTED} more failures are in the table.")
    return blocks
