"""What all commands share: help, errors, notices and output paths."""

import io
import os
import re
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

import pytest
import typer

import consensus_gym as cg
from consensus_gym.cli import COMMANDS, build_app, common
from consensus_gym.scenario.file import to_table
from consensus_gym.simulation.compiler.cache import COMPILING

ROOT = Path(__file__).parents[2]


def test_help_names_every_command_and_loads_nothing_heavy(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "consensus_gym", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path)
    listed = done.stdout.split("Commands:")[1].strip().splitlines()
    assert tuple(line.split()[0] for line in listed) == COMMANDS
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "scipy", "matplotlib", "cvxpy", "torch", "networkx"}


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_an_example_that_parses(cli, name):
    example = cli(f"{name} --help").out.split("Example:")[1].split("\n\n")[0].strip()
    command = typer.main.get_command(build_app()).commands[name]
    for line in example.splitlines():
        program, chosen, *words = line.partition(" > ")[0].split()
        assert (program, chosen) == ("consensus-gym", name)
        assert {word for word in words if word.endswith("-v0")} <= set(cg.preset_names())
        command.make_context(name, words)


def test_version_is_the_projects(cli):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert cli("--version") == (0, f"consensus-gym {project['version']}\n", "")


def test_list_shows_presets_and_policies(cli):
    data, text = cli("list --json").data, cli("list --details")
    assert list(data["presets"]) == cg.preset_names()
    example = data["presets"]["MassSpring-v0"]
    assert (example["agents"], example["states"], example["inputs"]) == (6, 2, 1)
    assert example["target"] == pytest.approx(2.22, abs=0.005)
    assert {"open-loop", "static", "adaptive-ideal"} <= set(data["policies"])
    for name, preset in data["presets"].items():
        assert text.row(name)[:40] == preset["description"][:40]
        assert ", ".join(preset["shipped_policies"]) in " ".join(text.out.split())
    for name in data["policies"]:
        assert not re.search("Theorem|Remark|Corollary", text.row(name))


def test_list_fits_a_small_screen(cli):
    text = cli("list")
    lines = text.out.splitlines()
    assert len(lines) <= 16
    assert max(map(len, lines)) <= 80
    assert lines[0].startswith(f"{len(cg.preset_names())} tasks")
    for name in cg.preset_names():
        assert text.row(name)[:30] == cg.load_scenario(name).description[:30]


@pytest.mark.parametrize("name", cg.preset_names())
def test_list_prints_a_commented_file_that_is_the_preset(cli, name):
    text = cli(f"list {name}").out
    assert "# " in text
    Path(f"{name}.toml").write_text(text, encoding="utf-8")
    assert to_table(cg.load_scenario(f"{name}.toml")) == to_table(cg.load_scenario(name))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("certify MassSprng-v0", "Did you mean 'MassSpring-v0'"),
        ("certify absent.toml --json", "absent.toml"),
        ("certify pair.toml --protocol statc", "Did you mean 'static'"),
        ("certify pair.toml --error -1", "-1"),
        ("certify pair.toml --error nan", "NaN"),
        ("simulate pair.toml --policy adaptiv", "Did you mean 'adaptive'"),
        ("simulate pair.toml --episode -1", "episode"),
        ("list Convy-v0", "Did you mean 'Convoy-v0'"),
        ("list Convoy-v0 --json", "TOML"),
        ("evaluate pair.toml --episodes 0 --json", "episodes"),
        ("evaluate pair.toml --seed -1", "seed"),
        ("evaluate pair.toml --workers 0", "workers"),
        ("evaluate pair.toml --control sheilded", "Did you mean 'shielded'"),
        ("evaluate pair.toml --observation ful", "Did you mean 'full'"),
        ("evaluate pair.toml --policy absent.npz", "absent.npz"),
    ],
)
def test_a_mistake_gives_one_message(cli, line, cause):
    assert cause in cli(line).message


def test_a_misspelt_option_is_named(cli):
    status, out, err = cli("evaluate pair.toml --episods 3")
    assert (status, out) == (2, "")
    assert "--episodes" in err.splitlines()[-1]


@pytest.mark.parametrize("command", ["simulate", "evaluate"])
@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--output scores.xlsx", ".json or .csv"),
        ("--figure figure.txt", ".png or .pdf or .svg"),
        ("--output folder.csv", "is a folder"),
        ("--output fine/a.csv --figure pair.toml/a/b.png", "Cannot write pair.toml"),
        pytest.param(f"--output {'x' * 248}.csv", "Cannot write", id="too long"),
    ],
)
def test_an_unusable_path_is_refused_before_the_run(cli, monkeypatch, command, option, cause):
    Path("folder.csv").mkdir()
    monkeypatch.setattr(common, "progress", lambda label: pytest.fail("The run began."))
    assert cause in cli(f"{command} pair.toml {option}").message
    assert sorted(os.listdir()) == ["folder.csv", "pair.toml"]


@pytest.mark.parametrize("command", ["simulate", "evaluate"])
def test_results_are_printed_even_if_the_disk_is_full(cli, monkeypatch, command):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    status, out, err = cli(f"{command} pair.toml --output a.csv")
    assert status == 2
    assert "tail error" in out
    assert "No space left" in err
    assert os.listdir() == ["pair.toml"]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
@pytest.mark.parametrize(
    ("line", "words"),
    [
        *((f"{name} --help", "Usage") for name in COMMANDS),
        ("list", "MassSpring-v0"),
        ("certify pair.toml", "0.125"),
        ("certify pair.toml --error 0.01 --details", "kappa"),
        ("simulate pair.toml --held", "tail error"),
        ("evaluate pair.toml --policy static --episodes 2", "tail error"),
        ("certify κ‖.toml", "kappa||.toml"),
    ],
)
def test_a_stream_without_greek_gets_readable_text(cli, monkeypatch, line, words, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        cli(line)
    text = stream.buffer.getvalue().decode(encoding)
    assert words in text
    assert "\\u" not in text


@pytest.mark.filterwarnings("always")
def test_a_warning_is_one_plain_line(cli, monkeypatch):
    def names():
        for _ in range(2):
            warnings.warn("Mind\n  the gap.", stacklevel=1)
        return []

    monkeypatch.setattr("consensus_gym.scenario.file.preset_names", names)
    outcome = cli("list --json")
    assert outcome.err == "Warning: Mind the gap.\n"
    assert outcome.data["presets"] == {}


def test_a_cached_kernel_is_not_announced(cli):
    command = [sys.executable, "-m", "consensus_gym", "simulate", "pair.toml", "--held", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert COMPILING not in done.stderr
    assert done.stdout == cli("simulate pair.toml --held --json").out


def test_progress_in_a_log_is_an_occasional_line_on_standard_error(cli, capsys, monkeypatch):
    clock = iter([0, 1, 7, 7, 8])
    monkeypatch.setattr(common, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with common.progress("Evaluating") as report:
        for share in (0.1, 0.5, 0.6):
            report(share)
    assert capsys.readouterr() == ("", "Evaluating: 50%\n")


@pytest.mark.parametrize("name", COMMANDS)
def test_of_an_option_given_twice_the_last_counts(name, capsys):
    command = typer.main.get_command(build_app()).commands[name]

    def parse(*words):
        context = command.make_context(name, list(words), resilient_parsing=True)
        return context.params, capsys.readouterr().err

    for option in command.params:
        flags = [flag for flag in (*option.opts, *option.secondary_opts) if flag[0] == "-"]
        if not flags or option.multiple:
            continue
        first = [flags[0]] if option.is_flag else [flags[0], "1"]
        last = [flags[-1]] if option.is_flag else [flags[-1], "2"]
        alone = parse(*last)[0]
        assert parse(*last, *last) == (alone, "")
        values, warning = parse(*first, *last)
        assert values == alone
        assert (flags[0] in warning) == (parse(*first)[0] != alone)


def test_a_repeated_option_warns_beside_the_json(cli):
    outcome = cli("evaluate pair.toml --policy static --episodes 100 --episodes 2 --json")
    assert outcome.data["episodes"] == 2
    assert outcome.err.startswith("Warning: --episodes is given 2 times")
    assert cli("list --json --json").err == ""


def test_a_list_keeps_every_value(cli):
    line = "evaluate pair.toml --episodes 1 --policy static --policy open-loop --json"
    assert list(cli(line).data["policies"]) == ["static", "open-loop"]
