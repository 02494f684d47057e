"""A report as it is printed in a terminal."""

import textwrap
from collections.abc import Sequence
from typing import Any

from cosim.report.wording import finding, is_off_nominal, remark, status

_WIDTH = 100
_RUN_ROWS = (
    ("nadir, Hz", "nadir_hz", "{:.4f}"),
    ("  in the surrogate", "surrogate_nadir_hz", "{:.4f}"),
    ("lowest frequency, Hz", "lowest_hz", "{:.3f}"),
    ("final deviation, Hz", "final_deviation_hz", "{:.5f}"),
    ("settling time, s", "settling_s", "{:.1f}"),
    ("RoCoF, Hz/s", "rocof_hz_per_s", "{:.3f}"),
    ("lowest voltage, p.u.", "lowest_voltage_pu", "{:.3f}"),
    ("least damping", "min_damping", "{:.1%}"),
    ("injection, MW", "injection_mw", "{:.1f}"),
    ("mileage, MW", "mileage_mw", "{:.0f}"),
    ("cost", "cost", "{:.4g}"),
)


def summary(data: dict[str, Any]) -> str:
    blocks = _dispatch(data) if data["kind"] == "dispatch" else _validation(data)
    return "\n\n".join(block for block in blocks if block)


def _validation(data: dict[str, Any]) -> list[str]:
    runs, dispatch = data["runs"], data["dispatch"]
    events = "; ".join(f"{event['description']} at {event['time_s']:g} s" for event in data["events"])
    comparison = [["", *runs]] + [
        [title, *(_cell(form, run, key, data) for run in runs.values())]
        for title, key, form in _RUN_ROWS
        if any(run.get(key) is not None for run in runs.values())
    ]
    legend = [
        f"{name}: {run['label']}" + (f" ({words})" if (words := remark(data, run)) else "")
        for name, run in runs.items()
    ]
    checks = [wrap(finding(check), f"{status(check):5}{check['name']:15}") for check in data["checks"]]
    facts = [wrap(_margins(data["stability"]["margins"]))] if data["stability"]["margins"] else []
    if dispatch["solver"]:
        facts.append(
            wrap(f"Dispatch by {dispatch['solver']}: price {dispatch['price']:.6g} {dispatch['price_unit']}")
        )
    return [
        wrap(f"Study {data['study']}" + (f": {events}" if events else "")),
        _remarks(data),
        "\n".join([columns(comparison), *map(wrap, legend)]),
        "\n".join(checks),
        "\n".join(facts),
        cautions(data),
        wrap(f"{'PASSED' if data['passed'] else 'FAILED'}. {data['verdict']}"),
    ]


def _dispatch(data: dict[str, Any]) -> list[str]:
    dispatch = data["dispatch"]
    money = "linear_cost" in data["units"][0]
    costs = {"cost": "a, $/MW²h", "linear_cost": "b, $/MWh"} if money else {"cost": "cost"}
    titles = costs | {"optimal_mw": "optimal MW", "marginal_cost": "marginal cost"}
    rows = [["bus", *titles.values(), "limit"]] + [
        [str(unit["bus"]), *(f"{unit[key]:.6g}" for key in titles), unit["binding"] or ""]
        for unit in data["units"]
    ]
    total = f"The cost is {dispatch['cost']:.6g} {dispatch['cost_unit']}; solved by {dispatch['solver']}."
    verdict = wrap(f"{data['verdict']} {total}")
    return [f"Study {data['study']}", _remarks(data), columns(rows), cautions(data), verdict]


def cautions(data: dict[str, Any]) -> str:
    return "\n".join(wrap(caution["text"], "Mind: ") for caution in data.get("cautions", []))


def _remarks(data: dict[str, Any]) -> str:
    lines = [wrap(note, "Note: ") for note in data["notes"]]
    for key, reason in data["assumed"].items():
        section, _, name = key.partition(".")
        value = data["provenance"]["study"][section][name] if name else None
        lines.append(wrap(f"{key}{f' = {value:g}' if value else ''}: {reason}", "Assumed: "))
    return "\n".join(lines)


def _margins(margins: dict[str, Any]) -> str:
    if margins["gain"] == {"value": 1.0, "found": True}:
        return "No stability margin: a mode already grows."
    amounts = [
        ("" if margins[key]["found"] else "over ") + form.format(margins[key]["value"])
        for key, form in (
            ("gain", "{:.3g} times the gain"),
            ("lag_s", "{:.3g} s more actuator lag"),
            ("delay_s", "{:.3g} s more message delay"),
        )
    ]
    return f"Before a mode grows, the loop stands {amounts[0]}, {amounts[1]}, or {amounts[2]}."


def _cell(form: str, run: dict[str, Any], key: str, data: dict[str, Any]) -> str:
    if run.get(key) is None:
        return "-"
    return form.format(run[key]) + (
        " off nominal" if key == "settling_s" and is_off_nominal(data, run) else ""
    )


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
