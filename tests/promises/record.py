"""Write what a release did. That release must be the package that is imported.

    mkdir OLD && git archive c8b99d5 | tar -x -C OLD
    PYTHONPATH=OLD:tests python tests/promises/record.py c8b99d5 [PART ...]

The tests compare today's package with those files, so never write them with a later one. A file
that exists is left as it is. The parts "inputs", "programs", "pickles" and "replays" run on every
release, and the others on the latest. For a new release, give it a folder in `surface.RELEASES`,
copy its run_exported.m there, and add what it brought here and there.
"""

import contextlib
import json
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

from promises import inputs, programs, surface
from promises.surface import RELEASES, SHORT, TINY_TRAINING

import consensus_gym as cg

FOLDER = RELEASES[sys.argv[1]]


def keep(source, name=None):
    target = FOLDER / (name or Path(source).name)
    if not target.exists():
        target.parent.mkdir(exist_ok=True)
        shutil.copy(source, target)


def write(name, data):
    """One entry to a line."""
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in data.items())
    Path("draft").write_text(f"{{\n{lines}\n}}\n")
    keep("draft", name)


def accepted(function, names):
    """The result for each name that this release can run."""
    results = {}
    for name in names:
        try:
            results[name] = function(name)
        except Exception as refusal:
            print(f"Left out {name!r}: {refusal!r}")
    return results


def record_inputs():
    write("inputs.json", accepted(lambda name: inputs.READERS[name](), inputs.READERS))


def record_programs():
    write("repeated_flags.json", accepted(programs.last_of_repeated, programs.REPEATED_FLAGS))
    write("csv_headers.json", accepted(programs.csv_header, programs.WRITING))
    write("mat_files.json", accepted(programs.mat_file, programs.WRITING))
    write("action_ranges.json", accepted(programs.cost_with_action_range, programs.ACTION_RANGES))


def record_pickles():
    def store(name):
        scenario = programs.PICKLED[name]()
        cost = programs.first_cost(scenario)  # First, so that what it caches is stored too.
        Path("draft").write_bytes(pickle.dumps(scenario))
        keep("draft", f"pickles/{name}.pickle")
        return cost

    write("pickle_costs.json", accepted(store, programs.PICKLED))


def record_scenarios():
    scenarios = {f"presets/{name}.toml": cg.load_scenario(name) for name in cg.preset_names()}
    scenarios["own-plants.toml"] = surface.scenario_of_format_2()
    scenarios["sampled-links.toml"] = surface.scenario_of_format_3()
    for name, scenario in scenarios.items():
        cg.save_scenario(scenario, "draft.toml")
        keep("draft.toml", name)


def record_cases():
    found = {}
    for name, (scenario, policy, options) in surface.case_requests().items():
        worst = cg.stress(scenario, policy, budget=16, **options)
        worst.case.save("draft.json")
        keep("draft.json", f"case-{name}.json")
        found[name] = worst.tail_error
    write("case_errors.json", found)


def record_replays():
    starts = {}
    for name, (scenario, policy, _) in surface.case_requests().items():
        path = FOLDER / f"case-{name}.json"
        if path.exists():
            run = cg.simulate(scenario, policy, case=path)
            starts[name] = run.squared_error[surface.CASE_START].tolist()
    write("case_starts.json", starts)


def record_commands():
    from consensus_gym.policies.shipped import PRETRAINED

    keys = {name: surface.key_paths(surface.printed_json(name)) for name in surface.COMMANDS}
    write("json_keys.json", {name: sorted(paths) for name, paths in keys.items()})
    write("flags.json", surface.flags())
    for pattern in ("*.json", "*.csv", "tuned.toml"):
        for path in Path().glob(pattern):
            keep(path)
    keep("trained/policy.npz")
    keep(PRETRAINED / "MassSpring-v0" / "tuned.json")
    files = {name: FOLDER / name for name in ("policy.npz", "tuned.json")}
    costs = {name: cg.evaluate(SHORT, {name: path}, episodes=2) for name, path in files.items()}
    costs["tuned.toml"] = cg.evaluate("tuned.toml", {"tuned.toml": "static"}, episodes=2)
    write("file_costs.json", {k: v[k].episodes["cost"].tolist() for k, v in costs.items()})


def record_controller():
    surface.run_command(f"export {FOLDER / 'sampled-links.toml'} -o controller.mat")
    keep("controller.mat")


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
        "shield": (FOLDER / "sampled-links.toml", "ppo"),
    }
    for name, (scenario, algorithm) in runs.items():
        with contextlib.suppress(KeyboardInterrupt):
            cg.train(scenario, name, algorithm=algorithm, progress=stop_halfway, **TINY_TRAINING)
        keep(Path(name, "checkpoint.npz"), f"checkpoint-{name}.npz")


def record_costs():
    from consensus_gym.policies.shipped import shipped_policies
    from consensus_gym.protocols.names import PROTOCOLS

    def cost(case):
        preset, policy, *control = case.split()
        return programs.first_cost(preset, cg.Controller(policy, control=(*control, None)[0]))

    cases = []
    for preset in cg.preset_names():
        ideal = [f"{law}-ideal" for law in PROTOCOLS]
        shielded = ["ppo shielded-budget", "gradient shielded-sampled"]
        policies = ["open-loop", *PROTOCOLS, *ideal, *shipped_policies(preset), *shielded]
        cases += [f"{preset} {policy}" for policy in policies]
    write("costs.json", accepted(cost, cases))


PARTS = {
    "inputs": record_inputs,
    "programs": record_programs,
    "pickles": record_pickles,
    "scenarios": record_scenarios,
    "controller": record_controller,
    "names": record_names,
    "commands": record_commands,
    "cases": record_cases,
    "replays": record_replays,
    "costs": record_costs,
    "checkpoints": record_checkpoints,
}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            PARTS[part]()
