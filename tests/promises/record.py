"""Write the folder `release` with release 24a989e, which must be the package that is imported.

    mkdir OLD && git archive 24a989e | tar -x -C OLD
    PYTHONPATH=OLD:tests python tests/promises/record.py

The tests compare today's package with those files, so never write them with a later one.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

from consensus_gym.design.laws import LAWS
from promises import surface
from promises.surface import RELEASE, SHORT, TINY_TRAINING

import consensus_gym as cg
from consensus_gym.policies.shipped import PRETRAINED, shipped_policies


def write(name, data):
    """One entry to a line."""
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in data.items())
    (RELEASE / name).write_text(f"{{\n{lines}\n}}\n")


def record_scenarios():
    short = cg.load_scenario("MassSpring-v0").replace(name="short", duration=0.5)
    cg.save_scenario(short, SHORT)
    for name in cg.preset_names():
        cg.save_scenario(cg.load_scenario(name), RELEASE / "presets" / f"{name}.toml")
    recipe = "".join(f"{key} = {value}\n" for key, value in TINY_TRAINING.items())
    (RELEASE / "recipe.toml").write_text(f"format = 1\n{recipe}")


def record_commands():
    keys = {name: surface.key_paths(surface.printed_json(name)) for name in surface.COMMANDS}
    write("json_keys.json", {name: sorted(paths) for name, paths in keys.items()})
    write("flags.json", surface.flags())
    for name in ("run.json", "run.csv", "results.json", "results.csv", "leaderboard.json"):
        shutil.copy(name, RELEASE)
    shutil.copy("tuned.toml", RELEASE)
    shutil.copy("trained/policy.npz", RELEASE)
    shutil.copy(PRETRAINED / "MassSpring-v0" / "tuned.json", RELEASE)
    files = {name: RELEASE / name for name in ("policy.npz", "tuned.json")}
    costs = {name: cg.evaluate(SHORT, {name: path}, episodes=2) for name, path in files.items()}
    costs["tuned.toml"] = cg.evaluate("tuned.toml", {"tuned.toml": "static"}, episodes=2)
    write("file_costs.json", {k: v[k].episodes["cost"].tolist() for k, v in costs.items()})


def record_names():
    things = surface.exported() | surface.returned()
    write("attributes.json", {name: surface.attributes(thing) for name, thing in things.items()})
    write("signatures.json", surface.signatures(things))
    write("entry_points.json", surface.entry_points())
    infos = {name: sorted(surface.key_paths(info)) for name, (_, info) in surface.fronts().items()}
    write("info_keys.json", infos)


def record_checkpoints():
    def stop_halfway(share):
        if share >= 0.5:
            raise KeyboardInterrupt

    runs = {
        "file": (SHORT, "sac"),
        "preset": ("MassSpring-v0", "ppo"),
        "function": (surface.scenario_with_function(), "ppo"),
    }
    for name, (scenario, algorithm) in runs.items():
        with contextlib.suppress(KeyboardInterrupt):
            cg.train(scenario, name, algorithm=algorithm, progress=stop_halfway, **TINY_TRAINING)
        shutil.copy(Path(name, "checkpoint.npz"), RELEASE / f"checkpoint-{name}.npz")


def record_costs():
    costs = {}
    for preset in cg.preset_names():
        ideal = [] if cg.load_scenario(preset).links.faults else [f"{law}-ideal" for law in LAWS]
        for policy in ("open-loop", *LAWS, *ideal, *shipped_policies(preset)):
            costs[f"{preset} {policy}"] = cg.evaluate(preset, [policy], episodes=1)[
                policy
            ].cost.mean
    write("costs.json", costs)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        record_scenarios()
        record_names()
        record_commands()
        record_checkpoints()
        record_costs()
