import pytest
from browsing import assert_nothing_overflows, opened

pytestmark = pytest.mark.browser


@pytest.mark.parametrize("width", [1280, 375])
def test_the_page_stands_alone_fits_and_shows_labels_as_text(finished, width):
    with opened(finished[0] / "results/study/report.html", width) as page:
        questions = page.locator("#answer h2, #worries h2").all()
        assert [each.bounding_box()["y"] < 800 for each in questions] == [True] * 4
        assert page.evaluate("document.documentElement.scrollHeight") < 3500
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert page.get_by_text("<b>x</b>", exact=True).first.is_visible()
        assert page.locator("b").count() == 0
        drawn = page.evaluate("[...document.images].map(i => i.naturalWidth > 0 && i.alt !== '')")
        assert drawn == [True] * (4 + page.locator("article").count())
        assert_nothing_overflows(page)
