"""An episode as an animated GIF."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageColor

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.case import Case, one_policy
from consensus_gym.evaluation.run import Run, run_episode, simulate
from consensus_gym.files import PathLike, atomic_path, printable
from consensus_gym.pictures import canvas
from consensus_gym.pictures.frame import draw_frame
from consensus_gym.pictures.history import History, Moment, Past, evenly_spaced
from consensus_gym.policies.resolve import resolve
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import Switching
from consensus_gym.values import Progress

MOST_FRAMES = 201
_FRAME_MS, _LAST_FRAME_MS = 50, 2000


def save_gif(
    scenario: ScenarioLike,
    policy: Any,
    path: PathLike,
    *,
    seed: int = 0,
    episode: int = 0,
    case: Case | PathLike | None = None,
    progress: Progress | None = None,
) -> Run:
    """Write one episode as a GIF of at most 12 seconds, and return its `Run`.

    Args:
        scenario: a `Scenario`, a preset's name or a path.
        policy: anything that `evaluate` takes, with the same meaning. Give it a name with a dict
            of one entry. With a case, None is the case's own policy.
        path: the file to write, which ends in .gif.
        seed: chooses the episodes, as in `simulate`.
        episode: which of the seed's episodes to show.
        case: a case that `stress` found, or its file, to show in place of that episode.
        progress: called with the share of the work that is done.

    Returns:
        The episode that the GIF shows.

    Raises:
        UsageError: The file cannot be written, the policy cannot run here, or the case is from
            another scenario.

    Examples:
        >>> short = cg.load_scenario("MassSpring-v0").replace(duration=0.5)
        >>> cg.save_gif(short, "static-ideal", "static.gif").control
        'continuous'
    """
    if not isinstance(path, str | Path) or Path(path).suffix.lower() != ".gif":
        raise UsageError(f"A GIF needs a path that ends in .gif, not {path!r:.60}.")
    tell = progress or (lambda share: None)
    with atomic_path(path) as draft:
        draft.touch()  # A path that cannot be written fails now, before the work.
        task = load_scenario(scenario)
        run = _run(task, policy, seed, episode, case, lambda share: tell(share / 4))
        _write(run, draft, lambda share: tell((1 + 3 * share) / 4))
    return run


def _run(
    task: Scenario,
    policy: Any,
    seed: int,
    episode: int,
    case: Case | PathLike | None,
    progress: Progress,
) -> Run:
    name, source = one_policy(policy, "A GIF shows one policy. Make one for each.")
    if case is None:
        return run_episode(task, resolve(source, task), name, seed, episode, progress=progress)
    run = simulate(task, source, seed=seed, episode=episode, case=case, progress=progress)
    return run if source is None else replace(run, policy=name)


def caption_of(run: Run) -> str:
    """What ran, and how."""
    mode = f"{run.control} control" if run.loop.held else "in continuous time"
    name = printable(run.policy)
    # A long path must not push the rest out of the frame.
    parts = [name if len(name) <= 24 else f"…{name[-23:]}", *["centralised"] * run.centralised]
    return " · ".join([*parts, mode, *["stress case"] * (run.case is not None)])


def _write(run: Run, path: Path, progress: Callable[[float], object]) -> None:
    past, palette = _past_of(run), _palette()
    steps = past.steps[evenly_spaced(len(past.steps), MOST_FRAMES)].tolist()
    caption = caption_of(run)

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
