"""Draw the README's picture from the stored leaderboard:  python baselines/readme_picture.py"""

import json
from pathlib import Path

from matplotlib.figure import Figure

from consensus_gym.pictures.style import BLUE, GREY, RED, save_figure, tidy

ROOT = Path(__file__).resolve().parents[1]
PRESET = "MassSpring-v0"
# The leaderboard's rows, in words for someone who has not met their names.
ROWS = {
    "static-ideal": "The protocol, in continuous time",
    "static": "The protocol, sampled",
    "tuned": "The protocol, sampled and tuned",
    "gradient": "Learned",
    "certified": "Learned, behind the shield",
}


def draw(board: dict) -> Figure:
    rows = [board["policies"][name] for name in ROWS]
    colours = [BLUE if row["certified"] else "0.65" for row in rows]
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)

    costs = [row["cost"]["mean"] for row in rows]
    left.bar_label(left.barh(list(ROWS.values()), costs, 0.6, color=colours), fmt="%.2f", padding=3)
    left.set(xlabel="mean cost", xlim=(0, 1.15 * max(costs)))
    left.set_title("Ordinary episodes", loc="left")
    left.invert_yaxis()

    worst = [row["worst_case"]["tail_error"] for row in rows]
    bars = right.barh(list(ROWS.values()), worst, 0.6, color=colours)
    right.bar_label(bars, fmt="%.3g", padding=3, bbox={"color": "white", "pad": 1})
    right.axvline(board["target"], color=RED, linestyle="--", linewidth=1.2)
    right.set(xlabel="squared error that remains", xlim=(0, 1.15 * max(worst)))
    right.set_title("The worst case found", loc="left")

    for axes in (left, right):
        tidy(axes)
        axes.grid(False, axis="y")
        axes.tick_params(left=False)
    key = f"{PRESET}. Lower is better. Blue is certified, and the dashed line is the target"
    figure.supxlabel(f"{key}, {board['target']:.3g}.", color=GREY, fontsize="medium")
    return figure


if __name__ == "__main__":
    stored = ROOT / "baselines" / "results" / "leaderboard.json"
    boards = json.loads(stored.read_text(encoding="utf-8"))["boards"]
    board = next(each for each in boards if each["preset"] == PRESET and not each["change"])
    save_figure(draw(board), ROOT / "docs" / "images" / "cost-and-worst-case.png")
