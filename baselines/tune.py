"""Make the shipped `sampled` designs and `tuned` policies:  python baselines/tune.py [PRESET]...

Each of the paper's protocols is tuned, and the cheapest on the selection episodes is kept.
"""

import sys
import time
from importlib.metadata import version

import consensus_gym as cg
from consensus_gym.policies.shipped import PRETRAINED
from consensus_gym.policies.tuned import write_tuned
from consensus_gym.synthesis.sampled.design import ship_design
from consensus_gym.tuning.search import seeds_of

SEED = 1
HELD = {"protocols": ("static", "adaptive"), "generations": 30, "episodes": 16}
RECIPES = dict.fromkeys(cg.preset_names(), HELD) | {
    # No held input works here, and an episode in continuous time costs far more.
    "Chua-v0": {"protocols": ("static-ideal", "adaptive-ideal"), "generations": 25, "episodes": 4},
}


def make(preset, protocols, **effort):
    started = time.process_time()
    found = {name: cg.tune(preset, name, seed=SEED, **effort) for name in protocols}
    costs = {name: tuning._selection_cost for name, tuning in found.items()}
    best = found[min(costs, key=costs.get)]
    if best._parameters is None:
        sys.exit(f"{preset}: nothing beat the preset's own parameters. Search for longer.")
    _, tuning_seed, selection_seed = seeds_of(SEED)
    metadata = {
        "scenario": preset,
        "optimiser": f"CMA-ES (cma {version('cma')})",
        "seed": SEED,
        **effort,
        "tuning_seed": tuning_seed,
        "selection_seed": selection_seed,
        "selection_costs": costs,
        "target": best.certificate.target,
        "guaranteed_in_continuous_time_on_the_ideal_network": best.certificate.guaranteed,
        "cpu_seconds": round(time.process_time() - started),
        "version": version("consensus-gym"),
    }
    write_tuned(PRETRAINED / preset / "tuned.json", best._parameters, metadata)
    print(preset, costs, f"{metadata['cpu_seconds']} s", flush=True)


if __name__ == "__main__":
    for preset in sys.argv[1:] or RECIPES:
        scenario = cg.load_scenario(preset)
        if scenario.sampled.gain is None:
            ship_design(scenario)
        make(preset, **RECIPES[preset])
