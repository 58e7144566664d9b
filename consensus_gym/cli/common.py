"""The options, output and progress bar that the commands share."""

import json
import os
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from consensus_gym.errors import UsageError
from consensus_gym.files import printable
from consensus_gym.reports import Report, Reported

DATA_SUFFIXES = (".json", ".csv")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
POLICY_HELP = (
    "A built-in name, a saved policy's path, or file.py:object, which runs that file. "
    "NAME= gives it a name of your own."
)

ScenarioArgument = Annotated[str, typer.Argument(metavar="SCENARIO", help="A preset or a file.")]
SeedOption = Annotated[int, typer.Option(help="Chooses the episodes.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
DetailsOption = Annotated[bool, typer.Option("--details", help="Show every table and note.")]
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


def output_option(text: str, metavar: str = "FILE") -> Any:
    return typer.Option("--output", "-o", metavar=metavar, help=text)


def policy_option(text: str) -> Any:
    return typer.Option(metavar="[NAME=]SOURCE", help=text)


def named_policy(text: str) -> tuple[str, str]:
    """The name and the source in `NAME=SOURCE`. A bare source is its own name.

    A path such as runs/lr=0.1 is not split.
    """
    from consensus_gym.policies.shipped import file_named

    name, equals, source = text.partition("=")
    if not equals or file_named(text) or os.path.isdir(os.path.dirname(os.path.expanduser(name))):
        return text, text
    if not name.strip() or not source:
        raise UsageError(
            f"--policy {text!r} lacks a name or a source.",
            remedy="Write it as NAME=SOURCE, such as mine=file.py:object.",
        )
    return name, source


def named_policies(texts: Sequence[str]) -> dict[str, str]:
    """The sources of several `--policy` options, by name. A repeated bare source is numbered."""
    from consensus_gym.evaluation.names import unused_name

    sources: dict[str, str] = {}
    for text in texts:
        name, source = named_policy(text)
        if name in sources and not name == text == sources[name]:
            raise UsageError(
                f"Two policies are named {name!r}.", remedy="Give each a name of its own."
            )
        sources[unused_name(name, sources)] = source
    return sources


def say(text: str) -> None:
    """One plain line on standard error."""
    print(printable(re.sub(r"\r?\n", " ", text.rstrip("\n"))), file=sys.stderr, flush=True)


def show(view: Report | Reported) -> None:
    """Print a report on standard output, whole and unstyled unless that is a terminal."""
    console = Console(markup=False, highlight=False, emoji=False)
    if console.is_terminal:
        console.print(view)
    else:
        print(view, flush=True)


def print_json(data: Any) -> None:
    print(json.dumps(data, allow_nan=False), flush=True)


def check_output(path: Path | None, suffixes: Sequence[str] = ()) -> None:
    """Refuse a file that could not be written, before the work that would fill it."""
    if path is None:
        return
    try:
        if path.is_dir():
            raise UsageError(f"Cannot write {path}: it is a folder.", remedy="Name a file in it.")
        if suffixes and not "".join(path.suffixes).lower().endswith(tuple(suffixes)):
            endings = " or ".join(suffixes)
            raise UsageError(
                f"Cannot tell the format of {path}.", remedy=f"End the name in {endings}."
            )
        # Missing folders are made later, so try the nearest one that exists, with a name as
        # long as that of the draft in `files.atomic_path`.
        folder = next(up for up in path.absolute().parents if up.exists() or up.is_symlink())
        tempfile.NamedTemporaryFile(dir=folder, prefix=f".{path.stem}.", suffix=path.suffix).close()
    except OSError as error:
        reason = error.strerror or error
        raise UsageError(f"Cannot write {path}: {reason}.", remedy="Choose another path.") from None


def say_written(*paths: Path | None) -> None:
    for path in filter(None, paths):
        say(f"Wrote {path}")


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Show the share of work done on standard error: a bar, or in a log a line now and then."""
    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(printable(label)), total=1.0)
            yield lambda share: bar.update(task, completed=share)
        return
    last = time.monotonic()

    def log(share: float) -> None:
        nonlocal last
        if time.monotonic() - last > 5 and share < 1:
            last = time.monotonic()
            say(f"{label}: {share:.0%}")

    yield log
