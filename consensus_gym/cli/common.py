"""The options, output and progress bar that the commands share."""

import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console, RenderableType
from rich.markup import escape
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from consensus_gym.errors import UsageError

DATA_SUFFIXES = (".json", ".csv")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg")

ScenarioArgument = Annotated[str, typer.Argument(metavar="SCENARIO", help="A preset or a file.")]
SeedOption = Annotated[int, typer.Option(help="Chooses the episodes.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
EpisodesOption = Annotated[int, typer.Option(help="How many episodes each policy meets.")]
WorkersOption = Annotated[
    int | None,
    typer.Option(help="Processes to spread the episodes over. With Ray, the most at once."),
]
RayAddressOption = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="A Ray cluster: auto, HOST:PORT, or local to start one."),
]
FigureOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw a figure: .png, .pdf or .svg.")
]


def say(text: str) -> None:
    """One plain line on standard error."""
    print(" ".join(text.splitlines()), file=sys.stderr, flush=True)


def show(view: RenderableType) -> None:
    """Print tables or text on standard output, at a fixed width unless that is a terminal."""
    console = Console(markup=False, highlight=False, emoji=False)
    if console.is_terminal:
        console.print(view)
        return
    console.width = 100
    with console.capture() as captured:
        console.print(view)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), flush=True)


def facts(rows: Mapping[str, str]) -> Table:
    """Names and values in two columns."""
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for name, value in rows.items():
        table.add_row(Text(name), Text(value))
    return table


def print_json(data: Any) -> None:
    print(json.dumps(data, allow_nan=False), flush=True)


def check_output(path: Path | None, suffixes: Sequence[str] = ()) -> None:
    """Refuse a file that could not be written, before the work that would fill it."""
    if path is None:
        return
    try:
        if path.is_dir():
            raise UsageError(f"Cannot write {path}: it is a folder. Name a file in it.")
        if suffixes and path.suffix.lower() not in suffixes:
            endings = " or ".join(suffixes)
            raise UsageError(f"Cannot tell the format of {path}. End the name in {endings}.")
        # Missing folders are made later, so try the nearest one that exists, with a name as
        # long as that of the draft in `files.atomic_path`.
        folder = next(up for up in path.absolute().parents if up.exists() or up.is_symlink())
        tempfile.NamedTemporaryFile(dir=folder, prefix=f".{path.stem}.", suffix=path.suffix).close()
    except OSError as error:
        reason = error.strerror or error
        raise UsageError(f"Cannot write {path}: {reason}. Choose another path.") from None


def check_outputs(data: Sequence[Path], figure: Path | None) -> None:
    for path in data:
        check_output(path, DATA_SUFFIXES)
    check_output(figure, FIGURE_SUFFIXES)


def say_written(*paths: Path | None) -> None:
    for path in filter(None, paths):
        say(f"Wrote {path}")


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Show the share of work done on standard error: a bar, or in a log a line now and then."""
    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(label), total=1.0)
            yield lambda share: bar.update(task, completed=share)
        return
    last = time.monotonic()

    def log(share: float) -> None:
        nonlocal last
        if time.monotonic() - last > 5 and share < 1:
            last = time.monotonic()
            console.print(f"{label}: {share:.0%}", markup=False, highlight=False)

    yield log
