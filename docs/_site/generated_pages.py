"""A Sphinx extension that writes the pages which are made from the package, on every build."""

from pathlib import Path
from typing import Any

from api_pages import formulas_as_code, short_types, write_api
from preset_pages import write_presets
from sphinx.application import Sphinx

from consensus_gym.benchmark.data import read_leaderboard
from consensus_gym.benchmark.pages import html

LEADERBOARD = Path(__file__).parents[2] / "baselines" / "results" / "leaderboard.json"


def _write_sources(app: Sphinx) -> None:
    for name, write in (("presets", write_presets), ("api", write_api)):
        folder = Path(app.srcdir, name)
        for old in folder.iterdir():
            if old.name != "index.md":
                old.unlink()
        write(folder)


def _write_leaderboard(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        page = html(read_leaderboard(LEADERBOARD), manual="reference/benchmark.html")
        Path(app.outdir, "leaderboard.html").write_text(page, encoding="utf-8")


def _mend_docstring(app: Sphinx, *context: Any) -> None:
    lines = context[-1]
    lines[:] = formulas_as_code(lines)


def _mend_signature(app: Sphinx, *context: Any) -> tuple[str | None, ...]:
    return tuple(text and short_types(text) for text in context[-2:])


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_sources)
    # Before Napoleon, while the docstring is as it was written.
    app.connect("autodoc-process-docstring", _mend_docstring, priority=100)
    app.connect("autodoc-process-signature", _mend_signature)
    app.connect("build-finished", _write_leaderboard)
