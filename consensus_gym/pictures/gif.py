"""An episode as an animated GIF, under one policy or several side by side."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageColor

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.case import Case
from consensus_gym.evaluation.chunks import part_of
from consensus_gym.evaluation.names import Seeds, policies_by_name
from consensus_gym.evaluation.run import Run, run_episode, simulate
from consensus_gym.files import PathLike, atomic_path, printable
from consensus_gym.pictures import canvas
from consensus_gym.pictures.frame import Shot, draw_frame, draw_side_by_side
from consensus_gym.pictures.history import History, Moment, Past, evenly_spaced
from consensus_gym.pictures.run_bound import bound_of_run
from consensus_gym.policies.resolve import resolve
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import Switching
from consensus_gym.values import Progress

MOST_FRAMES = 201
_FRAME_MS, _LAST_FRAME_MS = 50, 2000
_RUNNING = 0.25  # the share of the work that comes before any drawing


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
        policy: anything that `evaluate` takes, with the same meaning. Those of a list, or of a
            dict by name, are shown side by side. With a case, None is the case's own policy.
        path: the file to write, which ends in .gif.
        seed: chooses the episodes, as in `simulate`.
        episode: which of the seed's episodes to show.
        case: a case that `stress` found, or its file, to show in place of that episode.
        progress: called with the share of the work that is done.

    Returns:
        The episode that the GIF shows, under the first policy.

    Raises:
        UsageError: The file cannot be written, the policy cannot run here, or the case is from
            another scenario.

    Examples:
        >>> short = cg.load_scenario("MassSpring-v0").replace(duration=0.5)
        >>> cg.save_gif(short, "static-ideal", "static.gif").control
        'continuous'
        >>> run = cg.save_gif(short, {"no control": "open-loop", "learned": "ppo"}, "both.gif")
    """
    if not isinstance(path, str | Path) or Path(path).suffix.lower() != ".gif":
        raise UsageError(f"A GIF needs a path that ends in .gif, not {path!r:.60}.")
    with atomic_path(path) as draft:
        draft.touch()  # A path that cannot be written fails now, before the work.
        task = load_scenario(scenario)
        named = policies_by_name(policy)
        if any(isinstance(source, Seeds) for source in named.values()):
            raise UsageError("A GIF shows no mean over seeds.", remedy="List their policies.")
        runs: list[Run] = []
        share = _RUNNING / len(named)
        for name, source in named.items():
            report = part_of(progress, share * len(runs), share)
            runs.append(_run(task, name, source, seed, episode, case, report))
        write_gif(runs, draft, MOST_FRAMES, part_of(progress, _RUNNING, 1 - _RUNNING))
    return runs[0]


def _run(
    task: Scenario,
    name: str,
    source: Any,
    seed: int,
    episode: int,
    case: Case | PathLike | None,
    progress: Progress | None,
) -> Run:
    if case is None:
        return run_episode(task, resolve(source, task), name, seed, episode, progress=progress)
    run = simulate(task, source, seed=seed, episode=episode, case=case, progress=progress)
    return run if source is None else replace(run, policy=name)


def caption_of(run: Run) -> str:
    """What ran, and how."""
    mode = f"{run.control} control" if run.loop.held else "in continuous time"
    parts = [*_name_of(run, 24), mode]
    if run.case is not None:
        parts.append("stress case")
    return " · ".join(parts)


def _name_of(run: Run, most: int) -> list[str]:
    # A long path must not push the rest out of the frame.
    name = printable(run.policy)
    if len(name) > most:
        name = f"…{name[1 - most :]}"
    return [name, "centralised"] if run.centralised else [name]


def write_gif(
    runs: Sequence[Run], path: Path, most_frames: int, progress: Progress | None = None
) -> None:
    """Write runs of one episode. One that has diverged stays at its last moment."""
    first = runs[0]
    if len(runs) == 1:
        films = [film_of(first, caption_of(first))]
    else:
        films = [film_of(run, " · ".join(_name_of(run, 40))) for run in runs]
    sampled = max((film(0).past.steps for film in films), key=lambda steps: steps[-1])
    steps = sampled[evenly_spaced(len(sampled), most_frames)].tolist()
    which = f"episode {first.episode} of seed {first.seed}" if first.case is None else "stress case"
    palette = _palette()

    def frames() -> Iterator[Image.Image]:
        for done, step in enumerate(steps, 1):
            shots = [film(step) for film in films]
            if len(shots) == 1:
                frame = draw_frame(first.scenario, shots[0])
            else:
                frame = draw_side_by_side(first.scenario, shots, which)
            # With one palette and no dithering, a frame stores only the pixels that changed.
            yield frame.quantize(palette=palette, dither=Image.Dither.NONE)
            if progress is not None:
                progress(done / len(steps))

    # Fewer frames each last longer, so that the episode plays at the same speed.
    times = [round(_FRAME_MS * MOST_FRAMES / most_frames, -1)] * (len(steps) - 1) + [_LAST_FRAME_MS]
    rest = frames()
    next(rest).save(
        path, "GIF", save_all=True, append_images=rest, duration=times, loop=0, optimize=True
    )


def film_of(run: Run, caption: str) -> Callable[[int], Shot]:
    """What there is to draw of a run at each step."""
    past = _past_of(run)
    bound = None if run.scenario.scene is None else bound_of_run(run)
    return lambda step: Shot(caption, past, _moment(run, min(step, len(run.t) - 1)), bound)


def _moment(run: Run, step: int) -> Moment:
    scenario = run.scenario
    graph = run.graph
    if isinstance(scenario.graph, Switching):
        graph = scenario.graphs[step // scenario.dwell_steps % len(scenario.graphs)]
    nodes = run.x[step] if run.leader is None else np.vstack([run.x[step], run.leader[step]])
    sent = None
    if run.sent is not None:
        sent = run.sent[step - 1] if step else np.zeros(len(nodes), dtype=bool)
    diverged = run.diverged and step == len(run.t) - 1
    return Moment(step, nodes, float(run.squared_error[step]), run.target, graph, diverged, sent)


def _past_of(run: Run) -> Past:
    history = History(run.scenario, 1)
    row = np.zeros(1, dtype=int)
    for step in range(len(run.t)):
        now = _moment(run, step)
        messages = 0 if now.sent is None else now.sent.sum()
        history.record(row, row + step, now.nodes[None], now.squared_error, messages)
    return history.past(0)


def _palette() -> Image.Image:
    """Each colour of a frame, and its blends with what lies behind it."""
    inks = (canvas.INK, canvas.MUTED, canvas.GOOD, canvas.BAD, *canvas.AGENT_COLOURS)
    pairs = [(ink, behind) for ink in inks for behind in (canvas.PAPER, canvas.GOOD_AREA)]
    ends = np.array([[ImageColor.getrgb(colour) for colour in pair] for pair in pairs])
    blends = [np.linspace(ink, behind, 6, endpoint=False) for ink, behind in ends]
    areas = (canvas.PAPER, canvas.GRID, canvas.FAINT, canvas.GOOD_AREA, canvas.GOOD_EDGE)
    plain = map(ImageColor.getrgb, areas)
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.vstack([*plain, *blends]).round().astype(np.uint8).tobytes())
    return palette
