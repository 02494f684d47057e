"""The package as it is built and laid out, and the code that the docs show."""

import ast
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import cosim
from cosim.study.studyfile import built_in_studies

ROOT = Path(__file__).parent.parent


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
    assert "PASSED" in run_python(tmp_path, "-m", "cosim.validate", "ieee14")
    assert {path.stem for path in (tmp_path / "cosim" / "policies").iterdir()} == set(built_in_studies())


@pytest.mark.parametrize(
    ("library", "homes"),
    [("andes", {"bridge"}), ("pyomo", {"dispatch"}), ("torch", {"train", "surrogates"})],
)
def test_each_heavy_library_has_its_own_layer(library, homes):
    def imports(path):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        names += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        return library in {name.split(".")[0] for name in names}

    package = ROOT / "cosim"
    assert {path.relative_to(package).parts[0] for path in package.rglob("*.py") if imports(path)} == homes


def test_every_public_name_is_documented():
    manual = (ROOT / "docs" / "scripting.md").read_text()
    for name in cosim.__all__:
        assert getattr(cosim, name).__doc__ and f"`{name}" in manual, name


@pytest.mark.parametrize("example", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_example_passes(tmp_path, example):
    assert "PASSED" in run_python(tmp_path, ROOT / "examples" / example)


def test_the_readmes_code_passes(tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL))
    assert "PASSED" in run_python(tmp_path, "-c", code)


def test_links_in_the_docs_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [
        (page, link) for page in pages for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    ]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []
