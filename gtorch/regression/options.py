"""A fit's settings, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch

from gtorch.arraytypes import Floats
from gtorch.data.cluster_structure import Grouping
from gtorch.errors import GtorchError, require_one_of
from gtorch.formula.design import Recipe
from gtorch.likelihood.accuracy import Accuracy
from gtorch.protocol import Protocol

MAX_LAMBDAS = 1000
MAX_GROUPED = 300


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`factors` multiplies each term's penalty; 0 is unpenalised."""

    se: Accuracy
    sp: Accuracy
    protocol: Protocol
    lam: Floats | None
    standardize: bool
    link: str
    factors: Floats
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
    groups: dict[str, list[int]]  # those of several terms, with their places among the terms


def penalty_factors(
    recipe: Recipe, unpenalized: str | Sequence[str], weights: Mapping[str, float] | str | None
) -> Floats:
    factors = np.ones(len(recipe.terms))
    if isinstance(weights, Mapping):
        for name, weight in weights.items():
            if not isinstance(weight, Real) or not 0 <= float(weight) < np.inf:
                raise GtorchError(f"The penalty weight of {name!r} must be a finite number from 0 up; got {weight!r}.")
            factors[recipe.terms_named(name)] = weight
    elif weights is not None and not (isinstance(weights, str) and weights == "adaptive"):
        raise GtorchError(f"penalty_weights takes a mapping from term to weight, or 'adaptive'; got {weights!r}.")
    factors[recipe.terms_named(unpenalized or ())] = 0.0
    return factors


def groups_of(recipe: Recipe, groups: str | None, factors: Floats) -> dict[str, list[int]]:
    if groups is None:
        return {}
    require_one_of("value of groups", groups, ("terms",))
    places, found = {term: place for place, term in enumerate(recipe.terms)}, dict[str, list[int]]()
    sources = {name: [places[term] for term in terms if term in places] for name, terms in recipe.sources.items()}
    # A column's name stands for every term that it has a part in, so the formula's own terms are the smallest sets.
    for name, own in sorted(sources.items(), key=lambda item: len(item[1])):
        if not any(set(own) & set(taken) for taken in found.values()):
            found[name] = own
    found = {name: own for name, own in sorted(found.items(), key=lambda item: item[1]) if len(own) > 1}
    for name, own in found.items():
        if np.ptp(factors[own]):
            raise GtorchError(f"With groups='terms' (--groups), the terms of {name!r} must share one penalty weight.")
    if found and len(recipe.terms) > MAX_GROUPED:
        raise GtorchError(f"groups='terms' (--groups) takes up to {MAX_GROUPED} terms; there are {len(places):,}.")
    return {name: own for name, own in found.items() if factors[own[0]]}


def lam_grid(lam: float | Sequence[float] | Floats | None) -> Floats | None:
    if lam is None:
        return None
    try:
        grid = np.unique(np.asarray(lam, dtype=np.float64))[::-1].copy()
    except (TypeError, ValueError) as error:
        raise GtorchError(f"lam must be a number or several, not {lam!r}. To choose λ, use fit.choose.") from error
    if not 0 < len(grid) <= MAX_LAMBDAS or not (np.isfinite(grid) & (grid >= 0)).all():
        raise GtorchError(f"lam must hold 1 to {MAX_LAMBDAS:,} finite numbers from 0 up; got {str(lam)[:80]}.")
    return grid
