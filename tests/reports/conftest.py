import os
import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture
def browse():
    """Open a page, and fail on any console error, dialog or request."""
    path = (
        os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    )
    if not path:
        pytest.skip("Chromium is not on PATH, and CHROMIUM is not set")
    faults = []
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        browser = playwright.chromium.launch(executable_path=path, args=flags)

        def open_page(file):
            page = browser.new_page()
            page.on("console", lambda message: faults.append(message.text))
            page.on("pageerror", faults.append)
            page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
            page.on(
                "request",
                lambda r: r.url.startswith(("data:", file.as_uri())) or faults.append(r.url),
            )
            page.goto(file.as_uri())
            page.wait_for_selector("body:not(:has(.viewer:not(.ready)))")
            assert "could not be drawn" not in page.inner_text("body")
            return page

        yield open_page
        browser.close()
    assert not faults
