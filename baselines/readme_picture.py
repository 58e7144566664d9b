"""Draw the animations of the README and the manual:  python baselines/readme_picture.py"""

from pathlib import Path

import consensus_gym as cg
from consensus_gym.evaluation.run import run_episode
from consensus_gym.files import atomic_path
from consensus_gym.pictures.gif import write_gif
from consensus_gym.policies.resolve import resolve

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
# Each file's task, and its policies in words for someone who has not met their names.
ANIMATIONS = {
    "drones.gif": (
        "Drones-v0",
        {
            "No control": "open-loop",
            "Learned, behind the shield": cg.Controller("gradient", control="shielded-sampled"),
            "Hostile, behind the shield": cg.Controller("hostile", control="shielded-sampled"),
        },
    ),
    "mass-spring.gif": ("MassSpring-v0", {"static-ideal": "static-ideal"}),
}
# Fewer than `save_gif` draws, so that a page loads quickly.
FRAMES = 101
MOST_BYTES = 1_500_000


def draw(path: Path, preset: str, policies: dict) -> None:
    task = cg.load_scenario(preset)
    runs = [
        run_episode(task, resolve(policy, task), name, 0, 0) for name, policy in policies.items()
    ]
    with atomic_path(path) as draft:
        write_gif(runs, draft, FRAMES)
        if (size := draft.stat().st_size) > MOST_BYTES:
            raise SystemExit(f"{path.name} would take {size:,} bytes. Lower FRAMES.")
    print(f"Wrote {path}, {size:,} bytes")


if __name__ == "__main__":
    for name, (preset, policies) in ANIMATIONS.items():
        draw(IMAGES / name, preset, policies)
