"""The sampled loop's bounds on single numbers, its peaks and its conditions."""

import itertools

import numpy as np
import pytest
from support.linear import RATE, at_step, impulses, play, random_case, scenario_of, shapes
from support.model import Model
from support.radio import Draws

import consensus_gym as cg
from consensus_gym.synthesis.sampled import reach, string

SHIELD = "shielded-sampled"


def attained_courses(case, g, steps, reserve):
    """For err and for b: the most that each entry can be at each step, from any start; and at the
    last step, from the lasting signals alone."""
    kinds, sizes = shapes(case)
    N, n = case.N, case.n
    outputs = 0 if case.C is None else len(case.C)

    def free(runs, **options):
        signals = [np.zeros((steps, runs, *kind)) for kind in kinds]
        return [out.reshape(steps, runs, -1) for out in play(case, signals, g, **options)]

    edges = np.diag(np.r_[case.half.ravel(), case.leader_half, [case.error] * (N * outputs)])
    of_states, of_readings = np.split(edges, [(N + 1) * n], axis=1)
    still = 0 * case.offsets
    by_edge = free(
        len(edges),
        start=of_states.reshape(-1, N + 1, n),
        first_reading=of_readings.reshape(len(edges), N, outputs),
        offsets=still,
        middle=still,
    )
    middle = free(1, start=np.vstack([case.middle - case.offsets, np.zeros(n)]))
    pairs = list(impulses(case, g, steps))
    for out in range(2):
        widths = [np.linalg.norm(pair[out], axis=-2) for pair in pairs]
        lasting = sum(size * w.sum(axis=(2, 3)) for size, w in zip(sizes, widths, strict=True))
        course = abs(middle[out][:, 0]) + abs(by_edge[out]).sum(axis=1)
        for k in range(steps):
            j = np.arange(k + 1)
            course[k] += at_step(lasting, k).sum(axis=0)
            allowed = case.fading * np.exp(-RATE * case.dt * (j + 1))
            course[k] += allowed @ at_step(widths[5], k).sum(axis=(1, 2))
            left = reserve / case.dt * np.exp(-10 / 120 * j)
            course[k] += (left[:, None, None] * at_step(widths[3], k)[:, 0]).max(axis=0).sum(axis=0)
        period = lasting.shape[1]
        last = range(steps - period, steps)
        settled = [abs(middle[out][k, 0]) + at_step(lasting, k).sum(axis=0) for k in last]
        yield course, np.max(settled, axis=0)


def check_against_attained(seed):
    case = random_case(seed, sensing=seed % 4 > 0)
    reserve = 0.5 * (seed % 2)
    proof = cg.certify(scenario_of(case, sampled={"reserve": reserve}), SHIELD)
    g = np.where(np.random.default_rng(seed).random(case.N) < 0.5, case.low, case.high)
    # Long enough for the start to fade.
    steps = int(np.clip(9 / -np.log(proof.to_dict()["spectral_radius"]), 150, 800))
    (errors, settled), (inputs, _) = attained_courses(case, g, steps, reserve)
    peak_input = inputs.reshape(-1, case.p).max(axis=0)
    pairs = [(proof.peak_errors.ravel(), errors.max(axis=0)), (proof.peak_input, peak_input)]
    for bound, attained in pairs:
        assert (attained <= bound).all()
    assert (settled <= 1.005 * proof.errors.ravel()).all()
    pairs.append((proof.errors.ravel(), settled))
    assert sum(proof.peak_input_parts.values()) == pytest.approx(proof.peak_input)
    slack = max((bound / attained).max() for bound, attained in pairs)
    return slack, (case.low == case.high).all()


@pytest.mark.parametrize("seed", [300, 301, 303, 305, 307, 308, 309, 310, 312, 314])
def test_each_number_is_bounded_within_15_percent_of_what_signals_attain(seed):
    slack, known_gains = check_against_attained(seed)
    assert slack <= 1.15 or not known_gains


@pytest.mark.parametrize("seed", [303, 305])
def test_the_tail_covers_the_steps_that_are_not_followed(seed, monkeypatch):
    original = reach.Reach.__init__

    def with_few_steps(self, *arguments):
        original(self, *arguments)
        self.steps = 2

    monkeypatch.setattr(reach.Reach, "__init__", with_few_steps)
    assert check_against_attained(seed)[0] > 1


def test_a_lone_follower_has_its_closed_form():
    """e⁺ = 0.6e + 0.1f and b = −4e, so |e(k)| ≤ 0.5 + (start − 0.5)·0.6ᵏ."""
    alone = cg.Graph.from_adjacency([[0.0]])
    task = cg.Scenario(
        ([[0]], [[1]]), alone, leader={"pinned": [0]}, uncertainty=cg.Sine(2.0), dt=0.1
    ).replace(sampled={"gain": -4.0})
    for start, peak, conditions in ((0.1, 0.5, ()), (2.4, 2.4, ()), (2.6, 2.6, ("unsaturated",))):
        proof = cg.certify(task.replace(initial=cg.Uniform(-start, start)), "sampled")
        assert proof.errors.item() == pytest.approx(0.5, rel=1e-4)
        assert proof.peak_errors.item() == pytest.approx(peak, rel=1e-4)
        assert proof.peak_input.item() == pytest.approx(4 * peak, rel=1e-4)
        assert proof.conditions == conditions
    for changes, conditions in (
        ({"sampled": {"force": 1.0}}, ("force",)),
        ({"uncertainty": cg.Linear(-1.0)}, ("force",)),
        ({"uncertainty": lambda t: np.sin(t), "protocol": {"d": 1.0}}, ("force",)),
        ({"links": {"loss": 0.01}}, ("unsaturated",)),
        ({"sensors": {"noise": 1e-3}}, ("unsaturated",)),
    ):
        assert cg.certify(task.replace(**changes), "sampled").conditions == conditions


def drones(axes=1):
    """Five on a ring, which read their positions and send late messages when needed."""
    each = np.eye(axes)
    half = np.repeat([0.5, 0.2], axes)
    return cg.Scenario(
        (np.kron([[0, 1], [0, 0]], each), np.kron([[0], [1]], each)),
        cg.Graph.generate("ring", 5),
        leader={"pinned": {0: 2.0, 2: 2.0}, "input": cg.Sine(0.3 * each[0])},
        uncertainty=cg.Sine(0.5 * each[0]),
        initial=cg.Uniform(-half, half),
        action_limit=8.0,
        links={"delay": 0.05},
        messages={"threshold": 0.04},
        sensors={
            "measured": list(range(axes)),
            "error": 0.01,
            "gain": np.kron([[0.43], [2.37], [6.55]], each),
        },
        sampled={"gain": np.kron([[-1.3, -1.5]], each), "cancel": 0.8, "reserve": 0, "band": 0.5},
    )


def between(pairs, agents):
    return max(errors[0] for (_, speaker), errors in pairs.items() if speaker < agents)


@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize(
    ("law", "attained"), [("sampled", (1.50, 1.08, 6.19)), (SHIELD, (2.81, 1.74, 7.55))]
)
def test_drones_with_sensors_and_messages_never_saturate(law, attained, axes):
    """The attained values, here and below, are from a separate program."""
    proof = cg.certify(drones(axes), law)
    found = proof.peak_errors[:, 0].max(), between(proof.peak_link_errors, 5), *proof.peak_input
    assert found == pytest.approx(attained + attained[-1:] * (axes - 1), rel=0.01)
    assert proof.conditions == ()


@pytest.mark.parametrize(
    ("law", "attained"), [("sampled", (0.27, 0.45, 0.32)), (SHIELD, (0.54, 0.79, 0.64))]
)
def test_the_masses_have_their_bounds_in_metres(law, attained):
    proof = cg.certify("MassSpring-v0", law)
    found = np.array([*proof.errors.max(axis=0), between(proof.link_errors, 6)])
    assert (found >= attained).all()
    assert found == pytest.approx(attained, rel=0.05)


def gaps(proof, cars):
    return np.array([proof.link_errors[i, i - 1 if i else cars] for i in range(cars)])


@pytest.mark.parametrize(
    ("gain", "cancel", "follow", "attained", "asked"),
    [
        ([0.79, 1.96, 0.931], 0.81, 0.0, [1.95, 1.03, 0.58, 0.36, 0.24, 0.17], 4.7),
        ([0.47, 1.13, 0.49], 0.86, 0.81, [0.67, 0.40, 0.26, 0.19, 0.16, 0.14], 5.3),
    ],
)
def test_following_shrinks_a_convoys_gaps(gain, cancel, follow, attained, asked):
    law = {"gain": np.negative(gain), "cancel": cancel, "follow": follow}
    task = cg.load_scenario("Convoy-v0").replace(links={"loss": 0}, input_gain=1.0, sampled=law)
    proof = cg.certify(task, "sampled")
    ratios = gaps(proof, 6)[:, 0] / attained
    assert ((ratios >= 1) & (ratios <= 1.1)).all()
    assert proof.settled_input.item() == pytest.approx(asked, rel=0.01)


def platoon(cars, pinned=None, **changes):
    """Of integrators, which all hear the leader."""
    pinned = pinned or dict.fromkeys(range(cars), 1.0) | {0: 2.0}
    return cg.Scenario(
        ([[0]], [[1]]),
        cg.Graph.generate("path", cars, directed=True),
        leader={"pinned": pinned, "input": cg.Sine(1.0)},
        uncertainty=cg.Sine(0.3),
        sampled={"gain": -2.0, "cancel": 0.5},
        dt=0.1,
        target=1.0,
    ).replace(**changes)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"sampled": {"follow": 0.5}, "links": {"delay": 0.1}},
        {"links": {"loss": 0.2, "keep": True}, "input_gain": cg.Uniform(0.95, 1.05)},
    ],
)
def test_a_window_bounds_every_gap_of_a_long_string(changes, monkeypatch):
    monkeypatch.setattr(string, "WINDOW", 6)
    whole = gaps(cg.certify(platoon(20, **changes), "sampled"), 20)
    found = string.string_gaps(platoon(1000, **changes))
    assert len(found) == 1000
    assert found[:6] == pytest.approx(whole[:6], rel=0.02)
    assert (whole[6:] <= found[6:20]).all()
    assert found[-1] <= 2.5 * whole[-1]


def test_a_string_has_bounds_only_as_far_as_they_are_proved():
    assert len(string.string_gaps(platoon(40, pinned={0: 1.0}))) == string.WINDOW
    assert len(string.string_gaps(platoon(40, sampled={"gain": 1.0}))) == 0
    assert len(string.string_gaps(platoon(40, graph=cg.Graph.generate("path", 40)))) == 0


def just_within_its_limit(seed):
    """A random task with real forces, whose limit leaves its peak input 1% of room."""
    case = random_case(seed, sensing=True)
    rng = np.random.default_rng(seed)
    along = np.ones(case.p) / np.sqrt(case.p)
    # Square waves reach their bound at all times.
    wave = {"width": 0.7, "period": 1.4, "start": cg.Uniform(0.0, 1.0)}
    gust = cg.Pulse(cg.Uniform(-case.force * along, case.force * along), **wave)
    changes = {"uncertainty": gust, "sampled": {"reserve": 0.2 * (seed % 2)}}
    if case.pinning.any():
        changes["leader"] = {"input": cg.Sine(case.gamma * along, rng.uniform(0.1, 3))}
    if case.threshold:
        changes["messages"] = {"predict": bool(seed % 3)}
    task = scenario_of(case, **changes)
    return case, task.replace(action_limit=1.01 * cg.certify(task, SHIELD).peak_input)


def hostile_policies(case):
    n, p = case.n, case.p
    rng = np.random.default_rng(0)
    return [
        lambda seen: -np.sign(case.gain @ seen[:n]),
        lambda seen: np.ones(p),
        lambda seen: rng.choice([-1.0, 1.0], p),
    ]


def check_run(run, proof):
    errors = run.scenario.consensus_error(run.x, run.leader)
    assert (abs(errors).max(axis=0) <= proof.peak_errors).all()
    for pair, peak in run.peak_link_errors.items():
        assert (peak <= proof.peak_link_errors[pair]).all()
    # The envelope would begin only after a clip.
    assert (run.squared_error <= run.envelope * (1 + 1e-9)).all()


def check_hostile_policies(seed):
    case, task = just_within_its_limit(seed)
    proof = cg.certify(task, SHIELD)
    assert proof.conditions == ()
    corner = case.middle + case.half * np.random.default_rng(seed).choice([-1, 1], case.half.shape)
    for act in hostile_policies(case):
        policy = cg.Controller(act, shared=True)
        check_run(cg.simulate(task, policy, control=SHIELD, seed=seed, states=corner), proof)


@pytest.mark.parametrize("seed", range(400, 408))
def test_with_no_conditions_no_policy_passes_a_peak_or_is_clipped(seed):
    check_hostile_policies(seed)


def test_stress_passes_no_peak_of_the_drones():
    task = drones().replace(duration=10.0)
    pump = cg.Controller(lambda seen: np.sign(seen[:, 1:2]), shared=True, batched=True)
    found = cg.stress(task, pump, control=SHIELD, budget=60)
    check_run(found.run, cg.certify(task, SHIELD))


@pytest.mark.parametrize(("follow", "sign"), list(itertools.product([0.0, 0.3], [-1, 1])))
def test_the_scipy_model_passes_no_peak_under_hostile_readings(follow, sign):
    rng = np.random.default_rng(0)
    task = drones().replace(sampled={"follow": follow}, action_limit=30.0)
    proof = cg.certify(task, SHIELD)
    half = np.tile([0.5, 0.2], (5, 1))
    table = {
        "plant": {"A": task.plant.A, "B": task.plant.B},
        "graph": {"edges": [[i, (i + 1) % 5] for i in range(5)]},
        "leader": {"pinned": {0: 2.0, 2: 2.0}, "state": [0, 0]},
        "uncertainty": [{"kind": "constant", "amplitude": [0.5 * sign]}],
        "initial": {"states": {"low": -half, "high": half}},
        "links": {"delay": 0.05},
        "messages": {"threshold": 0.04},
        "sensors": {"measured": [0], "gain": task.sensors.gain},
        "sampled": {"gain": [[-1.3, -1.5]], "cancel": 0.8, "band": 0.5, "follow": follow},
        "dt": 0.05,
        "duration": 5.0,
        "action_limit": 30.0,
    }
    table["leader"]["input"] = [{"kind": "constant", "amplitude": [-0.3]}]
    model = Model(table)
    model.x0 = half * rng.choice([-1, 1], (5, 2))
    readings = 0.01 * np.sign(np.sin(np.arange(101)[:, None, None] / 2 + np.arange(5)[:, None]))
    run = model.run_held(
        lambda k, known: np.sign(known.s[:, 1:]), Draws(reading_errors=readings), shielded=True
    )
    assert proof.conditions == ()
    assert (abs(run.errors).max(axis=0) <= proof.peak_errors).all()
    assert 0.2 * proof.peak_input <= abs(run.wanted).max() <= proof.peak_input
