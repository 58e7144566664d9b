"""The names of the policies that need no file of the user's, and what each does."""

from consensus_gym.policies.hostile import HOSTILE
from consensus_gym.policies.shipped import SHIPPED
from consensus_gym.protocols.names import PROTOCOLS

OPEN_LOOP = "open-loop"
IDEAL = {f"{name}-ideal": law for name, law in PROTOCOLS.items() if not law.sampled}
_DESCRIPTIONS = {
    OPEN_LOOP: "No control",
    "static": "The paper's protocol for forces with known bounds",
    "adaptive": "The paper's protocol that learns the forces' bounds",
    "linear": "Plain linear feedback, which ignores the forces",
    "sliding": "As static, but it switches hard and so chatters",
    "adaptive-bounded": "As adaptive, for forces that do not grow",
    "static-printed": "As static, smoothed just as the paper prints it",
    "adaptive-bounded-printed": "As adaptive-bounded, smoothed likewise",
    "sampled": "Linear feedback that cancels the force it feels",
    HOSTILE: "Pushes at full input to do harm, to test a shield",
    "tuned": "One of the paper's protocols, tuned for the preset",
    "ppo": "Learned by trial and error, with PPO",
    "sac": "Learned by trial and error, with SAC",
    "ppo-shielded": "Learned with PPO, behind the paper's shield",
    "gradient": "Learned by following the cost's gradient",
    "certified": "Learned behind a shield that keeps the paper's bound",
}


def policy_names() -> list[str]:
    return [OPEN_LOOP, *PROTOCOLS, *IDEAL, HOSTILE]


def descriptions() -> dict[str, str]:
    """What each built-in and shipped policy does, in a few words."""
    texts = {name: law.source for name, law in PROTOCOLS.items()} | _DESCRIPTIONS
    texts |= {name: f"As {law.name}, in continuous time" for name, law in IDEAL.items()}
    return {name: texts[name] for name in (*policy_names(), *SHIPPED)}
