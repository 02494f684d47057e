"""The words for checks and runs, the same in messages, in the terminal and on the page."""

from html import escape
from typing import Any

from cosim.report.html import MISSING, number, percent


def amounts(value: float | None, limit: float | None, unit: str) -> tuple[str, str]:
    """Each with three digits, or with as many as it takes to tell the two apart."""
    digits = 5 if unit == "Hz" and (limit or 0) > 1 else 3

    def texts(digits: int) -> list[str]:
        return [MISSING if item is None else _amount(item, unit, digits) for item in (value, limit)]

    while value != limit and digits < 17 and len(set(texts(digits))) == 1:
        digits += 1
    return texts(digits)[0], texts(digits)[1]


def _amount(value: float, unit: str, digits: int = 3) -> str:
    if unit == "ratio":
        return percent(value, digits)
    if unit == "Hz" and value < 0.1:
        return f"{number(1000 * value, digits)} mHz"
    return f"{number(value, digits)} {unit}"


def off_nominal(offset_hz: float) -> str:
    return f"{_amount(abs(offset_hz), 'Hz')} {'below' if offset_hz < 0 else 'above'} nominal"


def status(check: dict[str, Any]) -> str:
    return "ok" if check["passed"] else "n/a" if check["value"] is None else "FAIL"


def finding(check: dict[str, Any]) -> str:
    return check["message"] + (f" Next step: {step}" if (step := check.get("next_step")) else "")


def is_off_nominal(data: dict[str, Any], run: dict[str, Any]) -> bool:
    """Of a run's record. An earlier release saved only the figures that tell."""
    if "off_nominal" in run or not run["completed"]:
        return bool(run.get("off_nominal"))
    tolerance_hz = data["provenance"]["study"]["tolerances"]["frequency_hz"]
    return bool(abs(run["final_offset_hz"]) > max(tolerance_hz, run["final_swing_hz"]))


def remark(data: dict[str, Any], run: dict[str, Any]) -> str:
    """What must be said wherever a run is named."""
    if run["failure"]:
        return "failed before the event: " * run.get("failed_before_event", False) + run["failure"]
    return f"ends {off_nominal(run['final_offset_hz'])}" if is_off_nominal(data, run) else ""


def notebook_heading(data: dict[str, Any]) -> str:
    """The verdict of a report or a sweep in HTML, with what stands beside it."""
    heading = f"<p><b>{'Passed' if data['passed'] else 'Failed'}.</b> {escape(data['verdict'])}</p>"
    return heading + "".join(f"<p>{escape(caution['text'])}</p>" for caution in data.get("cautions", []))
