"""A distributed PI law: integral action removes the error that constant forces leave.

python scripts/law_pi.py
consensus-gym evaluate MassSpring-v0 --policy pi=scripts/law_pi.py:law --policy static-ideal
"""

import numpy as np

import consensus_gym as cg

K = np.array([-0.6693, -2.4595])  # the gain of the paper's Example 1


def agent(m, x, z, t):
    """m is s_i, the sum of the differences from the neighbours, and z the integral term."""
    w = K @ m
    return 3 * w + z[0], 2 * w


law = cg.Law(agent, states=1)

if __name__ == "__main__":
    # Without springs, each mass is pushed by an unknown constant force of up to 3 N.
    pushed = cg.load_scenario("MassSpring-v0").replace(uncertainty=cg.Constant(cg.Uniform(-3, 3)))
    print(cg.evaluate(pushed, {"PI": law, "paper": "static-ideal"}, episodes=20))
    cg.plot_run(cg.simulate(pushed, law)).savefig("law_pi.png")
