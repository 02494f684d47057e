"""The text of `cosim inspect`."""

from collections import Counter

from cosim.records.inspection import BareModeRow, GeneratorRow, Inspection, ModelRow
from cosim.report.terminal import columns, paragraphs, wrap


def inspection_text(inspection: Inspection) -> str:
    """Return what `cosim inspect` prints: the case's size, generators, power flow, modes and notes."""
    if inspection.ready:
        conclusion = "READY for 'cosim validate'."
    else:
        conclusion = wrap(inspection.problem or "", "NOT READY: ")
    blocks = [
        _size(inspection),
        _generator_table(inspection.generators),
        _model_counts(inspection.generators),
        _power_flow(inspection),
        _modes(inspection.modes),
        "\n".join(wrap(note, "Note: ") for note in inspection.notes),
        conclusion,
    ]
    return paragraphs(blocks)


def _size(inspection: Inspection) -> str:
    states = f", {inspection.states:,} states" if inspection.states else ""
    return wrap(
        f"{inspection.case}: {len(inspection.buses):,} buses, {inspection.branches:,} branches, "
        f"{len(inspection.generators):,} generators{states}. {inspection.load_mw:,.1f} MW of load, "
        f"on {inspection.base_mva:g} MVA at {inspection.frequency_hz:g} Hz."
    )


def _model(row: ModelRow) -> str:
    return row.used if row.given == row.used else f"{row.given} as {row.used}"


def _generator_table(generators: list[GeneratorRow]) -> str:
    rows = [["bus", "ID", "name", "MW", "Mvar", "MVA"]]
    models = ["models"]
    for generator in generators:
        names = [str(generator.bus), generator.id or "", generator.name or ""]
        powers = [generator.power_mw, generator.reactive_mvar, generator.rating_mva]
        rows.append(names + [f"{power:.1f}" for power in powers])
        models.append(", ".join(map(_model, generator.models)) or "none")
    # The models stand outside the columns, so that they are aligned to the left.
    lines = columns(rows).split("\n")
    return "\n".join(f"{line}  {listed}" for line, listed in zip(lines, models, strict=True))


def _model_counts(generators: list[GeneratorRow]) -> str:
    counts = Counter(_model(row) for generator in generators for row in generator.models)
    if not counts:
        return ""
    return wrap(", ".join(f"{model} ({count})" for model, count in counts.items()), "Models: ")


def _power_flow(inspection: Inspection) -> str:
    if not inspection.buses:
        return ""
    low = min(inspection.buses, key=lambda row: row.voltage_pu)
    high = max(inspection.buses, key=lambda row: row.voltage_pu)
    text = f"from {low.voltage_pu:.4f} p.u. (bus {low.bus}) to {high.voltage_pu:.4f} (bus {high.bus}). "
    solution = inspection.solution
    if solution is None:
        text += "The file holds no solution to compare with."
    else:
        difference = f"{solution.voltage_pu:.4f} p.u. and {solution.angle_deg:.2f}°"
        if solution.agrees:
            text += f"It agrees with the file's solution, to {difference}."
        else:
            text += f"It differs from the file's solution, by {difference}."
    return wrap(text, "Power flow: ")


def _modes(modes: list[BareModeRow]) -> str:
    if not modes:
        return ""
    lines = ["Weakest modes without secondary control, and their damping:"]
    for mode in modes:
        lines.append(f"  {mode.frequency_hz:5.2f} Hz {mode.damping:7.1%}  {', '.join(mode.devices)}".rstrip())
    return "\n".join(lines)
