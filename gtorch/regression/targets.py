"""What intervals are for: the terms themselves, or contrasts among them."""

from collections.abc import Mapping

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError, unknown
from gtorch.names import are_intercepts, match
from gtorch.regression.request import Contrasts
from gtorch.regression.scaling import Scaling
from gtorch.selective.method import Targets

# The targets' weights are a square matrix, which takes over 1 GB at this size.
MAX_TERMS_AT_ONCE = 12_000


def targets_of(
    terms: list[str], scaling: Scaling, n_parameters: int, contrasts: Contrasts
) -> tuple[list[str], Targets]:
    """Return the names of the contrasts, or else of the terms, and those targets as linear combinations of θ."""
    if contrasts is None:
        if len(terms) > MAX_TERMS_AT_ONCE:
            raise GtorchError(
                f"Intervals for over {MAX_TERMS_AT_ONCE:,} terms need too much memory. Name some as contrasts."
            )
        names = terms
        combinations = np.eye(len(terms))
    else:
        names = list(contrasts)
        combinations = np.array([_weights_by_term(contrast, terms) for contrast in contrasts.values()])

    needs = np.pad(combinations != 0, ((0, 0), (0, n_parameters - len(terms))))
    has_second_intercept = are_intercepts(terms[1:2]) == [True]
    if has_second_intercept:  # in a joint fit, each infection's intercept involves θ's first entry
        needs[:, 0] |= needs[:, 1]
    return names, Targets(scaling.weights(combinations, n_parameters), needs, tuple(names))


def _weights_by_term(contrast: Mapping[str, float], terms: list[str]) -> Floats:
    weights = np.zeros(len(terms))
    for name, weight in contrast.items():
        matches = match(name, terms)
        if len(matches) != 1:
            raise unknown("term", name, terms, " in the model")
        weights[terms.index(matches[0])] += weight
    return weights
