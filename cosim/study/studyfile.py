"""Finding and reading the TOML study file."""

import re
import tomllib
from importlib.util import find_spec
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from cosim.core.errors import ErrorKind, InputError, listing, suggestion
from cosim.io.files import is_legacy_text, read_bytes, read_text
from cosim.study.events.catalog import Event
from cosim.study.settings import FROM_CASE, GRAPH_NAMES, Settings

MAX_STUDY_MB = 5
_EVENT_TYPES = {kind.model_fields["type"].default: kind for kind in get_args(Event)}
_TABLES = {
    name: field.annotation
    for name, field in Settings.model_fields.items()
    if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel)
}
PATH_KEYS = {
    "file": "case",
    "dyr": "case",
    "table": "units",
    "costs": "units",
    "ratings": "dispatch",
    "policy": "control",
    "areas": "control",
    "graph": "communication",
}
"""Each with its table."""
NOT_PATHS = {"graph": GRAPH_NAMES, "costs": (FROM_CASE,), "areas": (FROM_CASE,)}
_CHOICE_KEYS = (
    "type",
    "law",
    "engine",
    "actuator",
    "active_load",
    "surrogate",
    "disturbance",
    "own_message",
    "baseline",
    "dates",
)


def cases_folder() -> Path:
    package = Path(__file__).parents[1]
    # Inside the package once installed, and beside it in a checkout.
    return package / "cases" if (package / "cases").is_dir() else package.parent / "cases"


def stock_path(name: str) -> Path:
    """Where the installed ANDES keeps one of its own cases."""
    spec = find_spec("andes")
    assert spec and spec.origin
    return Path(spec.origin).parent / "cases" / name


def built_in_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(cases_folder().glob("*.toml"))}


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, max_mb=MAX_STUDY_MB)
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # Text copied from a web page is spaced so.
            return tomllib.loads(text.replace("\xa0", " "))
    except (ValueError, RecursionError) as error:
        if is_legacy_text(read_bytes(path)):
            raise InputError(
                f"{path} is not UTF-8, and as Windows-1252 not valid TOML: {error}. Save it as UTF-8.",
                kind="unreadable",
                file=path,
                line=_line_of(error),
            ) from None
        raise InputError(
            f"{path} is not valid TOML: {error}. Correct that line; text needs straight quotes, "
            "numbers a decimal point, and Windows paths forward slashes.",
            kind="unreadable",
            file=path,
            line=_line_of(error),
        ) from None


def code_page_notes(path: Path) -> list[str]:
    """Where a study that is not Unicode has values that another code page would spell otherwise."""
    if not is_legacy_text(read_bytes(path, max_mb=MAX_STUDY_MB)):
        return []

    def values(data: Any, key: str = "") -> list[str]:
        if isinstance(data, dict):
            return [text for name, item in data.items() for text in values(item, name)]
        if isinstance(data, list):
            return [text for item in data for text in values(item, key)]
        return [] if f"{key}{data}".isascii() else [f"{key} = {data!r}"]

    doubtful = listing(values(read_toml(path)))
    note = (
        f"{path} is not UTF-8, and was read as Windows-1252: {doubtful}. If that is garbled, save "
        "it as UTF-8."
    )
    return [note] if doubtful else []


def parse_settings(data: dict[str, Any], source: str) -> Settings:
    """Check a study's tables against the schema. The first fault is the one reported."""
    try:
        return Settings.model_validate(data)
    except ValidationError as error:
        # A misspelt key also makes the right one missing, and is the better clue.
        fault = min(
            error.errors(),
            key=lambda fault: (fault["loc"] != ("format",), fault["type"] != "extra_forbidden"),
        )
    # Pydantic adds the member of a union that it tried: an event's type, or 'int' for a bus.
    place = list(fault["loc"])
    if place[0] == "events":
        del place[2:3]
    not_a_bus = place[-1] == "int" and fault["type"] == "int_type"
    place = place[:-1] if not_a_bus else place
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if fault["type"] == "extra_forbidden":
        problem = f"is not a known key. {_remedy_for_key(fault['loc'])}"
    elif fault["type"] == "missing":
        problem = "is missing. Add " + ("the line format = 1 at the top." if key == "format" else "it.")
    elif fault["type"] in ("union_tag_invalid", "union_tag_not_found"):
        problem = f"has no known type. {suggestion(str(fault['input'].get('type', '')), _EVENT_TYPES)}"
    elif fault["type"] == "value_error":
        problem = f"is wrong: {fault['ctx']['error']}."
    elif key == "events":
        problem = "is not a list. Head each event [[events]], with two brackets."
    elif key in _TABLES:
        problem = f"is not a table. Put its keys under the line [{key}]."
    elif not_a_bus:
        problem = f"is {fault['input']!r:.60}, which is not a bus. Give one number or name."
    else:
        problem = (
            f"is {fault['input']!r:.60}, but {fault['msg'].replace('Input', 'it', 1)}. Correct the value."
        )
    raise InputError(f"{source}: '{key}' {problem}", kind=_kind_of(fault), file=source, field=key)


def _kind_of(fault: Any) -> ErrorKind:
    if fault["type"] in ("extra_forbidden", "union_tag_invalid", "literal_error"):
        return "unknown"
    if fault["type"] in ("missing", "union_tag_not_found"):
        return "missing"
    if fault["type"] == "value_error" and fault["loc"] == ("format",):
        return "unsupported"
    if fault["type"] == "value_error" and fault["loc"][-1] in (*_TABLES, *_EVENT_TYPES):
        return "conflict"
    return "invalid"


def _line_of(error: Exception) -> int | None:
    match = re.search(r"at line (\d+)", str(error))
    return int(match[1]) if match else None


def _remedy_for_key(location: tuple[int | str, ...]) -> str:
    key = str(location[-1])
    parent = Settings if len(location) == 1 else {**_TABLES, **_EVENT_TYPES}[str(location[-2])]
    if homes := [f"[{name}]" for name, kind in _TABLES.items() if key in kind.model_fields]:
        return f"Move it under {' or '.join(homes)}."
    if key in ("format", "name", "events"):
        return "Move it to the top, above the first table."
    if key in _EVENT_TYPES:
        return f'Head the event [[events]], and add type = "{key}".'
    return suggestion(key, parent.model_fields)


def fold_case(data: Any, source: str, parent: str = "") -> Any:
    """Keys and fixed choices in lower case, as the schema has them. Names, headings and paths are kept."""
    if isinstance(data, list):
        return [fold_case(item, source, parent) for item in data]
    if isinstance(data, dict) and parent not in ("bias_hz", "bias_mw_per_hz", "columns"):
        folded = {}
        for key, value in data.items():
            name = str(key).strip().lower()
            if name in folded:
                raise InputError(
                    f"{source}: '{name}' is given twice, in different spellings. Remove one.",
                    kind="duplicate",
                    file=source,
                    field=name,
                )
            folded[name] = fold_case(value, source, name)
        return folded
    if isinstance(data, str):
        if parent in PATH_KEYS and re.search(r"[\b\t\n\f\r]", data.rstrip()):
            raise InputError(
                f"{source}: '{parent}' is {data!r}, in which a backslash became a control character. "
                "Write the path with forward slashes.",
                kind="invalid",
                file=source,
                field=f"{PATH_KEYS[parent]}.{parent}",
            )
        choice = data.strip().lower()
        is_choice = parent in _CHOICE_KEYS or choice in NOT_PATHS.get(parent, ())
        return choice if is_choice else data.strip()
    return data.item() if hasattr(data, "dtype") else str(data) if isinstance(data, Path) else data
