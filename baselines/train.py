"""Train the shipped policies again from the recipes in baselines/learned.

    python baselines/train.py                         # all of them
    python baselines/train.py MassSpring-v0/ppo       # one, with each of its seeds

Run it from the repository's root, from which a recipe names its warm start's file.
Each seed's policy goes to baselines/results, and the best on the validation episodes into the
package. The runs stay in --runs, so that the same command continues after an interruption.
"""

import argparse
from pathlib import Path

import consensus_gym as cg
from consensus_gym.policies.saved import read_saved
from consensus_gym.policies.shipped import PRETRAINED

HERE = Path(__file__).parent
RECIPES = sorted(f"{path.parent.name}/{path.stem}" for path in HERE.glob("learned/*/*.toml"))
UNSHIPPED = ("MassSpring-v0/gradient-adversary",)  # These stay in baselines/results.


def seeds_for(recipe):
    several = recipe.startswith("MassSpring-v0") and recipe not in UNSHIPPED
    return (
        (1, 2, 3) if several or recipe in ("Platoon-v0/gradient", "Platoon-v0/certified") else (1,)
    )


def train(recipe, seed, runs):
    run = runs / f"{recipe}-seed{seed}"
    policy = cg.train(
        recipe.split("/")[0],
        run,
        recipe=HERE / "learned" / f"{recipe}.toml",
        seed=seed,
        resume=run.exists(),
    )
    policy.saved.write(HERE / "results" / f"{recipe}-seed{seed}.npz")
    start, end = policy.metadata["curve"][0]["cost"], policy.metadata["validation_cost"]
    print(f"{recipe}, seed {seed}: validation cost {start:.4g} -> {end:.4g}", flush=True)


def ship(recipe):
    trained = [read_saved(path) for path in sorted(HERE.glob(f"results/{recipe}-seed*.npz"))]
    best = min(trained, key=lambda saved: saved.metadata["validation_cost"])
    best.write(PRETRAINED / f"{recipe}.npz")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recipes", nargs="*", metavar="PRESET/NAME", default=RECIPES)
    parser.add_argument("--seed", type=int, action="append", help="train only this seed")
    parser.add_argument("--runs", type=Path, default=Path("runs/baselines"))
    options = parser.parse_args()
    if unknown := set(options.recipes) - set(RECIPES):
        parser.error(f"no recipe {unknown.pop()}; choose from {', '.join(RECIPES)}")
    try:
        for recipe in options.recipes:
            for seed in options.seed or seeds_for(recipe):
                train(recipe, seed, options.runs)
            if recipe not in UNSHIPPED:
                ship(recipe)
    except cg.UsageError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
