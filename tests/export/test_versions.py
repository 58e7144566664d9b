"""A file gets the lowest version that holds it, and holds what its scenario uses."""

import csv
import json

import numpy as np
import pytest
from scipy.io import loadmat
from support.cases import integrators

import consensus_gym as cg
from consensus_gym.export.controller import describe
from consensus_gym.export.trajectory import save_trajectory, summary

SAMPLED = {"gain": [[-1.0]], "cancel": 0.0}


@pytest.mark.parametrize(
    ("policy", "changes", "controller", "trajectory"),
    [
        ("static", {}, 1, 2),
        ("adaptive", {"links": {"stamped": True}}, 1, 2),
        ("static", {"sampled": SAMPLED | {"follow": 0.5}}, 1, 2),
        ("static", {"links": {"delay": 0.1}}, 2, 2),
        ("sampled", {"sampled": SAMPLED}, 2, 3),
        ("sampled", {"sampled": SAMPLED | {"follow": 0.5}}, 3, 3),
        ("static", {"sensors": {"error": 0.1}}, 3, 4),
        ("static", {"messages": {"threshold": 0.1}}, 3, 4),
    ],
)
def test_each_feature_raises_the_version_only_where_it_acts(
    policy, changes, controller, trajectory
):
    scenario = cg.load_scenario(integrators(**changes))
    assert describe(scenario, policy)["format"] == controller
    assert summary(cg.simulate(scenario, policy, held=True))["format"] == trajectory


def test_every_kind_of_trajectory_file_holds_estimates_and_messages(tmp_path):
    """Nobody moves, so all send in the first step only, and the first estimate is exact."""
    table = integrators(
        leader={"pinned": [0], "state": [0.25]},
        sensors={"C": [[2.0]], "gain": [[0.25]]},
        messages={"threshold": 0.1},
        duration=0.2,
    )
    run = cg.simulate(table, "open-loop")
    for name in ("run.json", "run.mat", "run.csv"):
        save_trajectory(run, tmp_path / name)
    plain = json.loads((tmp_path / "run.json").read_text())
    mat = loadmat(tmp_path / "run.mat", simplify_cells=True)
    for data in (plain, mat):
        assert np.array_equal(data["sent"], [[True] * 3, [False] * 3])
        assert np.squeeze(data["estimates"]) == pytest.approx(np.array([[1.0, -1.0]] * 3))
        links = data["peak_link_errors"]
        peaks = {(link["hearer"], link["speaker"]): np.sum(link["errors"]) for link in links}
        assert peaks == pytest.approx({(0, 1): 2.0, (0, 2): 0.75, (1, 0): 2.0})
    assert len(plain["note_codes"]) == len(plain["notes"])

    rows = list(csv.DictReader((tmp_path / "run.csv").read_text("utf-8").splitlines()))
    assert list(rows[0])[-2:] == ["estimate1", "sent"]
    assert [row["sent"] for row in rows] == ["1"] * 3 + ["0"] * 3 + [""] * 3
    assert [row["estimate1"] for row in rows] == ["1.0", "-1.0", ""] * 3
