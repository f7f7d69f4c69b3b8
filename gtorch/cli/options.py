"""The options that several commands share.

A group of options is a dataclass with a field for each flag. A command takes the group as one argument, and
`option_groups.expand_option_groups` shows its fields to Typer. Values stay as typed until `parsing` reads them.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer


def option(section: str | None, help: str, metavar: str | None = None, name: str | None = None) -> Any:
    """Declare an option, to be listed under the heading `section` of the help.

    `name` spells out the flag. A switch that has one gets no `--no-` form.
    """
    flags = [name] if name else []
    return typer.Option(*flags, help=help, metavar=metavar, rich_help_panel=section)


def flag_of(parameter: str) -> str:
    """Return the flag that sets a parameter: `--half-width` for `half_width`."""
    return "--" + parameter.replace("_", "-")


def options_given(group: Any) -> dict[str, Any]:
    """Return the options of a group that have a value, by name."""
    return {name: value for name, value in vars(group).items() if value is not None}


Text = str | None
Out = Annotated[Path | None, option("Output", "Write the numbers as .csv, .xlsx, .json or .nc.", "FILE")]
Plot = Annotated[Path | None, option("Output", "Draw the result as .png, .svg or .pdf.", "FILE")]
Joint = Annotated[bool, option("Infections", "Model two infections together, with an odds ratio.", name="--joint")]
Report = Annotated[Path | None, option("Output", "Write a self-contained HTML report.", "FILE")]
Level = Annotated[float, option("Intervals", "The confidence level.")]
File = Annotated[Path, typer.Argument(metavar="FILE", help="A table with a row per individual, or per pool.")]
Seed = Annotated[int, option(None, "Seeds everything that is random.")]


@dataclass(frozen=True)
class Reading:
    """How to read a file into a table."""

    sheet: Annotated[Text, option("Files", "The workbook's sheet. By default, the first with data.", "NAME")] = None
    encoding: Annotated[Text, option("Files", "Such as cp1250. By default, detected from the file.", "NAME")] = None
    decimal: Annotated[Text, option("Files", "The decimal mark. By default, detected from the file.", ".|,")] = None
    dates: Annotated[Text, option("Files", "The order in a date such as 01/02/2024.", "dmy|mdy|ymd")] = None


@dataclass(frozen=True)
class Source(Reading):
    """How a table's columns describe the specimens and their tests."""

    result: Annotated[
        Text, option("Data", "The pool's result, or the individual's if unpooled. By default 'result'.", "COL")
    ] = None
    pool: Annotated[Text, option("Data", "The pool's id. Without it, individuals were tested one by one.", "COL")] = (
        None
    )
    retest: Annotated[Text, option("Data", "The individual's own result, blank if not retested.", "COL")] = None
    person: Annotated[Text, option("Data", "The individual's id.", "COL")] = None
    tests: Annotated[Path | None, option("Data", "A table with a row for each member of each test.", "FILE")] = None
    members: Annotated[
        Text, option("Data", "If --tests has a row per test: the columns, or column, of its members' ids.", "A,B,C")
    ] = None
    detections: Annotated[
        Path | None, option("Data", "A list of the positive pools, by their --pool ids. The rest are negative.", "FILE")
    ] = None
    positive: Annotated[Text, option("Data", "The value that means positive, as in a 1/2 coding.", "VALUE")] = None
    readings: Annotated[bool, option("Data", "Results are continuous, such as Ct.", name="--readings")] = False
    size: Annotated[Text, option("Data", "For a row per pool: how many it holds. A column, or one number.", "COL")] = (
        None
    )
    where: Annotated[
        list[str] | None,
        option(
            "Data",
            "Use only rows such as site=north,south, type!=control or 'year(date)>=2020'. May be repeated.",
            "TEST",
        ),
    ] = None
    not_detected: Annotated[
        Text,
        option("Data", "What stands for nothing detected: 0, '>=38' or blank. Other readings are positive.", "X,Y"),
    ] = None
    undecided: Annotated[
        Text, option("Data", "For invalid or equivocal results: error, drop, positive or negative.", "NAME")
    ] = None
    categories: Annotated[
        Text, option("Data", "Every result in order, for a protocol that models them: neg,equivocal,pos.", "A,B,C")
    ] = None
    not_retested: Annotated[Text, option("Data", "What was typed in --retest for those not retested.", "VALUE")] = None
    blank_pool: Annotated[
        Text, option("Data", "Individuals with a blank --pool are alone, or in the pool above.", "alone|above")
    ] = None
    pools: Annotated[
        Text, option("Counts", "For a row of several pools: how many. Give --size or --total too.", "COL")
    ] = None
    positives: Annotated[Text, option("Counts", "How many of them were positive.", "COL")] = None
    percent_positive: Annotated[Text, option("Counts", "Or what percentage of them were.", "COL")] = None
    total: Annotated[Text, option("Counts", "How many specimens they held in all.", "COL")] = None
    infection: Annotated[
        Text, option("Infections", "Says which infection a row is for. Or list a column for each in --result.", "COL")
    ] = None
    found: Annotated[Text, option("Infections", "Lists what was found in each pool. Blank is nothing.", "COL")] = None
    only: Annotated[Text, option("Infections", "Analyse this infection alone.", "NAME")] = None
    layout: Annotated[
        Text,
        option(
            "Other layouts",
            "people, tests, pools, counts, halving, arrays, matrix, gtdata, aenetgt or multiplex.",
            "NAME",
        ),
    ] = None
    test: Annotated[Text, option("Other layouts", "tests: the test's id.", "COL")] = None
    tests_sheet: Annotated[Text, option("Other layouts", "The sheet of --tests or --detections.", "NAME")] = None
    half_result: Annotated[Text, option("Other layouts", "halving: the result of the individual's half.", "COL")] = None
    half: Annotated[Text, option("Other layouts", "halving: which half the individual is in.", "COL")] = None
    array: Annotated[Text, option("Other layouts", "arrays: the plate's id.", "COL")] = None
    row: Annotated[Text, option("Other layouts", "arrays: the individual's row.", "COL")] = None
    column: Annotated[Text, option("Other layouts", "arrays: the individual's column.", "COL")] = None
    row_result: Annotated[Text, option("Other layouts", "arrays: that row's result.", "COL")] = None
    column_result: Annotated[Text, option("Other layouts", "arrays: that column's result.", "COL")] = None
    master_result: Annotated[Text, option("Other layouts", "arrays: the whole plate's result.", "COL")] = None


@dataclass(frozen=True)
class Assay:
    """The assay's sensitivity and specificity, and the protocol that models its results."""

    se: Annotated[
        Text, option("Tests", "Sensitivity: 0.95, 'estimate', validation counts 95/100, or pool=0.92,retest=0.98.", "X")
    ] = None
    sp: Annotated[Text, option("Tests", "Specificity, in the same forms.", "X")] = None
    protocol: Annotated[Text, option("Tests", "A name, with any options: dilution:exponent=0.1.", "NAME")] = None


@dataclass(frozen=True)
class Penalty:
    """The link, the penalty, and the solver that minimises the penalised objective."""

    lam: Annotated[Text, option("Model", "The values of λ; 0 is no penalty. By default a grid is made.", "X,Y")] = None
    standardize: Annotated[bool, option("Model", "Penalise standardised columns.")] = True
    link: Annotated[str, option("Model", "logit, probit or cloglog.", "NAME")] = "logit"
    unpenalized: Annotated[Text, option("Model", "Terms that are always in the model.", "A,B")] = None
    penalty_weights: Annotated[Text, option("Model", "Multiples of the penalty, or 'adaptive'.", "A=2,B=0.5")] = None
    l1_ratio: Annotated[float, option("Model", "Below 1 gives the elastic net.")] = 1.0
    groups: Annotated[Text, option("Model", "The group lasso: each factor or spline enters whole.", "terms")] = None
    solver: Annotated[str, option("Model", "adam-newton, adam, or plain for no shortcuts.", "NAME")] = "adam-newton"
    device: Annotated[str, option("Model", "cpu or cuda.", "NAME")] = "cpu"
    exact: Annotated[bool, option("Model", "Refuse a block that would need sampling.", name="--exact")] = False
    randomize: Annotated[
        float, option("Model", "Select with this much noise, such as 0.5, from --seed, for the method carve.", "X")
    ] = 0.0
    firth: Annotated[bool, option("Model", "Firth's penalty, instead of the lasso.", name="--firth")] = False


@dataclass(frozen=True)
class Terms:
    """The regression's covariates, offset and clusters."""

    covariates: Annotated[Text, option("Model", "By default, all but ids, dates and free text.", "A,B,C")] = None
    formula: Annotated[Text, option("Model", "Such as 'bs(age, df=4) + C(site) * symptoms'.", "F")] = None
    offset: Annotated[Text, option("Model", "A column added to the linear predictor.", "COL")] = None
    cluster: Annotated[
        Text,
        option(
            "Clusters", "Cluster-robust errors by this column. For a random effect, put (1 | COL) in --formula.", "COL"
        ),
    ] = None
    cluster_correction: Annotated[str, option("Clusters", "jackknife, or plain for G/(G − 1).", "NAME")] = "jackknife"
    missing: Annotated[str, option("Model", "For missing covariates: error, drop-blocks or own-risk.", "NAME")] = (
        "error"
    )


@dataclass(frozen=True)
class Picking:
    """Which λ of the path to report: one that a criterion chooses, or values fixed beforehand."""

    choose: Annotated[Text, option("Intervals", "aic (the default, unless λ is given), bic, cv, cv1se.", "NAME")] = None
    at: Annotated[Text, option("Intervals", "Values of λ, among those fitted, that you fixed beforehand.", "X,Y")] = (
        None
    )


@dataclass(frozen=True)
class Inference(Picking):
    """How the confidence intervals are computed."""

    method: Annotated[
        Text,
        option(
            "Intervals",
            "Selective inference methods: any of score, carve, hybrid, variable, polyhedral, shen and split. Or naive, "
            "or an installed plug-in.",
            "M,N",
        ),
    ] = None
    level: Level = 0.95
    covariance: Annotated[str, option("Intervals", "louis, sandwich or sandwich-shen.", "NAME")] = "louis"
    seed: Seed = 0


@dataclass(frozen=True)
class Analysis(Inference):
    """Everything that can be asked of a fit, and the files to write it to."""

    folds: Annotated[int, option("Intervals", "For --choose cv or cv1se.")] = 5
    contrast: Annotated[
        list[str] | None,
        option("Intervals", "A linear combination of terms, instead of the terms. May be repeated.", "A=1,B=-1"),
    ] = None
    hypothesis: Annotated[
        list[str] | None,
        option(
            "Intervals", "With --lam 0: Wald and likelihood-ratio tests that these are zero. May be repeated.", "A,B"
        ),
    ] = None
    adjusted: Annotated[
        list[str] | None,
        option(
            "Intervals", "Covariate-adjusted prevalences and risk ratios: sex, or age=20,30. May be repeated.", "COL"
        ),
    ] = None
    vary_se: Annotated[Text, option("Intervals", "Repeat the analysis with each of these Se.", "X,Y")] = None
    vary_sp: Annotated[Text, option("Intervals", "Repeat the analysis with each of these Sp.", "X,Y")] = None
    audit: Annotated[
        bool,
        option("Audit", "Check the intervals' coverage by simulating from this fit and these pools.", name="--audit"),
    ] = False
    audit_replicates: Annotated[int, option("Audit", "How many data sets to simulate.")] = 200
    audit_schedule: Annotated[
        Text, option("Audit", "The protocol that was followed, if it is not recognised: halving:size=8.", "NAME")
    ] = None
    workers: Annotated[
        int | None, option("Audit", "The most processes to use. By default, one for each core, or one on a GPU.", "N")
    ] = None
    out: Annotated[
        Path | None,
        option(
            "Output",
            "Write the numbers as .csv, .xlsx, .json or .nc. Without --method they are hybrid's, while the summary "
            "and --table show score's.",
            "FILE",
        ),
    ] = None
    report: Report = None
    table: Annotated[Path | None, option("Output", "Write a table for a paper: .xlsx, .tex, .md or .csv.", "FILE")] = (
        None
    )
    posterior: Annotated[
        Path | None, option("Output", "Write each individual's posterior probability of infection.", "FILE")
    ] = None
    cluster_effects: Annotated[Path | None, option("Output", "Write each cluster's random intercept.", "FILE")] = None
    audit_out: Annotated[Path | None, option("Output", "Write the numbers from --audit.", "FILE")] = None
    vary_out: Annotated[Path | None, option("Output", "Write the numbers from --vary-se and --vary-sp.", "FILE")] = None
    save: Annotated[
        Path | None, option("Output", "Save the fit, for `gtorch summary` and `gtorch predict`.", "FILE")
    ] = None
