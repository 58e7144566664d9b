"""What a paper's table must say for a reader who has nothing else."""

import json
from dataclasses import replace

import numpy as np
import pytest

import consensus_gym as cg

TASK = cg.load_scenario("MassSpring-v0").replace(duration=0.5, action_limit=2, effort_weight=0.03)


@pytest.fixture(scope="module")
def results():
    return cg.evaluate(TASK, ["open-loop", "static", "adaptive"], episodes=3)


def latex(results, folder):
    results.save(folder / "table.tex")
    return (folder / "table.tex").read_text()


def test_it_states_the_cost_and_how_the_protocols_were_changed(results, tmp_path):
    results.save(tmp_path / "results.json")
    source = latex(cg.Results.load(tmp_path / "results.json"), tmp_path)
    assert "\nstatic, adaptive: Gain lowered to run at 20 Hz." in source
    assert "\nstatic, adaptive: Input clipped at the action limit of $\\pm$2." in source
    assert r"squared error + 0.03 $\times$ squared input, divided by" in source
    assert "0.03 × squared input" in str(results)


def test_a_file_without_the_tasks_numbers_gets_none_made_up(results, tmp_path):
    data = results.to_dict()
    del data["task"]
    (tmp_path / "old.json").write_text(json.dumps(data))
    source = latex(cg.Results.load(tmp_path / "old.json"), tmp_path)
    assert "weighted squared input" in source
    assert "Input clipped at the action limit." in source
    assert "Hz" not in source


def test_the_price_of_a_message_is_part_of_the_cost(tmp_path):
    task = TASK.replace(messages={"threshold": 0.1, "price": 0.05})
    priced = cg.evaluate(task, "open-loop", episodes=1)
    assert "plus 0.05 for each message" in latex(priced, tmp_path)
    assert "+ 0.05 a message" in str(priced)


def test_a_gain_in_continuous_time_is_not_said_to_be_lowered(tmp_path):
    weak = cg.evaluate(TASK.replace(input_gain=0.5), ["static", "static-ideal"], episodes=1)
    source = latex(weak, tmp_path)
    assert "\nstatic: Gain adjusted to the plant's input gain, and lowered to run at 20" in source
    assert "\nstatic-ideal: Gain adjusted to the plant's input gain." in source


# The differences deviate by 0.1, and Student's 4.303 × 0.1 / √3 is 0.25.
@pytest.mark.parametrize(
    ("lead", "words"),
    [
        (1.0, r"1.00 $\pm$ 0.25 less than static."),
        (0.2, r"0.200 $\pm$ 0.25 less than static: too close to rank."),
    ],
)
def test_it_gives_the_paired_lead_that_the_intervals_hide(results, lead, words, tmp_path):
    least = np.array([10.0, 20.0, 30.0])
    costs = {"open-loop": 2 * least, "static": least + lead + [-0.1, 0, 0.1], "adaptive": least}
    policies = {
        name: replace(result, episodes=result.episodes | {"cost": costs[name]})
        for name, result in results.items()
    }
    source = latex(replace(results, policies=policies), tmp_path)
    assert f"Paired by episode, adaptive costs {words}" in source
