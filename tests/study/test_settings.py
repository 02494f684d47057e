"""The study file's schema against its page in the manual."""

import re
import tomllib
from typing import get_args

import pytest
from pydantic import BaseModel

from cosim.loading.study import read_settings
from cosim.study.events.catalog import Event
from cosim.study.settings import Settings
from tests.support.paths import ROOT

PAGE = (ROOT / "docs" / "study-file.md").read_text(encoding="utf-8")
DEFAULTS_IN_WORDS = {"required": "required", "derived": None, "none": None, "1/30": 1 / 30}


def schema_defaults():
    """Return each key's default, by the heading under which the page must list it and the key."""
    tables = {
        name: field.annotation
        for name, field in Settings.model_fields.items()
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel)
    }
    sections = {"Top level": Settings}
    sections |= {f"`[{name}]`": table for name, table in tables.items()}
    sections |= {f"`{event.model_fields['type'].default}`": event for event in get_args(Event)}

    defaults = {}
    for heading, section in sections.items():
        for key, field in section.model_fields.items():
            is_heading = key == "type" or (section is Settings and key in tables)
            if not is_heading:
                defaults[heading, key] = "required" if field.is_required() else field.default
    return defaults


def page_defaults(page):
    """Return each default that a page lists, by its heading and its key."""
    defaults = {}
    reference = page.split("## Derived values")[0]
    for section in re.split(r"^#{2,3} ", reference, flags=re.MULTILINE):
        heading = section.split("\n")[0]
        for key, default in re.findall(r"^\| `(\w+)` \| (.*?) \|", section, flags=re.MULTILINE):
            if default in DEFAULTS_IN_WORDS:
                defaults[heading, key] = DEFAULTS_IN_WORDS[default]
            else:
                defaults[heading, key] = tomllib.loads(f"x = {default.strip('`')}")["x"]
    return defaults


def test_the_page_gives_every_key_with_its_default():
    assert page_defaults(PAGE) == schema_defaults()


@pytest.mark.parametrize(("old", "new"), [("| `lag_s` |", "| lag |"), ("| `false` |", "| `true` |")])
def test_a_missing_key_or_a_wrong_default_on_the_page_is_noticed(old, new):
    assert page_defaults(PAGE.replace(old, new)) != schema_defaults()


def test_the_example_on_the_page_fits_the_schema(tmp_path):
    (example,) = re.findall(r"```toml\n(.*?)```", PAGE, flags=re.DOTALL)
    path = tmp_path / "s.toml"
    path.write_text(example, encoding="utf-8")
    assert len(read_settings(path).settings.events) == 2
