"""The site that `make docs` built, opened from its files in headless Chromium."""

import json
import os
import shutil
from pathlib import Path

import pytest

import consensus_gym as cg

SITE = Path(__file__).parents[1] / "out" / "site"
pytestmark = pytest.mark.skipif(not (SITE / "index.html").exists(), reason="needs `make docs`")


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver", reason="needs selenium")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (chromium and (driver := shutil.which("chromedriver"))):
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"performance": "ALL"})
    unwanted = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags = ["--headless", "--no-first-run", *(f"--disable-{part}" for part in unwanted)]
    # Chromium will not start as root with its sandbox.
    for flag in flags + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        chrome.implicitly_wait(120)
        chrome.set_script_timeout(120)
        yield chrome


def asked_of_hosts(browser):
    """The requests since the last call, other than for local files. There must be some of those."""
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    sent = [e["params"] for e in events if e["method"] == "Network.requestWillBeSent"]
    urls = [each["request"]["url"] for each in sent if each["documentURL"].startswith("file:")]
    assert urls
    return [url for url in urls if not url.startswith(("file:", "data:"))]


def test_all_mathematics_is_typeset_without_a_network(browser):
    pages = [p for p in SITE.rglob("*.html") if 'class="math ' in p.read_text(encoding="utf-8")]
    assert SITE / "theory" / "paper.html" in pages
    # The presets' pages share their formulas.
    for page in (p for p in pages if p.stem not in cg.preset_names()[1:]):
        browser.get(page.as_uri())
        untypeset = browser.execute_async_script("""
            const wrong = "mjx-merror, [mathcolor=red]";
            MathJax.startup.promise.then(() => arguments[0](
                [...document.querySelectorAll(".math")]
                    .filter((m) => !m.querySelector("mjx-container") || m.querySelector(wrong))
                    .map((m) => m.textContent)))""")
        assert untypeset == [], page
    assert asked_of_hosts(browser) == []


def test_search_finds_pages_and_names_without_a_network(browser):
    for words, target in (("tetrahedron", "presets/Spacecraft-v0"), ("dt_for", "api/certificates")):
        browser.get(f"{(SITE / 'search.html').as_uri()}?q={words}")
        assert browser.find_element("css selector", f"ul.search a[href^='{target}.html']").text
    assert asked_of_hosts(browser) == []
