"""The guarantee of Drones-v0, which the README promises for any policy."""

from itertools import combinations

import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

import consensus_gym as cg

TASK = cg.load_scenario("Drones-v0")
PLACES = np.vstack([TASK.formation[:, :2], [0.0, 0.0]])  # The leader is last.
PAIRS = list(combinations(range(len(PLACES)), 2))
# Each reads one drone's observation, whose first four entries are its disagreement.
HOSTILE = {
    "always one way": lambda seen: np.ones(2),
    "away from the others": lambda seen: np.sign(seen[:2]),
    "with its speed": lambda seen: np.sign(seen[2:4]),
    "in circles": lambda seen: np.sign([seen[1], -seen[0]]),
}


@pytest.fixture(scope="module")
def proof():
    return cg.certify(TASK, "shielded-sampled")


def test_the_task_is_as_hard_as_it_says():
    assert len(TASK.pins) <= TASK.agents / 2
    assert TASK.sampled.band >= 0.05 * TASK.input_limit
    assert {"sensors.measured", "messages.threshold", "links.delay"} <= TASK.features


def test_the_certificate_has_no_conditions(proof):
    assert proof.stable
    assert not proof.conditions
    # The peak is of the protocol's input, to which a policy may add the band.
    assert (proof.peak_input + TASK.sampled.band < TASK.input_limit).all()


def test_no_pair_comes_within_half_of_its_distance(proof):
    # Errors add up along any chain of links, and each drone's own error joins it to the leader.
    drift = np.zeros((len(PLACES), len(PLACES)))
    for (i, j), errors in proof.peak_link_errors.items():
        drift[i, j] = np.linalg.norm(errors[:2])
    drift[:-1, -1] = np.linalg.norm(proof.peak_errors[:, :2], axis=1)
    closer = shortest_path(drift, directed=False)
    for i, j in PAIRS:
        assert closer[i, j] < np.linalg.norm(PLACES[i] - PLACES[j]) / 2, (i, j)


def check_run(run, proof):
    errors = run.x - TASK.formation - run.leader[:, None]
    assert (np.abs(errors).max(axis=0) <= proof.peak_errors).all()
    assert (np.abs(run.u).max(axis=(0, 1)) <= proof.peak_input + TASK.sampled.band).all()
    positions = np.concatenate([run.x, run.leader[:, None]], axis=1)[..., :2]
    for i, j in PAIRS:
        least = np.linalg.norm(positions[:, i] - positions[:, j], axis=1).min()
        assert least > np.linalg.norm(PLACES[i] - PLACES[j]) / 2
        assert j == TASK.agents or least >= proof.peak_least_gap


@pytest.mark.parametrize("name", HOSTILE)
def test_hostile_policies_stay_within_it(name, proof):
    policy = cg.Controller(HOSTILE[name], shared=True, control="shielded-sampled")
    for seed in range(3):
        check_run(cg.simulate(TASK, policy, seed=seed), proof)


def test_the_shielded_learner_beats_every_protocol():
    results = cg.evaluate(TASK, ["gradient", "tuned", "sampled"], episodes=32)
    assert results["gradient"].control == "shielded-sampled"
    cheaper = min(results["tuned"].cost.mean, results["sampled"].cost.mean)
    assert results["gradient"].cost.mean <= 0.8 * cheaper
