"""Finding a browser for the pages' tests."""

from types import SimpleNamespace

import pytest

from tests.support.browser import find_browser, without_browser


@pytest.mark.parametrize("name", ["google-chrome", "chromium-browser", "downloaded"])
def test_any_chrome_serves(tmp_path, monkeypatch, name):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("COSIM_BROWSER", raising=False)
    playwright = SimpleNamespace(chromium=SimpleNamespace(executable_path=str(tmp_path / "downloaded")))
    (tmp_path / name).touch(0o755)
    assert find_browser(playwright) is not None
    monkeypatch.setenv("COSIM_BROWSER", str(tmp_path / "missing"))
    assert find_browser(playwright) is None


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip.Exception), ("1", pytest.fail.Exception)])
def test_without_one_the_tests_are_skipped_except_in_ci(monkeypatch, ci, outcome):
    monkeypatch.setenv("CI", ci)
    with pytest.raises(outcome, match="None found"):
        without_browser("None found.")
