"""Scaling a profile to its grid, and the cautions on one that may be misunderstood."""

import pytest

from cosim.checks.cautions import study_cautions
from cosim.loading.study import with_events
from cosim.study.events import profile_series
from cosim.study.events.moving_loads import LoadProfile
from tests.support.errors import refused
from tests.support.four_buses import base_study
from tests.support.paths import FAULTS
from tests.support.profiles import final_mw, notes_text, series_of


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_profile_of_another_size_is_pointed_out():
    notes = notes_text(series_of("other_grid.csv"))
    for fact in ("Caution", "25,000 MW", "250 MW", "--profile-scale case"):
        assert fact in notes


def test_a_factor_that_makes_it_fit_ends_the_caution():
    assert "Caution" not in notes_text(series_of("other_grid.csv", scale=0.01))


def test_a_change_beyond_the_whole_load_is_pointed_out():
    caution = series_of("time,3\n0,0\n1,900\n").notes[1]
    assert caution.startswith("Caution")
    assert "900 MW" in caution


def test_scaling_to_the_case_shrinks_the_wind_with_the_load():
    # Bus 4 has 50 MW, a tenth of the first row.
    series = series_of("time,4,wind 2\n0,500,100\n1,520,130\n", scale_to_case=True, scale=2.0)
    assert final_mw(series) == pytest.approx({4: 4, 2: -6})


@pytest.mark.parametrize(
    ("source", "baseline", "reason"),
    [("other_grid.csv", "zero", "'zero'"), ("time,3\n0,0\n1,2\n", "first_row", "has 0 MW")],
)
def test_scaling_to_the_case_needs_a_first_row_of_load(source, baseline, reason):
    with refused("conflict", field="scale_to_case", naming=reason):
        series_of(source, scale_to_case=True, baseline=baseline)


def test_a_title_that_speaks_of_generation_is_pointed_out():
    assert "'Output of the wind farm'" in notes_text(series_of("wind_power.csv"))


def test_a_title_of_generation_is_expected_above_a_column_of_generation():
    assert "Caution" not in notes_text(series_of("Load and wind\ntime,3,wind 4\n0,200,5\n1,201,6\n"))


def test_the_users_word_outweighs_a_title():
    assert "'Output of the wind farm'" not in notes_text(
        series_of("wind_power.csv", columns={"Power": "load"})
    )


def cautions_with(file):
    study = base_study()
    event = LoadProfile(file=file).with_series(study.grid, FAULTS)
    return {caution.kind: caution.text for caution in study_cautions(with_events(study, [event], "test"))}


@pytest.mark.parametrize(("file", "doubt"), [("other_grid.csv", "size"), ("wind_power.csv", "generation")])
def test_a_doubtful_profile_is_named_beside_the_verdict(file, doubt):
    caution = cautions_with(file)["profile"]
    assert file in caution
    assert doubt in caution


def test_a_plain_profile_gets_no_caution():
    assert "profile" not in cautions_with("time_est.csv")


def test_too_many_samples_are_refused(monkeypatch):
    monkeypatch.setattr(profile_series, "MAX_VALUES", 5)
    with refused("too_large", file="other_grid.csv", naming=["3 rows", "2 buses"]):
        series_of("other_grid.csv")
