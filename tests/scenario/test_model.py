"""Building a scenario: its defaults, its refusals, and that it stays frozen."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from support.cases import random_case

import consensus_gym as cg

PLANT = ([[0, 1], [0, 0]], [[0], [1]])
PATH = cg.Graph.generate("path", 3)
HALVES = cg.Graph.from_edges([[0, 1], [2, 3]])


def build(plant=PLANT, graph=PATH, **parts):
    return cg.Scenario(plant, graph, **parts)


def test_a_plant_and_a_graph_are_a_scenario():
    run = cg.simulate(build())
    assert run.x.shape == (401, 3, 2)
    assert np.abs(run.x[0]).max() <= 1
    assert run.certified
    assert run.scores["within_target"]


def directed(*edges):
    return cg.Graph.from_edges(edges, directed=True)


REFUSED = [
    ({"initial": [1, 2, 3]}, r"initial.states has shape \(3,\).*\(3, 2\)"),
    ({"initial": [[1, 2], [3]]}, "unequal length"),
    ({"initial": [np.nan, 0]}, "NaN or infinity"),
    ({"initial": cg.Uniform(1, 0)}, "low 1 above high 0"),
    ({"initial": {"low": 0}}, "lacks the key 'high'"),
    ({"offsets": np.zeros((2, 2))}, "formation.offsets has shape"),
    ({"uncertainty": cg.Linear(2.0)}, r"uncertainty\[0\].gain has shape \(\)"),
    ({"uncertainty": {"kind": "sin", "amplitude": 1}}, "Did you mean 'sine'"),
    ({"uncertainty": {"kind": "sine", "amplitud": 1}}, "Did you mean 'amplitude'"),
    ({"uncertainty": {"kind": "pulse", "amplitude": 1, "width": 1}}, "lacks the key 'period'"),
    ({"uncertainty": {"gain": 1}}, "lacks the key 'kind'"),
    ({"uncertainty": cg.Pulse(1, period=0, width=1)}, "period must be above 0"),
    ({"uncertainty": 3.0}, "a term or a function"),
    ({"uncertainty": lambda x, t: x}, "must return 1 real number"),
    ({"uncertainty": lambda: 0}, r"must take \(t\)"),
    ({"uncertainty": {7: lambda t: 0}}, "Unknown agent 7"),
    ({"disturbance": cg.Linear(np.eye(2))}, "must be bounded"),
    ({"graph": HALVES}, "disconnected: agents 0 and 2"),
    ({"graph": cg.Switching([HALVES, HALVES], 1.0)}, "disconnected"),
    ({"graph": directed([0, 1], [2, 1])}, "no spanning tree"),
    ({"graph": [[0, 1, -1.0], [1, 2, 1.0]]}, "(?i)negative|above 0|positive"),
    ({"graph": HALVES, "leader": {"pinned": [0]}}, "cannot reach follower 2"),
    ({"graph": directed([0, 1], [1, 2]), "leader": {"pinned": 1}}, "cannot reach follower 0"),
    ({"graph": cg.Graph.from_edges([], agents=1)}, "nobody to agree with"),
    ({"graph": cg.Switching([PATH, PATH], 0.07)}, "dwell = 0.07 is not a whole number"),
    ({"leader": {"pinned": [3]}}, "leader.pinned: Unknown agent 3"),
    ({"leader": {"pinned": []}}, "is empty"),
    ({"leader": {"state": 0}}, "lacks the key 'pinned'"),
    ({"leader": {"pinned": 0, "input": {0: lambda t: 0}}}, "not one for each agent"),
    ({"protocol": {"kapa": 1}}, "Did you mean 'kappa'"),
    ({"protocol": {"kappa": 0}}, "kappa must be above 0"),
    ({"protocol": {"kappa": None}}, "kappa must hold real numbers"),
    ({"protocol": {"tau": [1, 2]}}, "protocol.tau has shape"),
    ({"protocol": {"phi": 0}}, "phi must be above 0"),
    ({"protocol": {"d": -1}}, "d must be 0 or more"),
    ({"protocol": {"P": np.eye(2), "gain_limit": 1}}, "Keep only one"),
    ({"protocol": {"decay": 1}}, "above 1"),
    ({"protocol": {"gamma": 1}}, "there is no leader"),
    ({"protocol": {"rho": 1.0}}, "must be a function"),
    ({"duration": 1.01}, "not a whole number of steps.*Use 1,"),
    ({"duration": 0.01}, "not a whole number of steps"),
    ({"duration": 1e100}, "Raise dt"),
    ({"dt": 0}, "dt must be above 0"),
    ({"dt": True}, "real numbers"),
    ({"dt": "0.05"}, "without quotes"),
    ({"action_limit": [1, 2]}, "one number"),
    ({"effort_weight": -1}, "0 or more"),
    ({"target": np.inf}, "finite"),
    ({"control": "shield"}, "Did you mean 'shielded'"),
    ({"links": {"loss": 1}}, "below 1"),
    ({"links": {"delay": 0.07}}, "delay = 0.07 is not a whole number"),
    ({"links": {"delay": 100}}, "longer than the episode"),
    ({"links": {"loss": 0.1}, "control": "shielded"}, "cannot have packet loss"),
    ({"links": {"noise": 0.1}, "control": "residual-static"}, "cannot have measurement noise"),
    ({"solver": {"tolerance": 0.5}}, "between 1e-13 and 0.01"),
    ({"solver": {"budget": 1.5}}, "whole number"),
]


@pytest.mark.parametrize(("parts", "words"), REFUSED, ids=[words for _, words in REFUSED])
def test_bad_input_is_refused_with_its_cause(parts, words):
    with pytest.raises(cg.ScenarioError, match=words) as caught:
        build(**parts)
    assert isinstance(caught.value, ValueError)


def test_switching_graphs_need_the_same_agents():
    with pytest.raises(cg.ScenarioError, match="other agents"):
        cg.Switching([PATH, HALVES], 1.0)
    with pytest.raises(cg.ScenarioError, match="two graphs or more"):
        cg.Switching([PATH], 1.0)


def test_a_gain_that_fits_no_P_is_refused():
    with pytest.raises(cg.DesignError, match="K"):
        cg.certify(build(protocol={"K": [[1.0, 1.0]]}))


def test_a_leader_can_join_what_the_graph_leaves_apart():
    assert cg.certify(build(graph=HALVES, leader={"pinned": [0, 3]})).valid
    alone = build(graph=cg.Graph.from_edges([], agents=1), leader={"pinned": 0, "state": [1, 0]})
    assert cg.simulate(alone).scores["within_target"]


def test_replace_changes_only_what_it_names():
    old = cg.load_scenario("MassSpringLeader-v0")
    new = old.replace(protocol={"kappa": 0.2}, leader={"pinned": [1]}, dt=0.1)
    assert (new.protocol.kappa, new.protocol.tau, new.pins, new.steps) == (0.2, 5.0, (1,), 200)
    assert np.array_equal(new.protocol.P, old.protocol.P)
    assert new.leader.input == old.leader.input
    assert (old.protocol.kappa, old.pins, old.steps) == (0.1, (0, 3), 400)
    assert old.replace(protocol={"gain_limit": 3.0}).protocol.P is None
    assert old.replace(leader=None).pins == ()
    with pytest.raises(cg.ScenarioError, match="Did you mean 'duration'"):
        old.replace(durations=1)


@pytest.mark.parametrize(
    "duplicate", [lambda s: s, copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_scenario_and_its_copies_run_alike_and_cannot_be_edited(duplicate):
    original = cg.load_scenario(random_case(0, leader=True, disturbed=True, offsets=True))
    scenario = duplicate(original)
    assert np.array_equal(cg.simulate(scenario).x, cg.simulate(original).x)
    certificate = cg.certify(scenario)
    for array in (
        *(scenario.plant.A, scenario.plant.B, scenario.graph.adjacency.data, scenario.initial),
        *(scenario.offsets, scenario.formation, scenario.protocol.P, scenario.protocol.tau),
        *(scenario.uncertainty[0].gain, scenario.leader.state, scenario.leader.input[0].amplitude),
        *(certificate.K, certificate.P, certificate.Gamma),
    ):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0.0
    for part, key in ((scenario, "dt"), (scenario.protocol, "kappa"), (scenario.links, "loss")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(part, key, 0.5)


def test_a_scenario_shares_no_memory_with_its_arguments():
    states = np.ones((3, 2))
    scenario = build(initial=states)
    states[:] = 5.0
    assert (cg.simulate(scenario).x[0] == 1.0).all()


def test_a_range_is_drawn_for_each_entry_agent_and_episode():
    from scipy.stats import kstest

    scenario = cg.Scenario(
        (np.zeros((2, 2)), np.eye(2)),
        cg.Graph.generate("ring", 100),
        initial=cg.Uniform([-3, 10], [1, 11]),
        uncertainty=cg.Constant(cg.Uniform(2.0, 4.0)),
        protocol={"P": np.eye(2)},
        duration=1.0,
        dt=1.0,
    )
    x = np.array([cg.simulate(scenario, "open-loop", episode=k).x for k in range(8)])
    shares = np.concatenate([(x[:, 0] - [-3, 10]) / [4, 1], (x[:, 1] - x[:, 0] - 2) / 2], axis=2)
    shares = shares.reshape(-1, 4).T
    assert len(np.unique(shares)) == shares.size
    assert min(kstest(row, "uniform").pvalue for row in shares) > 1e-3
    assert np.corrcoef(shares) == pytest.approx(np.eye(4), abs=0.12)
    # Each component has a stream of its own.
    calm = cg.simulate(scenario.replace(uncertainty=()), "open-loop")
    assert np.array_equal(calm.x[0], x[0, 0])
