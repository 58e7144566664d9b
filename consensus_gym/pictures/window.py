"""The window of render_mode="human"."""

import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.pictures.frame import HEIGHT, WIDTH

NO_SCREEN = (
    "There is no screen, or matplotlib has no window backend, so render_mode='human' shows "
    "nothing. Use 'rgb_array' with RecordVideo, or `consensus-gym gif`."
)


class Window:
    """Opens with its first frame. Without a screen, or once it is shut, the episode just runs."""

    def __init__(self, fps: int) -> None:
        self._fps, self._due = fps, 0.0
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
        self._picture, self._gone = None, True
