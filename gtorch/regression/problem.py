"""The penalised problem that some data and settings pose."""

from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.data.cluster_structure import Clusters, Grouping
from gtorch.data.clusters import is_nested
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, listed
from gtorch.formula.design import Design
from gtorch.likelihood.firth import FirthObjective, require_expected_information
from gtorch.likelihood.links import get_link
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.random_effects.laplace import MAX_CLUSTERS, Laplace
from gtorch.likelihood.random_effects.quadrature import NODES, Quadrature
from gtorch.likelihood.setup import plan_likelihood
from gtorch.optim.identifiability import COLLINEAR, collinear_columns
from gtorch.optim.problem import Groups, Problem
from gtorch.optim.screening import MAX_WORKING_SET
from gtorch.regression.options import Settings

# Keeps the own risk of people with missing covariates finite when none of them is positive.
OWN_RISK_RIDGE = 0.1


@dataclass(frozen=True)
class Scaling:
    """The solver's columns are `(column − centre) / scale`. Both are by term, the intercept first."""

    centre: Floats
    scale: Floats

    def coefficients(self, theta: Floats) -> Floats:
        """`(..., parameter)` to the user's units, `(..., term)`."""
        coefficients = theta[..., : len(self.scale)] / self.scale
        coefficients[..., 0] -= coefficients @ self.centre
        return coefficients

    def weights(self, combinations: Floats, n_parameters: int) -> Floats:
        """Combinations of the user's coefficients `(target, term)` as combinations of θ."""
        weights = np.zeros((len(combinations), n_parameters))
        weights[:, : len(self.scale)] = (combinations - combinations[:, :1] * self.centre) / self.scale
        return weights


def _spread(column: Floats, mean: float, count: Floats | None) -> float:
    centred = column - mean
    return float(np.sqrt(centred @ centred / len(column) if count is None else centred**2 @ count / count.sum()))


def scaling_of(data: Sample, design: Design) -> Scaling:
    centre = np.array(
        [
            0.0,
            *(
                column.sum() / len(column) if data.count is None else column @ data.count / data.count.sum()
                for column in design.columns
            ),
        ]
    )
    with np.errstate(all="ignore"):
        scale = np.array([1.0, *(_spread(*own, data.count) for own in zip(design.columns, centre[1:], strict=True))])
    if not (np.isfinite(scale) & (scale > 0)).all():
        name = design.recipe.terms[int(np.argmin(np.isfinite(scale) & (scale > 0))) - 1 + bool(data.infections)]
        raise GtorchError(f"The values of {name!r} are too large or too small to square. Rescale the column.")
    return Scaling(centre, scale)


def build_problem(data: Sample, design: Design, settings: Settings) -> tuple[Problem, Scaling]:
    """θ holds the intercept, the terms, the own risk of people with gaps if there are any, and the protocol's."""
    exact = "exact=True (--exact)" * bool(settings.exact)
    model, batches = plan_likelihood(data, settings.protocol, settings.se, settings.sp, settings.device, exact)
    if settings.firth:
        require_expected_information(model, len(data.people))
    scaling = scaling_of(data, design)
    centre, scale = scaling.centre, scaling.scale
    nuisance = [] if design.incomplete is None else [design.incomplete.astype(np.float64)]
    likelihood: MarginalLikelihood = (FirthObjective if settings.firth else MarginalLikelihood)(
        model,
        batches,
        get_link(settings.link),
        [np.ones(len(data.people)), *design.columns, *nuisance],
        np.pad(centre, (0, len(nuisance))),
        np.pad(scale, (0, len(nuisance)), constant_values=1.0),
        design.offset,
        np.append(0 * scale, OWN_RISK_RIDGE) if nuisance else None,
    )
    if settings.cluster:
        likelihood.clusters = Clusters(settings.cluster, data.block, settings.cluster_correction == "jackknife")
    if settings.random:
        likelihood = _with_intercepts(likelihood, settings.random, data.block)
    return penalised(likelihood, scale, settings, design.recipe.all_terms), scaling


def penalised(likelihood: MarginalLikelihood, scale: Floats, settings: Settings, terms: list[str]) -> Problem:
    rest = (0, likelihood.n_parameters - len(scale))
    factors = np.pad(np.append(0.0, settings.factors), rest)
    unit = np.pad(np.ones_like(scale) if settings.standardize else 1 / scale, rest, constant_values=1.0)
    groups, counts = _groups(likelihood, settings.groups)
    unit = np.where(counts > 1, 1.0, unit)
    penalty = (factors * settings.l1_ratio * unit * np.sqrt(counts), factors * (1 - settings.l1_ratio) * unit**2, unit)
    l1, l2, units = (to_tensor(values, settings.device) for values in penalty)
    without_penalty = settings.lam is not None and settings.lam[-1] == 0
    _refuse_collinear(likelihood, np.flatnonzero((factors == 0) | without_penalty), terms)
    return Problem(likelihood, l1, l2, units, settings.solver, settings.adaptive, groups)


def _with_intercepts(plain: MarginalLikelihood, groupings: tuple[Grouping, ...], block: Integers) -> MarginalLikelihood:
    if plain.sampled:
        raise GtorchError("Random intercepts do not work with blocks that need sampling. Use cluster= (--cluster).")
    if len(groupings) in NODES and is_nested(block, groupings):
        return Quadrature.of(plain, groupings, block)
    if (count := sum(map(len, groupings))) > MAX_CLUSTERS:
        raise GtorchError(
            f"Where pools mix clusters or groupings cross, random intercepts take up to {MAX_CLUSTERS:,} clusters; "
            f"there are {count:,}. Use cluster= (--cluster)."
        )
    return Laplace.of(plain, groupings, block)


def _groups(likelihood: MarginalLikelihood, named: dict[str, list[int]]) -> tuple[Groups | None, Floats]:
    """And the size of each parameter's group."""
    if not named:
        return None, np.ones(likelihood.n_parameters)
    group, mixing, gram = (
        np.arange(likelihood.n_parameters),
        np.eye(likelihood.n_parameters),
        to_array(likelihood.gram()),
    )
    for name, terms in named.items():
        own = np.array(terms) + 1
        values, vectors = np.linalg.eigh(gram[np.ix_(own, own)])
        if values[0] < COLLINEAR:
            raise GtorchError(f"The terms of {name!r} are collinear, so they cannot enter as a group. Simplify it.")
        group[own], mixing[np.ix_(own, own)] = own[0], vectors / np.sqrt(values) @ vectors.T
    return Groups(*(to_tensor(own, likelihood.device) for own in (group, mixing))), np.bincount(group)[group].astype(
        float
    )


def _refuse_collinear(likelihood: MarginalLikelihood, loose: np.ndarray, terms: list[str]) -> None:
    if len(loose) > min(MAX_WORKING_SET, len(likelihood.model.records) + len(likelihood.start)):
        raise GtorchError(
            f"An unpenalised fit of {len(loose):,} terms needs at least as many tests (there are "
            f"{len(likelihood.model.records):,}), and the limit is {MAX_WORKING_SET:,} terms. Use a λ above 0."
        )
    if len(loose) > 2:
        related = loose[collinear_columns(to_array(likelihood.restricted(to_tensor(loose, likelihood.device)).gram()))]
        if len(related):
            names = [[*terms, "the own risk"][column] for column in related]
            raise GtorchError(
                f"The columns {listed(names)} are collinear, so an unpenalised fit cannot tell them apart. Drop one."
            )
