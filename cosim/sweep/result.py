"""Summing up the scenarios of a sweep."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cosim.checks.cautions import NOT_ASSESSED, study_cautions
from cosim.control.controller import NamedController
from cosim.control.sampled import Sampler
from cosim.core.versions import versions
from cosim.records.base import Caution
from cosim.records.sweep import FORMAT, HARMLESS, MEANINGS, Entry, Finding, Status, SweepRecord
from cosim.report.sweep import Sweep
from cosim.study.case_series import series_hashes
from cosim.study.study import Study
from cosim.sweep.scenarios import Scenario

# Releases that know only format 1 can open any sweep that has no AGC.
_FORMAT_WITHOUT_AGC = 1


class Row(NamedTuple):
    """A scenario, its result, and the command that replays it if there is one."""

    scenario: Scenario
    finding: Finding
    replay: str | None


def summarize_sweep(
    study: Study,
    rows: Sequence[Row],
    *,
    policy: NamedController,
    linear: str,
    agc: str | None = None,
    reused: int,
    notes: list[str],
) -> Sweep:
    """Return the sweep's report, with its verdict.

    Args:
        study: The study that was swept.
        rows: One for each scenario.
        policy: The controller that was judged.
        linear: The label of linear DAI.
        agc: The label of central AGC, if that ran as a baseline.
        reused: How many results came from an earlier sweep.
        notes: Notes on the study and the baselines.
    """
    entries = [_entry(*row) for row in rows]
    statuses = Counter(entry.status for entry in entries)
    counts = {status: statuses[status] for status in MEANINGS}
    verdict = _verdict(counts)
    if isinstance(policy.controller, Sampler):
        verdict += f" {NOT_ASSESSED}"
    record = SweepRecord(
        format=FORMAT if agc else _FORMAT_WITHOUT_AGC,
        kind="sweep",
        # A sweep in which the grid survives nothing has shown nothing of the policy.
        passed=counts["passed"] > 0 and all(status in HARMLESS for status in statuses),
        verdict=verdict,
        cautions=[*_scenario_cautions(entries), *study_cautions(study)],
        study=study.name,
        policy=policy.label,
        linear=linear,
        agc=agc,
        counts=counts,
        reused=reused,
        notes=notes,
        scenarios=entries,
        provenance={
            "study": study.settings.model_dump(mode="json"),
            "sha256": study.file_hashes | series_hashes(study),
            "versions": versions(),
        },
    )
    return Sweep(record.model_dump(mode="json"))


def _entry(scenario: Scenario, finding: Finding, replay: str | None) -> Entry:
    return Entry(
        **dict(finding),
        name=scenario.name,
        kind=scenario.kind,
        nadir_hz=finding.runs["policy"].nadir_hz if finding.runs else None,
        events=[str(event) for event in scenario.events],
        replay=replay,
    )


def _scenario_cautions(entries: Sequence[Entry]) -> list[Caution]:
    """Return one caution for each kind among the policy's runs: how many have it, and the first in full."""
    entries_by_kind = defaultdict(list)
    for entry in entries:
        if entry.runs:
            for kind in entry.runs["policy"].cautions:
                entries_by_kind[kind].append(entry)
    entries_by_kind.pop("modes", None)

    texts = {}
    for kind, affected in entries_by_kind.items():
        first = affected[0]
        example = first.runs["policy"].cautions[kind]
        texts[kind] = f"In {len(affected)} of the {len(entries)} scenarios, as in '{first.name}': {example}"
    return Caution.all_of(**texts)


def _verdict(counts: Mapping[Status, int]) -> str:
    total = sum(counts.values())
    grid_failures = counts["grid_failed"]
    unfinished = counts["timeout"] + counts["error"]
    if grid_failures == total:
        return "The grid itself survives no scenario, so nothing is shown of the policy."
    sentences = [f"The policy passes {counts['passed']} of {total - grid_failures} scenarios."]
    if counts["failed"]:
        sentences.append(f"It fails {counts['failed']} that linear DAI passes.")
    if counts["both_failed"]:
        sentences.append(f"Both controllers fail {counts['both_failed']}.")
    if unfinished:
        sentences.append(f"{unfinished} gave no result.")
    if grid_failures:
        sentences.append(f"In {grid_failures} more the grid itself fails, even with no controller.")
    return " ".join(sentences)
