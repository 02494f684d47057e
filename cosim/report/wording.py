"""The words for checks and runs, the same in messages, in the terminal and on the page."""

import re
from html import escape

from cosim.records.dispatch import DispatchRecord
from cosim.records.sweep import SweepRecord
from cosim.records.validation import Check, LoadedLine, RunRow

MISSING = "–"
_MAX_DIGITS = 17
# The plus sign and the leading zeros of an exponent, as in 1e+05.
_EXPONENT_PADDING = re.compile(r"e\+?(-?)0*(?=\d)")


def number(value: float | None, digits: int = 4, *, zeros: bool = False) -> str:
    """Return a value with so many significant digits, or its whole part if that is longer.

    None becomes a dash. `zeros` keeps trailing zeros.
    """
    if value is None:
        return MISSING
    if value == 0:
        return "0"
    rounded = float(f"{value:.{digits}g}")
    if 10 ** (digits - 1) <= abs(rounded) < 1e9:
        return f"{value:.0f}"
    text = f"{value:#.{digits}g}" if zeros else f"{value:.{digits}g}"
    return _EXPONENT_PADDING.sub(r"e\1", text)


def percent(ratio: float | None, digits: int = 3) -> str:
    """Return a ratio in per cent, or a dash for None."""
    return MISSING if ratio is None else f"{number(100 * ratio, digits)}%"


def amounts(value: float | None, limit: float | None, unit: str) -> tuple[str, str]:
    """Return a value and its limit with their unit, in as many digits as it takes to tell them apart."""
    is_absolute_frequency = unit == "Hz" and (limit or 0) > 1
    digits = 5 if is_absolute_frequency else 3
    while (
        value != limit and digits < _MAX_DIGITS and amount(value, unit, digits) == amount(limit, unit, digits)
    ):
        digits += 1
    return amount(value, unit, digits), amount(limit, unit, digits)


def amount(value: float | None, unit: str, digits: int = 3) -> str:
    """Return a value with its unit. A ratio is given in per cent, and a small frequency in mHz."""
    if value is None:
        return MISSING
    if unit == "ratio":
        return percent(value, digits)
    if unit == "%":
        return f"{number(value, digits)}%"
    if unit == "Hz" and value < 0.1:
        return f"{number(1000 * value, digits)} mHz"
    return f"{number(value, digits)} {unit}"


def off_nominal(offset_hz: float) -> str:
    """Return words such as "12 mHz below nominal"."""
    direction = "below" if offset_hz < 0 else "above"
    return f"{amount(abs(offset_hz), 'Hz')} {direction} nominal"


def carrying(line: LoadedLine) -> str:
    """Return a line's ends, its flow and its rating in words."""
    flow, rating = amounts(line.flow_mva, line.limit_mva, "MVA")
    return f"{line.from_bus}-{line.to_bus} carries {flow} for a rating of {rating}"


def model_name(simulator: str, engine: str | None = None) -> str:
    """Return the name of the model that a verdict is about, for use in a sentence."""
    if engine == "compiled":
        return "ANDES with the compiled engine"
    return "ANDES" if simulator == "andes" else f"the {simulator}"


def engine_name(engine: str) -> str:
    """Return the name of an engine, for use in a sentence."""
    return "plain ANDES" if engine == "andes" else "the compiled engine, on ANDES's own equations"


def status(check: Check) -> str:
    """Return the word that marks a check: "ok", "FAIL", or "n/a" if there was nothing to score."""
    if check.passed:
        return "ok"
    return "n/a" if check.value is None else "FAIL"


def finding(check: Check) -> str:
    """Return what a check found, with its next step if it has one."""
    if check.next_step:
        return f"{check.message} Next step: {check.next_step}"
    return check.message


def remark(run: RunRow) -> str:
    """Return what must be said wherever a run is named: that it failed, or ends off nominal frequency."""
    if run.failure and run.failed_before_event:
        return f"failed before the event: {run.failure}"
    if run.failure:
        return run.failure
    if run.off_nominal:
        return f"ends {off_nominal(run.final_offset_hz or 0.0)}"
    return ""


def notebook_heading(record: DispatchRecord | SweepRecord) -> str:
    """Return the verdict of a report or a sweep and its cautions, as HTML."""
    heading = f"<p><b>{'Passed' if record.passed else 'Failed'}.</b> {escape(record.verdict)}</p>"
    return heading + "".join(f"<p>{escape(caution.text)}</p>" for caution in record.cautions)
