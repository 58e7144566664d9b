"""The keys of format 3: [sampled], stamped and kept links, and pinning weights."""

import json
import pickle

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.scenario.file import to_table
from consensus_gym.training.fingerprint import fingerprint

BASE = cg.Scenario(([[0, 1], [0, 0]], [0, 1]), [[1, 2], [2, 3]], leader={"pinned": [1]})
CHANGES = [
    {"sampled": {"gain": [-2, -3]}},
    {"sampled": {"cancel": 0.0}},
    {"sampled": cg.Sampled(force=5, band=0, reserve=0)},
    {"links": {"stamped": True}},
    {"links": {"keep": True, "loss": 0.1}},
    {"leader": {"pinned": {3: 0.5, np.int64(1): 2}}},
    {"control": "shielded-sampled", "links": {"delay": 0.1}},
]


@pytest.mark.parametrize("change", CHANGES, ids=str)
def test_each_survives_saving_pickling_and_replacing(change, tmp_path):
    task = BASE.replace(**change)
    cg.save_scenario(task, tmp_path / "s.toml")
    assert (to_table(BASE)["format"], to_table(task)["format"]) == (1, 3)
    for again in (
        cg.load_scenario(tmp_path / "s.toml"),
        cg.load_scenario(json.loads(json.dumps(to_table(task)))),
        pickle.loads(pickle.dumps(task)),
        task.replace(dt=0.1, sampled={}, links={}, leader={}).replace(dt=0.05),
    ):
        assert to_table(again) == to_table(task)
        assert again.pinning.tolist() == task.pinning.tolist()
        assert fingerprint(again) == fingerprint(task) != fingerprint(BASE)


def test_weights_go_by_label_and_cannot_be_edited():
    task = BASE.replace(leader={"pinned": {3: 0.5, "1": 2}})
    assert (task.pinning.tolist(), task.pins) == ([2, 0, 0.5], (0, 2))
    with pytest.raises(TypeError):
        task.leader.pinned[2] = 1.0
    named = {"plant": {"A": 0, "B": 1}, "graph": {"edges": [["a", "A"]]}}
    assert cg.load_scenario(named | {"leader": {"Pinned": {"a": 3}}}).pinning.tolist() == [0, 3]


def test_a_change_keeps_the_other_keys():
    task = BASE.replace(sampled={"gain": [-2, -3], "band": 1}).replace(sampled={"cancel": 1})
    assert (task.sampled.gain.tolist(), task.sampled.band) == ([[-2, -3]], 1)
    assert task.replace(sampled={"gain": None}).sampled.gain is None


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sampled": {"gain": [[-2], [-3]]}}, r"shape \(2, 1\).*needs \(1, 2\)"),
        ({"sampled": {"gain": [np.nan, 1]}}, "finite"),
        ({"sampled": {"cancel": 1.5}}, "between 0 and 1"),
        ({"sampled": {"cancel": -0.1}}, "between 0 and 1"),
        ({"sampled": {"cancel": True}}, "real numbers"),
        ({"sampled": {"band": -1}}, "band must be 0 or more"),
        ({"sampled": {"reserve": [1, 2]}}, "one number"),
        ({"sampled": {"gian": 1}}, "Did you mean 'gain'"),
        ({"sampled": True}, "table"),
        ({"cancel": 0.5}, r"sampled=\{'cancel'"),
        ({"keep": True}, r"links=\{'keep'"),
        ({"links": {"keep": "no"}}, "true or false"),
        ({"leader": {"pinned": {1: 0}}}, "above 0"),
        ({"leader": {"pinned": {1: -1}}}, "above 0"),
        ({"leader": {"pinned": {1: np.inf}}}, "finite"),
        ({"leader": {"pinned": {7: 1}}}, "Unknown agent 7"),
        ({"leader": {"pinned": {1: 1, "1": 2}}}, "two weights"),
        ({"leader": {"pinned": {}}}, "empty"),
        ({"leader": {"pinned": [2.0, 0.0, 0.5]}}, r"\{1: 2.0, 3: 0.5\}"),
        ({"leader": {"pinned": [2, 0, 0]}}, r"\{1: 2\}"),
    ],
)
def test_a_mistake_gives_one_message(change, cause):
    with pytest.raises(cg.ScenarioError, match=cause):
        BASE.replace(**change)
