"""Finding the TOML study file, reading it as people write it, and saying what is wrong with it."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError

from cosim.core.errors import ErrorKind, InputError, listing, suggestion
from cosim.io.files import is_legacy_text, read_bytes, read_text
from cosim.study.events.catalog import Event
from cosim.study.settings import FROM_CASE, GRAPH_NAMES, Settings

MAX_STUDY_MB = 5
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
"""The keys that hold a path, each with the name of its table."""

# The words that some of those keys take in place of a path.
_NOT_PATHS = {"graph": GRAPH_NAMES, "costs": (FROM_CASE,), "areas": (FROM_CASE,)}
_CONTROL_CHARACTER = re.compile(r"[\b\t\n\f\r]")

# All of these are read off the schema, so that a new table, event or key needs no entry here.
_EVENT_TYPES = {event.model_fields["type"].default: event for event in get_args(Event)}
_TABLES = {
    name: field.annotation
    for name, field in Settings.model_fields.items()
    if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel)
}
_SECTIONS = {**_TABLES, **_EVENT_TYPES}


def _keys_of_type(origin: Any) -> set[str]:
    """Return the schema's keys whose type is this generic, such as `Literal`, alone or beside None."""
    keys = set()
    for section in _SECTIONS.values():
        for key, field in section.model_fields.items():
            alternatives = (field.annotation, *get_args(field.annotation))
            if origin in map(get_origin, alternatives):
                keys.add(key)
    return keys


_CHOICE_KEYS = _keys_of_type(Literal)
# These hold tables whose own keys are the user's names for buses, areas or columns.
_NAME_TABLE_KEYS = _keys_of_type(dict)


def cases_folder() -> Path:
    """Return the folder of the built-in studies."""
    package = Path(__file__).parents[1]
    # It is inside the package once installed, and beside it in a checkout.
    installed = package / "cases"
    return installed if installed.is_dir() else package.parent / "cases"


def stock_path(name: str) -> Path:
    """Return the path of a case that ANDES ships, such as "kundur/kundur.raw", without importing ANDES."""
    spec = find_spec("andes")
    assert spec and spec.origin
    return Path(spec.origin).parent / "cases" / name


def built_in_studies() -> dict[str, Path]:
    """Return the file of each built-in study, by its name."""
    return {path.stem: path for path in sorted(cases_folder().glob("*.toml"))}


def read_toml(path: Path) -> dict[str, Any]:
    """Return the tables of a study file, not yet checked against the schema."""
    text = read_text(path, max_mb=MAX_STUDY_MB)
    try:
        return _parse_toml(text)
    except (ValueError, RecursionError) as error:
        if is_legacy_text(read_bytes(path)):
            message = f"{path} is not UTF-8, and as Windows-1252 not valid TOML: {error}. Save it as UTF-8."
        else:
            message = (
                f"{path} is not valid TOML: {error}. Correct that line; text needs straight quotes, "
                "numbers a decimal point, and Windows paths forward slashes."
            )
        position = re.search(r"at line (\d+)", str(error))
        line = int(position[1]) if position else None
        raise InputError(message, kind="unreadable", file=path, line=line) from None


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # Text copied from a web page has non-breaking spaces.
        return tomllib.loads(text.replace("\xa0", " "))


def code_page_notes(path: Path) -> list[str]:
    """Return a note if a study is not Unicode, and another code page would spell its values otherwise."""
    if not is_legacy_text(read_bytes(path, max_mb=MAX_STUDY_MB)):
        return []
    doubtful = listing(_non_ascii_assignments(read_toml(path)))
    if not doubtful:
        return []
    return [
        f"{path} is not UTF-8, and was read as Windows-1252: {doubtful}. If that is garbled, save "
        "it as UTF-8."
    ]


def _non_ascii_assignments(data: Any, key: str = "") -> Iterator[str]:
    if isinstance(data, dict):
        for name, value in data.items():
            yield from _non_ascii_assignments(value, name)
    elif isinstance(data, list):
        for value in data:
            yield from _non_ascii_assignments(value, key)
    elif not f"{key}{data}".isascii():
        yield f"{key} = {data!r}"


def fold_case(data: Any, source: str, key: str = "") -> Any:
    """Return a study's data with its keys and fixed choices in lower case, as the schema has them.

    Names, headings and paths keep their case. NumPy's numbers become Python's, and a `Path` becomes text.
    `source` names the study in messages, and `key` is the one under which `data` stands.
    """
    if isinstance(data, list):
        return [fold_case(value, source, key) for value in data]
    if isinstance(data, dict) and key not in _NAME_TABLE_KEYS:
        return _fold_table(data, source)
    if isinstance(data, str):
        return _fold_text(data, source, key)
    if hasattr(data, "dtype"):
        return data.item()
    if isinstance(data, Path):
        return str(data)
    return data


def _fold_table(table: dict[Any, Any], source: str) -> dict[str, Any]:
    folded = {}
    for spelling, value in table.items():
        key = str(spelling).strip().lower()
        if key in folded:
            raise InputError(
                f"{source}: '{key}' is given twice, in different spellings. Remove one.",
                kind="duplicate",
                file=source,
                field=key,
            )
        folded[key] = fold_case(value, source, key)
    return folded


def _fold_text(text: str, source: str, key: str) -> str:
    if key in PATH_KEYS and _CONTROL_CHARACTER.search(text.rstrip()):
        raise InputError(
            f"{source}: '{key}' is {text!r}, in which a backslash became a control character. "
            "Write the path with forward slashes.",
            kind="invalid",
            file=source,
            field=f"{PATH_KEYS[key]}.{key}",
        )
    choice = text.strip().lower()
    is_choice = key in _CHOICE_KEYS or choice in _NOT_PATHS.get(key, ())
    return choice if is_choice else text.strip()


def parse_settings(data: dict[str, Any], source: str) -> Settings:
    """Return a study's tables checked against the schema. `source` names the study in messages.

    Raises:
        InputError: For the one fault that is the best clue. Its field is a key such as "events[2].bus".
    """
    try:
        return Settings.model_validate(data)
    except ValidationError as error:
        fault = min(error.errors(), key=_precedence)
    key = _dotted_key(fault)
    kind, problem = _diagnosis(fault, key)
    raise InputError(f"{source}: '{key}' {problem}", kind=kind, file=source, field=key)


_Fault = Mapping[str, Any]
"""One entry of the errors of pydantic's `ValidationError`."""


def _precedence(fault: _Fault) -> int:
    # Another format explains every other fault.
    if fault["loc"] == ("format",):
        return 0
    # A misspelt key also makes the right one missing.
    if fault["type"] == "extra_forbidden":
        return 1
    return 2


def _is_not_a_bus(fault: _Fault) -> bool:
    return fault["loc"][-1] == "int" and fault["type"] == "int_type"


def _dotted_key(fault: _Fault) -> str:
    """Return the key at fault as the user knows it, with the items of a list counted from 1."""
    # Pydantic adds the member of a union that it tried: an event's type, or 'int' for a bus.
    location = list(fault["loc"])
    if location[0] == "events":
        del location[2:3]
    if _is_not_a_bus(fault):
        location.pop()
    parts = [f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location]
    return "".join(parts).lstrip(".")


def _diagnosis(fault: _Fault, key: str) -> tuple[ErrorKind, str]:
    """Return the kind of a fault, and the words that follow its key in the message."""
    fault_type = fault["type"]
    value = fault["input"]
    if fault_type == "extra_forbidden":
        return "unknown", f"is not a known key. {_remedy_for_unknown_key(fault['loc'])}"
    if fault_type == "missing" and key == "format":
        return "missing", "is missing. Add the line format = 1 at the top."
    if fault_type == "missing":
        return "missing", "is missing. Add it."
    if fault_type in ("union_tag_invalid", "union_tag_not_found"):
        problem = f"has no known type. {suggestion(str(value.get('type', '')), _EVENT_TYPES)}"
        return "unknown" if fault_type == "union_tag_invalid" else "missing", problem
    if fault_type == "value_error":
        return _kind_of_broken_rule(fault), f"is wrong: {fault['ctx']['error']}."
    if key == "events":
        return "invalid", "is not a list. Head each event [[events]], with two brackets."
    if key in _TABLES:
        return "invalid", f"is not a table. Put its keys under the line [{key}]."
    if _is_not_a_bus(fault):
        return "invalid", f"is {value!r:.60}, which is not a bus. Give one number or name."
    requirement = fault["msg"].replace("Input", "it", 1)
    kind: ErrorKind = "unknown" if fault_type == "literal_error" else "invalid"
    return kind, f"is {value!r:.60}, but {requirement}. Correct the value."


def _kind_of_broken_rule(fault: _Fault) -> ErrorKind:
    """Return the kind of a fault that one of the schema's own validators has raised."""
    if fault["loc"] == ("format",):
        return "unsupported"
    # The validator of a whole table compares its keys with each other.
    return "conflict" if fault["loc"][-1] in _SECTIONS else "invalid"


def _remedy_for_unknown_key(location: tuple[int | str, ...]) -> str:
    key = str(location[-1])
    tables_with_key = [f"[{name}]" for name, table in _TABLES.items() if key in table.model_fields]
    if tables_with_key:
        return f"Move it under {' or '.join(tables_with_key)}."
    if key in ("format", "name", "events"):
        return "Move it to the top, above the first table."
    if key in _EVENT_TYPES:
        return f'Head the event [[events]], and add type = "{key}".'
    section = Settings if len(location) == 1 else _SECTIONS[str(location[-2])]
    return suggestion(key, section.model_fields)
