"""A fit's settings, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch

from gtorch.arraytypes import Floats
from gtorch.data.design import Recipe
from gtorch.errors import GtorchError
from gtorch.latent.accuracy import Accuracy
from gtorch.protocol import Protocol

MAX_LAMBDAS = 1000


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
