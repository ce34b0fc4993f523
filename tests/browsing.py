"""Open a report in Chromium."""

import os
import re
import shutil
from contextlib import contextmanager

QUIET = [
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def opened(path, width):
    """Yield the page, which must load without any other file and without an error."""
    from playwright.sync_api import sync_playwright

    url, requests, errors = path.as_uri(), [], []
    with sync_playwright() as playwright:
        chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.goto(url)
        assert ([r for r in requests if not r.startswith("data:")], errors) == ([url], [])
        # A template's tag at the end of a line removes the break, which joins two sentences.
        prose = " ".join(page.locator("p").all_text_contents())
        assert re.findall(r"[a-z]{3}\.[A-Z][a-z]+ \w+", prose) == []
        yield page


def assert_nothing_overflows(page):
    boxes = "[...document.querySelectorAll('html, .table')]"
    assert page.evaluate(f"{boxes}.every(box => box.scrollWidth <= box.clientWidth)")
