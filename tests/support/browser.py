"""Opening a saved page in headless Chromium, as a reader would.

    with open_page(folder / "report.html") as opened:
        assert "Passed" in opened.page.inner_text("#verdict")
        assert opened.requests == [] and opened.errors == []

Starting the browser takes a second or two. For several pages, start one with `chromium()` and pass it on.
"""

import os
import shutil
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pytest
from playwright.sync_api import Error, Page, sync_playwright

_NAMES = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "chrome")
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-pings"]


@dataclass
class Opened:
    page: Page
    requests: list[str] = field(default_factory=list)
    """Every address that the page asked for, other than its own. None of them is fetched."""
    errors: list[str] = field(default_factory=list)
    """Console errors, uncaught exceptions and dialogs."""


def find_browser(playwright):
    """The one that COSIM_BROWSER names, or any Chrome or Chromium: installed, or Playwright's own."""
    named = os.environ.get("COSIM_BROWSER")
    if named:
        return shutil.which(named)
    folders = filter(None, map(os.environ.get, ("PROGRAMFILES", "PROGRAMFILES(X86)", "LOCALAPPDATA")))
    installed = [f"{folder}/Google/Chrome/Application/chrome.exe" for folder in folders]
    installed += [f"/Applications/{name}.app/Contents/MacOS/{name}" for name in ("Google Chrome", "Chromium")]
    return next(
        filter(None, map(shutil.which, (*_NAMES, *installed, playwright.chromium.executable_path))), None
    )


def without_browser(reason):
    if os.environ.get("CI"):
        pytest.fail(f"{reason} In CI these tests must run.")
    pytest.skip(f"{reason} Install Chrome or Chromium, or name one in COSIM_BROWSER.")


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        executable = find_browser(playwright)
        if not executable:
            without_browser("The pages' tests need a browser, and none was found.")
        try:
            browser = playwright.chromium.launch(executable_path=executable, args=_QUIET)
        except Error as error:
            without_browser(f"{executable} does not start ({error.message.splitlines()[0]}).")
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def open_page(path, browser=None, *, width=1100):
    """Yields an `Opened` once every plot is drawn. Its lists keep growing while the page is used."""
    address = Path(path).resolve().as_uri()
    with ExitStack() as stack:
        browser = browser or stack.enter_context(chromium())
        context = browser.new_context(viewport={"width": width, "height": 900}, offline=True)
        stack.callback(context.close)
        page = context.new_page()
        opened = Opened(page)

        def on_dialog(dialog):
            opened.errors.append(f"dialog: {dialog.message}")
            dialog.dismiss()

        page.on("request", lambda request: request.url == address or opened.requests.append(request.url))
        page.on("console", lambda message: message.type == "error" and opened.errors.append(message.text))
        page.on("pageerror", lambda error: opened.errors.append(str(error)))
        page.on("dialog", on_dialog)
        page.set_default_timeout(90_000)
        page.goto(address)
        try:
            page.wait_for_function(
                "() => !document.querySelector('.plot') || 'drawn' in document.documentElement.dataset"
            )
        except Error as error:
            raise AssertionError(f"The plots were not drawn: {opened.errors}") from error
        yield opened


if __name__ == "__main__":
    with sync_playwright() as running:
        found = find_browser(running)
    sys.exit(not found)
