"""Building a regression's likelihood: the marginal one, and whatever the settings wrap around it."""

from dataclasses import replace

import numpy as np

from gtorch.arraytypes import Integers
from gtorch.data.cluster_structure import Grouping
from gtorch.data.clusters import is_nested
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError
from gtorch.formula.design import Design
from gtorch.likelihood.blocks.planner import plan_batches, plan_enumeration
from gtorch.likelihood.firth import FirthObjective
from gtorch.likelihood.links import get_link
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.random_effects.intercepts import RandomIntercepts
from gtorch.likelihood.random_effects.laplace import MAX_CLUSTERS, Laplace
from gtorch.likelihood.random_effects.quadrature import NODES, Quadrature
from gtorch.likelihood.setup import Planner, plan_likelihood
from gtorch.protocol import overrides
from gtorch.regression.compatibility import Feature, features_where, refuse_conflicts
from gtorch.regression.options import Settings
from gtorch.regression.scaling import BivariateScaling, Scaling

# Individuals with missing covariates may get a risk of their own. This keeps it finite when none of them is positive.
OWN_RISK_RIDGE = 0.1


def build_likelihood(sample: Sample, design: Design, settings: Settings) -> tuple[Likelihood, Scaling]:
    """Return the likelihood of the standardised coefficients, and the way back to the user's units."""
    if sample.infections:
        return _bivariate_likelihood(sample, design, settings)
    marginal, scaling = _marginal_likelihood(sample, design, settings)
    refuse_conflicts(settings.features() | data_features(marginal))
    if settings.firth:
        return FirthObjective(marginal), scaling
    if settings.random:
        return _with_random_intercepts(marginal, settings.random, sample.block), scaling
    return marginal, scaling


def data_features(likelihood: Likelihood) -> set[Feature]:
    """Return what, in the data and the model of the tests, rules out some option."""
    records = likelihood.model.records
    return features_where(
        {
            Feature.JOINT: likelihood.layout.n_associations,
            Feature.RETESTS: len(records.membership_individual) > likelihood.design.n_rows,
            Feature.READINGS: not ((records.result == 0) | (records.result == 1)).all(),
            Feature.ESTIMATED_TEST_PARAMETERS: likelihood.layout.n_accuracies + likelihood.layout.n_protocol,
            Feature.SAMPLED_BLOCKS: likelihood.design.sampled_batches,
        }
    )


def _marginal_likelihood(sample: Sample, design: Design, settings: Settings) -> tuple[MarginalLikelihood, Scaling]:
    forbids_sampling = "exact=True (--exact)" if settings.exact else ""
    planner: Planner = plan_batches
    link = get_link(settings.link)
    if Feature.PLAIN in settings.features():  # the definition itself, with every derivative by autograd
        forbids_sampling = Feature.PLAIN.value
        planner = plan_enumeration
        link = replace(link, closed_form=None)
    model, plans = plan_likelihood(
        sample, settings.protocol, settings.se, settings.sp, settings.device, forbids_sampling, planner
    )
    scaling = Scaling.of(sample, design)
    columns = [np.ones(len(sample.individuals)), *design.columns]
    centre = scaling.centre
    scale = scaling.scale
    ridge = None
    if design.incomplete is not None:  # the own risk's column comes after the terms, and is not standardised
        columns.append(design.incomplete.astype(np.float64))
        ridge = np.append(np.zeros_like(scale), OWN_RISK_RIDGE)
        centre = np.append(centre, 0.0)
        scale = np.append(scale, 1.0)
    return MarginalLikelihood(model, plans, link, columns, centre, scale, design.offset, ridge), scaling


def _with_random_intercepts(
    marginal: MarginalLikelihood, groupings: tuple[Grouping, ...], block: Integers
) -> RandomIntercepts:
    """Integrate by quadrature where the clusters nest, and otherwise by Laplace's approximation."""
    if len(groupings) in NODES and is_nested(block, groupings):
        return Quadrature(marginal, groupings, block)
    n_clusters = sum(len(grouping) for grouping in groupings)
    if n_clusters > MAX_CLUSTERS:
        raise GtorchError(
            f"Where pools mix clusters or groupings cross, random intercepts take up to {MAX_CLUSTERS:,} clusters; "
            f"there are {n_clusters:,}. Use cluster= (--cluster)."
        )
    return Laplace(marginal, groupings, block)


def _bivariate_likelihood(sample: Sample, design: Design, settings: Settings) -> tuple[MarginalLikelihood, Scaling]:
    """Two infections at once. Each individual has a row for each, and each infection has its own columns.

    Those are standardised over individuals, so λ means what it does in a fit of one infection.
    """
    model, plans = plan_likelihood(sample, settings.protocol, settings.se, settings.sp, settings.device, "joint=True")
    scaling = Scaling.of(sample, design)
    n_individuals = len(sample.individuals)
    standardised = [
        (column - centre) / scale
        for column, centre, scale in zip(design.columns, scaling.centre[1:], scaling.scale[1:], strict=True)
    ]
    columns = [
        np.ones(2 * n_individuals),
        np.repeat([-1.0, 1.0], n_individuals),
        *(np.pad(column, (0, n_individuals)) for column in standardised),
        *(np.pad(column, (n_individuals, 0)) for column in standardised),
    ]
    offset = None if design.offset is None else np.tile(design.offset, 2)
    link = get_link(settings.link)
    likelihood = MarginalLikelihood(model, plans, link, columns, np.zeros(len(columns)), np.ones(len(columns)), offset)
    _require_positives_for_both(likelihood, sample)
    return likelihood, BivariateScaling.from_one(scaling)


def count_positive_tests(likelihood: Likelihood, results: np.ndarray) -> int | None:
    """Return how many of these results are positive, or None if the protocol does not say which readings are."""
    protocol = likelihood.model.protocol
    if not overrides(protocol, "is_positive") and not ((results == 0) | (results == 1)).all():
        return None
    return int(to_array(protocol.is_positive(to_tensor(results, likelihood.device))).sum())


def _require_positives_for_both(likelihood: Likelihood, sample: Sample) -> None:
    for infection in sample.infections:
        if count_positive_tests(likelihood, sample.records.of_infection(infection).result) == 0:
            raise GtorchError(
                f"No test was positive for {infection!r}, so there is nothing to fit jointly. Take each alone."
            )
