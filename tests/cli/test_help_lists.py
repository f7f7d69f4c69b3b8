"""`--help` does not import the registries, so its lists of choices are held to them here."""

import pytest
import typer.main

from gtorch.cli import app
from gtorch.likelihood.links import LINKS
from gtorch.selective.covariance.registry import COVARIANCES
from gtorch.selective.methods.registry import METHODS


@pytest.mark.parametrize(
    ("command", "flag", "registry"),
    [
        ("fit", "--link", LINKS),
        ("plan", "--link", LINKS),
        ("simulate", "--link", LINKS),
        ("fit", "--covariance", COVARIANCES),
        ("fit", "--method", METHODS),
    ],
)
def test_the_help_names_every_choice(command, flag, registry):
    parameters = typer.main.get_command(app).commands[command].params
    (help_text,) = [parameter.help for parameter in parameters if flag in parameter.opts]
    assert [name for name in registry if name not in help_text] == []
