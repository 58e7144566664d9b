"""`consensus-gym benchmark`: the leaderboard, as data, as a page, and as tables for a paper."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from consensus_gym.cli import common
from consensus_gym.cli.evaluate import SEEDS_HELP, policies_with_seeds
from consensus_gym.errors import UsageError
from consensus_gym.files import sole_writer

LOCK_FILE = ".leaderboard.lock"


def command(
    preset: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A preset or a scenario's file; repeat it for several. By default, every preset.",
        ),
    ] = None,
    policy: Annotated[
        list[str] | None,
        common.policy_option(
            f"A policy of yours, added to every task that it fits. {common.POLICY_HELP} "
            + SEEDS_HELP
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
        float, typer.Option(help="The search's largest force, as a share of the action limit.")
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
        common.output_option("For leaderboard.json, .md, .html, .tex and .compact.csv.", "FOLDER"),
    ] = Path("leaderboard"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace those files.")] = False,
    details: common.DetailsOption = False,
    json: common.JsonOption = False,
) -> None:
    """Rank the protocols and the learned policies by cost and by worst case.

    \b
    Example:
      consensus-gym benchmark --preset Drones-v0 --episodes 20
    """
    from consensus_gym.benchmark.boards import Benchmark
    from consensus_gym.benchmark.pages import data_tables, digest, paper_tables, write_pages
    from consensus_gym.reports import Report, save_report

    suffixes = ("json", "md", "html", "tex", "compact.csv")
    files = [output / f"leaderboard.{suffix}" for suffix in suffixes]
    _check_free(files, overwrite)
    benchmark = Benchmark(
        preset or (),
        policies_with_seeds(list(dict.fromkeys(policy or ()))),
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
            write_pages(leaderboard, *files[:3])
            save_report(files[3], paper_tables(leaderboard))
            save_report(files[4], data_tables(leaderboard))
        finally:
            if json:
                common.print_json(leaderboard)
            else:
                common.show(Report(digest(leaderboard, details, files[2])))
    if json or details:  # The short report names the page itself.
        common.say_written(*files)


def _check_free(files: list[Path], overwrite: bool) -> None:
    for path in files:
        common.check_output(path)
        if path.exists() and not overwrite:
            raise UsageError(
                f"{path} exists.", remedy="Name another folder with --output, or pass --overwrite."
            )
