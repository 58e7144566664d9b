"""The `consensus-gym` command. Each module here holds one command, and imports what it runs."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec

import typer

from consensus_gym.errors import MissingExtraError, SimulationError, UsageError

COMMANDS = ("list", "certify", "simulate", "evaluate", "gif", "train", "tune", "benchmark")


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Environments, reference protocols and certificates for multi-agent consensus.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    for name in COMMANDS:
        if find_spec(f"{__name__}.{name}"):
            app.command(name)(import_module(f"{__name__}.{name}").command)
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake gives one message and exit status 2."""
    try:
        build_app()(args=arguments, prog_name="consensus-gym")
    except (UsageError, MissingExtraError, SimulationError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
