"""An episode as an animated GIF."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageColor

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.rollout import Progress
from consensus_gym.evaluation.run import Run, run_episode
from consensus_gym.files import PathLike, atomic_path
from consensus_gym.pictures import canvas
from consensus_gym.pictures.frame import draw_frame
from consensus_gym.pictures.history import History, Moment, Past, spread
from consensus_gym.policies.resolve import policy_name, resolve
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.topology import Switching

MOST_FRAMES = 201
_FRAME_MS, _LAST_FRAME_MS = 50, 2000


def save_gif(
    scenario: ScenarioLike,
    policy: Any,
    path: PathLike,
    *,
    seed: int = 0,
    episode: int = 0,
    progress: Progress | None = None,
) -> Run:
    """Write one episode as a GIF of at most 12 seconds, and return its `Run`.

    Args:
        policy: anything that `evaluate` takes, with the same meaning.
        seed, episode: which episode to show, as in `simulate`.
    """
    if not isinstance(path, str | Path) or Path(path).suffix.lower() != ".gif":
        raise UsageError(f"A GIF needs a path that ends in .gif, not {path!r:.60}.")
    tell = progress or (lambda share: None)
    with atomic_path(path) as draft:
        draft.touch()  # A path that cannot be written fails now, before the work.
        task = load_scenario(scenario)
        loop, name = resolve(policy, task), policy_name(policy)
        run = run_episode(task, loop, name, seed, episode, progress=lambda share: tell(share / 4))
        _write(run, draft, lambda share: tell((1 + 3 * share) / 4))
    return run


def _write(run: Run, path: Path, progress: Callable[[float], object]) -> None:
    past, palette = _past_of(run), _palette()
    steps = past.steps[spread(len(past.steps), MOST_FRAMES)].tolist()
    mode = "in continuous time" if run.control == "continuous" else f"{run.control} control"
    caption = f"{run.policy} · {mode}"

    def frames() -> Iterator[Image.Image]:
        for done, step in enumerate(steps, 1):
            frame = draw_frame(run.scenario, caption, past, _moment(run, step))
            # With one palette and no dithering, a frame stores only the pixels that changed.
            yield frame.quantize(palette=palette, dither=Image.Dither.NONE)
            progress(done / len(steps))

    rest, times = frames(), [_FRAME_MS] * (len(steps) - 1) + [_LAST_FRAME_MS]
    next(rest).save(
        path, "GIF", save_all=True, append_images=rest, duration=times, loop=0, optimize=True
    )


def _moment(run: Run, step: int) -> Moment:
    scenario, graph, nodes = run.scenario, run.graph, run.x[step]
    if isinstance(scenario.graph, Switching):
        graph = scenario.graphs[step // scenario.dwell_steps % len(scenario.graphs)]
    if run.leader is not None:
        nodes = np.vstack([nodes, run.leader[step]])
    diverged = run.diverged and step == len(run.t) - 1
    return Moment(step, nodes, float(run.squared_error[step]), run.target, graph, diverged)


def _past_of(run: Run) -> Past:
    history, row = History(run.scenario, 1), np.zeros(1, dtype=int)
    for step in range(len(run.t)):
        history.record(row, row + step, _moment(run, step).nodes[None], run.squared_error[step])
    return history.past(0)


def _palette() -> Image.Image:
    """Each colour of a frame, and its blends with what lies behind it."""
    inks = (canvas.INK, canvas.MUTED, canvas.GOOD, canvas.BAD, *canvas.AGENT_COLOURS)
    pairs = [(ink, canvas.PAPER) for ink in inks] + [(canvas.INK, canvas.GOOD_AREA)]
    ends = np.array([[ImageColor.getrgb(colour) for colour in pair] for pair in pairs])
    blends = [np.linspace(ink, behind, 6, endpoint=False) for ink, behind in ends]
    plain = map(ImageColor.getrgb, (canvas.PAPER, canvas.GRID, canvas.FAINT, canvas.GOOD_AREA))
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.vstack([*plain, *blends]).round().astype(np.uint8).tobytes())
    return palette
