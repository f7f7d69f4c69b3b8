"""Saying, in the user's own terms, what makes a fit run to infinity."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from gtorch.data.parsing import covariates
from gtorch.errors import listed
from gtorch.optim.separation import Separation
from gtorch.regression.model import FittedRegression


def describe_separation(engine: FittedRegression, separations: Iterable[Separation | None]) -> str:
    """The infinite terms, and the levels whose risk runs to 0 or to 1."""
    terms, levels, weights = dict[str, None](), dict[str, None](), None
    for separation in {own.heading.round(6).tobytes(): own for own in separations if own}.values():
        weights = engine.targets(None)[1].weights if weights is None else weights
        terms |= dict.fromkeys(np.array(engine.terms)[separation.signs(weights) != 0])
        if engine.sample.infections:
            continue
        heading = engine.scaling.coefficients(separation.heading)
        shift = heading[0] + sum(
            own * column for own, column in zip(heading[1:], engine.design.columns, strict=True) if own
        )
        for name, known in engine.design.recipe.levels.items():
            if known is not None:
                by_level = pd.Series(shift).groupby(covariates.factor(engine.sample.people, name), observed=True)
                for runs, why in (
                    (by_level.max() < -0.5, "no sign of a true positive"),
                    (by_level.min() > 0.5, "no sign of a true negative"),
                ):
                    if runs.any():
                        levels[f"{name} {listed(runs.index[runs])}: {why}"] = None
    return listed(terms) + (f" ({'; '.join(levels)})" if levels else "")
