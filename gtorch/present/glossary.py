"""What a regression's terms and methods mean. A sentence about them says no more than this allows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto


class TermKind(Enum):
    """What the sign of a term's coefficient says."""

    COLUMN = auto()  # whether the risk rises with a column
    LEVEL = auto()  # whether the risk is higher at a factor's level than at its reference
    EXPRESSION = auto()  # whether the risk rises with an expression, which may fall as its column rises
    PARTIAL = auto()  # nothing by itself: it is part of an interaction, a curve or a coding by contrasts


@dataclass(frozen=True)
class Glossary:
    """The meanings of one summary's terms and methods.

    Attributes
    ----------
    kinds
        By term. A contrast has none.
    references
        For each term that has a factor's level, what the first method sets it against.
    reference_levels
        By factor, its reference level in the model with every term.
    full_model_methods
        The methods whose targets are coefficients of the model with every term.
    fixed_lam_methods
        The methods that make no allowance for the rule that chose λ.
    note
        How the intervals differ from those that other calls give by default.
    """

    kinds: Mapping[str, TermKind] = field(default_factory=dict)
    references: Mapping[str, str] = field(default_factory=dict)
    reference_levels: Mapping[str, str] = field(default_factory=dict)
    full_model_methods: Collection[str] = ()
    fixed_lam_methods: Collection[str] = ()
    note: str = ""


def references(
    model_terms: Sequence[str], all_terms: Sequence[str], levels_by_factor: Mapping[str, Sequence[str]]
) -> dict[str, str]:
    """Return, for each of a model's terms, the levels that it is set against. A numeric term gets "".

    They are each factor's reference level, and any level whose like term is left out of this model.
    """
    left_out = set(all_terms) - set(model_terms)
    baselines = reference_levels(all_terms, levels_by_factor)
    by_term = {}
    for term in model_terms:
        of_factors = []
        for factor, baseline in baselines.items():
            if _has_part(term, f"{factor}[T."):
                of_factors.append(_against(term, factor, levels_by_factor[factor], baseline, left_out))
        by_term[term] = ", ".join(of_factors)
    return by_term


def reference_levels(all_terms: Sequence[str], levels_by_factor: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Return the level that has no indicator, for each factor that is coded by indicators."""
    baselines = {}
    for factor, levels in levels_by_factor.items():
        terms = ":".join(term for term in all_terms if _has_part(term, f"{factor}[T."))
        absent = [level for level in levels if not _has_part(terms, f"{factor}[T.{level}]")]
        if terms and absent:
            baselines[factor] = absent[0]
    return baselines


def _against(term: str, factor: str, levels: Sequence[str], baseline: str, left_out: Collection[str]) -> str:
    indicators = {level: f"{factor}[T.{level}]" for level in levels}
    present = next((indicator for indicator in indicators.values() if _has_part(term, indicator)), None)
    if present is None:
        return baseline
    return " or ".join(
        level for level in levels if level == baseline or term.replace(present, indicators[level]) in left_out
    )


def _has_part(term: str, start: str) -> bool:
    """Return whether one of the factors that a term multiplies begins so. An infection's name may come first."""
    return term.startswith(start) or f":{start}" in term or f": {start}" in term
