"""The paper's adaptive protocol (Theorem 2) as a law of your own, beside the built-in one.

python scripts/law_adaptive.py
"""

import numpy as np

import consensus_gym as cg

K = cg.certify("MassSpring-v0").K[0]
KAPPA, TAU, EPSILON, PHI, PSI = 0.5, 10.0, 10.0, 0.05, 0.05


def agent(m, x, z, t):
    """The states are the two gains. Plain numbers compile to faster code than small arrays."""
    d, e = z
    w = K @ m
    size = np.sqrt(x @ x)
    R = d + e * size
    u = d * w + R**2 * w / max(R * abs(w), KAPPA)
    return u, (TAU * (w**2 + abs(w) - PHI * d), EPSILON * (abs(w) * size - PSI * e))


law = cg.Law(agent, states=2)

if __name__ == "__main__":
    mine, built_in = (cg.simulate("MassSpring-v0", policy) for policy in (law, "adaptive"))
    print(f"The states differ by at most {np.abs(mine.x - built_in.x).max():.1e}.")
    print(f"The gain d differs by at most {np.abs(mine.z[..., 0] - built_in.d).max():.1e}.")
    cg.plot_run(mine).savefig("law_adaptive.png")
