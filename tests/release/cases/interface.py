"""Import paths, signatures, flags and the types of exceptions."""

import dataclasses
import importlib
import inspect
import warnings

import torch
import typer.main

import gtorch
import gtorch.cli
from gtorch import PooledData
from release.cases import samples
from release.cases.registry import case
from release.cases.samples import ACCURACY

# Every module that the manual imports from, with the names that its API page lists.
PUBLIC_NAMES = {
    "gtorch": "Choice Estimate Fit GtorchError GtorchWarning Lab PanelChoice PanelFit PooledData PooledLikelihood "
    "Protocol SimulatedData Tests fit get_protocol list_protocols load plot_prevalence prevalence "
    "prevalence_difference read_table report_prevalence simulate vector_index write_table",
    "gtorch.planning": "Recommendation best characteristics design_effect plot power sample_size summary",
    "gtorch.bayes": "fit prevalence",
    "gtorch.sklearn": "PooledClassifier",
    "gtorch.study": "Scenario rerun_paper run summary",
    "gtorch.testing": "check_protocol",
    "gtorch.datasets": "load_chlamydia simulate_screening simulate_traps",
    "gtorch_protocols": "Array BySpecimen CycleThreshold Dilution Dorfman Halving Hierarchical Hypercube Individual "
    "InformativeDorfman MasterPool OpticalDensity Overlapping Repeated Standard",
}
PRIVATE_CONSTRUCTORS = "Choice Fit Lab PanelChoice PanelFit PooledData Recommendation SimulatedData Tests"


def public_objects():
    for module_name, names in PUBLIC_NAMES.items():
        module = importlib.import_module(module_name)
        for name in names.split():
            yield f"{module_name}.{name}", getattr(module, name)


def parameters_of(function):
    """Each parameter's default and, if it can be given by position, its position. Annotations are ignored."""
    parameters = {"exists": True}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            parameters[parameter.kind.name] = True
            continue
        if parameter.name in ("self", "cls"):
            continue
        facts = {"required": parameter.default is parameter.empty}
        if not facts["required"]:
            facts["default"] = repr(parameter.default)
        if parameter.kind != parameter.KEYWORD_ONLY:
            facts["position"] = position
        if parameter.kind != parameter.POSITIONAL_ONLY:
            facts["by name"] = True
        parameters[parameter.name] = facts
    return parameters


def members_of(public_class):
    """Its public methods and properties, without those that another library gives it."""
    foreign_bases = [base for base in public_class.__mro__ if not base.__module__.startswith("gtorch")]
    inherited = {name for base in foreign_bases for name in dir(base)} - {"forward", "score"}
    if public_class is not gtorch.PooledLikelihood and issubclass(public_class, torch.nn.Module):
        inherited.add("forward")
    if dataclasses.is_dataclass(public_class):
        inherited |= {field.name for field in dataclasses.fields(public_class)}
    names = [name for name in dir(public_class) if name not in inherited]
    return [name for name in names if not name.startswith("_") and not name.endswith("_request")]


@case
def import_paths():
    paths = {name: callable(public_object) for name, public_object in public_objects()}
    for submodule in ("bayes", "datasets", "planning", "sklearn", "study", "testing"):
        paths[f"gtorch.{submodule}"] = inspect.ismodule(getattr(gtorch, submodule))
    paths["gtorch.__version__"] = isinstance(gtorch.__version__, str)
    return paths


@case
def signatures():
    calls = {}
    for name, public_object in public_objects():
        short_name = name.rpartition(".")[2]
        if short_name not in PRIVATE_CONSTRUCTORS.split() and not short_name.startswith("Gtorch"):
            calls[name] = parameters_of(public_object)
        for member_name in members_of(public_object) if inspect.isclass(public_object) else ():
            member = getattr(public_object, member_name)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            calls[f"{name}.{member_name}"] = parameters_of(member) if is_method else {"exists": True}
    return calls


def flags_of(command):
    flags = {}
    arguments = [parameter for parameter in command.params if not parameter.opts[0].startswith("-")]
    for parameter in command.params:
        facts = {
            "default": repr(parameter.default),
            "required": parameter.required,
            "repeatable": parameter.multiple,
            "switch": bool(getattr(parameter, "is_flag", False)),
        }
        if parameter in arguments:
            flags[f"argument {arguments.index(parameter)}"] = facts
        else:
            flags |= dict.fromkeys(parameter.opts + parameter.secondary_opts, facts)
    return flags


@case
def command_flags():
    program = typer.main.get_command(gtorch.cli.app)
    commands = {"gtorch": program, **program.commands}
    return {name: flags_of(command) for name, command in commands.items()}


def exception_type(function, *arguments, **options):
    """The public type of what a call raises. A subclass of GtorchError counts as one."""
    try:
        function(*arguments, **options)
    except gtorch.GtorchError:
        return "GtorchError"
    except Exception as error:
        return type(error).__name__
    return "nothing raised"


@case
def exception_types():
    data = samples.retested_pools()
    fit = gtorch.fit(data, ["x1"], lam=2, **ACCURACY)
    return {
        "error is a ValueError": issubclass(gtorch.GtorchError, ValueError),
        "warning is a UserWarning": issubclass(gtorch.GtorchWarning, UserWarning),
        "no accuracy": exception_type(gtorch.fit, data, ["x1"]),
        "impossible accuracy": exception_type(gtorch.prevalence, data, se=1.5, sp=0.9),
        "unknown covariate": exception_type(gtorch.fit, data, ["absent"], **ACCURACY),
        "unknown link": exception_type(gtorch.fit, data, ["x1"], link="absent", **ACCURACY),
        "negative lambda": exception_type(gtorch.fit, data, ["x1"], lam=-1, **ACCURACY),
        "unknown method": exception_type(fit.infer, "absent"),
        "unknown criterion": exception_type(fit.choose, "absent"),
        "impossible level": exception_type(fit.infer, level=2),
        "lambda off the grid": exception_type(fit.at, 77),
        "unknown protocol": exception_type(gtorch.get_protocol, "absent"),
        "no results": exception_type(PooledData.from_people, samples.people()),
        "no saved fit": exception_type(gtorch.load, "absent.nc"),
        "no table": exception_type(gtorch.read_table, "absent.csv"),
        "impossible prevalence": exception_type(gtorch.planning.best, 2, **ACCURACY),
    }


@case
def warning_types():
    table = samples.trap_table().astype({"result": object})
    table.loc[0, "result"] = "pending"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        PooledData.from_pools(table)
    return {"pending result": any(issubclass(warning.category, gtorch.GtorchWarning) for warning in caught)}
