"""A name means the same at every entry point."""

import json

import pytest

import consensus_gym as cg
from consensus_gym.cli import main
from consensus_gym.policies.resolve import IDEAL, policy_names, resolve
from consensus_gym.policies.shipped import shipped_policies
from consensus_gym.protocols.names import PROTOCOLS

PRESETS = ("MassSpring-v0", "Chua-v0")
CASES = [(p, name) for p in PRESETS for name in (*policy_names(), *shipped_policies(p))]


@pytest.fixture(scope="module")
def short():
    return {name: cg.load_scenario(name).replace(duration=0.1) for name in PRESETS}


def expected_control(preset, name):
    if name in IDEAL or (preset, name) in (("Chua-v0", "adaptive"), ("Chua-v0", "tuned")):
        return "continuous"  # Chua-v0's own mode adds the action to that very protocol.
    if name in PROTOCOLS or name in ("open-loop", "tuned"):
        return "direct"
    return cg.make_policy(name, preset).control


@pytest.mark.parametrize(("preset", "name"), CASES)
def test_evaluate_gif_stress_and_simulate_agree(short, preset, name, tmp_path):
    scenario, control = short[preset], expected_control(preset, name)
    result = cg.evaluate(scenario, name, episodes=1)[name]
    shown = cg.save_gif(scenario, name, tmp_path / "run.gif")
    assert (result.control, shown.control) == (control, control)
    assert shown.scores["cost"] == pytest.approx(result.cost.mean, rel=1e-6)
    assert cg.stress(scenario, name, within="ranges", budget=2).run.control == control
    # Only here does a protocol's bare name mean continuous time, unless a mode is named.
    assert cg.simulate(scenario, name).control == (
        "continuous" if f"{name}-ideal" in IDEAL else control
    )
    assert cg.simulate(scenario, name, control=scenario.control).scores == shown.scores


@pytest.mark.parametrize("name", ["static", "adaptive", "tuned", "ppo", "ppo-shielded"])
@pytest.mark.parametrize("control", ["shielded", "shielded-budget"])
def test_a_shield_that_is_offered_is_taken_by_every_command(short, name, control, tmp_path, capsys):
    cg.save_scenario(short["MassSpring-v0"], path := tmp_path / "short.toml")
    found = []
    for command in (["simulate"], ["evaluate", "--episodes", "1"]):
        with pytest.raises(SystemExit) as done:
            main([*command, str(path), "--policy", name, "--control", control, "--json"])
        assert done.value.code == 0
        found.append(json.loads(capsys.readouterr().out))
    run, result = found[0], found[1]["policies"][name]
    assert (run["control"], run["certified"]) == (result["control"], result["certified"])
    assert (run["control"], run["guaranteed"]) == (control, pytest.approx(2.22, abs=0.005))
    assert run["scores"]["cost"] == pytest.approx(result["cost"]["mean"], rel=1e-6)


def test_only_a_policy_that_reads_several_agents_is_centralised(short):
    scenario = short["MassSpring-v0"]
    policies = {
        "whole": lambda seen: [0.0] * 6,
        "each": cg.Controller(lambda seen: [0.0], shared=True),
        "law": cg.Law(lambda m, x, z, t: -m[0]),
        "ppo": "ppo",
    }
    assert [name for name, p in policies.items() if resolve(p, scenario).centralised] == ["whole"]
    whole = cg.Controller(policies["whole"], observation="full")
    lossy = cg.load_scenario("MassSpringLossy-v0").replace(duration=0.2)
    assert "no fault of the links reaches it" in " ".join(cg.simulate(lossy, whole).notes)


@pytest.mark.parametrize("key", ["shared", "batched"])
def test_text_is_no_flag(key):
    with pytest.raises(cg.UsageError, match=f"{key} must be true or false"):
        cg.Controller("static", **{key: "False"})
    with pytest.raises(cg.UsageError, match="held must be true or false"):
        cg.simulate("MassSpring-v0", held="False")
