"""A fit's options: as the user gave them, and once they have been checked against the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch

from gtorch.arraytypes import Floats
from gtorch.data.cluster_structure import Grouping
from gtorch.errors import GtorchError, require_one_of
from gtorch.formula.design import Recipe
from gtorch.formula.hierarchy import Interaction
from gtorch.likelihood.accuracy import Accuracy
from gtorch.protocol import Protocol
from gtorch.regression.compatibility import Feature, features_where

MAX_LAMBDAS = 1000
# The group lasso is not screened, and its selection event is found by many small fits.
MAX_GROUPED_TERMS = 300

Lambdas = float | Sequence[float] | Floats | None


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The arguments of `gtorch.fit` other than the data, with its defaults. It documents them."""

    covariates: str | Sequence[str] | None = None
    se: Accuracy = None
    sp: Accuracy = None
    protocol: Protocol | str | None = None
    lam: Lambdas = None
    standardize: bool = True
    link: str = "logit"
    offset: str | None = None
    unpenalized: str | Sequence[str] = ()
    penalty_weights: Mapping[str, float] | str | None = None
    l1_ratio: float = 1.0
    missing: str = "error"
    solver: str = "adam-newton"
    device: str | torch.device = "cpu"
    exact: bool = False
    seed: int = 0
    firth: bool = False
    groups: str | None = None
    cluster: str | Sequence[str] | None = None
    cluster_correction: str = "jackknife"
    joint: bool = False
    trace: bool = False
    randomize: float = 0.0

    @property
    def adaptive(self) -> bool:
        return isinstance(self.penalty_weights, str)

    def features(self) -> set[Feature]:
        """Return the features that can be told without the data."""
        grid = lam_grid(self.lam)
        return features_where(
            {
                Feature.FIRTH: self.firth,
                Feature.CLUSTER: self.cluster,
                Feature.JOINT: self.joint,
                Feature.GROUPS: self.groups,
                Feature.ADAPTIVE: self.adaptive,
                Feature.POSITIVE_LAM: grid is not None and grid.any(),
                Feature.ADAM: self.solver == "adam",
                Feature.PLAIN: self.solver == "plain",
                Feature.RANDOMIZE: self.randomize,
                Feature.ZERO_LAM: grid is not None and not grid.all(),
                Feature.OWN_RISK: self.missing == "own-risk",
            }
        )


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options, checked, with names resolved to the things that they name.

    Attributes
    ----------
    lam
        The grid in falling order, or None for the default one.
    penalty_factors
        By term after the intercept: the multiple of its penalty, which is 0 for an unpenalised term.
    groups
        The penalised groups of several terms, each with its terms' positions after the intercept.
    interactions
        With `groups="terms"` and a factor in an interaction, the interactions and their lower-order terms.
    cluster
        The clusters for robust errors.
    random
        The groupings with random intercepts, from the one with fewest clusters to the one with most.
    """

    se: Accuracy
    sp: Accuracy
    protocol: Protocol
    lam: Floats | None
    standardize: bool
    link: str
    penalty_factors: Floats
    groups: dict[str, list[int]]
    interactions: list[Interaction]
    adaptive: bool
    l1_ratio: float
    missing: str
    solver: str
    device: torch.device
    exact: bool
    seed: int
    firth: bool
    cluster: Grouping | None
    cluster_correction: str
    random: tuple[Grouping, ...]
    randomize: float

    def features(self) -> set[Feature]:
        """Return the features that bear on the data and on later requests."""
        return features_where(
            {
                Feature.FIRTH: self.firth,
                Feature.CLUSTER: self.cluster is not None,
                Feature.RANDOM_INTERCEPTS: self.random,
                Feature.RANDOMIZE: self.randomize,
                Feature.ADAPTIVE: self.adaptive,
                Feature.ADAM: self.solver == "adam",
                Feature.PLAIN: self.solver == "plain",
            }
        )


def lam_grid(lam: Lambdas) -> Floats | None:
    """Return the distinct values of λ in falling order."""
    if lam is None:
        return None
    try:
        grid = np.unique(np.asarray(lam, dtype=np.float64))[::-1].copy()
    except (TypeError, ValueError) as error:
        raise GtorchError(f"lam must be a number or several, not {lam!r}. To choose λ, use fit.choose.") from error
    if not 0 < len(grid) <= MAX_LAMBDAS or not (np.isfinite(grid) & (grid >= 0)).all():
        raise GtorchError(f"lam must hold 1 to {MAX_LAMBDAS:,} finite numbers from 0 up; got {str(lam)[:80]}.")
    return grid


def penalty_factors(recipe: Recipe, options: FitOptions) -> Floats:
    """Return the multiple of the penalty for each term after the intercept."""
    factors = np.ones(len(recipe.terms))
    weights = options.penalty_weights
    if isinstance(weights, Mapping):
        for name, weight in weights.items():
            if not isinstance(weight, Real) or not 0 <= float(weight) < np.inf:
                raise GtorchError(f"The penalty weight of {name!r} must be a finite number from 0 up; got {weight!r}.")
            factors[recipe.terms_named(name)] = weight
    elif weights is not None and not (isinstance(weights, str) and weights == "adaptive"):
        raise GtorchError(f"penalty_weights takes a mapping from term to weight, or 'adaptive'; got {weights!r}.")
    factors[recipe.terms_named(options.unpenalized or ())] = 0.0
    if options.joint:
        factors[0] = 0.0  # the second infection's intercept
    return factors


def require_few_grouped_terms(recipe: Recipe) -> None:
    """Refuse more terms than the group lasso takes."""
    if len(recipe.terms) > MAX_GROUPED_TERMS:
        raise GtorchError(
            f"groups='terms' (--groups) takes up to {MAX_GROUPED_TERMS} terms; there are {len(recipe.terms):,}."
        )


def penalised_groups(recipe: Recipe, groups: str | None, factors: Floats) -> dict[str, list[int]]:
    """Return each penalised factor, spline or interaction of several terms, with those terms' positions."""
    if groups is None:
        return {}
    require_one_of("value of groups", groups, ("terms",))
    position_of_term = {term: position for position, term in enumerate(recipe.terms)}
    candidates = {
        name: [position_of_term[term] for term in terms if term in position_of_term]
        for name, terms in recipe.sources.items()
    }

    # A column's name stands for every term that it has a part in, so the formula's own terms are the smallest sets.
    partition: dict[str, list[int]] = {}
    taken: set[int] = set()
    for name in sorted(candidates, key=lambda name: len(candidates[name])):
        if taken.isdisjoint(candidates[name]):
            partition[name] = candidates[name]
            taken.update(candidates[name])
    in_order = sorted(partition, key=lambda name: partition[name])
    several_terms = {name: partition[name] for name in in_order if len(partition[name]) > 1}

    for name, positions in several_terms.items():
        if np.ptp(factors[positions]):
            raise GtorchError(f"With groups='terms' (--groups), the terms of {name!r} must share one penalty weight.")
    if several_terms:
        require_few_grouped_terms(recipe)
    return {name: positions for name, positions in several_terms.items() if factors[positions[0]] > 0}
