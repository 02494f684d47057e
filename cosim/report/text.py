"""A report as it is printed in a terminal."""

from collections.abc import Iterable
from typing import NamedTuple

from cosim.linear.margins import Margin, Margins
from cosim.records.base import Result
from cosim.records.dispatch import DispatchRecord
from cosim.records.validation import RunRow, ValidationRecord
from cosim.report import economics
from cosim.report.terminal import caution_lines, columns, paragraphs, wrap
from cosim.report.wording import engine_name, finding, remark, status


class _Figure(NamedTuple):
    """A figure in a table: its title, its field in the record, and its format."""

    title: str
    field: str
    form: str

    def is_in_any(self, rows: Iterable[Result]) -> bool:
        return any(getattr(row, self.field) is not None for row in rows)

    def cell(self, row: Result) -> str:
        value = getattr(row, self.field)
        if value is None:
            return "-"
        text = self.form.format(value)
        if self.field == "settling_s" and isinstance(row, RunRow) and row.off_nominal:
            text += " off nominal"
        return text


_RUN_FIGURES = (
    _Figure("nadir, Hz", "nadir_hz", "{:.4f}"),
    _Figure("  in the surrogate", "surrogate_nadir_hz", "{:.4f}"),
    _Figure("lowest frequency, Hz", "lowest_hz", "{:.3f}"),
    _Figure("highest frequency, Hz", "highest_hz", "{:.3f}"),
    _Figure("rms deviation, Hz", "rms_hz", "{:.5f}"),
    _Figure("outside the band, s", "outside_band_s", "{:.0f}"),
    _Figure("CPS1, %", "cps1_percent", "{:.1f}"),
    _Figure("beyond BAAL, min", "baal_minutes", "{}"),
    _Figure("final deviation, Hz", "final_deviation_hz", "{:.5f}"),
    _Figure("off schedule, MW", "interchange_error_mw", "{:.2f}"),
    _Figure("settling time, s", "settling_s", "{:.1f}"),
    _Figure("RoCoF, Hz/s", "rocof_hz_per_s", "{:.3f}"),
    _Figure("lowest voltage, p.u.", "lowest_voltage_pu", "{:.3f}"),
    _Figure("minimum damping", "min_damping", "{:.1%}"),
    _Figure("injection, MW", "injection_mw", "{:.1f}"),
    _Figure("mileage, MW", "mileage_mw", "{:.0f}"),
    _Figure("  in a minute", "mileage_mw_per_min", "{:.1f}"),
    _Figure("energy given, MWh", "energy_up_mwh", "{:.4g}"),
    _Figure("energy taken, MWh", "energy_down_mwh", "{:.4g}"),
    _Figure("mean cost", "mean_cost", "{:.4g}"),
    _Figure("  above the ideal", "excess_cost", "{:.4g}"),
    _Figure("cost", "cost", "{:.4g}"),
)
_AREA_FIGURES = (
    _Figure("export change, MW", "interchange_change_mw", "{:z.2f}"),
    _Figure("scheduled, MW", "scheduled_change_mw", "{:z.2f}"),
    _Figure("injection, MW", "injection_mw", "{:z.2f}"),
    _Figure("price", "price", "{:.4g}"),
    _Figure("CPS1, %", "cps1_percent", "{:.1f}"),
)


def summary(record: DispatchRecord) -> str:
    """Return the text of a validation or of a dispatch."""
    if isinstance(record, ValidationRecord):
        return _validation(record)
    return _dispatch(record)


def _validation(record: ValidationRecord) -> str:
    heading = f"Study {record.study}"
    if record.events:
        heading += ": " + "; ".join(f"{event.description} at {event.time_s:g} s" for event in record.events)
    legend = [wrap(_legend(name, run)) for name, run in record.runs.items()]
    checks = [wrap(finding(check), f"{status(check):5}{check.name:15}") for check in record.checks]
    outcome = "PASSED" if record.passed else "FAILED"
    return paragraphs(
        [
            wrap(heading),
            _notes_and_assumptions(record),
            "\n".join([_run_table(record), *legend]),
            _area_table(record),
            "\n".join(checks),
            "\n".join(_facts(record)),
            caution_lines(record.cautions),
            wrap(f"{outcome}. {record.verdict}"),
        ]
    )


def _run_table(record: ValidationRecord) -> str:
    """Return a column for each run, and a row for each figure that any run has."""
    runs = record.runs.values()
    rows = [["", *record.runs]]
    for figure in _RUN_FIGURES:
        if figure.field == "rms_hz" and not record.moving:
            continue
        if figure.is_in_any(runs):
            rows.append([figure.title, *map(figure.cell, runs)])
    if any(run.passed is not None for run in runs):
        rows.append(["checks", *("hold" if run.passed else "fail" for run in runs)])
    return columns(rows)


def _legend(name: str, run: RunRow) -> str:
    line = f"{name}: {run.label}"
    if words := remark(run):
        line += f" ({words})"
    # The policy's failed checks have lines of their own, and no control is not expected to pass.
    if run.reason and run.completed and name not in ("policy", "none"):
        line += f". {run.reason}"
    return line


def _area_table(record: ValidationRecord) -> str:
    figures = [figure for figure in _AREA_FIGURES if figure.is_in_any(record.areas)]
    if not figures:
        return ""
    rows = [["area", *(figure.title for figure in figures)]]
    for area in record.areas:
        rows.append([str(area.area), *(figure.cell(area) for figure in figures)])
    return columns(rows)


def _facts(record: ValidationRecord) -> list[str]:
    """Return the lines below the checks: margins, certificate, dispatch and engine."""
    dispatch = record.dispatch
    facts = []
    if record.stability.margins:
        facts.append(wrap(_margins(record.stability.margins)))
    certificate_is_a_check = any(check.name == "certificate" for check in record.checks)
    if record.certificate is not None and not certificate_is_a_check:
        facts.append(wrap(record.certificate.text))
    if dispatch.solver and record.areas:
        facts.append(wrap(f"Dispatch by {dispatch.solver}: a price for each area"))
    elif dispatch.solver:
        facts.append(wrap(f"Dispatch by {dispatch.solver}: price {dispatch.price:.6g} {dispatch.price_unit}"))
    facts += _economics(record)
    if record.engine:
        facts.append(f"Simulated by {engine_name(record.engine)}.")
    return facts


def _margins(margins: Margins) -> str:
    if margins.gain.found and margins.gain.value == 1:
        return "No stability margin: a mode already grows."
    gain = _margin(margins.gain)
    lag = _margin(margins.lag_s)
    delay = _margin(margins.delay_s)
    return f"Stability margins: gain {gain} times, added actuator lag {lag} s, added message delay {delay} s."


def _margin(margin: Margin) -> str:
    """Return a margin's value. Where no mode became unstable, it is the end of the search."""
    return f"{margin.value:.3g}" if margin.found else f"over {margin.value:.3g}"


def _dispatch(record: DispatchRecord) -> str:
    dispatch = record.dispatch
    total = f"The cost is {dispatch.cost:.6g} {dispatch.cost_unit}; solved by {dispatch.solver}."
    return paragraphs(
        [
            f"Study {record.study}",
            _notes_and_assumptions(record),
            _unit_table(record),
            "\n".join(_economics(record)),
            caution_lines(record.cautions),
            wrap(f"{record.verdict} {total}"),
        ]
    )


def _unit_table(record: DispatchRecord) -> str:
    costs_are_money = record.units[0].linear_cost is not None
    titles = {"cost": "a, $/MW²h", "linear_cost": "b, $/MWh"} if costs_are_money else {"cost": "cost"}
    titles |= {"optimal_mw": "optimal MW", "marginal_cost": "marginal cost"}
    rows = [["bus", *titles.values(), "limit"]]
    for unit in record.units:
        figures = [f"{getattr(unit, field):.6g}" for field in titles]
        rows.append([str(unit.bus), *figures, unit.binding or ""])
    return columns(rows)


def _economics(record: DispatchRecord) -> list[str]:
    network = record.network if isinstance(record, ValidationRecord) else None
    dispatch = record.dispatch
    sentences = (
        economics.start(dispatch),
        economics.true_costs(dispatch),
        economics.schedule(dispatch),
        economics.congestion(network, dispatch),
    )
    return [wrap(words) for words in sentences if words]


def _notes_and_assumptions(record: DispatchRecord) -> str:
    lines = [wrap(note, "Note: ") for note in record.notes]
    for key, reason in record.assumed.items():
        section, _, name = key.partition(".")
        value = record.provenance.study[section][name] if name else None
        setting = f"{key} = {value:g}" if value else key
        lines.append(wrap(f"{setting}: {reason}", "Assumed: "))
    return "\n".join(lines)
