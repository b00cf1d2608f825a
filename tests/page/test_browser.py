"""The page in headless Chromium, with hostile ids and names."""

import shutil

import numpy as np
import pytest

import daskwfcm as dw

from .fleet import IDS, NAMES, VARIABLE, fitted

BROWSER = next(filter(None, map(shutil.which, ("chromium", "google-chrome", "chrome"))), None)
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not BROWSER, reason="needs Chromium")]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    log, q, model = fitted()
    path = tmp_path_factory.mktemp("page") / "page.html"
    dw.report(model, q, title=IDS[0]).save(path)
    return log, q, model, path


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        started = driver.chromium.launch(executable_path=BROWSER)
        yield started
        started.close()


@pytest.fixture
def visit(browser, made):
    """Opens the page. No visit may cause an error, a dialog or a request, or run a user's text."""
    faults, pages = [], []

    def open_page(**options):
        page = browser.new_context(offline=True, **options).new_page()
        for event in ("console", "pageerror", "dialog"):
            page.on(event, faults.append)
        page.on("request", lambda r: r.url.startswith(("data:", "file:")) or faults.append(r.url))
        page.goto(made[3].as_uri())
        pages.append(page)
        return page

    yield open_page
    for page in pages:
        assert page.title() == f"Clusters of {IDS[0]}"
        assert page.locator("b, i, u, img[src=x]").count() == 0
        assert page.locator("script").count() == 2
        page.context.close()
    assert not faults


def column(page, table, number):
    return page.locator(f"#{table} tbody tr:visible td:nth-child({number})").all_inner_texts()


def test_the_first_screen_answers(visit, made):
    log, q, model, _ = made
    page = visit(viewport={"width": 1280, "height": 720})
    assert page.inner_text("h1").startswith("391 station-days of 10 stations, 2021-01-01 to")
    for i, card in enumerate(page.locator(".card").all()):
        members = set(q["station"].values[model.predict(q).values == i])
        mean = log.loc[log["station"].isin(members), VARIABLE].mean()
        assert NAMES[i] in card.inner_text() and f"(mean {mean:.3g} against" in card.inner_text()
        box = card.bounding_box()
        assert box["y"] + box["height"] < 720
    assert f"The worst is {IDS[0]}: silent, since 2021-02-01." in page.inner_text("#overview")


def test_a_search_finds_each_sensor_with_its_episodes(visit):
    page = visit()
    for name in IDS[::-1]:
        page.fill("#search", name)
        assert column(page, "sensors", 1) == [name] and page.inner_text("#sensor h3") == name
    assert page.locator("#strip rect").count() == 31 and "silent" in page.inner_text("#sensor")
    page.fill("#search", "S1")
    assert column(page, "sensors", 1) == ["s10", "s11", "s12"]
    page.click("#sensors button:text-is('s11')")
    page.hover("#strip", position={"x": 2, "y": 5})
    assert page.inner_text("#tip").startswith("2021-01-01: cluster")


def test_a_point_is_named_and_explained(visit, made):
    log, q, model, _ = made
    page = visit()
    for point in page.locator("#points use").all()[:200:40]:
        point.hover(force=True)
        tip = page.inner_text("#tip")
        point.click(force=True)
        station, _, day = page.inner_text("#object h3").rpartition(", ")
        (at,) = np.flatnonzero((q["station"] == station) & (q["time"] == np.datetime64(day)))
        label = int(model.predict(q)[at])
        assert tip == f"{station}, {day} (cluster {label} “{NAMES[label]}”)"
        own = log[(log["station"] == station) & (log["time"].dt.floor("D") == day)][VARIABLE]
        said = page.inner_text("#object li").removeprefix(f"Its mean of {VARIABLE} is ")
        assert float(said.partition(". ")[0]) == pytest.approx(own.mean(), abs=0.07)
    page.select_option("#colour-by", label="site")
    assert page.locator("#legend > span").all_inner_texts() == ["<u>east</u>", "west"]


def test_the_keyboard_sorts_and_walks(visit):
    page = visit()
    page.press("#sensors th:has-text('windows') button", "Enter")
    assert column(page, "sensors", 5) == ["31"] + ["40"] * 9
    page.click("#sensors th:has-text('windows')")
    assert column(page, "sensors", 1)[-1] == IDS[0]
    page.click("#sensors th:has-text('station')")
    assert column(page, "sensors", 1)[-5:-1] == ["s9", "s10", "s11", "s12"]
    page.press("#scatter", "ArrowRight")
    assert "membership" in page.inner_text("#object")


def test_nothing_is_lost_without_scripts_in_print_or_on_a_phone(visit):
    plain = visit(java_script_enabled=False)
    assert sorted(column(plain, "sensors", 1)) == sorted(IDS)
    assert plain.locator("#points use").count() == 391 and not plain.is_visible("#search")
    plain.emulate_media(media="print")
    assert plain.is_visible("#weights") and plain.is_visible("#numbers")
    phone = visit(viewport={"width": 360, "height": 640})
    phone.fill("#search", IDS[0])
    phone.press("#scatter", "ArrowRight")
    assert phone.evaluate("document.documentElement.scrollWidth") == 360
    assert min(phone.evaluate("[...document.images].map(i => i.naturalWidth)")) > 300
