import re
import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@pytest.fixture
def visit(browser):
    """Opens a report, and fails the test if it asks for anything else or logs an error."""
    page, requests, errors = browser.new_page(offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: errors.append(message.text))

    def open_report(path):
        page.goto(path.as_uri())
        assert not re.search(r' (d|points|c?[xy])="[^"]*(nan|inf)', page.content())
        return page

    yield open_report
    page.close()
    assert len([url for url in requests if not url.startswith(("data:", "blob:"))]) == 1
    assert not errors
