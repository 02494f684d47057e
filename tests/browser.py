"""Opening a saved page in headless Chromium, as a reader would.

    with open_page(folder / "report.html") as opened:
        assert "Passed" in opened.page.inner_text("#verdict")
        assert opened.requests == [] and opened.errors == []

Starting the browser takes a second or two. For several pages, start one with `chromium()` and pass it on.
"""

import shutil
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from playwright.sync_api import Error, Page, sync_playwright

_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-pings"]


@dataclass
class Opened:
    page: Page
    requests: list[str] = field(default_factory=list)
    """Every address that the page asked for, other than its own. None of them is fetched."""
    errors: list[str] = field(default_factory=list)
    """Console errors, uncaught exceptions and dialogs."""


@contextmanager
def chromium():
    executable = shutil.which("chromium")
    assert executable, "These tests need 'chromium' on PATH."
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=_QUIET)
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
