"""A dict for the graph in `replace` changes only the keys that it names."""

import pickle

import pytest

import consensus_gym as cg

CART = [[0, 1], [0, 0]], [0, 1]
generate = cg.Graph.generate


@pytest.mark.parametrize(
    ("old", "changes", "new"),
    [
        (generate("ring", 6), {"agents": 10}, generate("ring", 10)),
        (generate("ring", 3), {"agents": 5}, generate("ring", 5)),
        (generate("complete", 3), {"agents": 5}, generate("complete", 5)),
        (generate("path", 4, directed=True), {"agents": 9}, generate("path", 9, directed=True)),
        (generate("grid", 6, columns=2), {"kind": "star"}, generate("star", 6)),
        (generate("ring", 4), {"directed": True}, generate("ring", 4, directed=True)),
        (generate("ring", 4), {"edges": [[0, 1], [1, 2]]}, generate("path", 3)),
        ([[0, 1], [1, 2], [2, 3]], {"kind": "ring", "agents": 7}, generate("ring", 7)),
        (
            generate("random", 9, seed=4, degree=4),
            {"probability": 0.6},
            generate("random", 9, seed=4, probability=0.6),
        ),
    ],
)
def test_the_other_keys_stay(old, changes, new):
    task = cg.Scenario(CART, old)
    for same in (task, pickle.loads(pickle.dumps(task))):
        assert same.replace(graph=changes).graph == new


def test_so_they_do_for_graphs_that_change():
    drawn = cg.Scenario(CART, cg.RandomGraphs(8, degree=4)).replace(graph={"agents": 12}).graph
    assert (type(drawn), drawn.agents, drawn.degree) == (cg.RandomGraphs, 12, 4)
    switching = cg.load_scenario("MassSpringSwitching-v0")
    slower = switching.replace(graph={"dwell": 0.5})
    assert (slower.dwell_steps, slower.graphs) == (10, switching.graphs)


def test_the_constructor_takes_the_section_too():
    assert cg.Scenario(CART, {"kind": "ring", "agents": 4}).graph == generate("ring", 4)


@pytest.mark.parametrize(
    ("changes", "remedy"), [({"agents": 10}, '"kind"'), ({"agent": 10}, "Did you mean 'agents'")]
)
def test_what_cannot_be_changed_gets_a_remedy(changes, remedy):
    with pytest.raises(cg.ScenarioError) as refusal:
        cg.Scenario(CART, [[0, 1], [1, 2], [2, 3]]).replace(graph=changes)
    assert remedy in refusal.value.remedy


def test_old_pins_on_a_changed_graph_are_noted():
    task = cg.Scenario(CART, generate("ring", 4), leader={"pinned": [0, 2]})
    for changes in ({"graph": {"agents": 10}}, {"graph": generate("path", 4), "leader": {}}):
        changed = task.replace(**changes)
        assert (changed.pins, [note.code for note in changed.notes]) == ((0, 2), ["pins-kept"])
    for changes in (
        {"graph": {"agents": 10}, "leader": {"pinned": [0, 2]}},
        {"graph": {"agents": 10}, "leader": None},
        {"graph": generate("ring", 4)},
    ):
        assert task.replace(**changes).notes == ()


def test_a_kind_that_cannot_keep_the_direction_says_how_to_drop_it():
    convoy = cg.load_scenario("Convoy-v0")
    with pytest.raises(cg.ScenarioError) as refusal:
        convoy.replace(graph={"kind": "complete"})
    assert "directed = false" in refusal.value.remedy
    assert convoy.replace(graph={"kind": "complete", "directed": False}).graph.edges == 15
