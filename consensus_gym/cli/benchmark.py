"""`consensus-gym benchmark`: the leaderboard, as JSON, Markdown and HTML."""

from pathlib import Path
from typing import Annotated

import typer

from consensus_gym.cli import common
from consensus_gym.errors import UsageError


def command(
    preset: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A preset; repeat it for several. By default, all."),
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME_OR_FILE", help="A policy of yours, added to every task that it fits."
        ),
    ] = None,
    episodes: common.EpisodesOption = 100,
    seed: common.SeedOption = 0,
    training_seeds: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Also score every FOLDER/PRESET/NAME-seedK.npz."),
    ] = None,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="For leaderboard.json, .md and .html."
        ),
    ] = Path("leaderboard"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace those files.")] = False,
    json: common.JsonOption = False,
) -> None:
    """Score the protocols and the tuned and learned policies, and write the leaderboard."""
    from rich.markdown import Markdown

    from consensus_gym.benchmark.boards import run_benchmark
    from consensus_gym.benchmark.pages import write_pages
    from consensus_gym.benchmark.text import summary

    files = [output / f"leaderboard.{suffix}" for suffix in ("json", "md", "html")]
    for path in files:
        common.check_output(path)
        if path.exists() and not overwrite:
            raise UsageError(
                f"{path} exists. Name another folder with --output, or pass --overwrite."
            )
    with common.progress("Benchmark") as report:
        leaderboard = run_benchmark(
            preset or (),
            policy or (),
            episodes=episodes,
            seed=seed,
            runs=training_seeds,
            progress=report,
        )
    try:
        write_pages(leaderboard, *files)
    finally:
        if json:
            common.print_json(leaderboard)
        else:
            common.show(Markdown(summary(leaderboard["boards"])))
    common.say_written(*files)
