"""PSS/E files in the form that ANDES's reader takes, and what that reader does to them."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import yaml

from cosim.errors import InputError
from cosim.files import decode
from cosim.study.grid import CaseFile

MAX_LINES = 200_000
_MAX_LINE_LENGTH = 10_000
_FIELD = re.compile(r"""'[^']*'|"[^"]*"|[,/]|[^\s,/'"]+""")
_FORTRAN_EXPONENT = re.compile(r"([-+]?[\d.]+)[dD]([-+]?\d+)")
_EXPORT = "Export the case as a version 33 raw file."

_SECTIONS_33 = (
    *("bus", "load", "fixed shunt", "generator", "branch", "transformer", "area", "two-terminal DC"),
    *("VSC DC", "impedance correction", "multi-terminal DC", "multi-section line", "zone", "transfer"),
    *("owner", "FACTS", "switched shunt", "GNE", "induction machine"),
)
_SECTIONS_34 = ("system-wide", *_SECTIONS_33[:5], "switching device", *_SECTIONS_33[5:])
_SECTIONS = {"32": _SECTIONS_33, "33": _SECTIONS_33, "34": _SECTIONS_34}
_LEFT_OUT = (
    *("switching device", "two-terminal DC", "VSC DC", "impedance correction", "multi-terminal DC"),
    *("FACTS", "GNE", "induction machine"),
)
# The fields that ANDES needs: b for a bus that must exist, n for a number, and a dot for anything.
_LAYOUTS = {
    "bus": "n.nn...nn",
    "load": "b.n..nnnnnn.",
    "fixed shunt": "b.nnn",
    "generator": "b.nnnnn.nnn...n.nn",
    "branch": "bb.nnnnnn....n",
    "switched shunt": "b..n.....n",
}
_BRANCH_34 = "bb.nnn.nnn.............n"
_TRANSFORMER = {4: ("bbn.nnnnn..n", "nn", "nnnnnn", "nn"), 5: ("bbb.nnnnn..n", "n" * 11, *["nnn"] * 3)}


class _Record(NamedTuple):
    line: int
    fields: list[str]


def clean_raw(case: CaseFile) -> str:
    """The file with commas between fields and no comments, once every field that ANDES needs is checked."""
    header, sections = _read_raw(case)
    lines = [",".join(header), "", ""]
    for records in sections.values():
        lines += [*(",".join(record.fields) for record in records), "0 /"]
    return "\n".join(lines) + "\nQ\n"


def raw_notes(case: CaseFile) -> list[str]:
    """Notes on the data of a raw file that ANDES leaves out without a word."""
    header, sections = _read_raw(case)
    left_out = [name for name in _LEFT_OUT if sections.get(name)]
    shunts = slice(19, 23) if header[2] == "34" else slice(9, 13)
    if any(
        _is_number(value) and float(value) for _, fields in sections["branch"] for value in fields[shunts]
    ):
        left_out.append("line shunt (GI, BI, GJ, BJ)")
    return [f"ANDES leaves out these data of the raw file: {', '.join(left_out)}."] if left_out else []


def _read_raw(case: CaseFile) -> tuple[list[str], dict[str, list[_Record]]]:
    lines = _lines(case)
    header = next((fields for _, line in lines if (fields := _fields(line)[0])), [])
    if len(header) < 3 or not header[2].isdigit():
        raise InputError(f"{case.path}: the first line gives no PSS/E version (REV). {_EXPORT}")
    if header[2] not in _SECTIONS:
        raise InputError(
            f"{case.path} is a version {header[2]} raw file, and ANDES reads versions 32 to 34. {_EXPORT}"
        )
    if not all(_is_number(value) and float(value) > 0 for value in [header[1], *filter(None, header[5:6])]):
        raise InputError(f"{case.path}: SBASE and BASFRQ in the first line must be positive. Correct them.")

    names = _SECTIONS[header[2]]
    sections: dict[str, list[_Record]] = {name: [] for name in names}
    place = 0
    # Two lines of titles follow the header, and may be empty.
    for number, line in list(lines)[2:]:
        fields = _fields(line)[0]
        if fields in (["Q"], ["q"]) or place == len(names):
            break
        if fields == ["0"]:
            place += 1
        elif fields:
            # Some writers of version 34 leave out the system-wide data and its closing line.
            place += names[place] == "system-wide" and _is_number(fields[0])
            sections[names[place]].append(_Record(number, fields))
    else:
        if place <= names.index("switched shunt"):
            raise InputError(
                f"{case.path} ends in its {names[place]} data, with no closing 'Q'. "
                "The file may be cut short; copy it again."
            )
    _check_raw(case, sections, _LAYOUTS | ({"branch": _BRANCH_34} if header[2] == "34" else {}))
    return header, sections


def _check_raw(case: CaseFile, sections: dict[str, list[_Record]], layouts: dict[str, str]) -> None:
    """ANDES's own errors name no line, and it takes some wrong values without one."""
    buses: dict[float, int] = {}

    def check(record: _Record, name: str, layout: str) -> None:
        where = f"{case.path}, line {record.line}"
        if len(record.fields) < len(layout):
            raise InputError(
                f"{where}: this {name} record has {len(record.fields)} values, and ANDES needs "
                f"{len(layout)}. Write out the rest."
            )
        for place, (kind, value) in enumerate(zip(layout, record.fields, strict=False), start=1):
            if kind != "." and not _is_number(value):
                raise InputError(
                    f"{where}: value {place} of this {name} record is {value[:40]!r}. Give a number."
                )
            if kind == "b" and float(value) not in buses:
                raise InputError(
                    f"{where}: bus {value} is not in the bus data. Add it, or correct the record."
                )

    for name, layout in layouts.items():
        for record in sections[name]:
            check(record, name, layout)
            if (
                name == "bus"
                and (first := buses.setdefault(float(record.fields[0]), record.line)) != record.line
            ):
                raise InputError(
                    f"{case.path}, line {record.line}: bus {record.fields[0]} is already in line {first}. "
                    "Keep one."
                )
    transformers = iter(sections["transformer"])
    for head in transformers:
        check(head, "transformer", _TRANSFORMER[4][0])
        first_layout, *others = _TRANSFORMER[5 if float(head.fields[2]) else 4]
        check(head, "transformer", first_layout)
        for layout in others:
            check(next(transformers, _Record(head.line, [])), "transformer", layout)


def clean_dyr(dyr: CaseFile) -> tuple[str, list[str]]:
    """One record to a line, and notes on the models that ANDES will drop or substitute."""
    known = _importer()
    spelling = {name.upper(): name for name in known} | {"TOGGLER": "Toggle"}
    records, counts, first_line = [], Counter[str](), dict[tuple[str, ...], int]()
    for number, fields in _dyr_records(dyr):
        where = f"{dyr.path}, line {number}"
        bus, model, *values = [field.strip("' ") for field in fields] + [""] * (len(fields) == 1)
        model = spelling.get(model.upper(), model.upper())
        if not re.fullmatch(r"[A-Z][\w-]*", model) or not (_is_number(bus) or model == "Toggle"):
            raise InputError(
                f"{where}: a record must start with a bus number and a model name. "
                "Correct it, or start a comment with '/'."
            )
        if not model.startswith("USR") and any(value.upper() in spelling for value in values):
            raise InputError(f"{where}: this {model} record runs into the next. End it with '/'.")
        if model in known:
            records.append(f"{bus} '{model}' {_values(where, model, values)} /")
            # ANDES would run both, and so double the machine or its control.
            role = "machine" if model.startswith("GEN") else model
            first = first_line.setdefault((role, bus, values[0]), number)
            if first != number and "ID" in known[model]["inputs"]:
                raise InputError(
                    f"{where}: line {first} already gives this generator a {role} record. Keep one."
                )
        # A user-written model has its name after the machine's.
        counts[" ".join([model, *values[1:2]]) if model.startswith("USR") else model] += 1

    dropped = [f"{model} ({count})" for model, count in counts.items() if model not in known]
    swapped = [
        f"{model} by {known[model]['destination']} ({count})"
        for model, count in counts.items()
        if model in known and known[model]["destination"] != model
    ]
    notes = []
    if dropped:
        notes.append(f"ANDES does not support these dyr models and leaves them out: {', '.join(dropped)}.")
    if swapped:
        notes.append(f"ANDES replaces these dyr models: {', '.join(swapped)}.")
    return "\n".join(records) + "\n", notes


def _dyr_records(dyr: CaseFile) -> Iterator[_Record]:
    start, pending = 0, list[str]()
    for number, line in _lines(dyr):
        fields, closed = _fields(line)
        start = start if pending else number
        pending += filter(None, fields)
        if closed and pending:
            yield _Record(start, pending)
            pending = []
    if pending:
        raise InputError(
            f"{dyr.path}, line {start}: the last record has no closing '/'. "
            "The file may be cut short; copy it again."
        )


def _values(where: str, model: str, values: list[str]) -> str:
    """ANDES fills a short record with defaults, so one value left out would shift the rest in silence."""
    names = _importer()[model]["inputs"][1:]
    if len(values) != len(names):
        raise InputError(
            f"{where}: this {model} record has {len(values)} values after the model name, "
            f"and ANDES expects {len(names)}. Correct the record."
        )
    for name, value in zip(names, values, strict=True):
        if name not in ("ID", "ID2", "CKTID", "dev") and not _is_number(value):
            raise InputError(f"{where}: {name} of this {model} record is {value[:40]!r}. Give a number.")
    # A blank identifier stands for PSS/E's default.
    return " ".join(value or "1" for value in values)


def _lines(file: CaseFile) -> Iterator[tuple[int, str]]:
    """Numbered lines, without the column headings that PSS/E 34 writes."""
    lines = decode(file.content, file.path).split("\n", MAX_LINES)
    if len(lines) > MAX_LINES or max(map(len, lines)) > _MAX_LINE_LENGTH:
        raise InputError(
            f"{file.path} is past the limit of {MAX_LINES:,} lines of {_MAX_LINE_LENGTH:,} characters. "
            "Check that it is the right file."
        )
    return ((number, line) for number, line in enumerate(lines, 1) if not line.lstrip().startswith("@!"))


def _fields(line: str) -> tuple[list[str], bool]:
    """The fields, which commas or blanks separate, and whether a slash ends them."""
    fields, after_comma = list[str](), False
    for token in _FIELD.findall(line.replace("‘", "'").replace("’", "'").replace("−", "-")):
        if token == "/":
            return fields, True
        if token[0] in "'\"":
            fields.append("'" + token[1:-1].replace("'", " ") + "'")
        elif token != ",":
            fields.append(f"{m[1]}E{m[2]}" if (m := _FORTRAN_EXPONENT.fullmatch(token)) else token)
        elif after_comma or not fields:
            fields.append("")
        after_comma = token == ","
    return fields, False


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


@cache
def _importer() -> dict[str, dict]:
    """ANDES's own table of the dyr models that it reads."""
    return yaml.safe_load((files("andes.io") / "psse-dyr.yaml").read_text())
