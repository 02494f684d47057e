"""Summing up the scenarios of a sweep."""

from collections import Counter
from collections.abc import Mapping, Sequence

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


def sum_up(
    study: Study,
    rows: Sequence[tuple[Scenario, Finding, str | None]],
    *,
    policy: NamedController,
    linear: str,
    agc: str | None = None,
    reused: int,
    notes: list[str],
) -> Sweep:
    """Each row holds a scenario, what was found, and the command that replays it."""
    entries = [
        Entry(
            **dict(finding),
            name=scenario.name,
            kind=scenario.kind,
            nadir_hz=finding.runs["policy"].nadir_hz if finding.runs else None,
            events=[str(event) for event in scenario.events],
            replay=command,
        )
        for scenario, finding, command in rows
    ]
    found = Counter(entry.status for entry in entries)
    counts = {status: found[status] for status in MEANINGS}
    saved = SweepRecord(
        format=FORMAT if agc else 1,
        kind="sweep",
        # A sweep in which the grid survives nothing has shown nothing of the policy.
        passed=counts["passed"] > 0 and all(status in HARMLESS for status in found),
        verdict=verdict(counts) + f" {NOT_ASSESSED}" * isinstance(policy.controller, Sampler),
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
    return Sweep(saved.model_dump(mode="json"))


def _scenario_cautions(entries: Sequence[Entry]) -> list[Caution]:
    """For each kind that the policy's runs have, how many do, and the first of them in full."""
    by_kind: dict[str, list[tuple[str, str]]] = {}
    for entry in (entry for entry in entries if entry.runs):
        for kind, text in entry.runs["policy"].cautions.items():
            by_kind.setdefault(kind, []).append((entry.name, text))
    texts = {
        kind: f"In {len(found)} of the {len(entries)} scenarios, as in '{found[0][0]}': {found[0][1]}"
        for kind, found in by_kind.items()
        if kind != "modes"
    }
    return Caution.all_of(**texts)


def verdict(counts: Mapping[Status, int]) -> str:
    total = sum(counts.values())
    lost = counts["grid_failed"]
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
