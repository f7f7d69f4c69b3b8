"""What intervals are for: the terms themselves, or contrasts among them."""

from collections.abc import Mapping
from numbers import Real

import numpy as np

from gtorch.data.table import match
from gtorch.errors import GtorchError, unknown
from gtorch.inference.fitted import Targets
from gtorch.results.settings import Scaling

Contrasts = Mapping[str, Mapping[str, float]] | None
MAX_TERMS_AT_ONCE = 12_000


def plain_contrasts(contrasts: Contrasts) -> Contrasts:
    """The same contrasts, checked, as plain JSON."""
    if contrasts is None:
        return None
    if (
        not isinstance(contrasts, Mapping)
        or not contrasts
        or not all(isinstance(own, Mapping) for own in contrasts.values())
    ):
        raise GtorchError("contrasts maps each name to its weights, as in {'x1 - x2': {'x1': 1, 'x2': -1}}.")
    for name, own in contrasts.items():
        if not all(isinstance(weight, Real) and np.isfinite(float(weight)) for weight in own.values()) or not any(
            own.values()
        ):
            raise GtorchError(f"The weights of the contrast {name!r} must be finite numbers, not all zero.")
    return {str(name): {str(term): float(weight) for term, weight in own.items()} for name, own in contrasts.items()}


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
    return names, Targets(scaling.weights(combinations, n_parameters), needs)
