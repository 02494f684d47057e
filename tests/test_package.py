"""The package as it is built, and the imports that releases have shown."""

import importlib
import zipfile

import pytest

import cosim
from cosim.study.studyfile import built_in_studies
from cosim.validate.scoring import Criterion
from tests.support import four_buses
from tests.support.paths import ROOT, SAVED
from tests.support.processes import run_python

LIST_STUDIES = """
from cosim.study.studyfile import built_in_studies
print(*built_in_studies().values(), sep="\\n")
"""
RELEASED_IMPORTS = {
    "cosim.core.errors": ["InputError", "suggestion"],
    "cosim.linear.reduction": ["reduce_plant"],
    "cosim.validate.metrics": ["run_row"],
    "cosim.validate.scoring": ["Criterion", "Evidence", "Score", "unscored"],
}


@pytest.fixture(scope="module")
def unpacked_wheel(tmp_path_factory):
    """A folder with the wheel's files. As the working folder it comes on the path ahead of the checkout."""
    folder = tmp_path_factory.mktemp("wheel")
    run_python(ROOT, "-m", "hatchling", "build", "-t", "wheel", "-d", folder)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder)
    return folder


@pytest.mark.slow
def test_the_wheel_has_the_built_in_studies_and_their_policies(unpacked_wheel):
    package = unpacked_wheel / "cosim"
    studies = run_python(unpacked_wheel, "-c", LIST_STUDIES).splitlines()
    assert studies == [str(package / "cases" / f"{name}.toml") for name in built_in_studies()]
    # The hour uses the policy of another study.
    policies = {path.stem for path in (package / "policies").iterdir()}
    assert policies == set(built_in_studies()) - {"ieee39-hour"}


@pytest.mark.slow
def test_the_wheel_prints_what_the_tutorial_quotes(unpacked_wheel):
    printed = run_python(unpacked_wheel, "-m", "cosim.validate", "ieee14").splitlines()
    first_section = (ROOT / "docs" / "tutorial.md").read_text().partition("## 2.")[0]
    starts = ("nadir, Hz", "settling time", "minimum damping", "PASSED")
    quoted = [line for line in first_section.splitlines() if line.startswith(starts)]
    assert len(quoted) == len(starts)
    assert set(quoted) <= set(printed)


@pytest.mark.parametrize("module", RELEASED_IMPORTS)
def test_an_import_that_released_docs_showed_still_works(module):
    for name in RELEASED_IMPORTS[module]:
        assert callable(getattr(importlib.import_module(module), name))


@pytest.mark.slow
def test_a_studys_areas_are_none_unless_there_are_several():
    assert four_buses.base_study().areas is None
    divided = cosim.load_study(SAVED / "operated" / "study.toml")
    assert len(divided.areas) == 2


def test_a_criterion_takes_its_released_keywords():
    criterion = Criterion(score=len, title="Title", unit="Hz", sense="≤", needs_run=False, moving=True)
    assert criterion.moving
