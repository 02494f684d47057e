"""The TOML study: reading it as people write it, writing it back, and its page in the manual."""

import re
import shutil
import tomllib
from pathlib import Path
from typing import get_args

import andes
import pytest
from numpy.testing import assert_allclose
from pydantic import BaseModel

from cosim.core.errors import InputError
from cosim.loading.study import load_study, read_settings
from cosim.study.events.catalog import Event, LoadStep
from cosim.study.settings import Settings
from cosim.study.studyfile import built_in_studies, stock_path
from cosim.study.writing import study_files, write_new
from tests.support.paths import ROOT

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
PAGE = ROOT / "docs" / "study-file.md"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content):
    Path("s.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_settings("s.toml")[0]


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


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("weight", "wieght", "'control.wieght' is not a known key. Did you mean 'weight'?"),
        ("[control]", "[contrl]", "'contrl' is not a known key. Did you mean 'control'?"),
        ("file", "fiel", "'case.fiel' is not a known key. Did you mean 'file'?"),
        ("power_mw", "power", "'events[1].power' is not a known key. Did you mean 'power_mw'?"),
        ("weight", "step_s", "Move it under [training] or [simulation]."),
        ("weight", "name", "'control.name' is not a known key. Move it to the top"),
        ("weight = 20.0", "weight = 1\nWeight = 2", "'weight' is given twice"),
        ("[[events]]", "[[fault]]", "'fault' is not a known key. Head the event [[events]]"),
        ("[[events]]", "[events]", "'events' is not a list. Head each event [[events]]"),
        ("[control]", "[[control]]", "'control' is not a table"),
        ("load_step", "load_stop", "'events[1]' has no known type. Did you mean 'load_step'?"),
        ('type = "load_step"', "", "'events[1]' has no known type. Use one of: fault,"),
        ('"load_step"', "[1]", "'events[1]' has no known type"),
        ("bus = 13", "", "'events[1].bus' is missing"),
        ("13", "[13, 21]", "'events[1].bus' is [13, 21], which is not a bus"),
        ("13", "true", "'events[1].bus' is True, which is not a bus"),
        (
            "[control]",
            "inverter_buses = [1, [2]]\n[control]",
            "'case.inverter_buses[2]' is [2], which is not",
        ),
        ("format = 1", "", "'format' is missing. Add the line format = 1"),
        ("format = 1", "format = 2\nnovelty = 1", "reads format 1, not 2; upgrade cosim"),
        ("20.0", "-1", "'control.weight' is -1, but it should be greater than 0"),
        ("20.0", "nan", "'control.weight' is nan, but it should be a finite number"),
        ("20.0", '"20"', "'control.weight' is '20', but it should be a valid number"),
        ("marginal", "margin", "'control.law' is 'margin', but it should be 'scaled' or 'marginal'"),
        ("weight = 20.0", "slope_floor = 2\nslope_cap = 1", "slope_floor is not below slope_cap"),
        ("20.0", "20,5", "line 9"),
        ('"marginal"', "“marginal”", "straight quotes"),
        ("Grids/My", r"Grids\My", "forward slashes"),
        ("Grids/My", r"Grids\new", "a backslash became a control character"),
        pytest.param("20.0", "9" * 5000, "is not valid TOML", id="endless number"),
        pytest.param("20.0", "[" * 5000, "is not valid TOML", id="endless list"),
        pytest.param("20.0", "20" + " " * 6_000_000, "is 6 MB, past the limit of 5 MB", id="oversize"),
    ],
)
def test_fault_is_named(old, new, message):
    with pytest.raises(InputError, match=rf"^s\.toml.*{re.escape(message)}"):
        read(PLAIN.replace(old, new))


@pytest.mark.parametrize("name", built_in_studies())
def test_built_in_studies_fit_the_schema(name):
    settings, _, folder = read_settings(name)
    assert settings.units.table is None or (folder / settings.units.table).is_file()


def assert_same_study(loaded, study):
    paths = {"name": True, "case": {"file", "dyr"}, "units": {"table"}, "communication": {"graph"}}
    assert loaded.settings.model_dump(exclude=paths) == study.settings.model_dump(exclude=paths)
    assert (loaded.name, loaded.case.content) == (study.name, study.case.content)
    assert loaded.assumed.keys() <= {"simulation.limit_s"} and loaded.limit_s == study.limit_s
    assert loaded.units.buses == study.units.buses
    for part in (
        lambda study: [study.units.costs.zeta, study.units.costs.offset],
        lambda study: [study.units.min_pu, study.units.max_pu, study.units.governed],
        lambda study: study.graph.laplacian().toarray(),
    ):
        assert_allclose(part(loaded), part(study), rtol=1e-14)


def test_written_study_loads_back_after_a_move():
    Path("old/grids").mkdir(parents=True)
    raw, dyr = (
        shutil.copy(stock_path(f"kundur/{name}"), "old/grids") for name in ("kundur.raw", "kundur_full.dyr")
    )
    Path("units.csv").write_text("bus;a;b;max_mw;actuator\n7;0,01;20;70;\n1;0,03;21;;governor\n4;0,02;19;;\n")
    Path("links.csv").write_text("from,to,weight\n7,4,0.3\n1,4,2\n")
    events = [
        {"type": "load_ramp", "bus": 7, "power_mw": 1e-5, "duration_s": 3},
        {"type": "line_trip", "from_bus": 7, "to_bus": 8, "time_s": 5},
        {"type": "unit_dropout", "bus": 1},
    ]
    settings = {
        "name": 'A "quoted" \\ näme',
        "communication": {"graph": "links.csv"},
        "meters": {"bias_hz": {"7": 0.001}},
        "sweep": {"delays_s": [0.1, 1]},
        "events": events,
    }
    study = load_study(raw, dyr=dyr, units="units.csv", settings=settings)
    files = study_files(study, Path("old/my study.toml"))
    assert f"Assumed: {study.assumed['control.weight']}" in files[Path("old/my study.toml")]
    write_new(files)
    Path("old").rename("new")
    assert_same_study(load_study("new/my study.toml"), study)


def test_study_of_a_scripted_system_brings_its_grid():
    system = andes.load(str(stock_path("kundur/kundur_full.xlsx")), no_output=True, default_config=True)
    study = load_study(system, settings={"events": []})
    write_new(study_files(study, Path("s.toml")))
    assert_same_study(load_study("s.toml"), study)


def test_writing_never_replaces_a_file():
    Path("edited").write_text("mine")
    with pytest.raises(InputError, match="edited already exists"):
        write_new({Path("fresh"): "", Path("edited"): ""})
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


def schema_defaults():
    """For each heading of the page, its keys and what their rows must give as the default."""
    models = {"Top level": Settings} | {
        f"`{kind.model_fields['type'].default}`": kind for kind in get_args(Event)
    }
    tables = {
        name: field.annotation
        for name, field in Settings.model_fields.items()
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel)
    }
    return {
        (heading, key): "required" if field.is_required() else field.default
        for heading, model in (models | {f"`[{name}]`": model for name, model in tables.items()}).items()
        for key, field in model.model_fields.items()
        if key != "type" and not (model is Settings and key in tables)
    }


def page_defaults(text):
    found = {}
    for section in re.split(r"^#{2,3} ", text.split("## Derived values")[0], flags=re.MULTILINE):
        for key, default in re.findall(r"^\| `(\w+)` \| (.*?) \|", section, flags=re.MULTILINE):
            words = {"required": "required", "derived": None, "none": None, "1/30": 1 / 30}
            value = words[default] if default in words else tomllib.loads(f"x = {default.strip('`')}")["x"]
            found[section.split("\n")[0], key] = value
    return found


def test_page_gives_every_key_with_its_default():
    text = PAGE.read_text(encoding="utf-8")
    assert page_defaults(text) == schema_defaults()
    assert page_defaults(text.replace("| `lag_s` |", "| lag |")) != schema_defaults()
    assert page_defaults(text.replace("| `false` |", "| `true` |")) != schema_defaults()


def test_example_on_the_page_fits_the_schema():
    (example,) = re.findall(r"```toml\n(.*?)```", PAGE.read_text(encoding="utf-8"), flags=re.DOTALL)
    assert len(read(example).events) == 2
