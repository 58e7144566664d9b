"""The `consensus-gym` command. Each module in COMMANDS holds one, and imports what it runs."""

import codecs
import copy
import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from consensus_gym.cli.common import say
from consensus_gym.errors import MissingExtraError, SimulationError, UsageError
from consensus_gym.reports.spelling import SYMBOL, in_ascii, readable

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


class _Command(TyperCommand):
    def get_help(self, ctx: Any) -> str:
        """Typer would write UTF-8 to a stream that asks for ASCII."""
        return readable(super().get_help(ctx))

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Of an option that is given twice Typer keeps the last value, and would say nothing."""
        given = self._every_value(ctx, args)
        for option in self.params:
            values = given.get(option.name) or []
            if option.param_type_name == "option" and not option.multiple and len(set(values)) > 1:
                name = " or ".join([*option.opts, *option.secondary_opts])
                say(f"Warning: {name} is given {len(values)} times. Only the last counts.")
        return super().parse_args(ctx, args)

    def _every_value(self, ctx: Any, args: list[str]) -> dict[Any, Any]:
        """What the arguments would give each option if it were a list."""
        twin = copy.copy(self)
        twin.params = [copy.copy(option) for option in self.params]
        for option in twin.params:
            option.multiple = True
        return twin.make_parser(ctx).parse_args(args=args.copy())[0]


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
        app.command(name, cls=_Command)(import_module(f"{__name__}.{name}").command)
    return app


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each distinct warning as one line, without its place in the source."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = " ".join(str(message).split())
        if text not in seen:
            seen.add(text)
            say(f"Warning: {text}")

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _spell_out(error: Any) -> tuple[str, int]:
    symbol = SYMBOL.match(error.object, error.start)
    return (in_ascii(symbol[0]), symbol.end()) if symbol else ("?", error.start + 1)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake gives one message and exit status 2."""
    # A Windows pipe has no κ or ‖. This covers help, notes and errors as well as results.
    codecs.register_error("spell_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")
    try:
        with _plain_warnings():
            build_app()(args=arguments, prog_name="consensus-gym")
    except (UsageError, MissingExtraError, SimulationError) as error:
        say(f"Error: {error}")
        raise SystemExit(2) from None
