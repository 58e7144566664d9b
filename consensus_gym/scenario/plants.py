"""Where a scenario that version 0.2 pickled looks for this class."""

from consensus_gym.scenario.plant import AgentPlants

__all__ = ["AgentPlants"]
