"""The `consensus-gym` command. Each module in COMMANDS holds one, and imports what it runs."""

import io
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from consensus_gym.cli.common import say
from consensus_gym.cli.notices import plain_warnings
from consensus_gym.errors import MissingExtraError, SimulationError, UsageError

COMMANDS = (
    "list",
    "certify",
    "simulate",
    "evaluate",
    "stress",
    "gif",
    "train",
    "tune",
    "export",
    "benchmark",
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"consensus-gym {version('consensus-gym')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    """Environments, reference protocols and certificates for multi-agent consensus."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        context_settings={"help_option_names": ["-h", "--help"]},
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for name in COMMANDS:
        app.command(name)(import_module(f"{__name__}.{name}").command)
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake gives one message and exit status 2."""
    # A Windows pipe has no κ or ‖, which must not cost the user a finished run.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with plain_warnings():
            build_app()(args=arguments, prog_name="consensus-gym")
    except (UsageError, MissingExtraError, SimulationError) as error:
        say(f"Error: {error}")
        raise SystemExit(2) from None
