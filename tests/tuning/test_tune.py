"""The search, its constraint, and its command."""

import json

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.cli import main
from consensus_gym.policies.tuned import Parameters
from consensus_gym.tuning import search
from consensus_gym.tuning.space import PaperSpace, SampledSpace

QUICK = {"generations": 2, "episodes": 2}


def short(name="MassSpring-v0", **changes):
    return cg.load_scenario(name).replace(duration=4.0, **changes)


@pytest.mark.parametrize("protocol", ["static", "adaptive"])
@pytest.mark.parametrize("name", ["MassSpringDisturbed-v0", "Platoon-v0", "Spacecraft-v0"])
def test_every_candidate_meets_the_theorem_and_the_target(name, protocol):
    task = cg.load_scenario(name)
    space, own, A, B = PaperSpace(task, protocol), cg.certify(task), task.plant.A, task.plant.B
    points = np.random.default_rng(0).standard_normal((8, space.size))
    found = [p.apply(task) for p, _ in map(space.candidate, points) if p]
    assert found
    for scenario in found:
        P, certificate = scenario.protocol.P, cg.certify(scenario, protocol)
        slack = A @ P + P @ A.T - 2 * B @ B.T + (task.protocol.decay or 0.0) * P
        assert np.linalg.eigvalsh(slack)[-1] < 0 < np.linalg.eigvalsh(P)[0]
        assert certificate.valid
        assert certificate.guaranteed <= scenario.target == own.target


def test_tuning_lowers_the_cost_of_episodes_that_it_never_met(monkeypatch):
    seeds, cost = set(), search._cost
    monkeypatch.setattr(search, "_cost", lambda *a: seeds.add(a[2]) or cost(*a))
    task = short()
    found = cg.tune(task, generations=8, episodes=4)
    before, after = (cg.evaluate(s, "static", episodes=16) for s in (task, found.scenario))
    assert found.improved
    assert after["static"].cost.mean < 0.9 * before["static"].cost.mean
    assert after.target == before.target
    assert after.scenario == "MassSpring-v0-tuned"
    assert len(seeds) == 2
    assert min(seeds) > 2**33


def test_a_seed_repeats_and_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state = str(np.random.get_state())  # noqa: NPY002
    first, again, other = (cg.tune(short(), seed=k, **QUICK).certificate.K for k in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert str(np.random.get_state()) == state  # noqa: NPY002
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "changes",
    [
        {"links": {"loss": 0.2}},
        {"graph": cg.load_scenario("MassSpringSwitching-v0").graph},
        {"graph": cg.Graph.generate("ring", 6, directed=True)},
    ],
)
def test_an_imperfect_network_is_certified_only_as_the_ideal_one(changes):
    found = cg.tune(short(**changes), **QUICK)
    assert found.certificate.guaranteed <= found.scenario.target == cg.certify(short()).target
    assert not cg.certify(found.scenario).valid


def test_a_continuous_protocol_is_covered_by_its_certificate():
    found = cg.tune(short(control="residual-adaptive"), **QUICK)
    run = cg.simulate(found.scenario, found.protocol)
    assert found.protocol == "static-ideal"
    assert (run.squared_error <= run.envelope).all()


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"protocol": "sliding"}, "Unknown protocol"),
        ({}, {"generations": 0}, "generations must"),
        ({}, {"seed": -1}, "seed must"),
        ({"protocol": {"e": 1.0}}, {}, "understated"),
        ({"graph": cg.RandomGraphs(6)}, {}, "State the scenario's `target`"),
        ({"links": {"loss": 0.1}}, {"protocol": "static-ideal"}, "continuous time"),
        ({"target": 1e-30}, {}, "found no parameters"),
    ],
)
def test_a_hopeless_request_is_refused(changes, arguments, message):
    with pytest.raises(cg.UsageError, match=message):
        cg.tune(short(**changes), **QUICK | arguments)


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["tune", "mine.toml", "--generations", "2", "--episodes", "2", *arguments])
    return stop.value.code


def test_the_command_writes_what_it_reports_and_overwrites_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cg.save_scenario(short("MassSpringLossy-v0").replace(name="a/b"), "mine.toml")
    assert run("--json") == 0
    outcome, file = json.loads(capsys.readouterr().out), tmp_path / "a-b-tuned.toml"
    results = cg.evaluate(file, "static", episodes=outcome["episodes"])
    assert outcome["after"]["cost"]["mean"] == results["static"].cost.mean
    assert outcome["target"] == results.target == cg.certify("MassSpring-v0").target
    assert not outcome["certified"]

    file.write_text("precious")
    assert run() == 2
    assert file.read_text() == "precious"
    assert run("--overwrite") == 0
    assert "nothing for this run" in " ".join(capsys.readouterr().out.split())
    assert cg.load_scenario(file).target == results.target


@pytest.mark.parametrize("protocol", ["static", "adaptive-ideal"])
def test_unequal_and_limited_agents_are_tuned_within_their_guarantee(protocol):
    carts = [([[0, 1], [-k, 0]], [0, 1 / mass]) for k, mass in ((1, 1), (2, 2), (0, 3))]
    task = cg.Scenario(
        carts,
        cg.Graph.generate("ring", 3),
        uncertainty=cg.Sine(0.5),
        input_gain=cg.Uniform(0.7, 1.2),
        input_limit=4.0,
        protocol={"state_bound": 9.0},
        duration=2.0,
    )
    found = cg.tune(task, protocol, generations=3, episodes=2)
    assert found.scenario.plant == task.plant
    assert (found.scenario.input_limit, found.scenario.protocol.state_bound) == (4.0, 9.0)
    again = cg.certify(found.scenario, protocol.removesuffix("-ideal"))
    assert again.guaranteed <= cg.certify(task).target * (1 + 1e-9)


def test_a_gain_without_a_certificate_is_tuned_into_one_with():
    plant, ring = ([[0, 1], [0, 0]], [0, 1]), cg.Graph.generate("ring", 4)
    task = cg.Scenario(plant, ring, protocol={"K": [-1.5, -1]}, duration=2.0)
    assert cg.certify(cg.tune(task, generations=2, episodes=2).scenario).valid


@pytest.mark.parametrize("plant", [([[0, 1], [90, 0]], [0, 0.01]), ([[0]], [1])])
def test_tuned_on_another_plant_blames_no_p(plant):
    task = cg.Scenario(plant, cg.Graph.generate("ring", 6), name="MassSpring-v0")
    with pytest.raises(cg.UsageError, match=r"made for another plant.*consensus-gym tune"):
        cg.simulate(task, "tuned")


def test_the_sampled_protocol_gets_cheaper_and_keeps_target_and_limit():
    task = short()
    found = cg.tune(task, "sampled", generations=4, episodes=4)
    proof = cg.certify(found.scenario, "sampled")
    assert found.improved
    assert proof.guaranteed == found.certificate.guaranteed <= cg.certify(task).target
    assert proof.settled_input[0] <= 20
    before, after = (cg.evaluate(s, "sampled", episodes=16) for s in (task, found.scenario))
    assert after["sampled"].cost.mean < before["sampled"].cost.mean


def test_follow_is_searched_only_where_it_is_in_use():
    cars = cg.Graph.from_edges([(0, 1)], directed=True)
    leader = {"pinned": [0], "input": cg.Sine(1.0)}
    law = {"gain": [[-2.0]], "cancel": 0.0}
    task = cg.Scenario(([[0]], [[1]]), cars, leader=leader, sampled=law, duration=4.0, target=9.0)
    assert cg.tune(task, "sampled", **QUICK).scenario.sampled.follow == 0
    found = cg.tune(task.replace(sampled={"follow": 0.3}), "sampled", generations=8, episodes=2)
    # Behind a leader that keeps moving, more of its push leaves less error.
    assert found.scenario.sampled.follow > 0.4
    assert cg.certify(found.scenario, "sampled").guaranteed <= 9.0


def test_sensors_and_messages_behind_a_shield_are_tuned_once_a_step():
    rule = {"threshold": 0.05, "chosen": True}
    task = short(sensors={"error": 0.01}, messages=rule, control="shielded-sampled")
    found = cg.tune(task, **QUICK)
    assert found.protocol == "static"
    assert found.scenario.messages.chosen
    assert found.certificate.guaranteed <= cg.certify(short()).target


def test_with_sensors_the_scenario_that_is_returned_is_the_one_that_was_searched():
    task = cg.load_scenario("Drones-v0").replace(duration=2.0)
    found = cg.tune(task, **QUICK)
    again = cg.evaluate(found.scenario, "static", episodes=8, seed=search.seeds_of(0)[2])
    assert found.scenario.name == "Drones-v0-tuned"
    assert again["static"].cost.mean == pytest.approx(found._selection_cost)
    assert cg.certify(found.scenario, "shielded-sampled").conditions == ()


def test_a_shield_without_conditions_gains_none():
    # Two integrators start up to 2 apart, so a gain k asks for 2k at once, beside the band.
    law = {"gain": [[-0.5]], "cancel": 0.0, "band": 0.1, "reserve": 0.0}
    task = cg.Scenario(
        ([[0]], [[1]]),
        cg.Graph.generate("path", 2),
        initial=cg.Uniform(-1, 1),
        action_limit=2.0,
        effort_weight=0.0,
        duration=2.0,
        sampled=law,
        target=9.0,
    )
    space = SampledSpace(task)
    assert space.candidate(np.array([0.0, 8.0, 8.0])).parameters is None
    found = cg.tune(task, "sampled", generations=6, episodes=2)
    assert 0.5 < -found.scenario.sampled.gain[0, 0] <= 1.0
    assert cg.certify(found.scenario, "shielded-sampled").conditions == ()


@pytest.mark.parametrize(("improved", "cause"), [(False, "are cheaper"), (True, "--episodes")])
def test_a_tuning_that_costs_more_says_so(improved, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    task = short(sampled={"gain": [[-5.0, -5.0]], "cancel": 0.5}, target=1e9)
    cg.save_scenario(task, "mine.toml")
    feeble = Parameters("sampled", {"gain": [[-0.2, -0.5]], "cancel": 0.5})
    worse = feeble.apply(task)
    found = search.Tuning(worse, "sampled", cg.certify(worse, "sampled"), improved, feeble, 0.0)
    monkeypatch.setattr(search, "tune", lambda *_, **__: found)
    assert run("--protocol", "sampled") == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert shown.startswith("Tuning raised the cost")
    assert cause in shown


def test_an_unstable_sampled_gain_is_replaced_by_one_as_good_as_the_design(tmp_path, capsys):
    task = short("MassSpringLossy-v0", sampled={"gain": [[10, 10]]})
    cg.save_scenario(task, tmp_path / "task.toml")
    quick = ["--generations", "1", "--episodes", "1", "-o", str(tmp_path / "out.toml")]
    with pytest.raises(SystemExit):
        main(["tune", str(tmp_path / "task.toml"), "--protocol", "sampled", *quick, "--json"])
    shown = json.loads(capsys.readouterr().out)
    proof = cg.certify(tmp_path / "out.toml", "sampled")
    assert shown["K"] == proof.to_dict()["gain"]
    assert proof.guaranteed <= cg.certify("MassSpringLossy-v0", "sampled").guaranteed


def test_a_tuned_sampled_gain_that_needs_more_than_the_limit_says_so(tmp_path, capsys):
    quick = ["--generations", "1", "--episodes", "1", "-o", str(tmp_path / "out.toml")]
    with pytest.raises(SystemExit):
        main(["tune", "Platoon-v0", "--protocol", "sampled", *quick])
    assert "above the limit of 6" in " ".join(capsys.readouterr().out.split())


def test_a_sampled_loop_that_is_too_large_for_a_bound_is_not_tuned():
    task = short(graph=cg.Graph.generate("ring", 334), sampled={"gain": [-10, -9]})
    with pytest.raises(cg.UsageError, match=r"no bound.*1,002 states"):
        cg.tune(task, "sampled")
