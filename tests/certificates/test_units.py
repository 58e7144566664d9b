"""The paper's bounds in the user's units: against dense algebra, and against hostile runs."""

import itertools
import json

import numpy as np
import pytest
from support.cases import integrators, random_case, replay, with_protocol
from support.model import Model

import consensus_gym as cg
from consensus_gym.certificates import gaps, wording
from consensus_gym.certificates.amounts import at_least, at_most, by_state

PLANE = (np.zeros((2, 2)), np.eye(2))
METRES = ["east (m)", "north (m)"]


def bounded_case(seed, **kind):
    """A random case whose forces do not grow with the state."""
    table = random_case(seed, **kind)
    return with_protocol(table | {"uncertainty": table["uncertainty"][1:]}, e=0.0)


def coupling(task):
    heard = task.graph.adjacency.toarray()
    return np.diag(heard.sum(axis=1) + task.pinning) - heard


def ellipsoid(certificate, H, squared_error):
    """The inverse shape of errᵀ(H ⊗ X)err ≤ ℓ, for the ℓ at which its ‖err‖² is as given."""
    inverse = np.linalg.pinv(np.kron(H, certificate.X), rcond=1e-11, hermitian=True)
    return inverse * squared_error / np.linalg.eigvalsh(inverse)[-1]


def width(shape, weights, direction):
    row = np.kron(weights, direction)
    return np.sqrt(row @ shape @ row)


@pytest.mark.parametrize(
    ("protocol", "held"), [("static", False), ("adaptive", False), ("static", True)]
)
@pytest.mark.parametrize("leader", [False, True])
def test_each_bound_is_the_width_of_the_ellipsoid(leader, protocol, held):
    task = cg.load_scenario(bounded_case(2, leader=leader, dt=0.01, action_limit=1e4))
    certificate = cg.certify(task, protocol, held=held)
    shape = ellipsoid(certificate, coupling(task), certificate.guaranteed)
    assert certificate.errors.ravel() == pytest.approx(np.sqrt(np.diag(shape)), rel=1e-5)
    heard = {*zip(*task.graph.adjacency.nonzero(), strict=True)} | {(i, 4) for i in task.pins}
    assert set(certificate.link_errors) == heard
    nodes = np.eye(5, 4)
    for (i, j), bounds in certificate.link_errors.items():
        expected = [width(shape, nodes[i] - nodes[j], state) for state in np.eye(2)]
        assert bounds == pytest.approx(expected, rel=1e-5)
    record = json.loads(json.dumps(certificate.to_dict()))["link_errors"][-1]
    assert record["errors"] == list(certificate.link_errors[record["hearer"], record["speaker"]])


@pytest.mark.parametrize(("kind", "pins"), [("path", {0: 0.5}), ("ring", {}), ("ring", {3: 2.0})])
def test_on_a_large_graph_no_bound_is_below_the_ellipsoid_s(kind, pins):
    leader = {"pinned": pins} if pins else None
    graph = cg.Graph.generate(kind, 410)
    task = cg.Scenario(([[0]], [[1]]), graph, leader=leader, protocol={"P": [[1.0]]})
    certificate = cg.certify(task)
    shape = np.pad(ellipsoid(certificate, coupling(task), certificate.guaranteed), (0, 1))
    i, j = np.array(list(certificate.link_errors)).T
    of_links = np.ravel(list(certificate.link_errors.values()))
    ratios = of_links / np.sqrt(shape[i, i] + shape[j, j] - 2 * shape[i, j])
    assert 1 - 1e-6 <= ratios.min() <= ratios.max() < 1.01
    ratios = certificate.errors[:, 0] / np.sqrt(np.diag(shape)[:-1])
    assert ratios.min() >= 1 - 1e-6
    if kind == "path":  # A tree has only one path to the leader.
        assert ratios.max() < 1.01


def test_bounds_for_drawn_graphs_cover_each_one_s_own():
    task = cg.Scenario(([[0]], [[1]]), cg.RandomGraphs(5, probability=0.5), leader={"pinned": 0})
    for_all = cg.certify(task)
    assert for_all.link_errors is None
    for graph in map(task.graph.draw, range(4)):
        own = cg.certify(task, graph=graph)
        assert len(own.link_errors) == graph.adjacency.nnz + 1
        assert (own.errors <= for_all.errors).all()
        assert (own.peak_errors <= for_all.peak_errors).all()


def hostile_policies(model, control):
    rng = np.random.default_rng(0)
    policies = (
        lambda seen: np.ones((4, model.p)),
        lambda seen: rng.choice([-1.0, 1.0], (4, model.p)),
        lambda seen: -np.sign(seen[:, : model.n] @ model.K.T),
    )
    return [cg.Controller(act, control=control, shared=True, batched=True) for act in policies]


def assert_within(run, model, of_agents, of_links):
    errors = model.error(run.x, run.leader)
    assert (abs(errors) <= of_agents).all()
    errors = np.pad(errors, ((0, 0), (0, 1), (0, 0)))
    for (i, j), bounds in of_links.items():
        assert (abs(errors[:, i] - errors[:, j]) <= bounds).all()


@pytest.mark.parametrize("control", ["shielded", "shielded-budget", "residual-static"])
@pytest.mark.parametrize(("seed", "inputs", "leader"), [(0, 1, False), (1, 2, True)])
def test_no_policy_passes_a_bound_or_meets_a_limit_above_the_peak(seed, inputs, leader, control):
    table = bounded_case(seed, inputs=inputs, leader=leader, offsets=True, duration=3.0)
    model = Model(table)
    peak = cg.certify(table, control).peak_input
    task = cg.load_scenario(table).replace(input_limit=peak)
    certificate = cg.certify(task, control)
    assert certificate.conditions == ()
    assert cg.certify(task.replace(input_limit=0.99 * peak), control).conditions == ("unsaturated",)
    assert sum(certificate.peak_input_parts.values()) == pytest.approx(peak)
    in_place = model.h + (model.leader["state"] if leader else 0.0)
    for policy in hostile_policies(model, control):
        run = cg.simulate(task, policy)
        assert run.last_at_limit == 0
        assert_within(run, model, certificate.peak_errors, certificate.peak_link_errors)
        assert run.least_gap >= certificate.peak_least_gap
        # A run that starts in the settled ellipsoid never leaves it.
        run = cg.simulate(task, policy, states=in_place)
        assert_within(run, model, certificate.errors, certificate.link_errors)


@pytest.mark.parametrize("held", [False, True])
def test_the_peaks_of_two_integrators_are_those_of_their_start(held):
    # u = −x from x = ±1, and once a step that gain is cut to 1/(1 + dt/2).
    certificate = cg.certify(integrators(input_limit=1.5), "linear", held=held)
    assert certificate.conditions == ()
    assert certificate.peak_errors == pytest.approx(1.0, rel=1e-5)
    assert certificate.peak_link_errors[0, 1] == pytest.approx(2.0, rel=1e-5)
    assert certificate.peak_input == pytest.approx(1 / 1.05 if held else 1.0, rel=1e-5)
    assert certificate.peak_input_parts["force"] == 0


@pytest.mark.parametrize(
    ("changes", "held", "conditions"),
    [
        ({}, False, ()),
        ({"input_limit": 0.9}, False, ("unsaturated",)),
        ({"action_limit": 0.9}, False, ()),
        ({"action_limit": 0.9}, True, ("unsaturated",)),
        ({"uncertainty": lambda t: 0.0, "protocol": {"d": 1.0}}, False, ("force",)),
        ({"protocol": {"e": 0.1, "state_bound": 2.0}}, True, ("force",)),
        ({"protocol": {"e": 0.1}, "input_limit": 1e9}, False, ("unsaturated",)),
    ],
)
def test_the_conditions_are_what_the_ranges_leave_open(changes, held, conditions):
    certificate = cg.certify(integrators(**changes), held=held)
    assert certificate.valid
    assert certificate.conditions == conditions
    assert ("Only if" in str(certificate)) == bool(conditions) == bool(wording.mark(conditions))


@pytest.mark.parametrize(("agents", "states"), [(5, 1), (6, 2), (36, 2)])
def test_the_least_gap_is_the_least_over_all_pairs(agents, states):
    rng = np.random.default_rng(agents)
    side = round(agents**0.5) if states == 2 else agents
    grid = np.array(list(itertools.product(range(side), range(agents // side))))
    offsets = (10 * grid + rng.uniform(1, 3, grid.shape))[rng.permutation(agents), :states]
    plant = (np.zeros((states, states)), np.eye(states))
    task = cg.Scenario(
        plant,
        cg.Graph.generate("ring", agents),
        offsets=offsets,
        leader={"pinned": list(range(0, agents, 4))},
        protocol={"P": np.diag([1.0, 3.0][:states]), "kappa": 1 / agents},
    )
    certificate = cg.certify(task)
    shape = ellipsoid(certificate, coupling(task), certificate.guaranteed)
    places = np.vstack([offsets, np.zeros(states)])
    nodes = np.eye(agents + 1, agents)
    each = []
    for i, j in itertools.combinations(range(agents + 1), 2):
        distance = np.linalg.norm(places[i] - places[j])
        each.append(
            distance - width(shape, nodes[i] - nodes[j], (places[i] - places[j]) / distance)
        )
    assert 0 < certificate.least_gap == pytest.approx(min(each))
    assert certificate.peak_least_gap == 0  # They all start near the origin.


def test_a_distance_is_made_of_the_states_with_the_offsets_unit():
    line = cg.Graph.generate("path", 2)
    task = cg.Scenario(PLANE, line, offsets=[[1, 0], [-1, 0]], leader={"pinned": 0})
    x = np.array([[[1.0, 0], [-1, 0]], [[0, 0.2], [0.4, 0.5]]])
    leader = np.zeros((2, 2))
    # The leader lies between them, so it is no member.
    assert gaps.least_gap_met(task.replace(state_names=METRES), x, leader) == pytest.approx(0.5)
    behind = task.replace(state_names=METRES, offsets=[[-1, 0], [-2, 0]])
    assert gaps.least_gap_met(behind, x, leader) == pytest.approx(0.2)
    # With one state for a place, they have passed through each other.
    assert gaps.least_gap_met(task.replace(state_names=["x (m)", "v (m/s)"]), x, leader) == 0
    assert gaps.least_gap_met(task.replace(offsets=None), x, leader) is None


def test_a_printed_bound_is_rounded_to_the_safe_side():
    assert [at_most(value) for value in (0.12301, 0.5, 1234.0)] == ["0.124", "0.5", "1240"]
    assert at_least(14.99, "m") == "14.9 m"


def said(certificate):
    return " ".join(str(certificate).split())


def test_the_printed_squared_error_is_rounded_up():
    # S·Nκ/(4a) = κ/4.
    certificate = cg.certify(integrators(protocol={"kappa": 0.4924}))
    for view in (said(certificate), repr(certificate), certificate.details()):
        assert "settles below 0.124" in view


def test_only_the_forces_that_a_bound_covers_are_named():
    linear = cg.certify(integrators(protocol={"d": 2.0}), "linear")
    assert linear.guaranteed == 0
    assert "force" not in said(linear)
    assert "f_i = 0" in linear.details()
    assert "(0.1 to 2)" in said(cg.certify(integrators(protocol={"d": [0.1, 2.0]})))


def test_a_function_is_a_condition_beside_the_others():
    of_state = {"uncertainty": lambda x, t: 0.0, "protocol": {"e": 0.1, "state_bound": 2.0}}
    text = said(cg.certify(integrators(**of_state), held=True))
    assert "functions keep to their stated bounds and no state's size passes" in text
    leader = {"pinned": 0, "input": lambda t: 0.0}
    led = integrators(leader=leader, protocol={"gamma": 0.1}, sampled={"gain": [[-1.0]]})
    text = said(cg.certify(led, "sampled"))
    assert "Only if your functions keep to their stated bounds." in text
    assert "forces can" not in text


def test_with_unequal_limits_the_input_is_named():
    # u = −x from x = ±(1, 4) needs at most √17 of either input.
    task = cg.Scenario(
        PLANE,
        cg.Graph.generate("path", 2),
        initial=[[1, 4], [-1, -4]],
        protocol={"P": np.eye(2)},
        input_names=["roll", "lift"],
        input_limit=[100, 5],
    )
    assert "more than 4.13 of lift; the limit is 5." in said(cg.certify(task, "linear"))


def test_a_policy_can_apply_its_band_beyond_what_the_shield_needs():
    sampled = {"gain": [[-2.0]], "cancel": 0, "band": 0.4, "reserve": 0}
    task = integrators((0.0, 0.0), duration=4.0, action_limit=1.0, sampled=sampled)
    certificate = cg.certify(task, "shielded-sampled")
    # Pushed apart, the agents come to rest at b = −band. Then the policy turns round.
    actions = replay([[1.0, -1.0]] * 39 + [[-1.0, 1.0]])
    run = cg.simulate(task, cg.Controller(actions, control="shielded-sampled"))
    assert certificate.peak_input == pytest.approx(0.4, rel=0.01)
    assert abs(run.u).max() == pytest.approx(0.8, rel=1e-4)
    assert "The shield never needs more than 0.4" in said(certificate)


def test_agents_that_never_meet_are_the_first_claim():
    certificate = cg.certify("Drones-v0", "shielded-sampled")
    claims = said(certificate).partition("m/s²: ")[2]
    gap = at_least(certificate.peak_least_gap)
    assert claims.startswith(f"No two followers are closer than {gap} m at any step")
    assert claims.count("along each axis") == 1


def test_a_table_s_footnote_has_each_condition_once():
    assert wording.footnote([(), ()]) == ""
    both = wording.only_if(["force", "unsaturated"])
    assert wording.footnote([("force",), (), ("unsaturated", "force")]) == f"* {both}"
    assert wording.footnote([None]) == f"* {both}"


def test_a_bound_for_several_axes_does_not_read_as_a_distance():
    labels = [*METRES, "east speed (m/s)", "north speed (m/s)"]
    assert by_state(np.array([[1.0, 2, 4, 3]]), labels) == "2 m and 4 m/s along each axis"
