"""The batch of an environment that renders. Others do not pay for its record."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from consensus_gym.envs.batch import Batch, Picture, Seeds, frame_rate
from consensus_gym.pictures.frame import draw_frame
from consensus_gym.pictures.history import History, Moment
from consensus_gym.pictures.window import Window
from consensus_gym.simulation.status import DIVERGED


class RenderingBatch(Batch):
    """Remembers each row's episode. In the mode "human" it also shows row 0 as it moves."""

    _SAVED = (*Batch._SAVED, "render_mode", "_history", "_window")

    def __init__(self, render_mode: str, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.render_mode = render_mode
        self._history = History(self.scenario, self.size)
        self._window = Window(frame_rate(self.scenario))

    def begin(
        self,
        rows: ArrayLike,
        seeds: Seeds | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        super().begin(rows, seeds, options)
        self._remember(np.atleast_1d(rows))

    def step(self, steps: int = 1) -> bool:
        ended = super().step(steps)
        self._remember(np.arange(self.size))
        return ended

    def _remember(self, rows: Any) -> None:
        steps, errors = self.episodes["step"][rows], self.outcomes["squared_error"][rows]
        nodes = self.node_states[rows]
        self._history.record(rows, steps.astype(np.intp), nodes, errors)
        if self.render_mode == "human" and 0 in rows:
            self._show()

    def _show(self) -> None:
        self._window.show(lambda: self._draw(range(1))[0])

    def _draw(self, rows: range) -> list[Picture]:
        nodes, pictures = self.node_states, []
        for row in rows:
            now = Moment(
                step=int(self.episodes["step"][row]),
                nodes=nodes[row],
                squared_error=float(self.outcomes["squared_error"][row]),
                target=float(self.targets[row]),
                graph=self.graph(row),
                diverged=bool(self.status[row] >= DIVERGED),
            )
            caption = f"{self.loop.control} control" + (
                f" · network {row}" if self.size > 1 else ""
            )
            frame = draw_frame(self.scenario, caption, self._history.past(row), now)
            pictures.append(np.array(frame))
        return pictures

    def pictures(self, mode: str | None) -> list[Picture] | None:
        self.check_started()
        if (mode or self.render_mode) == "human":
            self._show()
            return None
        return self._draw(range(self.size))

    def close(self) -> None:
        self._window.close()
