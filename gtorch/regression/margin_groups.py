"""Which groups a selected model can give prevalences for.

The mean fitted risk of a group is its prevalence only if the model lets that group differ from the others. Otherwise
it is little more than the overall mean, with the overall mean's narrow interval.
"""

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Integers
from gtorch.data.cluster_structure import parents
from gtorch.data.grouping import Groups
from gtorch.data.parsing import dates
from gtorch.errors import GtorchError, as_flag
from gtorch.formula.coding import columns_of_formula
from gtorch.names import match
from gtorch.regression.model import FittedRegression

# The selected columns span a group's indicator if they leave less than this share of its sum of squares.
SPAN_TOLERANCE = 1e-6


def complete_rows(regression: FittedRegression) -> Flags:
    """Mark the rows that have every covariate."""
    incomplete = regression.design.incomplete
    return np.ones(len(regression.sample.individuals), bool) if incomplete is None else ~incomplete


def conditioning_groupings(regression: FittedRegression, is_selected: Flags, groups: Groups) -> Flags:
    """For each grouping with random intercepts: whether each group takes its own cluster's intercept.

    The other groupings are averaged over. A variable is refused if neither the selected terms nor those intercepts
    stand for it. `is_selected` is by term, the intercept first.
    """
    groupings = regression.settings.random
    holds_whole_groups = np.array([parents(groups.code, grouping.code) is not None for grouping in groupings], bool)
    candidates = [groupings[index] for index in np.flatnonzero(holds_whole_groups)]
    names_clusters = False
    for variable, texts in groups.texts.items():
        level_of_row = pd.factorize(texts)[0][groups.code]
        if any(match(variable, grouping.columns) for grouping in candidates):
            names_clusters = True
            continue
        has_own_terms = _is_spanned(regression, is_selected, level_of_row)
        if has_own_terms or _has_trend(regression, is_selected, variable, n_levels=len(set(texts))):
            continue
        if all(parents(grouping.code, level_of_row) is None for grouping in candidates):
            raise _refusal(regression, variable, list(groups.texts))
        names_clusters = True  # each cluster has one value of the variable
    return holds_whole_groups & names_clusters


def _is_spanned(regression: FittedRegression, is_selected: Flags, level_of_row: Integers) -> bool:
    """Whether each level's indicator is a linear combination of the selected columns, as a factor's own levels are."""
    is_complete = complete_rows(regression)
    level = level_of_row[is_complete]
    columns = [np.ones(len(level))]
    for term in np.flatnonzero(is_selected)[1:]:
        column = regression.design.columns[term - 1][is_complete]
        columns.append((column - regression.scaling.centre[term]) / regression.scaling.scale[term])
    matrix = np.array(columns)
    sizes = np.bincount(level)
    totals = np.array([np.bincount(level, column) for column in matrix])
    explained = (totals * np.linalg.lstsq(matrix @ matrix.T, totals, rcond=None)[0]).sum(0)
    return bool((explained >= (1 - SPAN_TOLERANCE) * sizes).all())


def _has_trend(regression: FittedRegression, is_selected: Flags, variable: str, n_levels: int) -> bool:
    """Whether the variable is a number or a date with several values, on which some selected term depends."""
    recipe = regression.design.recipe
    table = regression.sample.individuals.take(complete_rows(regression))
    date_part, column = dates.split_call(table, variable)
    in_model = match(column, recipe.levels)
    if not in_model or recipe.levels[in_model[0]] is not None:
        return False
    if date_part and recipe.formula is not None:
        uses = columns_of_formula(recipe.formula)[in_model[0]]
        if date_part not in uses and uses <= dates.PARTS.keys():
            return False  # the model has only other parts of the date
    if n_levels <= 2 and not date_part:
        return False  # two values need a term of their own, as a factor's levels do

    matrix, _ = recipe.apply(table.frame)
    shifted_column = np.roll(table[column].to_numpy(), 1)
    shifted_matrix, _ = recipe.apply(table.frame.assign(**{table.name(column): shifted_column}))
    return not np.array_equal(matrix[:, is_selected], shifted_matrix[:, is_selected])


def _refusal(regression: FittedRegression, variable: str, variables: list[str]) -> GtorchError:
    """Return the error that says why the model has no prevalences by this variable, and where to get them."""
    recipe = regression.design.recipe
    _, column = dates.split_call(regression.sample.individuals, variable)
    nested_in = [grouping.columns for grouping in regression.settings.random if match(column, grouping.columns)]
    if nested_in:
        cause = f"{variable!r} alone does not identify a cluster"
        remedy = f"name all of {nested_in[0]}"
    elif match(column, recipe.levels):
        cause = f"The selected model lacks terms that would tell the values of {variable!r} apart"
        flag = as_flag("--unpenalized", variable)
        remedy = f"keep its main effect in the model with unpenalized={variable!r} ({flag})"
    else:
        cause = f"{variable!r} is not in the model"
        remedy = "add it to the model, unpenalized"
    by = variables[0] if len(variables) == 1 else variables
    by_flag = as_flag("--by", ",".join(variables))
    return GtorchError(
        f"{cause}, so the fit cannot give each group's own prevalence. "
        f"Use gtorch.prevalence(data, by={by!r}) (gtorch prevalence {by_flag}), or {remedy}."
    )
