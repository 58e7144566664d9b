"""The README and the manual: their Python runs, and their links lead somewhere."""

import re
import runpy
import textwrap
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^ *```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)\s]+)|^\[[^\]]+\]: +(\S+)|(?:src|href)=\"([^\"]+)", re.MULTILINE)


def read(page):
    return page.read_text(encoding="utf-8")


def program(text):
    """The Python blocks as one script, each on the lines that it has in the page."""
    script = ""
    for block in FENCE.finditer(text):
        if block["language"] == "python":
            gap = text.count("\n", 0, block.start("code")) - script.count("\n")
            script += "\n" * gap + textwrap.dedent(block["code"])
    return script


def anchors(page):
    headings = re.findall(r"^#+ +(.+)", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    broken = []
    for link in map("".join, LINK.findall(prose)):
        parts = urlsplit(link)
        if parts.scheme:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        heading = unquote(parts.fragment) if target.suffix == ".md" else ""
        if not target.exists() or (heading and heading not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", [p for p in PAGES if program(read(p))], ids=lambda p: p.name)
def test_the_python_runs(page, tmp_path, monkeypatch):
    script = tmp_path / f"{page.stem}_md.py"
    script.write_text(program(read(page)), encoding="utf-8")
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit:
        pytest.fail("A block exits, so the blocks after it never run.")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_resolve(page):
    assert broken_links(page) == []


def test_blocks_and_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `title`\n```sh\nls [a](b)\n```\n- item\n  ```python\n  x = 1\n  ```\n"
        "[a](page.md#a-title) [b](#absent) ![c](absent.png) [d](https://example.org) `e[0](f)`\n"
    )
    assert program(read(page)) == "\n" * 6 + "x = 1\n"
    assert broken_links(page) == ["#absent", "absent.png"]
