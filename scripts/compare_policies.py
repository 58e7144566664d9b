"""Compare a learned policy with the paper's protocols, on the same episodes.

python scripts/compare_policies.py              # the shipped PPO policy
python scripts/compare_policies.py shared.zip   # what sb3_shared.py saved
"""

import argparse

import consensus_gym as cg

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("policy", nargs="?", default="ppo", help="a shipped policy, or a file")
parser.add_argument("--scenario", default="MassSpring-v0")
parser.add_argument("--episodes", type=int, default=100)
args = parser.parse_args()

policies = {
    "learned": args.policy,
    # The same policy behind the shield, where the static certificate covers it.
    "learned, shielded": cg.Controller(args.policy, control="shielded"),
    # These hold their input for dt, as the learned policy does ...
    "static": "static",
    "adaptive": "adaptive",
    # ... and these run in continuous time, as in the paper.
    "static-ideal": "static-ideal",
    "adaptive-ideal": "adaptive-ideal",
    "open-loop": "open-loop",
}
results = cg.evaluate(args.scenario, policies, episodes=args.episodes, seed=0)
print(results)

# Pairing by episode takes out the luck of the draw, so these intervals are narrower.
for rival in ("static", "adaptive"):
    gap = results.difference("learned", rival, "cost")
    print(f"cost of learned less {rival}: {gap.mean:+.3g} (95%: {gap.low:+.3g} to {gap.high:+.3g})")
