"""Building the penalty that the settings ask for, and with it the problem for the solver."""

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Floats, Integers
from gtorch.data.cluster_structure import linked
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, listed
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
    by the root of its number of terms.
    """
    device = likelihood.device
    n_parameters = likelihood.layout.size
    factors = np.zeros(n_parameters)
    factors[1 : len(terms)] = settings.penalty_factors

    group, basis = _orthonormal_groups(likelihood, settings.groups)
    group_size = np.bincount(group)[group]
    penalty_scale = np.ones(n_parameters)
    if not settings.standardize:
        penalty_scale[: len(terms)] = 1 / scaling.scale
        penalty_scale[group_size > 1] = 1.0

    l1 = to_tensor(factors * settings.l1_ratio * penalty_scale * np.sqrt(group_size), device)[None]
    l2 = to_tensor(factors * (1 - settings.l1_ratio) * penalty_scale**2, device)[None]
    free = torch.ones_like(l1, dtype=torch.bool)
    penalty: Penalty
    if settings.groups:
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
        linked_cluster=_linked_clusters(sample, settings),
    )


def _orthonormal_groups(likelihood: Likelihood, groups: dict[str, list[int]]) -> tuple[Integers, Tensor | None]:
    """Return each parameter's group, and the basis in which each group's columns are orthonormal, if there are groups.

    In that basis a group's norm is the standard deviation of its part of the linear predictor, however it is coded.
    """
    group = np.arange(likelihood.layout.size)
    if not groups:
        return group, None
    basis = np.eye(likelihood.layout.size)
    gram: Floats = to_array(likelihood.design.gram())
    for name, positions in groups.items():
        members = np.array(positions) + 1  # after the intercept
        eigenvalues, eigenvectors = np.linalg.eigh(gram[np.ix_(members, members)])
        if eigenvalues[0] < COLLINEAR:
            raise GtorchError(f"The terms of {name!r} are collinear, so they cannot enter as a group. Simplify it.")
        group[members] = members[0]
        basis[np.ix_(members, members)] = eigenvectors / np.sqrt(eigenvalues) @ eigenvectors.T
    return group, to_tensor(basis, likelihood.device)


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
