"""Building the penalty that the settings ask for, and with it the problem for the solver."""

import numpy as np
import torch

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.cluster_structure import linked
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, listed
from gtorch.formula.hierarchy import Interaction
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.identifiability import COLLINEAR, collinear_columns
from gtorch.optim.penalties.elastic_net import ElasticNet
from gtorch.optim.penalties.group_lasso import GroupLasso
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.problem import Problem
from gtorch.optim.screening import MAX_WORKING_SET
from gtorch.regression.options import Settings
from gtorch.regression.scaling import Scaling


def build_problem(
    sample: Sample, likelihood: Likelihood, scaling: Scaling, terms: list[str], settings: Settings
) -> Problem:
    """Return the problem whose penalty at λ = 1 is Σ w (r · size + (1 − r) · size² / 2).

    w is a term's penalty factor, and r is `l1_ratio`. A size is the absolute value of a coefficient, standardised or in
    the user's units. A group's is the norm of its coefficients in an orthonormal basis, and its L1 weight is multiplied
    by the root of its number of terms. With groups, an interaction is measured by what it adds to its lower-order
    terms.
    """
    device = likelihood.device
    n_parameters = likelihood.layout.size
    factors = np.zeros(n_parameters)
    factors[1 : len(terms)] = settings.penalty_factors

    group = _group_of_parameter(n_parameters, settings.groups)
    hierarchy = _hierarchy(n_parameters, terms, settings.interactions)
    group_size = np.bincount(group)[group]
    penalty_scale = np.ones(n_parameters)
    if not settings.standardize:
        penalty_scale[: len(terms)] = 1 / scaling.scale
        penalty_scale[group_size > 1] = 1.0

    l1 = to_tensor(factors * settings.l1_ratio * penalty_scale * np.sqrt(group_size), device)[None]
    l2 = to_tensor(factors * (1 - settings.l1_ratio) * penalty_scale**2, device)[None]
    free = torch.ones_like(l1, dtype=torch.bool)
    penalty: Penalty
    basis = None
    if settings.groups or settings.interactions:
        basis = to_tensor(_group_basis(likelihood, settings, hierarchy), device)
        penalty = GroupLasso(l1, l2, free, group=to_tensor(group, device)[None])
    else:
        penalty = ElasticNet(l1, l2, free)

    grid_ends_at_zero = settings.lam is not None and settings.lam[-1] == 0
    _require_estimable(likelihood, np.flatnonzero((factors == 0) | grid_ends_at_zero), terms)
    return Problem(
        likelihood=likelihood,
        penalty_at_lam_1=penalty,
        penalty_scale=to_tensor(penalty_scale, device),
        solver=settings.solver,
        adaptive=settings.adaptive,
        basis=basis,
        hierarchy=hierarchy,
        linked_cluster=_linked_clusters(sample, settings),
    )


def _group_of_parameter(n_parameters: int, groups: dict[str, list[int]]) -> Integers:
    """Number each parameter's group by its first member."""
    group = np.arange(n_parameters)
    for positions in groups.values():
        members = np.array(positions) + 1  # after the intercept
        group[members] = members[0]
    return group


def _hierarchy(n_parameters: int, terms: list[str], interactions: list[Interaction]) -> Flags | None:
    """Return `Problem.hierarchy`: for each term of an interaction, its lower-order terms."""
    if not interactions:
        return None
    hierarchy = np.zeros((n_parameters, n_parameters), bool)
    for interaction in interactions:
        members = [terms.index(term) for term in interaction.terms]
        lower_order = [terms.index(term) for term in interaction.lower_order]
        hierarchy[np.ix_(members, lower_order)] = True
    return hierarchy


def _group_basis(likelihood: Likelihood, settings: Settings, hierarchy: Flags | None) -> Floats:
    """Return the basis in which each group's columns are orthonormal, and orthogonal to their lower-order terms.

    In that basis a group's norm is the standard deviation of what it adds to the linear predictor, however it is coded.
    """
    basis = np.eye(likelihood.layout.size)
    gram: Floats = to_array(likelihood.design.gram())
    if hierarchy is not None:
        coefficients = likelihood.layout.coefficients
        residuals = _residual_basis(gram, hierarchy[coefficients, coefficients], settings.standardize)
        basis[coefficients, coefficients] = residuals
        gram = residuals.T @ gram @ residuals
    for name, positions in settings.groups.items():
        members = np.array(positions) + 1  # after the intercept
        eigenvalues, eigenvectors = np.linalg.eigh(gram[np.ix_(members, members)])
        if eigenvalues[0] < COLLINEAR:
            raise GtorchError(f"The terms of {name!r} are collinear, so they cannot enter as a group. Simplify it.")
        basis[:, members] = basis[:, members] @ (eigenvectors / np.sqrt(eigenvalues) @ eigenvectors.T)
    return basis


def _residual_basis(gram: Floats, hierarchy: Flags, standardize: bool) -> Floats:
    """Return the basis that replaces each column of an interaction by its residual from its lower-order terms."""
    basis = np.eye(len(gram))
    for term in np.flatnonzero(hierarchy.any(1)):
        lower_order = np.flatnonzero(hierarchy[term])
        lower_gram = gram[np.ix_(lower_order, lower_order)]
        basis[lower_order, term] = -np.linalg.lstsq(lower_gram, gram[lower_order, term], rcond=COLLINEAR)[0]
        if standardize:
            residual_variance = basis[:, term] @ gram @ basis[:, term]
            basis[:, term] *= np.sqrt(gram[term, term] / residual_variance)
    return basis


def _linked_clusters(sample: Sample, settings: Settings) -> Integers | None:
    groupings = settings.random if settings.cluster is None else (settings.cluster,)
    return linked(sample.block, groupings) if groupings else None


def _require_estimable(likelihood: Likelihood, unpenalised: Integers, terms: list[str]) -> None:
    """Refuse unpenalised parameters that are too many for the data, or collinear."""
    n_tests = len(likelihood.model.records)
    if len(unpenalised) > min(MAX_WORKING_SET, n_tests + likelihood.layout.n_nuisance):
        raise GtorchError(
            f"An unpenalised fit of {len(unpenalised):,} terms needs at least as many tests (there are "
            f"{n_tests:,}), and the limit is {MAX_WORKING_SET:,} terms. Use a λ above 0."
        )
    if len(unpenalised) <= 2:  # an intercept and one column, which is known not to be constant
        return
    gram = likelihood.restricted(to_tensor(unpenalised, likelihood.device)).design.gram()
    collinear = unpenalised[collinear_columns(to_array(gram))]
    if len(collinear):
        column_names = [*terms, "the indicator of missing covariates (missing='own-risk')"]
        raise GtorchError(
            f"The columns {listed(column_names[column] for column in collinear)} are collinear, so an unpenalised fit "
            "cannot tell them apart. Drop one."
        )
