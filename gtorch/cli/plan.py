"""`gtorch plan`: the best design, a design's operating characteristics, or its power and sample size."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import gtorch
from gtorch.cli import parsing
from gtorch.cli.options import Out, Plot, Text, flag_of, option, options_given
from gtorch.cli.output import check_outputs, diagnostics_last, save_plot, then_print
from gtorch.errors import GtorchError

Number = float | None
Count = int | None

# The sections of the help.
DESIGN = "The design and the population"
SEARCH = "The search"
SURVEY = "Surveys"
SAMPLE_SIZE = "Power and sample size"
COEFFICIENT = "Power for a coefficient"

# With --protocol, any of these asks for a power or a sample size.
POWER_OPTIONS = {"n", "power", "threshold", "half_width", "coef"}
# In a search, either of these shows that the goal is a survey's precision.
PRECISION_OPTIONS = {"half_width", "correlation"}


@dataclass(frozen=True)
class PlanOptions:
    """The arguments of the functions in `gtorch.planning`. Which ones are given decides which function runs."""

    prevalence: Annotated[
        Text, option(DESIGN, "The prevalence that you expect: 0.02, several, or ct=0.08,ng=0.02.", "X,Y")
    ] = None
    se: Annotated[Text, option(DESIGN, "Sensitivity: 0.95, by stage as 0.9,0.99, or pool=0.9,retest=0.99.", "X")] = None
    sp: Annotated[Text, option(DESIGN, "Specificity, in the same forms.", "X")] = None
    protocol: Annotated[
        Text, option(DESIGN, "The design to judge: dorfman:size=5. Else one is searched for.", "NAME")
    ] = None
    assay: Annotated[Text, option(DESIGN, "The model of a test, such as dilution:exponent=0.1.", "NAME")] = None
    risks: Annotated[Path | None, option(DESIGN, "A table with a column 'risk', instead of --prevalence.", "FILE")] = (
        None
    )
    odds_ratio: Annotated[Number, option(DESIGN, "Between the two infections of a multiplex assay.", "X")] = None
    goal: Annotated[Text, option(SEARCH, "tests (the default), or precision for a survey.", "NAME")] = None
    designs: Annotated[Text, option(SEARCH, "Only these: dorfman, three-stage, array and so on.", "A,B")] = None
    max_size: Annotated[Count, option(SEARCH, "The largest pool. By default 40.", "N")] = None
    max_stages: Annotated[Count, option(SEARCH, "By default 3.", "N")] = None
    min_sensitivity: Annotated[Number, option(SEARCH, "The lowest sensitivity that a whole design may have.", "X")] = (
        None
    )
    batch: Annotated[Count, option(SEARCH, "How many individuals can be sorted by risk at a time.", "N")] = None
    risk_shape: Annotated[
        Number, option(SEARCH, "Risks vary as a beta distribution with this first shape parameter.", "X")
    ] = None
    rank_by: Annotated[Text, option(SEARCH, "tests_per_positive (the default), or tests_per_person.", "NAME")] = None
    cost_person: Annotated[Number, option(SURVEY, "The cost of collecting one specimen.", "X")] = None
    cost_test: Annotated[Number, option(SURVEY, "The cost of one test.", "X")] = None
    cost_cluster: Annotated[Number, option(SURVEY, "The cost of visiting one cluster.", "X")] = None
    correlation: Annotated[Number, option(SURVEY, "The intracluster correlation.", "X")] = None
    form: Annotated[Text, option(SURVEY, "The distribution of cluster prevalences: logit-normal or beta.", "NAME")] = (
        None
    )
    max_pools: Annotated[Count, option(SURVEY, "The most pools from one cluster, in a search.", "N")] = None
    pools: Annotated[Count, option(SURVEY, "The pools from each cluster, with --protocol.", "N")] = None
    half_width: Annotated[Number, option(SAMPLE_SIZE, "The precision wanted: 0.005 is ±0.5 points.", "X")] = None
    threshold: Annotated[Number, option(SAMPLE_SIZE, "Show that the prevalence is beyond this.", "X")] = None
    power: Annotated[Number, option(SAMPLE_SIZE, "The power wanted. By default 0.8.", "X")] = None
    n: Annotated[Count, option(SAMPLE_SIZE, "Give the power of so many specimens instead.", "N", "--n")] = None
    alpha: Annotated[Number, option(SAMPLE_SIZE, "By default 0.05.", "X")] = None
    sides: Annotated[Count, option(SAMPLE_SIZE, "1 or 2.", "N")] = None
    method: Annotated[Text, option(SAMPLE_SIZE, "normal gives PoolPoweR's approximation for a prevalence.", "NAME")] = (
        None
    )
    coef: Annotated[Text, option(COEFFICIENT, "The intercept and slopes: -3,0.5 or Intercept=-3,age=0.1.", "X,Y")] = (
        None
    )
    term: Annotated[Text, option(COEFFICIENT, "The term to test. By default the first.", "NAME")] = None
    covariates: Annotated[
        Path | None, option(COEFFICIENT, "With --coef: a table of covariates to draw from.", "FILE")
    ] = None
    link: Annotated[Text, option(COEFFICIENT, "logit, probit or cloglog.", "NAME")] = None
    cluster_size: Annotated[Count, option(COEFFICIENT, "The individuals in each cluster.", "N")] = None
    cluster_sd: Annotated[Number, option(COEFFICIENT, "The standard deviation of the random intercepts.", "X")] = None
    choose: Annotated[Text, option(COEFFICIENT, "aic, bic, cv or cv1se: the power after selection.", "NAME")] = None
    replicates: Annotated[Count, option(COEFFICIENT, "The data sets to simulate, for --choose.", "N")] = None
    seed: Annotated[Count, option(DESIGN, "Seeds everything that is random.", "N")] = None


def plan(options: PlanOptions, out: Out = None, plot: Plot = None) -> None:
    """Find the best pools, judge a design, or work out its power or sample size."""
    check_outputs((options.risks, options.covariates), (out,), picture=plot)
    with diagnostics_last():
        result = _run_planning(options)
        if plot:
            save_plot(gtorch.planning.plot, result, plot)
        with then_print(gtorch.planning.summary(result)):
            if out:
                gtorch.write_table(result, out)


def _run_planning(options: PlanOptions) -> Any:
    """Call the planning function that the options imply, and return its dataset."""
    arguments = _parse_arguments(options)
    planning = gtorch.planning

    if options.protocol is None:
        if arguments.keys() & PRECISION_OPTIONS and not options.goal:
            arguments["goal"] = "precision"
        _refuse_others(arguments, _parameters(planning.best), "a search. Name the design with --protocol")
        return planning.best(**arguments).designs

    if not arguments.keys() & POWER_OPTIONS:
        _refuse_others(arguments, _parameters(planning.characteristics), "judging one design")
        return planning.characteristics(**arguments)

    if "n" in arguments:
        _refuse_others(arguments, _parameters(planning.power), "a power or a sample size")
        return planning.power(**arguments)

    # `sample_size` takes the power wanted, and otherwise the arguments of `power`.
    _refuse_others(arguments, [*_parameters(planning.power), "power"], "a power or a sample size")
    return planning.sample_size(**arguments)


def _parse_arguments(options: PlanOptions) -> dict[str, Any]:
    """Return the options that were given, as keyword arguments for `gtorch.planning`."""
    parsers: dict[str, Callable[[Any], Any]] = {
        "prevalence": _parse_prevalence,
        "se": partial(_parse_accuracy, flag="--se"),
        "sp": partial(_parse_accuracy, flag="--sp"),
        "protocol": parsing.protocol,
        "assay": parsing.protocol,
        "risks": _read_risks,
        "designs": parsing.names,
        "coef": parsing.coefficients,
        "covariates": gtorch.read_table,
    }
    arguments = options_given(options)
    for name, parse in parsers.items():
        if name in arguments:
            arguments[name] = parse(arguments[name])

    # In the library, `protocol` models a test's result, and `schedule` says who is tested with whom.
    if "assay" in arguments:
        if "protocol" in arguments:
            arguments["schedule"] = arguments["protocol"]
        arguments["protocol"] = arguments.pop("assay")
    return arguments


def _parse_prevalence(text: str) -> Any:
    """Parse one prevalence, a list of them, or one for each infection."""
    if "=" in text:
        return parsing.weights(text, "--prevalence")
    if "," in text:
        return parsing.numbers(text, "--prevalence")
    return parsing.number(text, "--prevalence")


def _parse_accuracy(text: str, flag: str) -> Any:
    """Parse a sensitivity or specificity, which in planning may also be a list with a value for each stage."""
    if "," in text and "=" not in text:
        return parsing.numbers(text, flag)
    return parsing.accuracy(text, flag)


def _read_risks(path: Path) -> Any:
    from gtorch.data.parsing.covariates import numeric
    from gtorch.io.table import Table

    return numeric(Table.of(gtorch.read_table(path)), "risk")


def _parameters(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)


def _refuse_others(arguments: Iterable[str], accepted: Iterable[str], purpose: str) -> None:
    """Refuse an option that the planning function does not take, by its flag."""
    inapplicable = set(arguments) - set(accepted)
    if inapplicable:
        raise GtorchError(f"{flag_of(min(inapplicable))} does not apply to {purpose}.")
