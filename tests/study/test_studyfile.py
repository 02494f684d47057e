"""Reading the TOML study as people write it, and saying what is wrong with it."""

from pathlib import Path

import pytest

from cosim.loading.study import read_settings
from cosim.study.events.catalog import LoadStep
from cosim.study.studyfile import built_in_studies
from tests.support.errors import refused

PLAIN = """\
format = 1
name = "Süd"

[case]
file = "Grids/My grid.raw"

[control]
law = "marginal"
weight = 20.0

[[events]]
type = "load_step"
bus = 13
power_mw = -300.0
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content):
    Path("s.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_settings("s.toml").settings


SAME_STUDY = {
    "plain": PLAIN,
    "Notepad": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": PLAIN.encode("utf-16"),
    "code page": PLAIN.encode("cp1252"),
    "pasted": PLAIN.replace(" = ", "\xa0=\xa0"),
    "capitals": PLAIN.replace("[control]\nlaw", "[Control]\nLAW").replace("marginal", " Marginal"),
    "whole numbers": PLAIN.replace(".0", ""),
    "bus as text": PLAIN.replace("13", '"13"'),
    "bus with a point": PLAIN.replace("13", "13.0"),
}


@pytest.mark.parametrize("form", SAME_STUDY)
def test_every_form_gives_the_same_settings(form):
    settings = read(SAME_STUDY[form])
    assert (settings.name, settings.case.file) == ("Süd", "Grids/My grid.raw")
    assert (settings.control.law, settings.control.weight) == ("marginal", 20)
    assert settings.events == [LoadStep(bus=13, power_mw=-300.0)]


def test_paths_keep_their_spelling():
    assert read(PLAIN.replace("My grid", "My\xa0grid")).case.file == "Grids/My\xa0grid.raw"


def test_choices_are_folded_to_lower_case_and_the_users_own_names_are_not():
    profile = {"type": "Load_Profile", "file": "A.csv", "dates": "Day_First", "columns": {"Net": "Wind 4"}}
    changes = {
        "simulation": {"engine": "Compiled"},
        "control": {"bias_mw_per_hz": {"West": 5}},
        "events": [profile],
    }
    loaded = read_settings("ieee14", settings=changes).settings
    assert loaded.simulation.engine == "compiled"
    assert loaded.control.bias_mw_per_hz == {"West": 5}
    assert loaded.events[0].dates == "day_first"
    assert loaded.events[0].columns == {"Net": "Wind 4"}


@pytest.mark.parametrize(
    ("old", "new", "field", "remedy"),
    [
        ("weight", "wieght", "control.wieght", "Did you mean 'weight'?"),
        ("[control]", "[contrl]", "contrl", "Did you mean 'control'?"),
        ("file", "fiel", "case.fiel", "Did you mean 'file'?"),
        ("power_mw", "power", "events[1].power", "Did you mean 'power_mw'?"),
        ("weight", "step_s", "control.step_s", "[training] or [simulation]"),
        ("weight", "name", "control.name", "to the top"),
        ("[[events]]", "[[fault]]", "fault", "[[events]]"),
        ("load_step", "load_stop", "events[1]", "Did you mean 'load_step'?"),
        ('"load_step"', "[1]", "events[1]", "load_step"),
        ("marginal", "margin", "control.law", "'scaled' or 'marginal'"),
    ],
)
def test_an_unknown_key_or_choice_is_refused(old, new, field, remedy):
    with refused("unknown", file="s.toml", field=field, naming=[f"'{field}'", remedy]):
        read(PLAIN.replace(old, new))


@pytest.mark.parametrize(
    ("line", "field", "remedy"),
    [
        ('type = "load_step"', "events[1]", "fault, generator_trip"),
        ("bus = 13", "events[1].bus", "'events[1].bus'"),
        ("format = 1", "format", "format = 1"),
    ],
)
def test_a_missing_key_is_refused(line, field, remedy):
    with refused("missing", file="s.toml", field=field, naming=remedy):
        read(PLAIN.replace(line, ""))


@pytest.mark.parametrize(
    ("old", "new", "field", "naming"),
    [
        ("[[events]]", "[events]", "events", "[[events]]"),
        ("[control]", "[[control]]", "control", "[control]"),
        ("13", "[13, 21]", "events[1].bus", ["[13, 21]", "not a bus"]),
        ("13", "true", "events[1].bus", ["True", "not a bus"]),
        ("[control]", "inverter_buses = [1, [2]]\n[control]", "case.inverter_buses[2]", "not a bus"),
        ("20.0", "-1", "control.weight", ["-1", "greater than 0"]),
        ("20.0", "nan", "control.weight", ["nan", "finite"]),
        ("20.0", '"20"', "control.weight", ["'20'", "number"]),
        ("Grids/My", r"Grids\new", "case.file", ["backslash", "forward slashes"]),
    ],
)
def test_a_value_of_the_wrong_type_or_range_is_refused(old, new, field, naming):
    with refused("invalid", file="s.toml", field=field, naming=naming):
        read(PLAIN.replace(old, new))


def test_a_profiles_columns_must_be_a_list_or_a_table():
    event = {"type": "load_profile", "file": "a.csv", "columns": "Power"}
    with refused("invalid", field="events[1].columns", naming="list of headings"):
        read_settings("ieee14", settings={"events": [event]})


def test_a_key_in_two_spellings_is_refused():
    with refused("duplicate", file="s.toml", field="weight"):
        read(PLAIN.replace("weight = 20.0", "weight = 1\nWeight = 2"))


def test_keys_that_contradict_each_other_are_refused():
    with refused("conflict", file="s.toml", field="control", naming=["slope_floor", "slope_cap"]):
        read(PLAIN.replace("weight = 20.0", "slope_floor = 2\nslope_cap = 1"))


def test_a_later_format_is_refused_before_its_unknown_keys():
    with refused("unsupported", file="s.toml", field="format", naming=["not 2", "upgrade"]):
        read(PLAIN.replace("format = 1", "format = 2\nnovelty = 1"))


@pytest.mark.parametrize(
    ("old", "new", "line", "naming"),
    [
        ("20.0", "20,5", 9, ["line 9", "decimal point"]),
        ('"marginal"', "“marginal”", 8, "straight quotes"),
        ("Grids/My", r"Grids\My", 5, "forward slashes"),
        pytest.param("20.0", "9" * 5000, None, "TOML", id="endless number"),
        pytest.param("20.0", "[" * 5000, None, "TOML", id="endless list"),
    ],
)
def test_text_that_is_not_toml_is_refused(old, new, line, naming):
    with refused("unreadable", file="s.toml", line=line, naming=naming):
        read(PLAIN.replace(old, new))


def test_too_large_a_study_is_refused():
    with refused("too_large", file="s.toml", naming=["6 MB", "5 MB"]):
        read(PLAIN + " " * 6_000_000)


@pytest.mark.parametrize("name", built_in_studies())
def test_built_in_studies_fit_the_schema(name):
    study_file = read_settings(name)
    table = study_file.settings.units.table
    assert table is None or (study_file.folder / table).is_file()
