"""The command that plans a study."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import gtorch
from gtorch.cli import parsing
from gtorch.cli.options import Out, Plot, Text, option
from gtorch.cli.output import check_outputs, draw, then_print, warnings_last
from gtorch.errors import GtorchError

Number = float | None
Count = int | None
DESIGN = "The design and the people"
SEARCH, SURVEY, SIZE, SLOPE = "The search", "Surveys", "Power and sample size", "Power for a coefficient"


@dataclass(frozen=True)
class Wishes:
    prevalence: Annotated[
        Text, option(DESIGN, "The prevalence that you expect: 0.02, several, or ct=0.08,ng=0.02.", "X,Y")
    ] = None
    se: Annotated[Text, option(DESIGN, "Sensitivity: 0.95, by stage as 0.9,0.99, or pool=0.9,retest=0.99.", "X")] = None
    sp: Annotated[Text, option(DESIGN, "Specificity, in the same forms.", "X")] = None
    protocol: Annotated[
        Text, option(DESIGN, "The design to judge: dorfman:size=5. Else one is searched for.", "NAME")
    ] = None
    assay: Annotated[Text, option(DESIGN, "The model of a test, such as dilution:exponent=0.1.", "NAME")] = None
    risks: Annotated[Path | None, option(DESIGN, "A table with a column 'risk', in place of --prevalence.", "FILE")] = (
        None
    )
    odds_ratio: Annotated[Number, option(DESIGN, "Between two infections in one assay.", "X")] = None
    goal: Annotated[Text, option(SEARCH, "tests (the default), or precision for a survey.", "NAME")] = None
    designs: Annotated[Text, option(SEARCH, "Only these: dorfman, three-stage, array and so on.", "A,B")] = None
    max_size: Annotated[Count, option(SEARCH, "The largest pool. By default 40.", "N")] = None
    max_stages: Annotated[Count, option(SEARCH, "By default 3.", "N")] = None
    min_sensitivity: Annotated[Number, option(SEARCH, "The least share of positives to be found.", "X")] = None
    batch: Annotated[Count, option(SEARCH, "How many people can be sorted by risk at a time.", "N")] = None
    risk_shape: Annotated[Number, option(SEARCH, "Risks vary as a beta law with this first shape.", "X")] = None
    cost_person: Annotated[Number, option(SURVEY, "The cost of collecting one specimen.", "X")] = None
    cost_test: Annotated[Number, option(SURVEY, "The cost of one test.", "X")] = None
    cost_cluster: Annotated[Number, option(SURVEY, "The cost of visiting one cluster.", "X")] = None
    correlation: Annotated[Number, option(SURVEY, "Between two specimens of one cluster.", "X")] = None
    form: Annotated[Text, option(SURVEY, "Of the clusters' prevalences: logit-normal or beta.", "NAME")] = None
    max_pools: Annotated[Count, option(SURVEY, "The most pools from one cluster, in a search.", "N")] = None
    pools: Annotated[Count, option(SURVEY, "The pools from each cluster, with --protocol.", "N")] = None
    half_width: Annotated[Number, option(SIZE, "The precision wanted: 0.005 is ±0.5 points.", "X")] = None
    threshold: Annotated[Number, option(SIZE, "Show that the prevalence is beyond this.", "X")] = None
    power: Annotated[Number, option(SIZE, "The power wanted. By default 0.8.", "X")] = None
    n: Annotated[Count, option(SIZE, "Give the power of so many specimens instead.", "N", "--n")] = None
    alpha: Annotated[Number, option(SIZE, "By default 0.05.", "X")] = None
    sides: Annotated[Count, option(SIZE, "1 or 2.", "N")] = None
    coef: Annotated[Text, option(SLOPE, "The intercept and slopes: -3,0.5 or Intercept=-3,age=0.1.", "X,Y")] = None
    term: Annotated[Text, option(SLOPE, "The term to test. By default the first.", "NAME")] = None
    covariates: Annotated[Path | None, option(SLOPE, "With --coef: a table of covariates to draw from.", "FILE")] = None
    link: Annotated[Text, option(SLOPE, "logit, probit or cloglog.", "NAME")] = None
    cluster_size: Annotated[Count, option(SLOPE, "The people in each cluster.", "N")] = None
    cluster_sd: Annotated[Number, option(SLOPE, "Of the clusters' intercepts.", "X")] = None
    choose: Annotated[Text, option(SLOPE, "aic or bic: the power after the lasso's selection.", "NAME")] = None
    replicates: Annotated[Count, option(SLOPE, "The data sets to simulate, for --choose.", "N")] = None
    seed: Annotated[Count, option(DESIGN, "Seeds everything that is random.", "N")] = None


def _rate(text: str, flag: str) -> Any:
    return parsing.numbers(text, flag) if "," in text and "=" not in text else parsing.accuracy(text, flag)


def _risks(path: Path) -> Any:
    from gtorch.data.parsing.covariates import numeric
    from gtorch.io.table import Table

    return numeric(Table.of(gtorch.read_table(path)), "risk")


READERS: dict[str, Callable[[Any], Any]] = {
    "prevalence": lambda text: (
        parsing.weights(text, "--prevalence")
        if "=" in text
        else parsing.numbers(text, "--prevalence")
        if "," in text
        else parsing.number(text, "--prevalence")
    ),
    "se": lambda text: _rate(text, "--se"),
    "sp": lambda text: _rate(text, "--sp"),
    "protocol": parsing.protocol,
    "assay": parsing.protocol,
    "risks": _risks,
    "designs": parsing.names,
    "coef": parsing.coefficients,
    "covariates": lambda path: gtorch.read_table(path),
}


def plan(wishes: Wishes, out: Out = None, plot: Plot = None) -> None:
    """Find the best pools, judge a design, or work out its power or sample size."""
    check_outputs((wishes.risks, wishes.covariates), (out,), picture=plot)
    with warnings_last():
        given = {name: READERS.get(name, lambda own: own)(own) for name, own in vars(wishes).items() if own is not None}
        planning, sizing = gtorch.planning, given.keys() & {"n", "power", "threshold", "half_width", "coef"}
        if "protocol" not in given:
            work, purpose = planning.best, "a search. Name the design with --protocol"
            given |= {"goal": "precision"} if given.keys() & {"half_width", "correlation"} and not wishes.goal else {}
        elif sizing:
            work, purpose = planning.power if "n" in given else planning.sample_size, "a power or a sample size"
        else:
            work, purpose = planning.characteristics, "judging one design"
        if "assay" in given:
            given |= ({"schedule": given["protocol"]} if "protocol" in given else {}) | {"protocol": given.pop("assay")}
        taken = inspect.signature(planning.power if work is planning.sample_size else work).parameters
        if strangers := given.keys() - taken.keys() - ({"power"} if work is planning.sample_size else set()):
            raise GtorchError(f"--{min(strangers).replace('_', '-')} does not apply to {purpose}.")
        found = work(**given)
        result = found.designs if work is planning.best else found
        if plot:
            draw(planning.plot, result, plot)
        with then_print(planning.summary(result)):
            if out:
                gtorch.write_table(result, out)
