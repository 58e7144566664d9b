"""The batch of an environment that renders, and its window. Others do not pay for its record."""

import logging
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from consensus_gym.envs.batch import Batch, Picture, Seeds, frame_rate
from consensus_gym.pictures.bound import bound_of
from consensus_gym.pictures.frame import HEIGHT, WIDTH, Shot, draw_frame
from consensus_gym.pictures.history import History, Moment
from consensus_gym.simulation.status import DIVERGED

NO_SCREEN = (
    "There is no screen, or matplotlib has no window backend, so render_mode='human' shows "
    "nothing. Use 'rgb_array' with RecordVideo, or `consensus-gym gif`."
)


class RenderingBatch(Batch):
    """Remembers each row's episode. In the mode "human" it also shows row 0 as it moves."""

    _SAVED = (*Batch._SAVED, "render_mode", "_history", "_starts", "_window")

    def __init__(self, render_mode: str, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.render_mode = render_mode
        self._history = History(self.scenario, self.size)
        self._starts = np.zeros((self.size, self.plan.nodes, self.scenario.plant.n))
        self._window = Window(frame_rate(self.scenario))

    def begin(
        self,
        rows: ArrayLike,
        seeds: Seeds | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        super().begin(rows, seeds, options)
        rows = np.atleast_1d(rows)
        self._starts[rows] = self.node_states[rows]
        self._remember(rows)

    def step(self, steps: int = 1) -> bool:
        ended = super().step(steps)
        self._remember(np.arange(self.size))
        return ended

    def _remember(self, rows: Any) -> None:
        steps = self.episodes["step"][rows].astype(np.intp)
        errors = self.outcomes["squared_error"][rows]
        senders = self.senders
        messages = 0 if senders is None else senders[rows].sum(axis=1)
        self._history.record(rows, steps, self.node_states[rows], errors, messages)
        if self.render_mode == "human" and 0 in rows:
            self._show()

    def _show(self) -> None:
        self._window.show(lambda: self._draw(range(1))[0])

    def _draw(self, rows: range) -> list[Picture]:
        nodes = self.node_states
        senders = self.senders
        certified = self.infos()["certified"]
        pictures = []
        for row in rows:
            now = Moment(
                step=int(self.episodes["step"][row]),
                nodes=nodes[row],
                squared_error=float(self.outcomes["squared_error"][row]),
                target=float(self.targets[row]),
                graph=self.graph(row),
                diverged=bool(self.status[row] >= DIVERGED),
                sent=None if senders is None else senders[row],
            )
            caption = f"{self.loop.control} control"
            if self.size > 1:
                caption += f" · network {row}"
            certificate = self.certificate if certified[row] and self.scenario.scene else None
            clipped = bool(self.scores["last_limited"][row] > 0)
            bound = bound_of(self.scenario, certificate, self._starts[row], clipped)
            shot = Shot(caption, self._history.past(row), now, bound)
            pictures.append(np.array(draw_frame(self.scenario, shot)))
        return pictures

    def pictures(self, mode: str | None) -> list[Picture] | None:
        self.check_started()
        if (mode or self.render_mode) == "human":
            self._show()
            return None
        return self._draw(range(self.size))

    def close(self) -> None:
        self._window.close()


class Window:
    """Opens with its first frame. Without a screen, or once it is shut, the episode just runs."""

    def __init__(self, fps: int) -> None:
        self._fps = fps
        self._due = 0.0
        self._picture: Any = None
        self._gone = False

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy gets a window of its own."""
        return Window, (self._fps,)

    def show(self, draw: Callable[[], NDArray[np.uint8]]) -> None:
        """Show the frame that `draw` gives, no sooner than the frame rate allows."""
        if self._picture is None and not self._gone:
            self._open()
        if self._gone:
            return
        self._picture.set_data(draw())
        time.sleep(max(self._due - time.monotonic(), 0.0))
        self._due = time.monotonic() + 1 / self._fps
        canvas = self._picture.figure.canvas
        canvas.draw_idle()
        canvas.flush_events()

    def _open(self) -> None:
        from matplotlib import pyplot

        with pyplot.rc_context({"toolbar": "None"}):
            figure = pyplot.figure(figsize=(WIDTH / 100, HEIGHT / 100), dpi=100, layout="none")
        if figure.canvas.required_interactive_framework is None or figure.canvas.manager is None:
            pyplot.close(figure)
            # Not a Python warning: the API checkers try this mode on machines without a screen.
            logging.getLogger("consensus_gym").warning(NO_SCREEN)
            self._gone = True
            return
        area = figure.add_axes((0, 0, 1, 1))
        area.set_axis_off()
        self._picture = area.imshow(
            np.zeros((HEIGHT, WIDTH, 3), dtype=np.uint8), interpolation="nearest"
        )
        figure.canvas.mpl_connect("close_event", self._shut)
        figure.canvas.manager.set_window_title("consensus-gym")
        figure.show()

    def _shut(self, event: object) -> None:
        self._gone = True

    def close(self) -> None:
        if self._picture is not None and not self._gone:
            from matplotlib import pyplot

            pyplot.close(self._picture.figure)
        self._picture = None
        self._gone = True
