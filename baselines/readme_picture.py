"""Draw the README's picture from the stored leaderboard:  python baselines/readme_picture.py"""

from pathlib import Path

from matplotlib.figure import Figure

from consensus_gym.benchmark.data import read_leaderboard
from consensus_gym.pictures.style import BLUE, GREY, RED, save_figure, tidy
from consensus_gym.reports import three_digits

ROOT = Path(__file__).resolve().parents[1]
PRESET = "MassSpring-v0"
# The leaderboard's rows, in words for someone who has not met their names.
ROWS = {
    "static-ideal": "The paper's protocol, in continuous time",
    "static": "The paper's protocol, held",
    "tuned": "The paper's protocol, held and tuned",
    "sampled": "The sampled protocol",
    "gradient": "Learned",
    "gradient+sampled": "Learned, behind the sampled shield",
}


def draw(board: dict) -> Figure:
    labels = {name: label for name, label in ROWS.items() if name in board["policies"]}
    rows, names = [board["policies"][name] for name in labels], list(labels.values())
    colours = [BLUE if row["certified"] else "0.65" for row in rows]
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)

    costs = [row["cost"]["mean"] for row in rows]
    left.bar_label(left.barh(names, costs, 0.6, color=colours), fmt="%.2f", padding=3)
    left.set(xlabel="mean cost", xlim=(0, 1.15 * max(costs)))
    left.set_title("Ordinary episodes", loc="left")
    left.invert_yaxis()

    worst = [row["worst_case"]["tail_error"] for row in rows]
    right.barh(names, worst, 0.6, color=colours)
    for name, row, error in zip(names, rows, worst, strict=True):
        bound = row["worst_case"]["bound"]
        words = three_digits(error) + (f", proved at most {three_digits(bound)}" if bound else "")
        # Clear of the target's line.
        right.text(max(error, board["target"]), name, f" {words}", va="center")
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
    boards = read_leaderboard(stored)["boards"]
    board = next(each for each in boards if each["preset"] == PRESET and not each["change"])
    save_figure(draw(board), ROOT / "docs" / "images" / "cost-and-worst-case.png")
