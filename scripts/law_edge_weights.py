"""Adaptive weights on the edges: each link raises its own weight while its two ends disagree.

python scripts/law_edge_weights.py
consensus-gym simulate MassSpring-v0 --policy edges=scripts/law_edge_weights.py:law
"""

import numpy as np

import consensus_gym as cg

K = np.array([-0.6693, -2.4595])  # the gain of the paper's Example 1
SPEED = 0.5


def link(dx, dz, q, weight, t):
    """The message along one link, and the rate of its weight q."""
    w = K @ dx
    return weight * q[0] * w, SPEED * w**2


def agent(m, x, z, t):
    return m


law = cg.Law(agent, link=link, link_states=1, link_initial=1.0)

if __name__ == "__main__":
    run = cg.simulate("MassSpring-v0", law)
    for (i, j), weight in zip(run.links, run.q[-1, :, 0], strict=True):
        print(f"agent {i} hears agent {j} with the weight {weight:.3g}")
    cg.plot_run(run).savefig("law_edge_weights.png")
