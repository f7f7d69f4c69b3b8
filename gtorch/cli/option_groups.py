"""Lets a command take a dataclass of options as one argument, although Typer needs a parameter for each flag."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import Annotated, Any, get_args

import typer

# The arguments and options that most users need. They lead each command's help, in this order.
COMMON_PARAMETERS = (
    *("saved", "file", "name"),
    *("prevalence", "result", "pool", "retest", "size", "se", "sp", "by", "per", "covariates", "formula"),
    *("report", "table", "plot", "out"),
)
_TYPED_OPTIONS: ContextVar[dict[str, Any]] = ContextVar("typed_options")


def typed_options() -> dict[str, Any]:
    """Return the options of the running command that differ from their defaults, by name."""
    return _TYPED_OPTIONS.get({})


def expand_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Return `command` with each dataclass in its signature replaced by that dataclass's fields."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        annotation: Any = parameter.annotation
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = annotation
            parameters.extend(inspect.signature(annotation).parameters.values())
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def expanded(**arguments: Any) -> None:
        defaults = {parameter.name: parameter.default for parameter in parameters}
        typed = {name: value for name, value in arguments.items() if value != defaults[name]}
        group_arguments = {}
        for name, group in groups.items():
            values = {field.name: arguments.pop(field.name) for field in dataclasses.fields(group)}
            group_arguments[name] = group(**values)
        token = _TYPED_OPTIONS.set(typed)
        try:
            command(**arguments, **group_arguments)
        finally:
            _TYPED_OPTIONS.reset(token)

    # Keyword-only parameters may come in any order, whether or not they have defaults.
    parameters = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
    parameters = [_in_first_section_if_common(parameter) for parameter in parameters]
    parameters.sort(key=_position_in_help)
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def _position_in_help(parameter: inspect.Parameter) -> int:
    if parameter.name in COMMON_PARAMETERS:
        return COMMON_PARAMETERS.index(parameter.name)
    return len(COMMON_PARAMETERS)


def _in_first_section_if_common(parameter: inspect.Parameter) -> inspect.Parameter:
    """Move a common option from its group's section of the help to the first section."""
    value_type, declaration = get_args(parameter.annotation)
    if parameter.name not in COMMON_PARAMETERS or not isinstance(declaration, typer.models.OptionInfo):
        return parameter
    declaration = copy.copy(declaration)  # other commands share the original
    declaration.rich_help_panel = None
    return parameter.replace(annotation=Annotated[value_type, declaration])
