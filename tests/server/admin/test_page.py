"""The status page in Chromium."""

import asyncio
import json

import pytest
from playwright.async_api import async_playwright, expect

from tests.server.messages import FRESH

MARKUP = "/<img/src=x/onerror=alert(1)></th><script>alert(2)</script>&amp;" + "W" * 300
expect.set_options(timeout=30_000)


@pytest.fixture
async def page(program):
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"))
        page = await browser.new_page()
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda said: "Policy" in said.text and errors.append(said.text))
        yield page
        await browser.close()
    assert not errors


async def test_the_numbers_move_and_a_url_full_of_markup_is_shown_and_purged(serve, origin, page):
    proxy = await serve(shadow="lru,fifo", k=10)
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    await page.goto(proxy.admin_url)
    await expect(page.locator("#requests")).to_have_text("0")
    await expect(page.get_by_text("Nothing is being fetched.")).to_be_visible()

    replies = await proxy.burst(5, MARKUP)
    await expect(page.locator("#busiest th")).to_have_text(MARKUP)
    await expect(page.locator("#busiest td").first).to_have_text("5")
    (await origin.next()).reply(b"body", FRESH)
    await replies
    await expect(page.locator("#requests")).to_have_text("5")
    await expect(page.locator("#z")).to_have_text("4")
    await expect(page.locator("#entries")).to_have_text("1 of 10")
    await expect(page.locator("#outcomes th")).to_have_text(["delayed hit", "miss"])
    await expect(page.locator("#outcomes .delayed_hit td").first).to_have_text("80%")
    waited = proxy.stats.waited
    share = waited["delayed_hit"] / sum(waited.values())
    await expect(page.locator("#share")).to_have_text(f"{share:.0%}")
    await expect(page.locator("#rate-chart .area, #latency-chart .line")).to_have_count(4)
    await expect(page.locator("#shadows")).to_contain_text("lru (in use)")
    await expect(page.locator("#costliest th")).to_have_text(MARKUP)

    await page.locator("#costliest button").click()
    await expect(page.locator("#purged")).to_have_text(f"Purged {MARKUP}: 1 entry.")
    await expect(page.locator("#entries")).to_have_text("0 of 10")
    assert await page.locator("main img, main script").count() == 0
    assert all(url.startswith(f"{proxy.admin_url}/") for url in asked)

    await page.set_viewport_size({"width": 320, "height": 640})
    assert await page.evaluate("document.documentElement.scrollWidth") == 320


async def test_by_keyboard_alone_with_a_token(serve, origin, page):
    proxy = await serve(admin_token="s3cret")
    origin.always(b"body", FRESH)
    await asyncio.gather(proxy.get("/private/a"), proxy.get("/other"))
    await page.goto(proxy.admin_url)
    await expect(page.get_by_label("Admin token")).to_be_focused()
    await page.keyboard.type("wrong\n")
    await expect(page.get_by_text("That token is wrong.")).to_be_visible()
    assert "/private/a" not in await page.content()
    await page.keyboard.type("s3cret\n")
    await expect(page.locator("#costliest")).to_contain_text("/private/a")

    for _ in (
        "a reason",
        "the URL to explain",
        "its button",
        "one key's button",
        "the other's",
        "the scope",
    ):
        await page.keyboard.press("Tab")
    for key in ("ArrowDown", "Tab"):
        await page.keyboard.press(key)
    await page.keyboard.type("/private/\n")
    await expect(page.locator("#purged")).to_have_text("Purged /private/: 1 entry.")
    assert set(proxy.entries) == {"/other"}

    proxy.fail_health()
    await expect(page.locator("#state")).to_have_text("Draining")
    await page.context.set_offline(True)
    await expect(page.locator("#problem")).to_contain_text("does not answer")
    await page.context.set_offline(False)
    await expect(page.locator("#problem")).to_be_hidden()


async def test_a_page_of_another_origin_can_neither_purge_nor_read_urls(proxy, origin, page):
    origin.always(b"<p>Elsewhere", FRESH, "Content-Type: text/html")
    await page.goto(proxy.url)
    endings = await page.evaluate(
        """async (admin) => {
            const order = {method: "POST", body: '{"all": true}'};
            const headers = {"Content-Type": "application/json"};
            const tries = await Promise.allSettled([
                fetch(`${admin}/purge`, {...order, headers}),
                fetch(`${admin}/purge`, {...order, headers, mode: "no-cors"}),
                fetch(`${admin}/status.json`),
            ]);
            return tries.map((ending) => ending.status);
        }""",
        proxy.admin_url,
    )
    assert endings == ["rejected"] * 3
    assert "/" in proxy.entries
    assert proxy.cache.purged == 0


async def test_reasons_lead_while_little_is_cached_and_are_ranked_by_waiting(proxy, origin, page):
    slow = await proxy.burst(3, MARKUP)
    held = await origin.next()
    origin.always(b"body", "Cache-Control: private")
    for _ in range(4):
        await proxy.get("/account?token=SECRET")
    await page.goto(proxy.admin_url)
    await expect(page.locator("#reasons .name")).to_have_text(["private"])
    origin.always(b"body", FRESH, "Set-Cookie: a=1")
    held.reply(b"body", FRESH, "Set-Cookie: a=1")
    await slow
    await expect(page.locator("#reasons .name")).to_have_text(["set-cookie", "private"])
    await expect(page.locator("#reasons .count")).to_have_text(["3 requests", "4 requests"])
    await expect(page.locator("#reasons .url")).to_have_text([MARKUP, "/account?token=(hidden)"])
    await expect(page.get_by_text('remove_response_header = "Set-Cookie"')).to_be_visible()
    await expect(page.locator("main > :first-child")).to_contain_text("Not cached, and why")
    await expect(page.locator("#little")).to_contain_text("of requests in the last minute")
    assert await page.locator("main img, main script").count() == 0

    name = "/app.4f2a.css"
    origin.always(b"body", FRESH)
    for _ in range(33):
        await proxy.get(f"{'/folder' * 20}{name}?{'v=1&' * 20}")
    await expect(page.locator("#hit-ratio")).to_have_text("80%")
    await expect(page.locator("#saved-bytes")).to_have_text("128 B of 160 B sent")
    await expect(page.locator("main > :first-child")).to_contain_text("Where the waiting goes")

    await page.set_viewport_size({"width": 360, "height": 640})
    await page.get_by_text("Pause").click()
    shown = page.locator("#costliest .name", has_text=name)
    assert await shown.evaluate(
        """(name) => name.scrollWidth <= name.clientWidth
            && name.getBoundingClientRect().right
                <= name.closest("th").getBoundingClientRect().right"""
    )
    assert await page.evaluate("document.documentElement.scrollWidth") == 360


async def test_the_rate_tile_is_the_charts_last_point(proxy, page):
    status = json.loads((await proxy.admin("/status.json")).body)
    status["history"]["points"] = [
        {"ago": 1, "outcomes": {"hit": [900, 0.001]}},
        {"ago": 0, "outcomes": {"hit": [30, 0.001], "miss": [12, 0.1]}},
    ]
    await page.route("**/status.json", lambda route: route.fulfill(json=status))
    await page.goto(proxy.admin_url)
    await expect(page.locator("#rate")).to_have_text("42")


async def test_a_member_that_is_down_shows_on_the_page_and_in_the_metrics(serve, origin, page):
    urls = [f"{origin.url}/a", f"{origin.url}/b"]
    proxy = await serve(origin=urls)
    origin.handler = lambda visit: visit.close() if visit.target < "/b" else visit.reply()
    assert (await proxy.get()).status == 200
    metrics = (await proxy.admin("/metrics")).body.decode()
    assert f'dhproxy_origin_up{{origin="{urls[0]}"}} 0.0' in metrics
    assert f'dhproxy_origin_responses_total{{origin="{urls[1]}"}} 1.0' in metrics
    await page.goto(proxy.admin_url)
    await expect(page.locator("#origins td:nth-child(2)")).to_have_text(["Down", "Up"])
    await expect(page.locator("#origin-failure")).to_have_text(f"{urls[0]}: the origin hung up.")
    await expect(page.locator("#about > :first-child")).to_have_text("1 down")
    assert (await page.locator("#about").inner_text()).startswith("1 down")


async def test_an_origins_state_shows_with_its_age(serve, origin, page):
    proxy = await serve(origin=[f"{origin.url}/a", f"{origin.url}/b"])
    origin.always()
    await proxy.get()
    proxy.health_of(f"{origin.url}/a").known_at -= 180
    await page.goto(proxy.admin_url)
    await expect(page.locator("#origins td:nth-child(2)")).to_have_text(["Up", "Not asked"])
    await expect(page.locator("#origins td:nth-child(3)").first).to_have_text("3 min ago")


async def test_a_page_with_three_causes_shows_them_all_with_a_route(proxy, origin, page):
    origin.always(b"body", "CDN-Cache-Control: no-store", "Set-Cookie: a=1")
    await proxy.get("/shop/list", "Cookie: b=2")
    await page.goto(proxy.admin_url)
    await expect(page.locator("#reasons .meaning")).to_contain_text("CDN-Cache-Control: no-store")
    causes = "no-store (cdn-cache-control), set-cookie, cookie"
    await expect(page.locator("#reasons .causes")).to_contain_text(causes)
    assert 'prefix = "/shop/list"' in await page.get_by_label("Settings to paste").input_value()


async def test_a_mirror_shows_its_line_and_the_host_that_was_left_out(
    serve, origin, page, tmp_path
):
    proxy = await serve(mirror=f"npm={origin.url}", cache_dir=tmp_path)
    origin.always(b'{"dist": {"tarball": "https://files.example.org/a.tgz"}}')
    await proxy.get("/npm/a")
    origin.always(b"{")
    await proxy.get(f"/npm{MARKUP}")
    await page.set_viewport_size({"width": 320, "height": 640})
    await page.goto(proxy.admin_url)
    lines = [f"npm config set registry {proxy.url}/npm/", "--download-hosts files.example.org"]
    await expect(page.locator("#mirrors pre")).to_have_text(lines)
    await expect(page.locator("#mirrors")).to_contain_text(f"/npm{MARKUP[:60]}")
    await expect(page.locator("#mirrors")).to_contain_text("because it is not valid JSON")
    assert await page.evaluate("document.documentElement.scrollWidth") == 320


async def test_the_cause_of_waiting_and_what_fetching_ahead_saved(
    serve, origin, manual_clock, page
):
    proxy = await serve(fetch_ahead="25%")
    reply = proxy.get()
    visit = await origin.next()
    await manual_clock.elapse(1)
    visit.reply(b"old", "Cache-Control: max-age=5")
    await reply
    await asyncio.gather(*(proxy.get() for _ in range(5)))
    await manual_clock.elapse(3)
    visit = await origin.next()
    await manual_clock.elapse(1)
    visit.reply(b"new", "Cache-Control: max-age=5")
    await manual_clock.run_until(lambda: proxy.ahead.refreshes)
    await manual_clock.elapse(0.1)
    await proxy.get()
    await page.goto(proxy.admin_url)
    await expect(page.locator("#cause-share")).to_have_text("100%")
    await expect(page.locator("#causes-legend")).to_have_text("first request 1 s")
    await expect(page.locator("#ahead-budget")).to_have_text("with a budget of 25%")
    await expect(page.locator("#ahead-made")).to_have_text("1 of 1 fetches ahead")
    await expect(page.locator("#ahead-extra")).to_have_text("0%")
    await expect(page.locator("#ahead-seconds")).to_have_text("about 1.26 s in all")


async def test_a_rows_button_purges_any_url_once(proxy, origin, page):
    long = "/long?" + "x" * 20_000
    shown = {"/café".encode().decode("latin-1"): "/café", "/\xff\xe2\x80\xae": "/%FF%E2%80%AE"}
    origin.always(b"body", FRESH)
    for target in (*shown, long, long + "y"):
        await proxy.get(target)
    await page.goto(proxy.admin_url)
    for left, text in zip((3, 2, 1), (*shown.values(), long), strict=True):
        row = page.locator("#costliest tr").filter(has=page.get_by_title(text, exact=True))
        async with page.expect_response("**/purge"):
            await row.locator("button").dblclick(delay=50)
        await expect(page.locator("#entries")).to_contain_text(f"{left} of")
        said = await page.locator("#purged").inner_text()
        assert said.startswith(f"Purged {text[:20]}") and said.endswith(": 1 entry.")
    assert [entry.url for entry in proxy.entries.values()] == [long + "y"]


async def test_the_purge_form_and_pause_hold_no_surprise(proxy, origin, page):
    origin.always(b"body", FRESH)
    await asyncio.gather(proxy.get("/s/a"), proxy.get("/other"))
    questions, orders = [], []
    page.on("dialog", lambda dialog: questions.append(dialog.message) or dialog.dismiss())
    page.on("request", lambda sent: sent.post_data and orders.append(sent.post_data_json))
    await page.goto(proxy.admin_url)
    await page.locator("#scope").select_option("prefix")
    for prefix in ("/", "https://example.org", "/s/*"):
        await page.locator("#target").fill(prefix)
        await page.locator("#purge button").click()
    await expect(page.locator("#purged")).to_contain_text("not a wildcard here. To purge all that")
    assert [text.partition("?")[0] for text in questions] == [
        "Purge everything",
        "Purge everything on example.org",
    ]
    await page.locator("#target").fill("/s/")
    await page.locator("#purge button").dblclick(delay=100)
    await expect(page.locator("#purged")).to_have_text("Purged /s/: 1 entry.")

    await page.context.set_offline(True)
    await expect(page.locator("#state")).to_have_text("Offline")
    await page.locator("#pause").click()
    await expect(page.locator("#state")).to_have_text("Paused")
    await expect(page.locator("#problem")).to_be_visible()
    assert orders == [{"prefix": "/s/*"}, {"prefix": "/s/"}]


async def test_named_routes_and_the_box_that_explains_a_url(serve, origin, page, tmp_path):
    (tmp_path / "routes.toml").write_text('[[route]]\nprefix = "/a/"\nname = "shop"\n')
    proxy = await serve(config_file=tmp_path / "routes.toml")
    origin.always(b"body", FRESH, "Content-Type: <img src=x>")
    for _ in range(4):
        await proxy.get("/a/1")
    origin.always(b"body", FRESH, "Set-Cookie: a=1")
    await proxy.get(MARKUP)
    await page.set_viewport_size({"width": 320, "height": 640})
    await page.goto(proxy.admin_url)
    await expect(page.locator("#routes tr > :not(:nth-child(4))")).to_have_text(
        ["shop", "4", "75%", "16 B", "75%"]
    )
    for url, words in {
        "/a/1": ["200, 4 B", "<img src=x>", "shop: * /a/"],
        MARKUP: ["Nothing.", "Reason: set-cookie", "[[route]]"],
        "a": ["must begin with /"],
    }.items():
        await page.get_by_label("Path or URL to explain").fill(url)
        await page.keyboard.press("Enter")
        for text in words:
            await expect(page.locator("#explain")).to_contain_text(text)
        assert await page.evaluate("document.documentElement.scrollWidth") == 320
        assert await page.locator("main img, main script").count() == 0


async def test_passing_requests_wait_and_long_names_hide_no_warning(serve, origin, page):
    urls = [f"{origin.url}/{letter * 200}" for letter in "ab"]
    proxy = await serve(origin=urls, cache=False)
    origin.handler = lambda visit: visit.close() if visit.target < "/b" else visit.ended.wait()
    replies = await proxy.burst(15)
    await page.goto(proxy.admin_url)
    await expect(page.locator("#waiters")).to_have_text("15")
    await expect(page.locator("#about .down")).to_have_text("1 down")
    await page.locator("#pause").click()
    for width in (320, 660, 1280):
        await page.set_viewport_size({"width": width, "height": 640})
        assert await page.evaluate("document.documentElement.scrollWidth") == width
        for warning in await page.locator(".down").all():
            assert await warning.evaluate(
                """(node) => node.getBoundingClientRect().right
                    <= node.parentElement.getBoundingClientRect().right + 0.5"""
            )
    for visit in origin.visits:
        visit.reply()
    await replies
