"""The commands, and the one place where an error becomes a line and an exit status."""

import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from jaxfts._version import __version__
from jaxfts.cli import backtest, bench, console, flags, forecast, hub
from jaxfts.cli.options import expand_groups

FAILED, INTERRUPTED = 1, 130

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)
app.command(epilog=forecast.EXAMPLES)(expand_groups(forecast.forecast))
app.command(epilog=backtest.EXAMPLES)(expand_groups(backtest.backtest))
app.command(epilog=backtest.STUDY_EXAMPLES)(expand_groups(backtest.study))
app.command(epilog=bench.EXAMPLES)(expand_groups(bench.bench))
app.add_typer(hub.app, name="hub")


@app.callback(invoke_without_command=True, epilog="Try it on London's measles: jaxfts forecast")
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Bayesian forecasts of seasonal counts."""
    if version:
        typer.echo(f"jaxfts {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. With no arguments, they are the process's own."""
    arguments = sys.argv[1:] if arguments is None else arguments
    with flags.running(typer.main.get_command(app), arguments), console.library_messages():
        try:
            return app(arguments, prog_name="jaxfts", standalone_mode=False) or 0
        except (KeyboardInterrupt, typer.Abort):
            return INTERRUPTED
        except Exception as error:
            if os.environ.get("JAXFTS_TRACEBACK"):
                raise
            print(f"error: {console.describe(error)}", file=sys.stderr)
            return getattr(error, "exit_code", FAILED)
