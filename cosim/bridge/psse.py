"""PSS/E files in the form that ANDES's reader takes, and what that reader does to them."""

import re
from collections import Counter
from functools import cache
from importlib.resources import files

import yaml

from cosim.errors import InputError
from cosim.files import decode
from cosim.study.grid import CaseFile

_VERSIONS = (32, 33, 34)
_SECTION_END = re.compile(r"\s*0\s*(/.*)?$")
_RECORD_HEAD = re.compile(r"""\s*([^\s,'"]+)[\s,]*['"]?\s*([A-Za-z]\w*)\s*['"]?(.*)""", re.DOTALL)


def clean_raw(case: CaseFile) -> str:
    """Drop the comment and blank lines that stop ANDES, and refuse versions that it would misread."""
    lines = [
        line for line in decode(case.content, case.path).split("\n") if not line.lstrip().startswith("@!")
    ]
    while lines and not lines[0].strip():
        lines.pop(0)
    header = [field.strip() for field in lines[0].split("/")[0].split(",")] if lines else []
    if len(header) < 3 or not header[2].isdigit():
        raise InputError(
            f"{case.path}: the first line gives no PSS/E version (REV). Export the case as a version 33 raw file."
        )
    if int(header[2]) not in _VERSIONS:
        raise InputError(
            f"{case.path} is a version {header[2]} raw file, and ANDES reads versions 32 to 34. "
            "Export it as version 33."
        )
    body = ["0 /" if _SECTION_END.match(line) else line for line in lines[3:] if line.strip()]
    return "\n".join(lines[:3] + body) + "\n"


def clean_dyr(dyr: CaseFile) -> tuple[str, list[str]]:
    """One record to a line, and notes on the models that ANDES will drop or substitute."""
    known = _importer()
    spelling = {name.upper(): name for name in known}
    records, pending, counts = [], "", Counter[str]()
    for number, line in enumerate(decode(dyr.content, dyr.path).split("\n"), start=1):
        if line.lstrip().startswith("@!"):
            continue
        data, end, _ = line.partition("/")
        pending += " " + data
        if not end or not pending.strip():
            continue
        head = _RECORD_HEAD.match(pending)
        if head is None:
            raise InputError(
                f"{dyr.path}, line {number}: a record must start with a bus and a model name. Correct it."
            )
        model = spelling.get(head[2].upper(), head[2].upper())
        counts[model] += 1
        if model in known:
            records.append(f"{head[1]} '{model}' {_values(dyr, number, model, head[3])} /")
        pending = ""
    if pending.strip():
        raise InputError(
            f"{dyr.path}: the last record has no closing '/'. The file may be cut short; copy it again."
        )

    dropped = [f"{model} ({count})" for model, count in counts.items() if model not in known]
    swapped = [
        f"{model} by {known[model]['destination']} ({count})"
        for model, count in counts.items()
        if model in known and known[model]["destination"] != model and model != "Toggler"
    ]
    notes = (
        [f"ANDES does not support these dyr models and leaves them out: {', '.join(dropped)}."]
        if dropped
        else []
    )
    notes += [f"ANDES replaces these dyr models: {', '.join(swapped)}."] if swapped else []
    return "\n".join(records) + "\n", notes


def _values(dyr: CaseFile, number: int, model: str, text: str) -> str:
    values = re.sub("[,'\"]", " ", text).split()
    expected = len(_importer()[model]["inputs"]) - 1
    if len(values) != expected:
        raise InputError(
            f"{dyr.path}, line {number}: this {model} record has {len(values)} values after the model name, "
            f"and ANDES expects {expected}. Correct the record."
        )
    return " ".join(values)


@cache
def _importer() -> dict[str, dict]:
    """ANDES's own table of the dyr models that it reads."""
    return yaml.safe_load((files("andes.io") / "psse-dyr.yaml").read_text())
