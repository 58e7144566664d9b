"""Write what the latest release did. That release must be the package that is imported.

    mkdir OLD && git archive b77d631 | tar -x -C OLD
    PYTHONPATH=OLD:tests python tests/promises/record.py

The tests compare today's package with those files, so never write them with a later one. For a new
release, give it a folder in `surface.RELEASES`, and add what it brought here and there.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

from promises import surface
from promises.surface import LATEST, SHORT, TINY_TRAINING

import consensus_gym as cg
from consensus_gym.policies.shipped import PRETRAINED, shipped_policies
from consensus_gym.protocols.names import PROTOCOLS


def write(name, data):
    """One entry to a line."""
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in data.items())
    (LATEST / name).write_text(f"{{\n{lines}\n}}\n")


def record_scenarios():
    cg.save_scenario(surface.scenario_of_format_2(), LATEST / "own-plants.toml")
    for name in cg.preset_names():
        cg.save_scenario(cg.load_scenario(name), LATEST / "presets" / f"{name}.toml")


def record_cases():
    found = {}
    for name, (scenario, policy, options) in surface.case_requests().items():
        worst = cg.stress(scenario, policy, budget=16, **options)
        worst.case.save(LATEST / f"case-{name}.json")
        found[name] = worst.tail_error
    write("case_errors.json", found)


def record_commands():
    keys = {name: surface.key_paths(surface.printed_json(name)) for name in surface.COMMANDS}
    write("json_keys.json", {name: sorted(paths) for name, paths in keys.items()})
    write("flags.json", surface.flags())
    for pattern in ("*.json", "*.csv", "tuned.toml"):
        for path in Path().glob(pattern):
            shutil.copy(path, LATEST)
    shutil.copy("trained/policy.npz", LATEST)
    shutil.copy(PRETRAINED / "MassSpring-v0" / "tuned.json", LATEST)
    files = {name: LATEST / name for name in ("policy.npz", "tuned.json")}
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
        "gradient": ("MassSpringLossy-v0", "gradient"),
    }
    for name, (scenario, algorithm) in runs.items():
        with contextlib.suppress(KeyboardInterrupt):
            cg.train(scenario, name, algorithm=algorithm, progress=stop_halfway, **TINY_TRAINING)
        shutil.copy(Path(name, "checkpoint.npz"), LATEST / f"checkpoint-{name}.npz")


def record_costs():
    costs = {}
    for preset in cg.preset_names():
        ideal = (
            [] if cg.load_scenario(preset).links.faults else [f"{law}-ideal" for law in PROTOCOLS]
        )
        for policy in ("open-loop", *PROTOCOLS, *ideal, *shipped_policies(preset)):
            costs[f"{preset} {policy}"] = cg.evaluate(preset, [policy], episodes=1)[
                policy
            ].cost.mean
        if ideal:
            asked = {"ppo": cg.Controller("ppo", control="shielded-budget")}
            costs[f"{preset} ppo shielded-budget"] = cg.evaluate(preset, asked, episodes=1)[
                "ppo"
            ].cost.mean
    write("costs.json", costs)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        record_scenarios()
        record_names()
        record_commands()
        record_cases()
        record_costs()  # Before a run's folder is named "gradient".
        record_checkpoints()
