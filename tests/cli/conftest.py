import json
from typing import NamedTuple

import pytest

import consensus_gym as cg
from consensus_gym.cli import main

# Two integrators on one link. With P = 1: K = −1, a = 2, λ = 2, S = 1, and the target is κ/4.
PAIR = """
duration = 4.0
dt = 0.5
plant = { A = [[0]], B = [[1]] }
graph = { edges = [["=left", "right"]] }
initial = { states = [[1.0], [-1.0]] }

[protocol]
P = [[1.0]]
kappa = 0.5
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def data(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def message(self):
        """The one line of a refusal."""
        assert (self.status, self.out) == (2, "")
        (line,) = self.err.splitlines()
        return line

    def row(self, name):
        """The rest of the first printed line that has `name` in its first column."""
        lines = (line for line in self.out.splitlines() if line.startswith(f"{name}  "))
        return next(lines).removeprefix(name).strip()


@pytest.fixture(scope="session")
def compiled():
    cg.evaluate("MassSpring-v0", "static", episodes=1)


@pytest.fixture
def cli(compiled, capsys, tmp_path, monkeypatch):
    """Run a command line in a folder that holds only pair.toml."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    (tmp_path / "pair.toml").write_text(PAIR)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return Outcome(stop.value.code, *capsys.readouterr())

    return run
