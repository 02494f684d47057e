"""The words for checks and runs, the same in messages, in the terminal and on the page."""

import re
from html import escape

from cosim.records.dispatch import DispatchRecord
from cosim.records.sweep import SweepRecord
from cosim.records.validation import Check, LoadedLine, RunRow

MISSING = "–"


def number(value: float | None, digits: int = 4, *, zeros: bool = False) -> str:
    """So many significant digits, or a longer whole part; a dash for None. `zeros` keeps trailing ones."""
    if value is None:
        return MISSING
    if value == 0:
        return "0"
    if 10 ** (digits - 1) <= abs(float(f"{value:.{digits}g}")) < 1e9:
        return f"{value:.0f}"
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", format(value, f"{'#' if zeros else ''}.{digits}g"))


def percent(ratio: float | None, digits: int = 3) -> str:
    return MISSING if ratio is None else f"{number(100 * ratio, digits)}%"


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
    return f"{number(value, digits)}{' ' * (unit != '%')}{unit}"


def off_nominal(offset_hz: float) -> str:
    return f"{_amount(abs(offset_hz), 'Hz')} {'below' if offset_hz < 0 else 'above'} nominal"


def carrying(line: LoadedLine) -> str:
    flow, rating = amounts(line.flow_mva, line.limit_mva, "MVA")
    return f"{line.from_bus}-{line.to_bus} carries {flow} for a rating of {rating}"


def model_name(simulator: str, engine: str | None = None) -> str:
    if engine == "compiled":
        return "ANDES with the compiled engine"
    return "ANDES" if simulator == "andes" else f"the {simulator}"


def engine_name(engine: str) -> str:
    return "plain ANDES" if engine == "andes" else "the compiled engine, on ANDES's own equations"


def status(check: Check) -> str:
    return "ok" if check.passed else "n/a" if check.value is None else "FAIL"


def finding(check: Check) -> str:
    return check.message + (f" Next step: {check.next_step}" if check.next_step else "")


def remark(run: RunRow) -> str:
    """What must be said wherever a run is named."""
    if run.failure:
        return "failed before the event: " * run.failed_before_event + run.failure
    return f"ends {off_nominal(run.final_offset_hz or 0.0)}" if run.off_nominal else ""


def notebook_heading(record: DispatchRecord | SweepRecord) -> str:
    """The verdict of a report or a sweep in HTML, with what stands beside it."""
    heading = f"<p><b>{'Passed' if record.passed else 'Failed'}.</b> {escape(record.verdict)}</p>"
    return heading + "".join(f"<p>{escape(caution.text)}</p>" for caution in record.cautions)
