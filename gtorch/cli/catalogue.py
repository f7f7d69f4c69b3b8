"""`gtorch protocols`: the catalogue of installed testing protocols."""

import inspect
import re
import textwrap
from typing import TYPE_CHECKING, Annotated

import typer

import gtorch
from gtorch.cli import parsing
from gtorch.cli.options import option
from gtorch.cli.output import diagnostics_last
from gtorch.errors import GtorchError

if TYPE_CHECKING:
    from gtorch.protocol import Protocol


def protocols(
    name: Annotated[str | None, typer.Argument(help="One protocol, to describe in full.")] = None,
    check: Annotated[bool, option(None, "Run check_protocol on it.", name="--check")] = False,
) -> None:
    """List the installed protocols and their options."""
    from gtorch.protocol import load_protocol

    if check and name is None:
        raise GtorchError("--check needs a protocol's name.")
    with diagnostics_last():
        if check:
            protocol = parsing.protocol(name)
            assert protocol is not None  # it has a name
            passed_checks = gtorch.testing.check_protocol(protocol)
            print("Passed:", *passed_checks, sep="\n  ")
        elif name:
            _describe(name, load_protocol(name), in_full=True)
        else:
            for installed_name, protocol_class in gtorch.list_protocols().items():
                _describe(installed_name, protocol_class, in_full=False)


def _describe(name: str, protocol_class: "type[Protocol]", in_full: bool) -> None:
    """Print a protocol as `--protocol` takes it, and below that its docstring or the docstring's first line."""
    description = inspect.cleandoc(protocol_class.__doc__ or "")
    description = _without_markup(description) if in_full else description.partition("\n")[0].replace("`", "")
    options = _options_with_defaults(protocol_class)
    print(f"{name}:{','.join(options)}" if options else name)
    print(textwrap.indent(description, "    "))


def _without_markup(docstring: str) -> str:
    """Return a numpydoc docstring as plain text. Its examples are in Python, so they are left out."""
    introduction, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    paragraphs = [introduction.strip()]
    for heading, body in zip(sections[::2], sections[1::2], strict=True):
        if heading == "Examples":
            continue
        plain_body = re.sub(r"^(\S.*?) : (.*)$", r"\1 (\2)", body.rstrip(), flags=re.MULTILINE)
        title = "Options" if heading == "Parameters" else heading
        paragraphs.append(f"{title}:\n{textwrap.indent(plain_body, '  ')}")
    return "\n\n".join(paragraphs).replace("`", "")


def _options_with_defaults(protocol_class: "type[Protocol]") -> list[str]:
    """Return each option as `size=4`, or as its bare name if it has no default."""
    from gtorch.protocol import options_of

    options = []
    for parameter in options_of(protocol_class):
        if parameter.name in ("se", "sp"):  # these have separate flags
            continue
        if parameter.default is parameter.empty:
            options.append(parameter.name)
        else:
            options.append(f"{parameter.name}={parameter.default!r}".replace(" ", ""))
    return options
