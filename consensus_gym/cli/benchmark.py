"""`consensus-gym benchmark`: the leaderboard, as JSON, Markdown and HTML."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from consensus_gym.cli import common
from consensus_gym.errors import UsageError
from consensus_gym.files import sole_writer

LOCK_FILE = ".leaderboard.lock"


def command(
    preset: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A preset; repeat it for several. By default, all."),
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar=common.POLICY_METAVAR,
            help=f"A policy of yours, added to every task that it fits. {common.POLICY_HELP}",
        ),
    ] = None,
    episodes: common.EpisodesOption = 100,
    seed: common.SeedOption = 0,
    control: Annotated[
        str | None,
        typer.Option(metavar="MODE", help="A control mode for the policies that bring none."),
    ] = None,
    budget: Annotated[
        int | None,
        typer.Option(
            help="The episodes of each policy's search for its worst case: by default twice "
            "--episodes, or 0 for no search."
        ),
    ] = None,
    strength: Annotated[
        float, typer.Option(help="The search's cap on the uncertainty, over the action limit.")
    ] = 0.25,
    unseen: Annotated[
        bool, typer.Option(help="With MassSpring-v0, also score tasks that no policy was made for.")
    ] = True,
    workers: Annotated[
        int | None, typer.Option(help="Processes to spread each policy's episodes over.")
    ] = None,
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
    """Rank the protocols and the learned policies by cost and by worst case."""
    from consensus_gym.benchmark.boards import Benchmark
    from consensus_gym.benchmark.outline import digest
    from consensus_gym.benchmark.pages import write_pages
    from consensus_gym.benchmark.text import for_terminal

    files = [output / f"leaderboard.{suffix}" for suffix in ("json", "md", "html")]
    _check_free(files, overwrite)
    benchmark = Benchmark(
        preset or (),
        common.named_policies(list(dict.fromkeys(policy or ()))),
        episodes=episodes,
        seed=seed,
        control=control,
        budget=budget,
        strength=strength,
        unseen=unseen,
        runs=training_seeds,
        workers=workers,
    )
    with sole_writer(output / LOCK_FILE, f"Another benchmark is writing to {output}."):
        _check_free(files, overwrite)  # Another run may have come and gone.
        # A policy may print, and standard output may be the JSON.
        with common.progress("Benchmark") as report, redirect_stdout(sys.stderr):
            leaderboard = benchmark.run(report)
        try:
            write_pages(leaderboard, *files)
        finally:
            if json:
                common.print_json(leaderboard)
            else:
                common.show(for_terminal(digest(leaderboard)))
    common.say_written(*files)


def _check_free(files: list[Path], overwrite: bool) -> None:
    for path in files:
        common.check_output(path)
        if path.exists() and not overwrite:
            raise UsageError(
                f"{path} exists. Name another folder with --output, or pass --overwrite."
            )
