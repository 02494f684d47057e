"""The package as it is built and laid out, and the code that the docs show."""

import ast
import re
import runpy
import subprocess
import sys
import tomllib
import zipfile
from collections import Counter
from functools import cache

import pytest

import cosim
from cosim.study.studyfile import built_in_studies
from tests.support.paths import ROOT


def run_python(folder, *words, **options):
    done = subprocess.run(
        [sys.executable, *map(str, words)], cwd=folder, capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def test_the_wheel_runs_the_main_job_by_itself(tmp_path):
    run_python(ROOT, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
    # The working folder comes first on the path, ahead of the checkout.
    code = "from cosim.study.studyfile import built_in_studies as found; print(*found().values(), sep='\\n')"
    studies = run_python(tmp_path, "-c", code).splitlines()
    assert studies == [str(tmp_path / "cosim" / "cases" / f"{name}.toml") for name in built_in_studies()]
    printed = run_python(tmp_path, "-m", "cosim.validate", "ieee14").splitlines()
    tutorial = (ROOT / "docs" / "tutorial.md").read_text().partition("## 2.")[0].splitlines()
    quoted = [
        line for line in tutorial if line.startswith(("nadir, Hz", "settling time", "least damp", "PASSED"))
    ]
    assert len(quoted) == 4 and set(quoted) <= set(printed)
    assert {path.stem for path in (tmp_path / "cosim" / "policies").iterdir()} == set(built_in_studies()) - {
        "ieee39-hour"
    }


@cache
def imports():
    """For each file of the package, the top names that it imports."""
    found = {}
    for path in (ROOT / "cosim").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        names += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        found[path] = {name.split(".")[0] for name in names}
    return found


@pytest.mark.parametrize(
    ("library", "home"),
    [("andes", "simulate/andes"), ("pyomo", "dispatch"), ("torch", "train")],
)
def test_each_heavy_library_has_its_own_layer(library, home):
    users = [path for path, names in imports().items() if library in names]
    assert users and all(path.is_relative_to(ROOT / "cosim" / home) for path in users)


def test_what_is_imported_is_declared():
    def canonical(name):
        return re.match(r"[\w-]+", name)[0].lower().replace("_", "-")

    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    imported = set().union(*imports().values()) - {*sys.stdlib_module_names, "cosim"}
    assert set(map(canonical, imported)) <= set(map(canonical, declared))


def test_no_two_classes_share_a_name():
    text = "\n".join(path.read_text() for path in imports())
    counts = Counter(re.findall(r"^class ([A-Z]\w+)", text, re.MULTILINE))
    assert [name for name, count in counts.items() if count > 1] == []


def test_every_public_name_is_documented():
    manual = (ROOT / "docs" / "scripting.md").read_text()
    for name in cosim.__all__:
        assert getattr(cosim, name).__doc__ and f"`{name}" in manual, name


@pytest.mark.parametrize("example", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_example_passes(tmp_path, monkeypatch, capsys, example):
    # In this process, which has paid for the imports. The README's code gets a new one.
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / example), run_name="__main__")
    assert "PASSED" in capsys.readouterr().out


def test_the_readmes_code_passes(tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL))
    assert "PASSED" in run_python(tmp_path, "-c", code)


def test_links_in_the_docs_lead_somewhere():
    pages = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]
    links = [
        (page, link) for page in pages for link in re.findall(r"\]\((?!https?:)([^)]+)", page.read_text())
    ]
    assert links
    for page, link in links:
        name, _, anchor = link.partition("#")
        target = page.parent / (name or page.name)
        assert target.exists(), (page, link)
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], link
