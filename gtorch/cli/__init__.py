"""The command line. Commands import the engine only when they run, so that `--help` answers at once."""

import sys
from typing import Annotated

import typer

import gtorch
from gtorch.cli import analyse, catalogue, plan, prevalence, simulation
from gtorch.cli.examples import help_of
from gtorch.cli.options import flattened
from gtorch.errors import GtorchError, printable

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode="markdown"
)
for command in (
    analyse.fit,
    analyse.demo,
    prevalence.prevalence,
    plan.plan,
    analyse.summary,
    analyse.predict,
    simulation.simulate,
    simulation.study,
    simulation.paper,
    catalogue.protocols,
):
    about = command.__doc__ or ""
    app.command(help=help_of(command.__name__, about), short_help=about)(flattened(command))


def _version(asked: bool) -> None:
    if asked:
        print(f"gtorch {gtorch.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Regression on pooled testing data, with intervals that stay valid after the lasso."""


def main(arguments: list[str] | None = None) -> None:
    """A user's mistake is one message and the exit code 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # not every terminal has a λ
    try:
        app(arguments, prog_name="gtorch")
    except (GtorchError, MemoryError) as error:
        message = "There is not enough memory for this work." if isinstance(error, MemoryError) else error
        print(f"Error: {printable(message)}", file=sys.stderr)
        sys.exit(2)
