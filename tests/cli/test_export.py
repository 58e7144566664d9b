import json
from pathlib import Path

import pytest
from scipy.io import loadmat

import consensus_gym as cg


def test_both_formats_hold_the_same_controller(cli):
    for name in ("pair.json", "pair.mat"):
        assert cli(f"export pair.toml --control shielded -o {name}").status == 0
    plain, mat = json.loads(Path("pair.json").read_text()), loadmat("pair.mat", simplify_cells=True)
    assert plain["agent_names"] == list(mat["agent_names"]) == ["=left", "right"]
    for data in (plain, mat):
        assert (data["held"]["kind"], data["continuous"]["kind"]) == ("static", "shield")
        assert (data["dt"], data["held"]["kappa"]) == (0.5, 0.5)
    assert plain["format"] == mat["format_version"] == mat["format"] == 1


def test_a_refusal_writes_nothing(cli):
    assert "End the name in .mat or .json" in cli("export pair.toml -o pair.csv").message
    assert "static" in cli("export pair.toml --policy statik -o pair.mat").message
    assert [path.name for path in Path().iterdir()] == ["pair.toml"]


def test_the_script_goes_beside_the_file_and_replaces_no_other(cli):
    script, command = Path("out/run_exported.m"), "export pair.toml -o out/pair.mat --script"
    assert cli(command).status == cli(command).status == 0
    assert script.read_text().startswith("function [t, x, u, sent, estimates] = run_exported(file)")
    script.write_text("% mine")
    assert "Rename or remove" in cli(command).message
    assert script.read_text() == "% mine"
    assert ".mat" in cli("export pair.toml -o pair.json --script").message


@pytest.mark.parametrize("preset", cg.preset_names())
def test_the_defaults_export_every_preset_in_a_few_lines(cli, preset):
    outcome = cli(f"export {preset}")
    assert outcome.status == 0
    assert loadmat(f"{preset}-static.mat", simplify_cells=True)["held"]["kind"] == "static"
    lines = outcome.err.splitlines()
    assert len(lines) <= 16
    assert max(map(len, lines)) <= 80
