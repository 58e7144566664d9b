import json
from pathlib import Path

from scipy.io import loadmat


def test_both_formats_hold_the_same_controller(cli):
    for name in ("pair.json", "pair.mat"):
        assert cli(f"export pair.toml --control shielded -o {name}").status == 0
    plain, mat = json.loads(Path("pair.json").read_text()), loadmat("pair.mat", simplify_cells=True)
    assert plain["agent_names"] == list(mat["agent_names"]) == ["=left", "right"]
    for data in (plain, mat):
        assert (data["held"]["kind"], data["continuous"]["kind"]) == ("static", "shield")
        assert (data["format"], data["dt"], data["held"]["kappa"]) == (1, 0.5, 0.5)


def test_a_refusal_writes_nothing(cli):
    assert "End the name in .mat or .json" in cli("export pair.toml -o pair.csv").message
    assert "static" in cli("export pair.toml --policy statik -o pair.mat").message
    assert [path.name for path in Path().iterdir()] == ["pair.toml"]
