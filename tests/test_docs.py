"""The README and the manual: their Python and commands run, and their links lead somewhere."""

import re
import runpy
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
import typer

from consensus_gym.cli import COMMANDS, build_app, main

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
# `make docs` writes the presets' pages, and the leaderboard's into the site alone.
WRITTEN = [p for p in DOCS.rglob("*.md") if p.parent.name != "presets" or p.stem == "index"]
LEADERBOARD = DOCS / "leaderboard.html"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(WRITTEN)]
FENCE = re.compile(r"^ *```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)\s]+)|^\[[^\]]+\]: +(\S+)|(?:src|href)=\"([^\"]+)", re.MULTILINE)
PLAIN_COMMAND = re.compile(r"consensus-gym [^|&;<>$*`\n]*")


def read(page):
    return page.read_text(encoding="utf-8")


def named(page):
    return page.relative_to(ROOT).as_posix()


def commands(code):
    lines = code.replace("\\\n", " ").splitlines()
    return list(filter(None, (re.sub(r"(^| )#.*", "", line).strip() for line in lines)))


def shell(code):
    """Run a block. Plain commands of ours run in this process, which saves seconds of imports."""
    lines = commands(code)
    if all(line.startswith("make ") for line in lines):  # One of them is running this test.
        subprocess.run(["make", "-n", *(line.split()[1] for line in lines)], cwd=ROOT, check=True)
    elif all(map(PLAIN_COMMAND.fullmatch, lines)):
        for line in lines:
            with pytest.raises(SystemExit) as ended:
                main(shlex.split(line)[1:])
            assert ended.value.code == 0, line
    else:
        python = shlex.quote(sys.executable)
        ours = f'python() {{ {python} "$@"; }}; consensus-gym() {{ python -m consensus_gym "$@"; }}'
        subprocess.run(["bash", "-eo", "pipefail", "-c", f"{ours}\n{code}"], check=True)


def program(text):
    """The Python and shell blocks as one script, each on the lines that it has in the page."""
    script = ""
    for block in FENCE.finditer(text):
        code = textwrap.dedent(block["code"])
        if block["language"] in ("python", "sh"):
            script += "\n" * (text.count("\n", 0, block.start("code")) - script.count("\n"))
            script += code if block["language"] == "python" else f"_shell({code!r})\n"
    return script


def anchors(page):
    headings = re.findall(r"^#+ +(.+)", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    broken = []
    for link in map("".join, LINK.findall(prose)):
        parts = urlsplit(link)
        target = (page.parent / unquote(parts.path)).resolve() if parts.path else page
        if parts.scheme or target == LEADERBOARD.resolve():
            continue
        heading = unquote(parts.fragment) if target.suffix == ".md" else ""
        if not target.exists() or (heading and heading not in anchors(target)):
            broken.append(link)
    return broken


def flags(command):
    parameters = typer.main.get_command(build_app()).commands[command].params
    spellings = (flag for p in parameters for flag in (*p.opts, *p.secondary_opts))
    return {flag for flag in spellings if flag.startswith("-")}


@pytest.mark.parametrize("page", [p for p in PAGES if program(read(p))], ids=named)
def test_the_blocks_run(page, tmp_path, monkeypatch):
    script = tmp_path / f"{page.stem}_md.py"
    script.write_text(program(read(page)), encoding="utf-8")
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    monkeypatch.setattr(sys, "path", sys.path.copy())
    try:
        runpy.run_path(str(script), {"_shell": shell}, run_name="__main__")
    except SystemExit:
        pytest.fail("A block exits, so the blocks after it never run.")


def test_commands_too_slow_to_run_still_parse():
    blocks = (block for page in PAGES for block in FENCE.finditer(read(page)))
    lines = [line for b in blocks if b["language"] == "console" for line in commands(b["code"])]
    ours = [shlex.split(line) for line in lines if PLAIN_COMMAND.fullmatch(line)]
    assert ours
    app = typer.main.get_command(build_app())
    for _, command, *arguments in ours:
        app.commands[command].make_context(command, arguments)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_reference_has_each_flag_and_no_other(command):
    section = read(DOCS / "reference" / "cli.md").split(f"## {command}\n")[1].split("\n## ")[0]
    listed = " ".join(re.findall(r"^\|([^|]*)", section, re.MULTILINE)) or section
    assert set(re.findall(r"`(--?[a-z][a-z-]*)", listed)) == flags(command)


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_the_links_resolve(page):
    assert broken_links(page) == []


def test_blocks_and_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `title`\n```sh\nls [a](b)\n```\n- item\n  ```python\n  x = 1\n  ```\n"
        "[a](page.md#a-title) [b](#absent) ![c](absent.png) [d](https://example.org) `e[0](f)`\n"
    )
    assert program(read(page)) == "\n\n_shell('ls [a](b)\\n')\n\n\n\nx = 1\n"
    assert broken_links(page) == ["#absent", "absent.png"]


@pytest.mark.parametrize("code", ["consensus-gym certify Absent-v0", "false | cat", "make absent"])
def test_a_failing_command_fails_its_block(code):
    with pytest.raises((AssertionError, subprocess.CalledProcessError)):
        shell(code)
