"""From the data and `gtorch.fit`'s options to a regression that is ready to solve."""

from dataclasses import replace
from numbers import Real

import numpy as np

from gtorch.data import multiplex
from gtorch.data.checks import layout as layout_checks
from gtorch.data.clusters import CORRECTIONS, random_groupings, robust_grouping
from gtorch.data.grouping import names_in
from gtorch.data.pooled import PooledData, sample_for
from gtorch.errors import GtorchError, require_count, require_one_of
from gtorch.formula.design import build as build_design
from gtorch.formula.random_terms import split_random_intercepts
from gtorch.likelihood.links import get_link
from gtorch.likelihood.numerics import resolve_device
from gtorch.likelihood.setup import by_individual, laid_out_for
from gtorch.optim.solvers import SOLVERS
from gtorch.protocol import as_protocol
from gtorch.regression.compatibility import Feature, refuse_conflicts
from gtorch.regression.interactions import interactions_of, without_aliased_interactions
from gtorch.regression.model import Regression
from gtorch.regression.options import (
    FitOptions,
    Settings,
    lam_grid,
    penalised_groups,
    penalty_factors,
    require_few_grouped_terms,
)

# Beyond this, a randomised selection would owe next to nothing to the data.
MAX_NOISE = 10


def build_regression(data: PooledData, options: FitOptions) -> Regression:
    """Check the options, and make the design matrix, the likelihood and the penalty."""
    sample = sample_for(data, options.protocol, several=bool(options.joint))
    if options.joint:
        sample = multiplex.paired(sample)
    _check_values(options)
    protocol = as_protocol(options.protocol)
    device = resolve_device(options.device)
    covariates, random_terms = split_random_intercepts(sample.individuals, options.covariates)
    refuse_conflicts(options.features() | ({Feature.RANDOM_INTERCEPTS} if random_terms else set()))

    sample = laid_out_for(sample, protocol)
    if Feature.PLAIN in options.features():
        sample = by_individual(sample, Feature.PLAIN.value)
    layout_checks.check_for_repeated_pools(sample)
    cluster_columns = names_in(options.cluster)
    sample, design = build_design(sample, covariates, options.offset, options.missing, cluster_columns)
    interactions = []
    factor_interacts = any(len(product.factors) > 1 and product.categorical for product in design.products)
    if options.groups and factor_interacts:
        require_few_grouped_terms(design.recipe)
        design = without_aliased_interactions(design)
        interactions = interactions_of(design, list(sample.infections))
    recipe = design.recipe
    if random_terms:
        recipe = replace(recipe, random=random_terms)
    if options.joint:
        recipe = recipe.for_both(sample.infections)

    factors = penalty_factors(recipe, options)
    if options.randomize and not factors.any():
        raise GtorchError("randomize (--randomize) adds noise to the selection, and here no term is penalised.")
    cluster = None
    if cluster_columns:
        cluster = robust_grouping(sample.individuals, cluster_columns, options.cluster_correction)
    settings = Settings(
        se=options.se,
        sp=options.sp,
        protocol=protocol,
        lam=np.zeros(1) if options.firth else lam_grid(options.lam),
        standardize=bool(options.standardize),
        link=options.link,
        penalty_factors=factors,
        groups=penalised_groups(recipe, options.groups, factors),
        interactions=interactions,
        adaptive=options.adaptive,
        l1_ratio=float(options.l1_ratio),
        missing=options.missing,
        solver=options.solver,
        device=device,
        exact=options.exact,
        seed=require_count("seed", options.seed, 0),
        firth=bool(options.firth),
        cluster=cluster,
        cluster_correction=options.cluster_correction,
        random=random_groupings(sample.individuals, random_terms, sample.count is None),
        randomize=float(options.randomize or 0),
    )
    return Regression.build(sample, replace(design, recipe=recipe), settings)


def _check_values(options: FitOptions) -> None:
    require_one_of("solver", options.solver, SOLVERS)
    require_one_of("cluster_correction", options.cluster_correction, CORRECTIONS)
    get_link(options.link)
    noise = 0 if options.randomize is None else options.randomize
    if isinstance(noise, bool) or not isinstance(noise, Real) or not 0 <= float(noise) <= MAX_NOISE:
        raise GtorchError(
            f"randomize is the noise's size in standard errors, from 0 to {MAX_NOISE}, such as 0.5; got {noise!r}."
        )
    if not isinstance(options.l1_ratio, int | float) or not 0 < options.l1_ratio <= 1:
        raise GtorchError(f"l1_ratio must be above 0 and at most 1; got {options.l1_ratio!r}.")
