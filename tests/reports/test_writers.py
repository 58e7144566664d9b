"""Each writer keeps names as text and numbers whole, and text survives any encoding."""

import csv
import io
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import partial
from xml.etree import ElementTree

import pytest

import consensus_gym as cg
from consensus_gym.notes import Note, detail, prefixed, shown
from consensus_gym.reports import (
    Cell,
    Notes,
    Paragraph,
    Report,
    Table,
    mean_cell,
    number_cell,
    readable,
    save_report,
)

NAMES = ["[a]_b%&#{}$", "*x--y", r"\input{z}", "<b>|~^", "=1+1", "naïve-κ", "中\x1b"]


@pytest.fixture
def table():
    bound = number_cell(3e7, remark="in mean square")
    rows = [
        [Cell(name), mean_cell((k, k - 0.5, k + 0.5)), bound] for k, name in enumerate(NAMES, 2)
    ]
    apart = [[Cell("floor"), mean_cell((1, None, None)), number_cell(None, "none")]]
    groups, notes = {"": rows, "centralised": apart}, {name: ["Its note."] for name in NAMES}
    table = Table("‖err‖² ≤ 2", ["policy", "cost", "bound"], groups, row_notes=notes)
    return table.with_best("cost", "bound")


def test_the_best_is_among_the_rivals_and_a_tie_has_none(table):
    assert [(row[0].text, c.value) for row in table.rows for c in row if c.tone] == [(NAMES[0], 2)]


@pytest.mark.parametrize(
    ("costs", "barred", "best"),
    [([4.821, 4.823, 5], [], "ab"), ([7711, 7714, 9e3], [], "a"), ([1, 2, 3], ["a"], "")],
)
def test_what_reads_alike_ties_and_a_barred_row_is_never_best(costs, barred, best):
    rows = [[Cell(n), mean_cell((c, 0, 2 * c))] for n, c in zip("abc", costs, strict=True)]
    table = Table("", ["policy", "cost"], {"": [], "centralised": rows})
    marked = table.with_best("cost", barred=barred).rows
    assert "".join(name.text for name, cost in marked if cost.tone) == best


def typeset(folder, columns="onecolumn"):
    """The text and the log of an article that holds table.tex, and loads only booktabs."""
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")
    start = rf"\documentclass[{columns}]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    (folder / "paper.tex").write_text(start + r"\input{table}\end{document}")
    for command in ("pdflatex -halt-on-error paper", "pdftotext -layout paper.pdf"):
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True, timeout=120)
    return (folder / "paper.txt").read_text("utf-8"), (folder / "paper.log").read_text("latin-1")


def test_latex_compiles_with_booktabs_alone(table, tmp_path):
    with pytest.warns(UserWarning, match="Plain LaTeX has no '中'"):
        save_report(tmp_path / "table.tex", [table])
    text, _ = typeset(tmp_path)
    for words in ("b%&#{}$", "*x--y", r"\input{z}", "<b>|", "2.00 ± 0.50", "in mean square"):
        assert words in text


@pytest.mark.parametrize("preset", ["MassSpring-v0", "Spacecraft-v0", "Chua-v0"])
def test_the_table_for_a_paper_fits_a_column_and_gives_no_advice(preset, tmp_path):
    results = cg.evaluate(preset, episodes=3)
    results.save(tmp_path / "table.tex")
    source = (tmp_path / "table.tex").read_text()
    assert r"\begin{table}" in source
    assert r"\label{tab:table}" in source
    text, log = typeset(tmp_path, "twocolumn")
    assert "Overfull" not in log
    assert "Raise" not in text
    assert not any(
        word in text for word in ("input_limit", "input limit", "details", "-ideal form")
    )


def test_latex_prints_facts_and_only_names_advice(tmp_path):
    save_report(tmp_path / "t.tex", [Notes(["A fact.", Note("Raise it.", code="too-low")])])
    source = (tmp_path / "t.tex").read_text()
    assert "A fact." in source
    assert "Raise it." not in source
    assert "% Notes that are not printed: too-low." in source


@pytest.mark.parametrize("search", [cg.stress, partial(cg.margins, strengths=[0.25])])
def test_the_table_of_a_search_fits_a_column(search, tmp_path):
    search("MassSpring-v0", "static-ideal", budget=2).save(tmp_path / "table.tex")
    text, log = typeset(tmp_path, "twocolumn")
    assert r"\begin{table}" in (tmp_path / "table.tex").read_text()
    assert "Overfull" not in log
    assert "2.22" in text


def test_latex_prints_units_and_fractions_as_they_are_written(tmp_path, recwarn):
    save_report(tmp_path / "table.tex", [Paragraph("5 µm at 30° for 1½ s, x₁")])
    wanted = r"5 $\mu$m at 30$^\circ$ for 1$\frac{1}{2}$ s, x$_1$"
    assert wanted in (tmp_path / "table.tex").read_text()
    assert not recwarn
    assert readable("5 µm, 30°, 1½", "ascii") == "5 um, 30deg, 1 1/2"


def test_a_short_table_keeps_its_two_gravest_notes(table):
    alarm = Note("Long.", "Wrong.", code="c", severity="alarm")
    mild = [Note("One.", code="a"), detail("Aside.", code="d"), Note("Two.", code="b")]
    noted = replace(table, notes=mild, row_notes={"x": [alarm], "y": [alarm]})
    assert noted.with_gravest_notes().footnotes == ["x, y: Wrong.", "One."]


def test_markdown_and_html_show_names_as_they_are(table, tmp_path):
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable("table")
    save_report(tmp_path / "table.md", [table])
    rendered = f"<div>{parser.render((tmp_path / 'table.md').read_text('utf-8'))}</div>"
    for page in map(ElementTree.fromstring, (rendered, Report([table])._repr_html_())):
        rows = list(page.iter("tr"))
        assert [row[0].text for row in rows[1:8]] == [*NAMES[:-1], r"中\x1b"]
        assert rows[1][1][0].text == "2.00 ± 0.50"  # in bold


def test_the_compact_csv_has_numbers_and_no_formula(table, tmp_path):
    save_report(tmp_path / "t.compact.csv", [table], {".csv": lambda: "the other"})
    rows = list(csv.DictReader((tmp_path / "t.compact.csv").read_text("utf-8").splitlines()))
    assert [float(rows[0][key]) for key in ("cost low", "cost", "bound")] == [1.5, 2, 3e7]
    assert (rows[0]["best in"], rows[0]["bound remark"]) == ("cost", "in mean square")
    assert (rows[4]["policy"], rows[-1]["bound"]) == ("'=1+1", "")


def test_a_note_is_shown_unless_it_is_marked():
    notes = ["plain", Note("long", "short"), prefixed("Graph: ", detail("a detail"))]
    notes = pickle.loads(pickle.dumps(notes))
    assert shown(notes, details=False) == ["plain", "short"]
    assert shown(notes, details=True) == ["plain", "long", "Graph: a detail"]


def test_only_what_an_encoding_lacks_is_spelled_out():
    text = "‖err‖² ≤ κ P⁻¹ ± é"
    assert readable(text, "utf-8") == text
    assert readable(text, "cp1252") == "||err||² <= kappa P^-1 ± é"
    assert readable(text, "ascii") == "||err||^2 <= kappa P^-1 +/- e"


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_every_result_can_be_printed_to_any_stream(encoding, monkeypatch):
    task = cg.load_scenario("MassSpring-v0").replace(duration=1.0)
    results = [
        cg.evaluate(task, "static-ideal", episodes=2),
        cg.simulate(task),
        cg.stress(task, "static-ideal", budget=2),
        cg.margins(task, "static-ideal", strengths=[0.1], budget=2),
        cg.certify(task),
    ]
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    for result in results:
        for text in (str(result), repr(result), result.details()):
            assert rb"\u" not in text.encode(encoding)


def test_rich_is_not_loaded_until_something_is_shown():
    code = "import sys, consensus_gym.reports; sys.exit('rich' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
