"""A program written against any release keeps working."""

import contextlib
import csv
import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest
from promises import surface
from promises.surface import RELEASE, RELEASES

import consensus_gym as cg
from consensus_gym import cli


@pytest.fixture(scope="module")
def things():
    return surface.exported() | surface.returned()


def test_every_name_and_attribute_remains(things, recorded):
    lost = {
        name: sorted(set(members) - set(surface.attributes(things[name])))
        for name, members in recorded("attributes").items()
    }
    assert {name: members for name, members in lost.items() if members} == {}


def test_the_values_that_the_manual_imported_remain():
    assert import_module("consensus_gym.protocols.static").STATIC.name == "static"
    assert import_module("consensus_gym.values").Array is not None


def test_a_jax_state_still_unpacks_into_eight():
    assert len(inspect.signature(surface.exported()["jax.State"]).parameters) == 8


def test_errors_keep_their_ancestors():
    assert issubclass(cg.DesignError, cg.ScenarioError)
    assert issubclass(cg.ScenarioError, cg.UsageError)
    assert issubclass(cg.UsageError, ValueError)
    assert issubclass(cg.SimulationError, RuntimeError)
    assert issubclass(cg.MissingExtraError, ImportError)
    assert issubclass(cg.SlowFunctionWarning, UserWarning)


def takes_every_call(new, old):
    """Whether the parameters `new` accept every call that `old` did, with the same defaults."""

    def placed(parameters):
        return [p.partition("=")[0] for p in parameters if p.startswith("POSITIONAL")]

    def defaults(parameters):
        parts = (p.partition(" ")[2].partition("=") for p in parameters)
        return {name: default for name, _, default in parts}

    before, now = defaults(old), defaults(new)
    added = [p for p in new if p.split()[1].partition("=")[0] not in before]
    return (
        placed(new)[: len(placed(old))] == placed(old)
        and all(name in now and default in ("", now[name]) for name, default in before.items())
        and all("=" in p or p.startswith("VAR") for p in added)
    )


def test_a_broken_signature_is_noticed():
    old = surface.parameters(lambda a, b=1, *, c=2: None)
    assert takes_every_call(surface.parameters(lambda a, b=1, c=2, *, d=3: None), old)
    for broken in (
        lambda a, d=3, b=1, *, c=2: None,
        lambda a, b=0, *, c=2: None,
        lambda a, b=1: None,
        lambda a, b=1, *, c=2, d: None,
    ):
        assert not takes_every_call(surface.parameters(broken), old)


def test_every_call_remains(things, release, recorded):
    today = surface.signatures(things)
    # None lets a saved case bring its policy. Without one it means "static", as tested below.
    if release == RELEASE:
        today["simulate"] = [p.replace("policy=None", "policy='static'") for p in today["simulate"]]
    broken = {
        name: (old, today.get(name))
        for name, old in recorded("signatures").items()
        if name not in today or not takes_every_call(today[name], old)
    }
    broken.pop("Certificate", None)  # Only `certify` could make one: it needs private arguments.
    assert broken == {}


def test_the_default_policy_remains(capsys):
    assert cg.simulate(surface.SHORT).policy == "static-ideal"
    for arguments in (["simulate", surface.SHORT, "--json"], ["gif", surface.SHORT]):
        with contextlib.suppress(SystemExit):
            cli.main(arguments)
    assert json.JSONDecoder().raw_decode(capsys.readouterr().out)[0]["policy"] == "static-ideal"
    assert Path("short-static.gif").exists()


def test_environment_ids_and_entry_points_remain(recorded):
    today = surface.entry_points()
    for name, (single, vector, arguments) in recorded("entry_points").items():
        assert today[name][2] == arguments
        for path in (single, vector):  # A stored EnvSpec holds these.
            module, _, attribute = path.partition(":")
            assert callable(getattr(import_module(module), attribute))


def test_infos_keep_their_keys(recorded):
    fronts = surface.fronts()
    for name, keys in recorded("info_keys").items():
        assert set(keys) - surface.key_paths(fronts[name][1]) == set(), name


def test_every_flag_remains(release, recorded):
    today = surface.flags()
    for command in ("simulate", "gif"):
        assert today[command]["--policy"]["default"] in ("None", "static")
        if release == RELEASE:
            today[command]["--policy"]["default"] = "static"
    for command, flags in recorded("flags").items():
        for flag, facts in flags.items():
            now = today[command][flag]
            # An option that has come to repeat, or to have a default, still takes every call.
            if facts["required"]:
                now = now | {"required": True, "default": None}
            assert now in (facts, facts | {"repeats": True}), (command, flag)
        assert not any(today[command][new]["required"] for new in today[command].keys() - flags)


@pytest.mark.parametrize("command", surface.COMMANDS)
def test_commands_keep_their_json_keys_and_csv_columns(command):
    printed = surface.key_paths(surface.printed_json(command))
    for release in RELEASES.values():
        keys = json.loads((release / "json_keys.json").read_text())
        assert fixed(keys.get(command, ())) - printed == set()
        for old in filter(Path.exists, (release / path.name for path in Path().iterdir())):
            if old.suffix in (".json", ".csv"):
                assert fixed(keys_of(old)) - keys_of(Path(old.name)) == set(), old


def fixed(keys):
    """Below "briefs" the keys are the notes' words, which may change."""
    return {key for key in keys if "briefs." not in key}


def keys_of(path):
    text = path.read_text("utf-8")
    if path.suffix == ".csv":
        return set(next(csv.reader(text.splitlines())))
    return surface.key_paths(json.loads(text))
