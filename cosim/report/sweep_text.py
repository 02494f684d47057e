"""A sweep in words: its worst cases, and the text for a terminal."""

import statistics
from collections import Counter
from typing import Any

from cosim.records.sweep import HARMLESS, MEANINGS, Entry, SweepRecord
from cosim.report.text import cautions, wrap
from cosim.report.wording import engine_name

_LISTED = 10


def failures(record: SweepRecord) -> list[Entry]:
    """The scenarios that fail the sweep, the policy's own failures first."""
    failing = [entry for entry in record.scenarios if entry.status not in HARMLESS]
    return sorted(failing, key=lambda entry: list(MEANINGS).index(entry.status))


def worst(record: SweepRecord, name: str, count: int) -> list[Entry]:
    """By one of the policy's scores, among the runs that have it."""
    scored = [entry for entry in record.scenarios if entry.score("policy", name) is not None]
    return sorted(scored, key=lambda entry: entry.score("policy", name), reverse=name != "min_damping")[
        :count
    ]


def engines(record: SweepRecord) -> str:
    """Which engine gave how many of the results. Nothing for a sweep of an earlier release."""
    counts = Counter(entry.engine for entry in record.scenarios if entry.engine)
    parts = [f"{count} by {engine_name(engine)}" for engine, count in sorted(counts.items())]
    return f"Scenarios simulated: {'; '.join(parts)}." if parts else ""


def compared(record: SweepRecord) -> dict[str, str]:
    """The runs that every scenario has, with their titles."""
    return {"policy": "Policy", "linear": "Linear DAI"} | ({"agc": "AGC"} if record.agc else {})


def comparison(record: SweepRecord) -> list[tuple[Any, ...]]:
    """A title and a figure for each of those, over the scenarios where all have it."""

    def row(title: str, name: str, summarise: Any) -> tuple[Any, ...]:
        # AGC has no modes, which must not take the figure from the others.
        runs = [
            run
            for run in compared(record)
            if run != "agc" or any(entry.score(run, name) is not None for entry in record.scenarios)
        ]
        scores = ([entry.score(run, name) for run in runs] for entry in record.scenarios)
        columns = dict(zip(runs, zip(*(own for own in scores if None not in own), strict=True), strict=False))
        return title, *(summarise(columns[run]) if run in columns else None for run in compared(record))

    return [
        row("scenarios passed", "passed", sum),
        row("median nadir, Hz", "nadir_hz", statistics.median),
        row("largest nadir, Hz", "nadir_hz", max),
        row("median settling time, s", "settling_s", statistics.median),
        row("longest settling time, s", "settling_s", max),
        row("median mileage, MW", "mileage_mw", statistics.median),
        row("least damping, %", "min_damping", lambda values: 100 * min(values)),
    ]


def sweep_text(record: SweepRecord) -> str:
    def cell(value: float | None) -> str:
        return f"{'-' if value is None else format(value, '.4g' if value < 1e3 else '.0f'):>10}"

    failing = failures(record)
    blocks = [
        [
            wrap(
                f"Sweep of {record.study}: {record.policy} against {record.linear}"
                + f" and {record.agc}" * bool(record.agc)
            )
        ],
        [wrap(note, "Note: ") for note in record.notes],
        [f"{count:5}  {status:13}{MEANINGS[status]}" for status, count in record.counts.items() if count],
        [" " * 26 + "".join(f"{run:>10}" for run in compared(record))]
        + [f"{title:26}{''.join(map(cell, figures))}" for title, *figures in comparison(record)],
        [f"Largest nadir: {entry.name}" for entry in worst(record, "nadir_hz", 1)]
        + wrap(engines(record)).splitlines(),
        *(
            [f"{entry.status}: {entry.name}", wrap(entry.reason or "", "  ")]
            + ([f"  {entry.replay}"] if entry.replay else [])
            for entry in failing[:_LISTED]
        ),
        [f"{len(failing) - _LISTED} more failures are in the table."] if len(failing) > _LISTED else [],
        cautions(record.cautions).splitlines(),
        [wrap(record.verdict, "PASSED. " if record.passed else "FAILED. ")],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)
