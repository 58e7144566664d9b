"""When a node sends, under a scenario's [messages]. The simulator and the JAX front share this.

    ‖(x̂_j − m_j, a_j − sent push)‖ > scale_j (threshold + fading e^(−rate t) + relative ‖s_j‖)

m_j is its hearers' picture of it, and s_j is from the step before. It also sends in the first
step, and when its message will travel on a link that has just come up.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.scenario.model import Scenario


def threshold_scale(choice: Any) -> Any:
    """scale_j, from the last entry of an action, which lies between −1 and 1."""
    return 0.5 * (1.0 + choice)


def allowed_drift(
    scale: Any, threshold: float, fading: float, faded: Any, relative: float, s_norm: Any
) -> Any:
    """The rule's right-hand side, where `faded` is e^(−rate t)."""
    return scale * (threshold + fading * faded + relative * s_norm)


def newly_heard(scenario: Scenario) -> NDArray[np.bool_]:
    """Whether a node is heard on a link that the graph before lacked, (graphs, nodes).

    The leader's links are always up.
    """
    up = [graph.adjacency > 0 for graph in scenario.graphs]
    table = np.zeros((len(up), scenario.agents + (scenario.leader is not None)), dtype=bool)
    for g, links in enumerate(up):
        _, speakers = (links > up[g - 1]).nonzero()
        table[g, speakers] = True
    return table
