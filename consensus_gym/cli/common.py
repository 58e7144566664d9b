"""The options and the progress bar that the commands share."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

ScenarioArgument = Annotated[str, typer.Argument(metavar="SCENARIO", help="A preset or a file.")]
SeedOption = Annotated[int, typer.Option(help="Chooses the episodes.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]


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
