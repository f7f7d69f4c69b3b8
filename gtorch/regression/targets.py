"""What intervals are for: the terms themselves, or contrasts among them."""

import numpy as np

from gtorch.errors import GtorchError, unknown
from gtorch.names import are_intercepts, match
from gtorch.regression.request import Contrasts
from gtorch.regression.scaling import Scaling
from gtorch.selective.method import Targets

MAX_TERMS_AT_ONCE = 12_000


def targets_of(
    terms: list[str], scaling: Scaling, n_parameters: int, contrasts: Contrasts
) -> tuple[list[str], Targets]:
    if contrasts is None:
        if len(terms) > MAX_TERMS_AT_ONCE:
            raise GtorchError(
                f"Intervals for over {MAX_TERMS_AT_ONCE:,} terms need too much memory. Name some as contrasts."
            )
        names, combinations = terms, np.eye(len(terms))
    else:
        names, combinations = list(contrasts), np.zeros((len(contrasts), len(terms)))
        for row, own in zip(combinations, contrasts.values(), strict=True):
            for term, weight in own.items():
                found = match(term, terms)
                if len(found) != 1:
                    raise unknown("term", term, terms, " in the model")
                row[terms.index(found[0])] += weight
    needs = np.pad(combinations != 0, ((0, 0), (0, n_parameters - len(terms))))
    needs[:, 0] |= needs[:, 1] if n_parameters > 1 and are_intercepts(terms[1:2]) == [True] else False
    return names, Targets(scaling.weights(combinations, n_parameters), needs)
