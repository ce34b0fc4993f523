import os
import shutil

import pytest

pytestmark = pytest.mark.browser
QUIET = [
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.mark.parametrize("width", [1280, 375])
def test_the_page_stands_alone_fits_and_shows_labels_as_text(finished, width):
    from playwright.sync_api import sync_playwright

    url, requests, errors = (finished[0] / "results/study/report.html").as_uri(), [], []
    with sync_playwright() as playwright:
        chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.goto(url)
        assert ([r for r in requests if not r.startswith("data:")], errors) == ([url], [])
        questions = page.locator("#answer h2, #worries h2").all()
        assert [each.bounding_box()["y"] < 800 for each in questions] == [True] * 4
        assert page.evaluate("document.documentElement.scrollHeight") < 3000
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert page.get_by_text("<b>x</b>", exact=True).first.is_visible()
        assert page.locator("b").count() == 0
        drawn = page.evaluate("[...document.images].map(i => i.naturalWidth > 0 && i.alt !== '')")
        assert drawn == [True] * (5 + page.locator("article").count())
        boxes = "[...document.querySelectorAll('html, .table')]"
        assert page.evaluate(f"{boxes}.every(box => box.scrollWidth <= box.clientWidth)")
