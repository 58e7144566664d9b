"""An error keeps its remedy, and a note its code, wherever they go."""

import copy
import json
import pickle

import pytest

import consensus_gym as cg
from consensus_gym.errors import unknown, within
from consensus_gym.notes import Note, briefs_of, codes_of, detail, marked, prefixed, shown

NOTES = [
    detail("Aside.", code="aside"),
    Note("Mind this, and why.", "Mind this.", code="mind"),
    Note("Wrong.", code="wrong", severity="alarm"),
]


def parts(notes):
    return [(str(note), note.brief, note.code, note.severity) for note in notes]


def test_a_note_survives_copies_pickles_and_json():
    stored = json.loads(json.dumps([NOTES, briefs_of(NOTES), codes_of(NOTES)]))
    for again in (copy.deepcopy(NOTES), pickle.loads(pickle.dumps(NOTES)), marked(*stored)):
        assert parts(again) == parts(NOTES)


def test_a_short_report_has_the_gravest_first_and_no_detail():
    notes = [prefixed("A: ", note) for note in NOTES]
    assert shown(notes, details=False) == ["A: Wrong.", "A: Mind this."]
    assert [note.code for note in shown(notes, details=False, most=1)] == ["wrong"]
    assert shown(notes * 2, details=True) == notes


def test_an_error_keeps_cause_and_remedy_apart():
    error = within("Here", cg.ScenarioError(unknown("kind", "rng", ["ring"]), remedy="Or not."))
    for again in (error, pickle.loads(pickle.dumps(error))):
        assert type(again) is cg.ScenarioError
        assert again.cause == "Here: Unknown kind 'rng'."
        assert again.remedy == "Did you mean 'ring'? Choose from: ring. Or not."
        assert again.args == (f"{again.cause} {again.remedy}",)


def test_so_does_one_from_a_file_within_a_file(tmp_path):
    (tmp_path / "links.csv").write_text("from,to,weight\na,b,-1\n")
    (tmp_path / "task.toml").write_text('plant = {A = 0, B = 1}\ngraph = {file = "links.csv"}')
    with pytest.raises(cg.ScenarioError) as refusal:
        cg.load_scenario(tmp_path / "task.toml")
    assert refusal.value.cause.endswith("links.csv: The edge ['a', 'b'] has weight -1.")
    assert "not negative" in refusal.value.remedy
