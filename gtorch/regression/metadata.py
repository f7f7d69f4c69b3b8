"""The facts about a fit that summaries, reports and saved files hold, as plain JSON."""

import os
from typing import NotRequired, TypedDict

from gtorch.data.clusters import CORRECTIONS
from gtorch.likelihood.accuracy import describe_accuracy
from gtorch.likelihood.random_effects.intercepts import RandomIntercepts
from gtorch.names import are_intercepts
from gtorch.protocol import Protocol
from gtorch.regression.algorithms import blocks_by_algorithm, describe_algorithms
from gtorch.regression.call import fit_arguments
from gtorch.regression.model import FittedRegression
from gtorch.regression.options import FitOptions
from gtorch.version import VERSION

# A protocol's description leaves out PyTorch's own flag, and the accuracy, which is described apart from it.
UNDESCRIBED_ATTRIBUTES = ("training", "se", "sp", "probabilities")
# An option whose text is this long, such as a design matrix, would swamp a summary.
MAX_OPTION_CHARACTERS = 500


class FitMetadata(TypedDict):
    """The description of a fit. Its keys are part of the saved format; most are arguments of `gtorch.fit`.

    Attributes
    ----------
    sources
        The names of the files that were read, without their folders.
    pool_sizes
        The smallest and the largest.
    estimated
        The names of the test parameters that were estimated.
    routes
        The number of blocks that each marginalisation algorithm handled.
    algorithms
        The solver's steps, the marginalisation algorithms and the kind of derivatives, in words.
    penalty_weights
        Those that are not 1.
    notes
        The text of the diagnostics of the data and of the fit.
    left_out
        What in the files was not used, in words.
    reading
        How many pools were read, their sizes, and how many are positive, in words.
    arguments
        Those of `gtorch.fit` after the data, as Python source.
    infection
        Which one this is, of several that were fitted side by side.
    """

    version: str
    sources: list[str]
    n_people: int
    n_tests: int
    n_blocks: int
    n_positive_tests: int | None
    pool_sizes: tuple[int, int]
    protocol: str
    se: str
    sp: str
    estimated: list[str]
    routes: dict[str, int]
    default_grid: bool
    penalty_weights: dict[str, float]
    standardize: bool
    link: str
    adaptive: bool
    l1_ratio: float
    missing: str
    solver: str
    seed: int
    notes: list[str]
    # The rest are absent from format version 1.
    firth: NotRequired[bool]
    left_out: NotRequired[str]
    clusters: NotRequired[str]
    groups: NotRequired[dict[str, list[str]]]
    infections: NotRequired[str]
    # This is absent from versions 1 and 2, whose penalty is a group lasso if there are groups, and else the lasso.
    penalty: NotRequired[str]
    # These are absent from earlier files of version 3 too.
    offset: NotRequired[str]
    arguments: NotRequired[str]
    infection: NotRequired[str]
    reading: NotRequired[str]
    algorithms: NotRequired[str]
    randomize: NotRequired[float]


def describe(regression: FittedRegression, notes: list[str], options: FitOptions, infection: str) -> FitMetadata:
    """Return the description of a fit. `infection` is empty unless several are fitted side by side."""
    settings = regression.settings
    sample = regression.sample
    model = regression.likelihood.model
    covariate_terms = regression.terms[1:]
    return FitMetadata(
        version=VERSION,
        sources=list(dict.fromkeys(os.path.basename(source) for source in sample.sources)),
        n_people=sample.n_people,
        n_tests=sample.n_tests,
        n_blocks=sample.n_blocks,
        n_positive_tests=regression.n_positive_tests,
        pool_sizes=(int(model.size.min()), int(model.size.max())),
        protocol=describe_protocol(settings.protocol),
        se=describe_accuracy(model.se, sample.records.sensitivity) if "se" in model.accuracies_read else "",
        sp=describe_accuracy(model.sp, sample.records.specificity) if "sp" in model.accuracies_read else "",
        estimated=model.reported_names(),
        routes=blocks_by_algorithm(regression.likelihood),
        algorithms=describe_algorithms(regression),
        default_grid=settings.lam is None,
        penalty_weights=_unusual_penalty_weights(regression),
        standardize=settings.standardize,
        link=settings.link,
        adaptive=settings.adaptive,
        l1_ratio=settings.l1_ratio,
        missing=settings.missing,
        solver=settings.solver,
        seed=settings.seed,
        randomize=settings.randomize,
        notes=notes,
        infections=f"{' and '.join(sample.infections)}, jointly" if sample.infections else "",
        firth=settings.firth,
        penalty=regression.problem.penalty_at_lam_1.name,
        offset=regression.design.recipe.offset or "",
        arguments=fit_arguments(options, regression.design.recipe),
        infection=infection,
        reading=sample.headline,
        left_out=sample.left_out,
        clusters=_describe_clusters(regression),
        groups={name: [covariate_terms[index] for index in indices] for name, indices in settings.groups.items()},
    )


def _unusual_penalty_weights(regression: FittedRegression) -> dict[str, float]:
    """Return the covariates' penalty weights that are not 1."""
    weights = zip(regression.terms[1:], regression.settings.penalty_factors.tolist(), strict=True)
    return {term: weight for term, weight in weights if weight != 1 and not are_intercepts([term])[0]}


def _describe_clusters(regression: FittedRegression) -> str:
    """Return how the fit allows for clusters, or nothing if it does not."""
    settings = regression.settings
    if isinstance(regression.likelihood, RandomIntercepts):
        groupings = " and ".join(f"{grouping.name} ({len(grouping):,})" for grouping in settings.random)
        return f"random intercepts for {groupings}, by {regression.likelihood.method}"
    if not settings.cluster:
        return ""
    correction = CORRECTIONS[settings.cluster_correction]
    return f"{len(settings.cluster):,}, by {settings.cluster.name}; errors are robust, with {correction}"


def describe_protocol(protocol: Protocol) -> str:
    """Return a protocol's class and its plain options, as in "Dorfman(size=5)"."""
    options = []
    for name, value in vars(protocol).items():
        if name.startswith("_") or name in UNDESCRIBED_ATTRIBUTES:
            continue
        if isinstance(value, bool | int | float | str | list | tuple) and len(repr(value)) < MAX_OPTION_CHARACTERS:
            options.append(f"{name}={value!r}")
    class_name = type(protocol).__name__
    return f"{class_name}({', '.join(options)})" if options else class_name
