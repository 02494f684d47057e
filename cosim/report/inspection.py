"""The text of `cosim inspect`."""

from collections import Counter

from cosim.records.inspection import BareModeRow, GeneratorRow, Inspection, ModelRow
from cosim.report.text import columns, wrap


def inspection_text(found: Inspection) -> str:
    states = f", {found.states:,} states" if found.states else ""
    size = (
        f"{found.case}: {len(found.buses):,} buses, {found.branches:,} branches, {len(found.generators):,} "
        f"generators{states}. {found.load_mw:,.1f} MW of load, "
        f"on {found.base_mva:g} MVA at {found.frequency_hz:g} Hz."
    )
    blocks = [
        wrap(size),
        *_generators(found.generators),
        _power_flow(found),
        *_modes(found.modes),
        "\n".join(wrap(note, "Note: ") for note in found.notes),
        "READY for 'cosim validate'." if found.ready else wrap(found.problem or "", "NOT READY: "),
    ]
    return "\n\n".join(filter(None, blocks))


def _model(row: ModelRow) -> str:
    return row.used if row.given == row.used else f"{row.given} as {row.used}"


def _generators(generators: list[GeneratorRow]) -> list[str]:
    rows = [
        [str(item.bus), item.id or "", item.name or ""]
        + [f"{power:.1f}" for power in (item.power_mw, item.reactive_mvar, item.rating_mva)]
        for item in generators
    ]
    models = ["models", *(", ".join(map(_model, item.models)) or "none" for item in generators)]
    lines = columns([["bus", "ID", "name", "MW", "Mvar", "MVA"], *rows]).split("\n")
    counts = Counter(_model(row) for item in generators for row in item.models)
    total = ", ".join(f"{model} ({count})" for model, count in counts.items())
    return [
        "\n".join(f"{line}  {listed}" for line, listed in zip(lines, models, strict=True)),
        total and wrap(total, "Models: "),
    ]


def _power_flow(found: Inspection) -> str:
    if not found.buses:
        return ""
    low, high = (pick(found.buses, key=lambda row: row.voltage_pu) for pick in (min, max))
    text = f"from {low.voltage_pu:.4f} p.u. (bus {low.bus}) to {high.voltage_pu:.4f} (bus {high.bus}). "
    if match := found.solution:
        how = (
            "agrees with the file's solution, to" if match.agrees else "differs from the file's solution, by"
        )
        text += f"It {how} {match.voltage_pu:.4f} p.u. and {match.angle_deg:.2f}°."
    else:
        text += "The file holds no solution to compare with."
    return wrap(text, "Power flow: ")


def _modes(modes: list[BareModeRow]) -> list[str]:
    lines = [
        f"  {mode.frequency_hz:5.2f} Hz {mode.damping:7.1%}  {', '.join(mode.devices)}".rstrip()
        for mode in modes
    ]
    return (
        ["\n".join(["Weakest modes without secondary control, and their damping:", *lines])] if modes else []
    )
