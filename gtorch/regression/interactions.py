"""Interactions under the group lasso, which penalises only what each adds to its lower-order terms."""

from dataclasses import replace

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.diagnostics import warn
from gtorch.errors import listed
from gtorch.formula.design import Design
from gtorch.formula.hierarchy import Interaction, interactions_among
from gtorch.names import for_infection
from gtorch.optim.identifiability import COLLINEAR


def interactions_of(design: Design, infections: list[str]) -> list[Interaction]:
    """Return the design's interactions. A joint fit has each of them once for each of its `infections`."""
    interactions = interactions_among(design.products, design.recipe.terms)
    if not infections:
        return interactions
    return [
        Interaction(
            terms=[for_infection(infection, term) for term in interaction.terms],
            lower_order=[for_infection(infection, term) for term in interaction.lower_order],
        )
        for infection in infections
        for interaction in interactions
    ]


def without_aliased_interactions(design: Design) -> Design:
    """Drop each term of an interaction that adds nothing to the lower-order terms and to those before it.

    A combination of levels that nobody has makes one such term. Under some codings it is constant, and is dropped
    already. Dropping it under all of them gives the group the same size and span whatever the coding.
    """
    columns = dict(zip(design.recipe.terms, design.columns, strict=True))
    aliased = []
    for interaction in interactions_among(design.products, design.recipe.terms):
        names = [*interaction.lower_order, *interaction.terms]
        with np.errstate(all="ignore"):  # an overflow is reported later, by name
            correlation = np.asarray(np.corrcoef([columns[name] for name in names]))
        aliased += [names[position] for position in _redundant(correlation) if names[position] in interaction.terms]
    if not aliased:
        return design
    warn(
        "aliased_interaction",
        f"Dropped {listed(aliased)}, which the other terms already span, as when nobody has some combination of "
        "levels. The data say nothing of the risk in such a combination, so do not predict it.",
        "Merge levels, or leave the interaction out.",
    )
    kept = [term for term in columns if term not in aliased]
    return replace(design, recipe=replace(design.recipe, terms=kept), columns=[columns[term] for term in kept])


def _redundant(correlation: Floats) -> list[int]:
    """Return the columns that are linear combinations of those before them, by Gaussian elimination."""
    remaining = correlation.copy()
    redundant = []
    for position in range(len(remaining)):
        variance = remaining[position, position]
        if variance < COLLINEAR:
            redundant.append(position)
        else:
            remaining -= np.outer(remaining[position], remaining[position]) / variance
    return redundant
