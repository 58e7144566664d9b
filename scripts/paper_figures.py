"""Redraw Figures 2, 3, 5 and 6 of Li, Duan and Lewis (arXiv:1312.7379).

    python scripts/paper_figures.py [--output FOLDER] [--seed S]

They show the states and the adaptive gains of both examples under the adaptive protocol. The
paper's text gives neither the graphs, the uncertain parameters nor the initial states. These come
from the presets and the seed, so the curves are not the printed ones.
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import consensus_gym as cg


def draw(path, title, t, panels):
    """Each panel is a label, the agents' values (T + 1, N), and the leader's or None."""
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    row = figure.subplots(1, len(panels))
    for axes, (label, agents, leader) in zip(row, panels, strict=True):
        # The paper numbers its agents from 1, and the leader 0.
        names = [f"agent {i + 1}" for i in range(agents.shape[1])]
        axes.plot(t, agents, linewidth=1, label=names)
        if leader is not None:
            axes.plot(t, leader, "k--", linewidth=1.2, label="leader")
        axes.set(xlabel="$t$", ylabel=label)
        axes.margins(x=0.01)
    figure.legend(handles=list(row[0].lines), loc="outside lower center", ncols=7, frameon=False)
    figure.suptitle(title)
    figure.savefig(path, dpi=130)
    print(f"Wrote {path}")


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--output", type=Path, default=Path("out"), metavar="FOLDER")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
folder = arguments.output
folder.mkdir(parents=True, exist_ok=True)

for example, preset, accent in ((1, "MassSpring-v0", r"\bar"), (2, "Chua-v0", r"\hat")):
    # In continuous time, dt is only the spacing of the samples.
    scenario = cg.load_scenario(preset).replace(dt=0.01)
    run = cg.simulate(scenario, "adaptive", seed=arguments.seed)

    states = [
        (f"$x_{{i{k + 1}}}$", run.x[:, :, k], None if run.leader is None else run.leader[:, k])
        for k in range(scenario.plant.n)
    ]
    draw(folder / f"example{example}_states.png", f"Example {example}: states", run.t, states)

    gains = [(f"${accent}{{d}}_i$", run.d, None), (f"${accent}{{e}}_i$", run.e, None)]
    draw(folder / f"example{example}_gains.png", f"Example {example}: adaptive gains", run.t, gains)
