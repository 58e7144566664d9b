"""Each kind of loop stays within its arrays, and gives the numbers of the usual build.

`make test-checked` runs this with CONSENSUS_GYM_CHECKED=1. As a script, it prints the numbers.
"""

import json
import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.simulation.compiler.jit import CHECKED
from consensus_gym.simulation.kernel import entry

# Unequal sizes, so that an index on the wrong axis is out of range: 5 agents, 3 states, 2 inputs.
PLAIN = cg.Scenario(
    ([[0, 1, 0], [0, 0, 1], [0, -1, -1]], [[0, 0], [0.5, 0], [0, 1]]),
    cg.Graph.from_edges([[0, 1], [1, 2], [2, 3], [3, 4], [4, 0], [0, 2]]),
    uncertainty=[cg.Linear(cg.Uniform(np.full((2, 3), -0.2), np.zeros((2, 3)))), cg.Constant(0.1)],
    sampled={"gain": [[-0.5, -0.5, 0], [0, -0.2, -0.3]], "cancel": 0.5},
    duration=0.5,
)
RICH = PLAIN.replace(
    uncertainty=[
        cg.Saturation(np.full((2, 3), -0.1)),
        cg.Deadzone(np.full((2, 3), -0.1)),
        cg.Pulse(0.3, period=0.2, width=0.07),
    ],
    disturbance=cg.Sine(0.05, frequency=cg.Uniform(1, 3)),
    leader={"pinned": {0: 1.0, 4: 2.0}, "input": cg.Sine(0.2)},
    offsets=np.outer(range(5), [1, 0, 0]),
    input_gain=cg.Uniform(0.8, 1.2),
    input_limit=3.0,
)
FAULTS = {"loss": 0.3, "delay": 0.1, "noise": 0.01}
RINGS = [cg.Graph.generate("ring", 5, directed=True), cg.Graph.generate("star", 5)]
NETWORKS = {
    "plain": PLAIN,
    "rich": RICH,
    "faulty": RICH.replace(links=FAULTS),
    "kept": PLAIN.replace(links=FAULTS | {"keep": True, "stamped": True}),
    "late": PLAIN.replace(links={"delay": 0.15}),
    "switching": RICH.replace(graph=cg.Switching(RINGS, 0.1), leader={"pinned": [4]}),
    "drawn": PLAIN.replace(graph=cg.RandomGraphs(5, degree=2.5), links={"loss": 0.2}),
    "unequal": PLAIN.replace(plant=[(PLAIN.plant.A * k, PLAIN.plant.B) for k in range(1, 6)]),
}
STIFF = PLAIN.replace(plant=(PLAIN.plant.A - np.diag([0, 0, 3000]), PLAIN.plant.B))
SENSING = {
    "sensors": {"sensors": {"measured": [0, 2], "error": 0.01, "noise": 0.01}},
    "messages": {"messages": {"threshold": 0.02, "fading": 0.1, "relative": 0.01, "price": 1.0}},
    "follow": {"sampled": {"follow": 0.7}},
    "all": {
        "sensors": {"C": [[1, 0, 0], [0, 1, 1]], "gain": np.full((3, 2), 0.2), "error": 0.01},
        "messages": {"threshold": 0.02, "predict": False, "chosen": True},
        "sampled": {"follow": 1.0},
    },
}


def law(rate):
    def agent(m, x, z, t):
        return -m[:2] - z[0], -rate * (m[3] + z[0])

    def link(dx, dz, q, weight, t):
        return np.append(weight * q[0] * dx, dz[0] + dx[0]), rate * (1.0 + dx[0] ** 2 - q[0])

    return cg.Law(agent, states=1, link=link, link_states=1, link_initial=1.0)


def drag(x, t, i):
    return -0.1 * np.tanh(x[1:]) * (i + 1)


LAW = law(2.0)
STIFF_LAW = law(1e5)


def costs(task, policy, episodes=1, **options):
    """19 episodes fill one block of lanes, and a part of another."""
    results = cg.evaluate(task, {"it": policy}, episodes=episodes, **options)
    return results["it"].episodes["cost"]


def recorded(task, policy, **options):
    return cg.simulate(task, policy, **options).x[-1]


def stepped(task, **options):
    """One episode and the start of the next, under random actions."""
    env = cg.parallel_env(task, **options)
    random, seen = np.random.default_rng(0), []
    for _ in range(2):
        env.reset(seed=0)
        while env.agents:
            shapes = {name: env.action_space(name).shape for name in env.agents}
            actions = {name: random.uniform(-1, 1, shape) for name, shape in shapes.items()}
            observations = env.step(actions)[0]
        seen += [np.ravel(observation) for observation in observations.values()]
    return np.concatenate(seen)


def constant(task, **options):
    action = np.full(task.action_size, 0.3)
    return cg.Controller(lambda seen: action, shared=True, **options)


def held_loops(name, task):
    yield f"{name}, recorded", partial(recorded, task, "sampled")
    yield f"{name}, sampled batch", partial(costs, task, "sampled", 19)
    yield f"{name}, adaptive batch", partial(costs, task, "adaptive", 19)
    for seen in ("full", "links"):
        yield f"{name}, {seen}", partial(stepped, task, observation=seen)
    shielded = constant(task, control="shielded-sampled", observation="links")
    yield f"{name}, shielded batch", partial(costs, task, shielded, 19)


def loops():
    for name, task in (NETWORKS | {"stiff": STIFF}).items():
        yield from held_loops(name, task)
    for name in ("plain", "rich", "faulty", "switching", "drawn"):
        yield f"{name}, held Law", partial(recorded, NETWORKS[name], LAW, held=True)
        for part, changes in SENSING.items():
            task = NETWORKS[name].replace(**changes)
            yield from held_loops(f"{name} with {part}", task)
            yield f"{name} with {part}, held Law", partial(recorded, task, LAW, held=True)
    yield "stiff with all", partial(recorded, STIFF.replace(**SENSING["all"]), "sampled")
    for name in ("plain", "rich", "switching", "drawn", "unequal"):
        task = NETWORKS[name].replace(links=cg.Links())
        for protocol in ("static", "adaptive", "sliding"):
            yield f"{name}, continuous {protocol}", partial(recorded, task, protocol)
        yield f"{name}, continuous Law", partial(recorded, task, STIFF_LAW)
    for control in ("residual-adaptive", "shielded", "shielded-budget"):
        yield control, partial(stepped, RICH, control=control)
    narrow = RICH.replace(protocol={"kappa": 1e-5}, input_limit=None)
    yield "implicit", partial(recorded, narrow, "adaptive")
    yield "implicit and held", partial(costs, RICH.replace(plant=STIFF.plant), "static", 19)
    yield "function", partial(recorded, PLAIN.replace(uncertainty=drag), "static", held=True)
    for control in ("direct", "shielded"):
        yield f"adversary, {control}", partial(stepped, RICH, adversary=0.5, control=control)


LOOPS = dict(loops())


@pytest.fixture(scope="module")
def usual():
    assert CHECKED, "Set CONSENSUS_GYM_CHECKED=1, or run make test-checked."
    switches = ("CONSENSUS_GYM_CHECKED", "NUMBA_OPT")
    environment = {key: value for key, value in os.environ.items() if key not in switches}
    output = subprocess.check_output([sys.executable, __file__], env=environment)
    return json.loads(output)


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_stays_in_range_and_gives_the_usual_numbers(usual, name):
    numbers = np.ravel(LOOPS[name]())
    assert np.isfinite(numbers).all()
    np.testing.assert_allclose(numbers, usual[name], rtol=1e-5, atol=1e-7)


def test_those_loops_ran_every_build():
    assert [build.__name__ for build in entry.SLOWEST_FIRST if not build.signatures] == []


if __name__ == "__main__":
    print(json.dumps({name: np.ravel(run()).tolist() for name, run in LOOPS.items()}))
