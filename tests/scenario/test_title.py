import consensus_gym as cg


def title(scenario):
    return cg.evaluate(scenario, "open-loop", episodes=1).scenario


def test_a_changed_preset_does_not_pass_for_the_preset(tmp_path):
    preset = cg.load_scenario("MassSpring-v0")
    cg.save_scenario(preset, tmp_path / "copy.toml")
    assert title(preset) == title(tmp_path / "copy.toml") == "MassSpring-v0"
    assert title(preset.replace(duration=1.0)) == "MassSpring-v0 (changed)"
    assert title(preset.replace(duration=1.0, name="short")) == "short"
