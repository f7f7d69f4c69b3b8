"""The command that lists protocols."""

import inspect
import textwrap
from typing import Annotated

import typer

import gtorch
from gtorch.cli import parsing
from gtorch.cli.options import option
from gtorch.cli.output import warnings_last
from gtorch.errors import GtorchError


def protocols(
    name: Annotated[str | None, typer.Argument(help="One protocol, to describe in full.")] = None,
    check: Annotated[bool, option(None, "Run check_protocol on it.", name="--check")] = False,
) -> None:
    """List the installed protocols and their options."""
    from gtorch.protocol import load_protocol, options_of

    if check and name is None:
        raise GtorchError("--check needs a protocol's name.")
    with warnings_last():
        if check:
            print("Passed:", *gtorch.testing.check_protocol(parsing.protocol(name)), sep="\n  ")
            return
        for key, kind in ({name: load_protocol(name)} if name else gtorch.list_protocols()).items():
            about = inspect.cleandoc(kind.__doc__ or "")
            options = [
                item.name if item.default is item.empty else f"{item.name}={item.default!r}".replace(" ", "")
                for item in options_of(kind)
                if item.name not in ("se", "sp")
            ]
            print(key + (f":{','.join(options)}" if options else ""))
            print(textwrap.indent(about if name else about.partition("\n")[0], "    "))
