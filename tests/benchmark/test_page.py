"""The leaderboard's page, as text and in headless Chromium."""

import os
import re
import shutil
from pathlib import Path

import pytest

from consensus_gym.benchmark import pages
from consensus_gym.benchmark.data import read_leaderboard

PUBLISHED = Path(__file__).parents[2] / "baselines" / "results" / "leaderboard.json"
DESKTOP, PHONE = (1280, 800), (390, 844)


def test_the_page_stands_alone_and_keeps_names_as_text(leaderboard):
    rows = leaderboard["boards"][0]["policies"]
    rows["<b>$a|b_$</b>"] = rows.pop("linear")
    page = pages.html(leaderboard)
    assert ">&lt;b&gt;$a|b_$&lt;/b&gt;</td>" in page
    links = re.findall(r'(?:src|href)="([^"#][^"]*)', page)
    assert [link[:15] for link in links] == ["data:image/png;"] * 2


@pytest.fixture(scope="module")
def published():
    return read_leaderboard(PUBLISHED)


@pytest.fixture(scope="module")
def browser(published, tmp_path_factory):
    webdriver = pytest.importorskip("selenium.webdriver", reason="needs selenium")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (chromium and (driver := shutil.which("chromedriver"))):
        pytest.skip("needs chromium and chromedriver on the PATH")
    page = tmp_path_factory.mktemp("page") / "leaderboard.html"
    page.write_text(pages.html(published, manual="index.html"), encoding="utf-8")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    unwanted = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags = ["--headless", "--no-first-run", *(f"--disable-{part}" for part in unwanted)]
    # Chromium will not start as root with its sandbox.
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    for flag in flags:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        chrome.get(page.as_uri())
        yield chrome


def resize(browser, size):
    screen = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": size == PHONE}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.execute_script("scrollTo(0, 0)")


def top_and_bottom(browser, element):
    script = "const box = arguments[0].getBoundingClientRect(); return [box.top, box.bottom]"
    return browser.execute_script(script, element)


def overflow(browser, selector):
    """By how many pixels the widest of these elements would have to be scrolled."""
    script = "return [...document.querySelectorAll(arguments[0])]"
    script += ".map((frame) => frame.scrollWidth - frame.clientWidth)"
    return max(browser.execute_script(script, selector))


def unfold(browser, is_open=True):
    script = "for (const part of document.querySelectorAll('details')) part.open = arguments[0]"
    browser.execute_script(script, is_open)


def test_each_task_opens_with_one_short_table_that_fits_a_phone(browser, published):
    resize(browser, PHONE)
    unfold(browser, False)
    script = "return [...document.querySelectorAll('table')].filter((t) => t.checkVisibility())"
    rows = browser.execute_script(script + ".map((table) => table.rows.length - 1)")
    assert len(rows) == sum(not board["change"] for board in published["boards"])
    assert max(rows) <= 7
    assert overflow(browser, ".lead .wide") == 0


def test_every_table_fits_a_desktop_and_the_summaries_fit_a_phone(browser):
    unfold(browser)
    resize(browser, DESKTOP)
    assert overflow(browser, ".wide") == 0
    resize(browser, PHONE)
    assert overflow(browser, ".wide:has(.summary)") == 0
    cell = browser.find_element("css selector", ".summary td + td")
    label = browser.execute_script(
        "return getComputedStyle(arguments[0], '::before').content", cell
    )
    assert label == '"tuned"'


def test_the_site_links_back_to_the_manual(browser):
    link = browser.find_element("partial link text", "The manual")
    assert link.get_dom_attribute("href") == "index.html"


def test_each_task_has_a_link(browser, published):
    unfold(browser)
    resize(browser, DESKTOP)
    for board in published["boards"]:
        name = board["change"] or board["preset"]
        browser.find_element("link text", name).click()
        heading = browser.find_element("css selector", "h2:target")
        assert heading.text.lower().startswith(name.lower())
        assert -1 <= top_and_bottom(browser, heading)[0] < DESKTOP[1]


@pytest.mark.parametrize("size", [DESKTOP, PHONE])
def test_no_number_wraps_and_the_page_is_no_wider_than_the_screen(browser, size):
    unfold(browser)
    resize(browser, size)
    assert browser.execute_script("return document.documentElement.scrollWidth") <= size[0]
    lines = browser.execute_script("""
        return [...document.querySelectorAll("details td[data-value]:not(:empty)")].map((cell) => {
            const text = document.createRange();
            text.selectNodeContents(cell.firstChild);
            return text.getClientRects().length;
        })""")
    assert max(lines) == 1


def test_a_column_sorts_by_value_and_centralised_rows_stay_apart(browser, published):
    unfold(browser)
    resize(browser, DESKTOP)
    board = published["boards"][0]
    table = browser.find_element("xpath", f"//h2[@id='{board['preset']}']/following::table[2]")
    rows = {name: row for name, row in board["policies"].items() if row["rank_by_cost"]}
    for descending in (False, True):
        table.find_element("xpath", ".//button[.='tail error']").click()
        names = [cell.text for cell in table.find_elements("css selector", "td:first-child")]
        errors = [rows[name]["tail_error"]["mean"] for name in names[: len(rows)]]
        assert errors == sorted(errors, reverse=descending)
        assert "clairvoyant" in names[len(rows) :]
