import re
import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def tab():
    """The one page of the one browser. While it is open an event loop runs, so it must not outlive the module."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=[*quiet, "--disable-gpu", "--disable-software-rasterizer"]
        )
        page = browser.new_page(offline=True)
        page.add_init_script(
            "for (const kind of ['click', 'input', 'keydown']) addEventListener(kind, () => window.used = true, true)"
        )
        yield page


@pytest.fixture
def visit(tab):
    """Opens a report, unless it is open and unused. The test fails if it asks for anything else or logs an error."""
    requests, errors, opened = [], [], []
    listeners = {
        "request": lambda request: requests.append(request.url),
        "pageerror": lambda error: errors.append(error),
        "console": lambda message: errors.append(message.text),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)

    def open_report(path):
        if tab.url != path.as_uri() or tab.evaluate("window.used"):
            assert not re.search(r' (d|points|c?[xy])="[^"]*(nan|inf)', path.read_text(encoding="utf-8"))
            opened.append(path.as_uri())
            tab.goto(path.as_uri())
        return tab

    yield open_report
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == opened
    assert not errors
