"""Describing separation in the user's own terms: which coefficients are infinite, and which levels cause that."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from gtorch.data.parsing import covariates
from gtorch.errors import listed
from gtorch.optim.separation import Separation
from gtorch.regression.model import FittedRegression

# A separation's heading moves each infinite linear predictor by about 1, and the finite ones by 0. This lies between.
LEAST_SHIFT = 0.5
# Headings that agree to so many decimals are described once. Many λ have the same one.
HEADING_DECIMALS = 6


def describe_separation(regression: FittedRegression, separations: Iterable[Separation | None]) -> str:
    """Return a phrase that lists the infinite terms, and then in brackets the levels whose risk tends to 0 or to 1."""
    by_heading = {
        separation.heading.round(HEADING_DECIMALS).tobytes(): separation for separation in separations if separation
    }
    if not by_heading:
        return ""
    terms, targets = regression.targets(None)
    infinite_terms: list[str] = []
    causes: list[str] = []
    for separation in by_heading.values():
        infinite_terms.extend(np.array(terms)[separation.signs(targets.weights) != 0])
        if not regression.sample.infections:
            causes.extend(_separated_levels(regression, separation))

    phrase = listed(dict.fromkeys(infinite_terms))
    return f"{phrase} ({'; '.join(dict.fromkeys(causes))})" if causes else phrase


def _separated_levels(regression: FittedRegression, separation: Separation) -> list[str]:
    """Return a phrase for each factor with levels in which every risk tends to 0, or every risk to 1."""
    heading = regression.scaling.coefficients(separation.heading)
    slopes_and_columns = zip(heading[1:], regression.design.columns, strict=True)
    shift = heading[0] + sum(slope * column for slope, column in slopes_and_columns if slope)

    phrases = []
    for name, levels in regression.design.recipe.levels.items():
        if levels is None:  # a numeric column
            continue
        shift_by_level = pd.Series(shift).groupby(covariates.factor(regression.sample.individuals, name), observed=True)
        levels_by_cause = {
            "no sign of a true positive": shift_by_level.max() < -LEAST_SHIFT,
            "no sign of a true negative": shift_by_level.min() > LEAST_SHIFT,
        }
        for cause, is_separated in levels_by_cause.items():
            if is_separated.any():
                phrases.append(f"{name} {listed(is_separated.index[is_separated])}: {cause}")
    return phrases
