import pytest
from playwright.sync_api import sync_playwright

from loadgen.records import Record
from loadgen.report import page as html
from loadgen.report.run_stats import RunStats
from tests.loadgen.helpers import completed, run_of

MARKUP = "\"'></code></title></style><script>document.title='run'</script><img src=x>{{ 7*7 }}"


def render_page(runs):
    return html.render_page([RunStats.of(run, charts=True) for run in runs])


def steady(latency, count=4, **fields):
    return run_of([completed(at, "a", "miss", latency) for at in range(count)], **fields)


def test_the_page_keeps_text_as_text_and_fits_a_phone(program, tmp_path):
    records = [completed(0, MARKUP, "miss", 9), completed(1, "w" * 5000, "hit", 0.001)]
    failed = Record(2, "b", "failed", latency=1, error=MARKUP)
    hostile = dict.fromkeys(("name", "trace", "target", "pacing", "started"), MARKUP)
    runs = [run_of([*records, failed], notes=[MARKUP], **hostile), steady(1, trace=MARKUP)]
    path = tmp_path / "report.html"
    path.write_text(render_page(runs))

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page = browser.new_page(viewport={"width": 360, "height": 740})
        loaded = []
        page.on("request", lambda request: loaded.append(request.url))
        page.goto(path.as_uri())
        assert loaded == [path.as_uri()]
        assert page.locator("script, img").count() == 0
        assert page.locator(".keys code").first.inner_text() == MARKUP
        assert page.locator(".histograms .area").first.bounding_box()["height"] > 20
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize(
    "records",
    [[], [completed(0, "a", "hit", 0)], [Record(0, "a", "dropped", error="interrupted")]],
)
def test_a_run_with_little_in_it_still_gets_a_page(records):
    for runs in ([run_of(records)], [run_of(records)] * 2, [run_of(records), steady(1)]):
        assert render_page(runs).count("<article") == len(runs)


def test_the_page_stays_small_however_long_the_run():
    records = [completed(n / 100, str(n), "miss", 1 + n % 997 / 10) for n in range(40_000)]
    assert len(render_page([run_of(records)])) < 150_000


def test_runs_of_the_same_requests_share_a_section_whatever_their_files_are_called():
    page = render_page([steady(1), steady(2, name="theirs", trace="copy.log")])
    assert page.count('<section class="trace">') == 1
    assert "50% less with ours than with theirs" in page
