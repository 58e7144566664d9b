"""What a program can rely on, as plain data. It runs on the release and on today's package."""

import contextlib
import importlib
import inspect
import io
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pettingzoo
import typer.main

import consensus_gym as cg
from consensus_gym import cli

RELEASE = Path(__file__).parent / "release"
SECOND = RELEASE.with_name("second_release")
THIRD = RELEASE.with_name("third_release")
RELEASES = {"24a989e": RELEASE, "b77d631": SECOND, "c8b99d5": THIRD}
# The releases' docs and scripts import these.
DEEP_NAMES = (
    "design.gains.design_gains",
    "design.levels.Load",
    "design.spectrum.extreme_eigenvalues",
    "evaluation.cluster.connected",
    "evaluation.table.bound_cell",
    "benchmark.data.read_leaderboard",
    "benchmark.pages.html",
    "policies.shipped.shipped_policies",
    "protocols.base.BuiltInLaw",
    "protocols.layer.Layer",
    "protocols.loop.ClosedLoop",
    "simulation.observation.observation_spec",
    "synthesis.constants.constants_of",
    *(f"jax.{name}" for name in ("Env", "State", "make", "to_gymnax", "to_jaxmarl")),
)
TINY_TRAINING = {
    "steps": 480,
    "horizon": 0.5,
    "networks": 2,
    "hidden": [4],
    "checkpoints": 4,
    "validation_episodes": 2,
}
CASE_START = slice(0, 151, 5)  # the samples of a replay that are recorded
SHORT = str(RELEASE / "short.toml")
COMMANDS = {
    "list": "list",
    "certify": "certify MassSpring-v0",
    "certify adaptive": "certify MassSpringLeader-v0 --protocol adaptive",
    "certify error": "certify MassSpring-v0 --error 0.1",
    "simulate": "simulate SHORT --policy adaptive -o run.json -o run.csv",
    "evaluate": "evaluate SHORT --episodes 3 -o results.json -o results.csv",
    "tune": "tune SHORT --generations 1 --episodes 1 -o tuned.toml",
    "train": "train SHORT --recipe RECIPE -o trained",
    "benchmark": "benchmark --preset Platoon-v0 --episodes 2 -o .",
    "certify held": "certify Spacecraft-v0 --held",
    "certify budget": "certify MassSpring-v0 --protocol shielded-budget",
    "simulate budget": "simulate SHORT --control shielded-budget -o budget.json -o budget.csv",
    "stress": "stress SHORT --budget 24 -o case.json",
    "margins": "stress SHORT --margin --strength 0.1 --budget 16 -o margins.json",
    "export": "export SHORT --policy adaptive --control shielded-budget -o shield.json",
    "export network": "export MassSpringLeader-v0 --policy gradient -o network.json",
    "certify sampled": "certify MassSpringLossy-v0 --protocol shielded-sampled",
    "simulate sampled": "simulate SHORT --control shielded-sampled -o sampled.json -o sampled.csv",
    "evaluate lossy": "evaluate MassSpringLossy-v0 --policy sampled --episodes 2 -o lossy.json",
    "stress sampled": "stress SHORT --policy sampled --budget 16",
    "export sampled": "export Convoy-v0 --policy gradient --control shielded-sampled -o cars.json",
}


def scenario_with_function():
    return cg.load_scenario(SHORT).replace(
        disturbance=lambda x, t, i: np.array([0.0, 0.1 * np.sin(t + i)])
    )


def scenario_of_format_2():
    """Unequal agents behind a leader, with every key that format 2 brought."""
    return cg.load_scenario(SHORT).replace(
        plant=[([[0, 1], [0, -k / 10]], [0, 1 / (1 + k / 4)]) for k in range(6)],
        leader=cg.Leader([0, 3], input=cg.Sine(0.5)),
        input_gain=cg.Uniform(0.8, 1.2),
        input_limit=15.0,
        control="shielded-budget",
        protocol={"gain_limit": 3.0, "credit": 2.0, "state_bound": 8.0},
    )


def scenario_of_format_3():
    """With every key that format 3 brought."""
    return cg.load_scenario(SHORT).replace(
        leader=cg.Leader({0: 2.0, 3: 0.5}, input=cg.Sine(0.5)),
        links={"loss": 0.1, "delay": 0.05, "stamped": True, "keep": True},
        control="shielded-sampled",
        sampled={"gain": [[-4.0, -5.0]], "cancel": 0.7, "force": 4.0, "band": 0.5, "reserve": 2.0},
    )


def case_requests():
    """What each stored case was searched on, by its name."""
    lossy = cg.load_scenario("MassSpringLossy-v0").replace(duration=0.5)
    return {
        "bounds": (SHORT, "static", {}),
        "ranges": (lossy, "ppo", {"within": "ranges"}),
        "leader": ("MassSpringLeader-v0", "gradient", {}),
        "own-plants": (SECOND / "own-plants.toml", "static", {"strength": 0.02}),
        "sampled": (THIRD / "sampled-links.toml", "static", {}),
    }


def run_command(line):
    """Run a command line in the current folder, and give what it printed."""
    paths = {"SHORT": SHORT, "RECIPE": str(RELEASE / "recipe.toml")}
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            cli.main([paths.get(word, word) for word in line.split()])
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"{line!r} ended with status {stop.code}.") from None
    return output.getvalue()


def printed_json(command):
    """Run one of COMMANDS."""
    line = COMMANDS[command]
    if line.startswith("export"):
        run_command(line)
        return {}
    return json.loads(run_command(f"{line} --json"))


def key_paths(data, above=""):
    """Every key at any depth, such as "boards[].policies.static.cost"."""
    if isinstance(data, list):
        return {path for item in data for path in key_paths(item, f"{above}[]")}
    if not isinstance(data, dict):
        return set()
    below = {f"{above}.{key}".lstrip("."): value for key, value in data.items()}
    return set(below).union(*(key_paths(value, path) for path, value in below.items()))


def flags():
    """For each command, each spelling of an option or each argument's place, and its default."""
    program = typer.main.get_command(cli.build_app())
    found = {}
    for name, command in {"": program, **program.commands}.items():
        found[name] = {}
        for place, option in enumerate(command.params):
            spellings = [*option.opts, *option.secondary_opts]
            if option.param_type_name == "argument":
                spellings = [f"argument {place}"]
            facts = {
                "default": None if option.required else str(option.default),
                "required": option.required,
                "repeats": option.multiple,
                "switch": getattr(option, "is_flag", False),
            }
            found[name] |= dict.fromkeys(spellings, facts)
    return found


def entry_points():
    """Each environment id with what builds it."""
    return {
        name: [spec.entry_point, spec.vector_entry_point, spec.kwargs]
        for name, spec in gym.registry.items()
        if name.startswith("consensus_gym/")
    }


def exported():
    found = {name: getattr(cg, name) for name in cg.__all__}
    for path in DEEP_NAMES:
        module, _, name = path.rpartition(".")
        found[path] = getattr(importlib.import_module(f"consensus_gym.{module}"), name)
    return found


def fronts():
    """An environment of each front, after one step, with the `info` of that step."""
    single = gym.make("consensus_gym/Custom-v0", scenario=SHORT).unwrapped
    vector = gym.make_vec("consensus_gym/Custom-v0", 2, scenario=SHORT).unwrapped
    parallel, turns, sb3 = cg.parallel_env(SHORT), cg.aec_env(SHORT), cg.sb3_vec_env(SHORT)
    assert isinstance(parallel, pettingzoo.ParallelEnv)
    found = {}
    for name, env in (("single", single), ("vector", vector)):
        env.reset(seed=0)
        found[name] = env, env.step(np.zeros(env.action_space.shape, np.float32))[-1]
    parallel.reset(seed=0)
    actions = dict.fromkeys(parallel.agents, np.zeros(1, np.float32))
    found["parallel"] = parallel, parallel.step(actions)[-1]
    turns.reset(seed=0)
    found["aec"] = turns.unwrapped, turns.last()[-1]
    sb3.reset()
    found["sb3"] = sb3, sb3.step(np.zeros((sb3.num_envs, 1), np.float32))[-1]
    return found


def returned():
    """An instance of each class that a program is handed."""
    scenario = cg.load_scenario(SHORT)
    results = cg.evaluate(scenario, ["static"], episodes=2)
    design_gains, load = (exported()[name] for name in DEEP_NAMES[:2])
    return {
        "a scenario": scenario,
        **{f"a scenario's {key}": getattr(scenario, key) for key in ("plant", "graph", "protocol")},
        "a leader": cg.load_scenario("MassSpringLeader-v0").leader,
        "a certificate": cg.certify(scenario),
        "a sampled certificate": cg.certify("MassSpring-v0", "shielded-sampled"),
        "a scenario's links": scenario.links,
        "a scenario's sampled": scenario.sampled,
        "a design": design_gains([[0.0]], [[1.0]], load=load(C=0.75, disturbance=0.0)),
        "a run": cg.simulate(scenario),
        "results": results,
        "a policy's result": results["static"],
        "a worst case": cg.stress(scenario, budget=16),
        "some margins": cg.margins(scenario, ["static"], strengths=[0.1], budget=16),
        "a law": cg.Law(lambda m, x, z, t: -m[:1]),
        "an estimate": results["static"].cost,
        "a protocol policy": cg.make_policy("adaptive", scenario),
        "a saved policy": cg.make_policy("ppo", "MassSpring-v0"),
        **{f"the {name} front": env for name, (env, _) in fronts().items()},
    }


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("consensus_gym")


def attributes(thing):
    """The public names of a class or an instance, less those that other libraries give it."""
    kind = thing if isinstance(thing, type) else type(thing)
    foreign = {name for base in kind.__mro__ if not is_ours(base) for name in vars(base)}
    own = {name for base in kind.__mro__ if is_ours(base) for name in vars(base)}
    names = {*dir(thing), *getattr(kind, "__dataclass_fields__", ())} - (foreign - own)
    return sorted(name for name in names if not name.startswith("_"))


def parameters(function):
    """Each parameter as "KIND name" or "KIND name=default"."""
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def signatures(things):
    """Those of the functions and classes among `things`, and of their public methods."""
    found = {}
    for name, thing in things.items():
        kind = thing if isinstance(thing, type) else type(thing)
        if inspect.isfunction(thing) or (thing is kind and not issubclass(kind, Exception)):
            found[name] = parameters(thing)
        elif isinstance(thing, gym.Env | gym.vector.VectorEnv | pettingzoo.ParallelEnv):
            found[name] = parameters(kind)
        for member in attributes(kind):
            method = getattr(kind, member, None)
            if inspect.isroutine(method) and callable(method) and is_ours(method):
                found[f"{name}.{member}"] = parameters(method)
    return found
