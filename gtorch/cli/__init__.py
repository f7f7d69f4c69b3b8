"""The command line.

Each command imports the numerical code only when it runs, so that `--help` answers at once.

The commands are in `analyse.py`, `prevalence.py`, `inspecting.py`, `plan.py`, `simulation.py`, `catalogue.py` and
`benchmark.py`. `options.py` declares the flags that they share, `loading.py` reads the data, and `output.py` prints
and writes.
"""

import sys
from typing import Annotated

import typer

import gtorch
from gtorch.cli import analyse, benchmark, catalogue, inspecting, plan, prevalence, simulation
from gtorch.cli.examples import help_with_examples
from gtorch.cli.option_groups import expand_option_groups
from gtorch.errors import GtorchError, printable
from gtorch.present.spelling import spell_out_on_standard_streams

# In the order in which `gtorch --help` lists them.
COMMANDS = (
    analyse.fit,
    analyse.demo,
    prevalence.prevalence,
    inspecting.inspect,
    plan.plan,
    analyse.summary,
    analyse.predict,
    simulation.simulate,
    simulation.study,
    simulation.paper,
    catalogue.protocols,
    benchmark.benchmark,
)
# The exit code that Typer also gives to a command that it cannot parse.
USAGE_ERROR = 2

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode="markdown"
)
for command in COMMANDS:
    # A command's docstring is its help text, so it is written for the user.
    description = command.__doc__ or ""
    register = app.command(help=help_with_examples(command.__name__, description), short_help=description)
    register(expand_option_groups(command))


def _print_version(requested: bool) -> None:
    if requested:
        print(f"gtorch {gtorch.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Prevalence and regression for group (pooled) testing data, with selective inference after the lasso."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. A user's mistake gives one message and the exit code 2, with no traceback."""
    spell_out_on_standard_streams(otherwise="backslashreplace")
    try:
        app(arguments, prog_name="gtorch")
    except (GtorchError, MemoryError) as error:
        message = "There is not enough memory for this work." if isinstance(error, MemoryError) else error
        print(f"Error: {printable(message)}", file=sys.stderr)
        sys.exit(USAGE_ERROR)
