"""A report as it is printed in a terminal."""

import textwrap
from collections.abc import Sequence

from cosim.linear.margins import Margins
from cosim.records.base import Caution, Result
from cosim.records.dispatch import DispatchRecord
from cosim.records.validation import RunRow, ValidationRecord
from cosim.report import economics
from cosim.report.wording import engine_name, finding, remark, status

_WIDTH = 100
_RUN_ROWS = (
    ("nadir, Hz", "nadir_hz", "{:.4f}"),
    ("  in the surrogate", "surrogate_nadir_hz", "{:.4f}"),
    ("lowest frequency, Hz", "lowest_hz", "{:.3f}"),
    ("highest frequency, Hz", "highest_hz", "{:.3f}"),
    ("rms deviation, Hz", "rms_hz", "{:.5f}"),
    ("outside the band, s", "outside_band_s", "{:.0f}"),
    ("CPS1, %", "cps1_percent", "{:.1f}"),
    ("beyond BAAL, min", "baal_minutes", "{}"),
    ("final deviation, Hz", "final_deviation_hz", "{:.5f}"),
    ("off schedule, MW", "interchange_error_mw", "{:.2f}"),
    ("settling time, s", "settling_s", "{:.1f}"),
    ("RoCoF, Hz/s", "rocof_hz_per_s", "{:.3f}"),
    ("lowest voltage, p.u.", "lowest_voltage_pu", "{:.3f}"),
    ("least damping", "min_damping", "{:.1%}"),
    ("injection, MW", "injection_mw", "{:.1f}"),
    ("mileage, MW", "mileage_mw", "{:.0f}"),
    ("  in a minute", "mileage_mw_per_min", "{:.1f}"),
    ("energy given, MWh", "energy_up_mwh", "{:.4g}"),
    ("energy taken, MWh", "energy_down_mwh", "{:.4g}"),
    ("mean cost", "mean_cost", "{:.4g}"),
    ("  above the ideal", "excess_cost", "{:.4g}"),
    ("cost", "cost", "{:.4g}"),
)


def summary(record: DispatchRecord) -> str:
    blocks = _validation(record) if isinstance(record, ValidationRecord) else _dispatch(record)
    return "\n\n".join(block for block in blocks if block)


def _validation(record: ValidationRecord) -> list[str]:
    runs = record.runs
    dispatch = record.dispatch
    events = "; ".join(f"{event.description} at {event.time_s:g} s" for event in record.events)
    comparison = [["", *runs]] + [
        [title, *(_cell(form, run, key) for run in runs.values())]
        for title, key, form in _RUN_ROWS
        if any(getattr(run, key) is not None for run in runs.values()) and (key != "rms_hz" or record.moving)
    ]
    if any(run.passed is not None for run in runs.values()):
        comparison.append(["checks", *("hold" if run.passed else "fail" for run in runs.values())])
    legend = [_legend(name, run) for name, run in runs.items()]
    checks = [wrap(finding(check), f"{status(check):5}{check.name:15}") for check in record.checks]
    facts = [wrap(_margins(record.stability.margins))] if record.stability.margins else []
    if record.certificate is not None and all(check.name != "certificate" for check in record.checks):
        facts.append(wrap(record.certificate.text))
    if dispatch.solver:
        price = (
            "a price for each area" if record.areas else f"price {dispatch.price:.6g} {dispatch.price_unit}"
        )
        facts.append(wrap(f"Dispatch by {dispatch.solver}: {price}"))
    facts += _economics(record)
    if record.engine:
        facts.append(f"Simulated by {engine_name(record.engine)}.")
    return [
        wrap(f"Study {record.study}" + (f": {events}" if events else "")),
        _remarks(record),
        "\n".join([columns(comparison), *map(wrap, legend)]),
        _areas(record),
        "\n".join(checks),
        "\n".join(facts),
        cautions(record.cautions),
        wrap(f"{'PASSED' if record.passed else 'FAILED'}. {record.verdict}"),
    ]


def _areas(record: ValidationRecord) -> str:
    figures = (
        ("export change, MW", "interchange_change_mw", "{:z.2f}"),
        ("scheduled, MW", "scheduled_change_mw", "{:z.2f}"),
        ("injection, MW", "injection_mw", "{:z.2f}"),
        ("price", "price", "{:.4g}"),
        ("CPS1, %", "cps1_percent", "{:.1f}"),
    )
    shown = [item for item in figures if any(getattr(area, item[1]) is not None for area in record.areas)]
    rows = [[str(area.area), *(_cell(form, area, key) for _, key, form in shown)] for area in record.areas]
    return columns([["area", *(title for title, *_ in shown)], *rows]) if shown else ""


def _legend(name: str, run: RunRow) -> str:
    line = f"{name}: {run.label}" + (f" ({words})" if (words := remark(run)) else "")
    return (
        f"{line}. {run.reason}" if run.reason and run.completed and name not in ("policy", "none") else line
    )


def _dispatch(record: DispatchRecord) -> list[str]:
    dispatch = record.dispatch
    money = record.units[0].linear_cost is not None
    costs = {"cost": "a, $/MW²h", "linear_cost": "b, $/MWh"} if money else {"cost": "cost"}
    titles = costs | {"optimal_mw": "optimal MW", "marginal_cost": "marginal cost"}
    rows = [["bus", *titles.values(), "limit"]] + [
        [str(unit.bus), *(f"{getattr(unit, key):.6g}" for key in titles), unit.binding or ""]
        for unit in record.units
    ]
    total = f"The cost is {dispatch.cost:.6g} {dispatch.cost_unit}; solved by {dispatch.solver}."
    verdict = wrap(f"{record.verdict} {total}")
    return [
        f"Study {record.study}",
        _remarks(record),
        columns(rows),
        "\n".join(_economics(record)),
        cautions(record.cautions),
        verdict,
    ]


def _economics(record: DispatchRecord) -> list[str]:
    network = getattr(record, "network", None)
    dispatch = record.dispatch
    sentences = (
        economics.start(dispatch),
        economics.true_costs(dispatch),
        economics.schedule(dispatch),
        economics.congestion(network, dispatch),
    )
    return [wrap(words) for words in sentences if words]


def cautions(items: Sequence[Caution]) -> str:
    return "\n".join(wrap(caution.text, "Caution: ") for caution in items)


def _remarks(record: DispatchRecord) -> str:
    lines = [wrap(note, "Note: ") for note in record.notes]
    for key, reason in record.assumed.items():
        section, _, name = key.partition(".")
        value = record.provenance.study[section][name] if name else None
        lines.append(wrap(f"{key}{f' = {value:g}' if value else ''}: {reason}", "Assumed: "))
    return "\n".join(lines)


def _margins(margins: Margins) -> str:
    if margins.gain.found and margins.gain.value == 1:
        return "No stability margin: a mode already grows."
    gain, lag, delay = (f"{'over ' * (not item.found)}{item.value:.3g}" for item in vars(margins).values())
    return (
        f"Before a mode grows, the loop stands {gain} times the gain, {lag} s more actuator lag, "
        f"or {delay} s more message delay."
    )


def _cell(form: str, row: Result, key: str) -> str:
    value = getattr(row, key)
    off_nominal = key == "settling_s" and isinstance(row, RunRow) and row.off_nominal
    return "-" if value is None else form.format(value) + " off nominal" * off_nominal


def wrap(text: str, lead: str = "") -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def columns(rows: Sequence[Sequence[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        row[0].ljust(first)
        + "".join(cell.rjust(width + 3) for cell, width in zip(row[1:], widths, strict=True))
        for row in rows
    ]
    return "\n".join(line.rstrip() for line in lines)
