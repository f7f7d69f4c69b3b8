"""Working out from a fit's recipe what its terms mean."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import xarray as xr

from gtorch.formula.design import Recipe
from gtorch.method_notes import MethodNote, plug_in_notes
from gtorch.names import for_infection
from gtorch.present.glossary import Glossary, TermKind, reference_levels, references
from gtorch.selective.contract import note_of
from gtorch.selective.methods.registry import METHODS

# A call on one column, of a function that rises with it.
RISING_FUNCTION = re.compile(r"(np\.)?(log|log2|log10|log1p|exp|sqrt|center|scale|standardize)\((\w+|`[^`]+`)\)")


def method_notes(intervals: xr.Dataset) -> dict[str, MethodNote]:
    """Return what is known of the built-in methods, and of any plug-ins that made these intervals."""
    return {name: note_of(method) for name, method in METHODS.items()} | plug_in_notes(intervals.attrs)


def glossary_of(recipe: Recipe, intervals: xr.Dataset, *, of_contrasts: bool, note: str) -> Glossary:
    """Return the meanings of intervals by (method, term). The references are those of the first method."""
    methods = method_notes(intervals)
    rule_name = intervals.attrs["lam_choice"]
    of_methods = Glossary(
        full_model_methods=[name for name, method in methods.items() if method.full_model],
        fixed_lam_methods=[name for name, method in methods.items() if rule_name not in method.allows_for],
        note=note,
    )
    if of_contrasts:
        return of_methods
    model_terms = recipe.all_terms
    if not methods[intervals["method"].values[0]].full_model:
        in_model = set(intervals["term"].values[intervals["in_model"].values[0]])
        model_terms = [term for term in model_terms if term in in_model]
    levels = levels_by_factor(recipe)
    return replace(
        of_methods,
        kinds=term_kinds(recipe),
        references=references(model_terms, recipe.all_terms, levels),
        reference_levels=reference_levels(recipe.all_terms, levels),
    )


def merged(glossaries: Mapping[str, Glossary]) -> Glossary:
    """Return one glossary for infections that are side by side, with an infection's name before each term."""
    kinds: dict[str, TermKind] = {}
    against: dict[str, str] = {}
    for infection, glossary in glossaries.items():
        kinds |= {for_infection(infection, term): kind for term, kind in glossary.kinds.items()}
        against |= {for_infection(infection, term): levels for term, levels in glossary.references.items()}
    return replace(next(iter(glossaries.values())), kinds=kinds, references=against)


def levels_by_factor(recipe: Recipe) -> dict[str, list[str]]:
    """Return each factor's levels, under the name that it has in the terms, such as `C(site, Treatment('b'))`."""
    levels = recipe.levels if recipe.formula is None else recipe.state["levels"]
    return {factor: [str(level) for level in of_factor] for factor, of_factor in levels.items() if of_factor}


def term_kinds(recipe: Recipe) -> dict[str, TermKind]:
    """Return what the sign of each term's coefficient says."""
    levels = levels_by_factor(recipe)
    kinds: dict[str, TermKind] = {}
    for factor, kind in _factors_that_stand_alone(recipe).items():
        if factor in levels:
            kinds |= {f"{factor}[T.{level}]": TermKind.LEVEL for level in levels[factor]}
        else:
            kinds[factor] = kind
    if recipe.infections:
        kinds = {for_infection(name, term): kind for name in recipe.infections for term, kind in kinds.items()}
    return {term: kinds.get(term, TermKind.PARTIAL) for term in recipe.terms}


def _factors_that_stand_alone(recipe: Recipe) -> dict[str, TermKind]:
    """Return the main effects whose columns are in no other term, nor the offset, with their kind if numeric."""
    if recipe.formula is None:
        return {column: TermKind.COLUMN for column in recipe.levels if column != recipe.offset}
    from gtorch.formula.terms import parse_formula

    parsed = parse_formula(recipe.formula)
    columns_of_factor = {
        name: {column for column, _ in expression.column_uses()} if expression else {name}
        for name, expression in parsed.factors.items()
    }
    n_uses = Counter([recipe.offset])
    main_effects = []
    for term in parsed.terms:
        factors = [factor.expr for factor in term.factors if factor.expr in columns_of_factor]
        n_uses.update({column for factor in factors for column in columns_of_factor[factor]})
        if len(factors) == 1:
            main_effects += factors

    kinds: dict[str, TermKind] = {}
    for factor in main_effects:
        if all(n_uses[column] == 1 for column in columns_of_factor[factor]):
            rises_with_column = parsed.factors[factor] is None or RISING_FUNCTION.fullmatch(factor)
            kinds[factor] = TermKind.COLUMN if rises_with_column else TermKind.EXPRESSION
    return kinds
