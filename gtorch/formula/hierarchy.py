"""A formula's interactions, and the lower-order terms that each rests on.

Recoding a factor adds lower-order columns to an interaction's: with another reference level, x:site gains a multiple of
x. So only what an interaction adds to its lower-order terms is the same under every coding.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from gtorch.formula.coded import Product


@dataclass(frozen=True)
class Interaction:
    """An interaction's terms, and all of the lower-order terms that it rests on, by name."""

    terms: list[str]
    lower_order: list[str]


def interactions_among(products: Sequence[Product], terms: Sequence[str]) -> list[Interaction]:
    """Return the products that rest on others, in the formula's order. Only the `terms` of the model are listed."""
    in_model = set(terms)
    ancestors: list[set[int]] = []
    interactions = []
    for position, product in enumerate(products):
        parents = _parents(product, products[:position])
        ancestors.append(parents.union(*(ancestors[parent] for parent in parents)))
        lower_order = [term for ancestor in sorted(ancestors[-1]) for term in products[ancestor].terms]
        interaction = Interaction(
            terms=[term for term in product.terms if term in in_model],
            lower_order=[term for term in lower_order if term in in_model],
        )
        if interaction.terms and interaction.lower_order:
            interactions.append(interaction)
    return interactions


def _parents(product: Product, earlier: Sequence[Product]) -> set[int]:
    """Return the positions of the earlier products that hold a margin of this one.

    A margin that the formula leaves out is coded within the first product that spans it: in `x:site + x:sex`, the
    slope of x is part of x:site.
    """
    parents = {position for position, other in enumerate(earlier) if other.factors < product.factors}
    for margin in {product.factors & other.factors for other in earlier}:
        if margin and product.spans(margin):
            holders = [position for position, other in enumerate(earlier) if other.spans(margin)]
            parents.update(holders[:1])
    return parents
