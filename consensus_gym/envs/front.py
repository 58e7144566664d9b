"""The attributes and options that every environment has."""

from typing import Any

from consensus_gym.certificates.certificate import Certificate
from consensus_gym.envs.batch import Batch, Picture, RewardFunction, frame_rate
from consensus_gym.errors import UsageError, unknown
from consensus_gym.scenario.file import ScenarioLike
from consensus_gym.scenario.model import Scenario

RENDER_MODES = ("human", "rgb_array")


def make_batch(
    scenario: ScenarioLike | None,
    size: int,
    control: str | None,
    observation: str,
    reward: RewardFunction | None,
    render_mode: str | None,
    threads: int = 1,
) -> Batch:
    if scenario is None:
        raise UsageError("Custom-v0 needs a scenario: pass scenario='mine.toml', or a Scenario.")
    if render_mode is None:
        return Batch(scenario, size, control, observation, reward, threads)
    _check_mode(render_mode)
    from consensus_gym.envs.watched import WatchedBatch

    return WatchedBatch(render_mode, scenario, size, control, observation, reward, threads)


def _check_mode(mode: str | None) -> None:
    if mode is not None and mode not in RENDER_MODES:
        raise UsageError(unknown("render_mode", mode, RENDER_MODES))


class Front:
    """A view of a batch."""

    batch: Batch

    @property
    def scenario(self) -> Scenario:
        return self.batch.scenario

    @property
    def control(self) -> str:
        return self.batch.loop.control

    @property
    def observation_mode(self) -> str:
        return self.batch.loop.observation

    @property
    def certificate(self) -> Certificate | None:
        """The `Certificate` that covers every policy in this environment, or None."""
        return self.batch.certificate

    def _render_metadata(self) -> dict[str, Any]:
        return {"render_modes": list(RENDER_MODES), "render_fps": frame_rate(self.scenario)}

    def _pictures(self, mode: str | None) -> list[Picture] | None:
        _check_mode(mode)
        return self.batch.pictures(mode)

    def render(self, mode: str | None = None) -> Any:
        """The picture, (480, 800, 3), or None if it goes to the window. RLlib passes `mode`."""
        pictures = self._pictures(mode)
        return None if pictures is None else pictures[0]

    def close(self) -> None:
        self.batch.close()
