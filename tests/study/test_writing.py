"""A study that cosim writes loads back as the same study."""

import shutil
from pathlib import Path

import andes
import pytest
from numpy.testing import assert_allclose

from cosim.loading.study import load_study
from cosim.study.writing import study_files, write_new
from tests.support.errors import refused
from tests.support.four_buses import BASE, base_study
from tests.support.paths import FAULTS


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same_study(loaded, study):
    paths = {"name": True, "case": {"file", "dyr"}, "units": {"table"}, "communication": {"graph"}}
    assert loaded.settings.model_dump(exclude=paths) == study.settings.model_dump(exclude=paths)
    assert loaded.name == study.name
    assert loaded.case.content == study.case.content
    assert loaded.assumed.keys() <= {"simulation.limit_s"}
    assert loaded.limit_s == study.limit_s
    assert loaded.units.buses == study.units.buses
    assert_allclose(unit_values(loaded.units), unit_values(study.units), rtol=1e-14)
    assert_allclose(loaded.graph.laplacian().toarray(), study.graph.laplacian().toarray(), rtol=1e-14)


def unit_values(units):
    return [units.costs.zeta, units.costs.offset, units.min_pu, units.max_pu, units.governed]


@pytest.mark.slow
def test_a_written_study_loads_back_after_a_move():
    Path("old/grids").mkdir(parents=True)
    raw = shutil.copy(FAULTS / "base.raw", "old/grids")
    dyr = shutil.copy(FAULTS / "base.dyr", "old/grids")
    Path("units.csv").write_text("bus;a;b;max_mw;actuator\n3;0,01;20;70;\n1;0,03;21;;governor\n2;0,02;19;;\n")
    Path("links.csv").write_text("from,to,weight\n3,2,0.3\n1,2,2\n")
    changes = {
        "name": 'A "quoted" \\ näme',
        "communication": {"graph": "links.csv"},
        "meters": {"bias_hz": {"3": 0.001}},
        "sweep": {"delays_s": [0.1, 1]},
        "events": [
            {"type": "load_ramp", "bus": 3, "power_mw": 1e-5, "duration_s": 3},
            {"type": "line_trip", "from_bus": 1, "to_bus": 2, "time_s": 5},
            {"type": "unit_dropout", "bus": 1},
        ],
    }
    study = load_study(raw, dyr=dyr, units="units.csv", settings=changes)
    write_new(study_files(study, Path("old/my study.toml")))
    Path("old").rename("new")
    assert_same_study(load_study("new/my study.toml"), study)


def test_a_written_study_says_why_a_value_was_assumed():
    study = base_study()
    text = study_files(study, Path("s.toml"))[Path("s.toml")]
    assert f"Assumed: {study.assumed['control.weight']}" in text


@pytest.mark.slow
def test_the_study_of_a_scripted_system_brings_its_grid():
    system = andes.load(str(BASE), no_output=True, default_config=True)
    study = load_study(system, settings={"events": []})
    write_new(study_files(study, Path("s.toml")))
    assert_same_study(load_study("s.toml"), study)


def test_writing_never_replaces_a_file():
    Path("edited").write_text("mine")
    with refused("unwritable", file="edited"):
        write_new({Path("fresh"): "", Path("edited"): ""})
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]
