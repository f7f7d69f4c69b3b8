"""The recipe of a design matrix, which makes the same terms for new individuals."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.data import limits
from gtorch.data.parsing import covariates, dates
from gtorch.data.parsing.covariates import Column
from gtorch.errors import GtorchError, listed, unknown
from gtorch.formula.coding import code_terms, columns_of_formula
from gtorch.formula.missing import refuse_missing
from gtorch.io.table import Table
from gtorch.names import INTERCEPT, for_infection, match

# No real date is this many days (2,700 years) from 1970.
MAX_ORIGIN_DAYS = 10**6


@dataclass(frozen=True)
class Recipe:
    """How a table's columns become a model's terms.

    A saved fit holds the fields as JSON under these names, so they hold only JSON values and cannot be renamed.

    Attributes
    ----------
    levels : dict
        For each column used, its levels if it is a factor, and None if it is numeric.
    formula : str or None
        The formula, or None for a plain list of columns.
    state : dict or None
        What the formula learnt from the data, such as knots and means.
    offset : str or None
        The column that holds the offset.
    terms : list of str
        The terms, without the intercept. In a joint fit of two infections they are the second infection's
        intercept, the first infection's terms, and then the second's.
    sources : dict
        The terms that each column, or each term of the formula, gives rise to.
    origins : dict
        For each column of dates, its day 0, in days since 1970.
    random : dict
        For each grouping with random intercepts, the columns that define it.
    infections : list of str
        The two infections of a joint fit. Otherwise it is empty.
    """

    levels: dict[str, list[str] | None]
    formula: str | None
    state: Any
    offset: str | None
    terms: list[str]
    sources: dict[str, list[str]]
    origins: dict[str, int] = field(default_factory=dict)
    random: dict[str, list[str]] = field(default_factory=dict)
    infections: list[str] = field(default_factory=list)

    @property
    def all_terms(self) -> list[str]:
        """The intercept, and then `terms`."""
        intercept = for_infection(self.infections[0], INTERCEPT) if self.infections else INTERCEPT
        return [intercept, *self.terms]

    def for_both(self, infections: Sequence[str]) -> "Recipe":
        """Return the recipe of a joint fit in which each of two infections has these terms.

        A source such as "age" then stands for its terms in both regressions, and "chlamydia: age" for those in one.
        """
        first, second = infections
        terms = [for_infection(second, INTERCEPT), *_prefixed(first, self.terms), *_prefixed(second, self.terms)]
        sources = {}
        for infection in infections:
            for name, source_terms in self.sources.items():
                sources[for_infection(infection, name)] = _prefixed(infection, source_terms)
        for name, source_terms in self.sources.items():
            sources[name] = _prefixed(first, source_terms) + _prefixed(second, source_terms)
        return replace(self, terms=terms, sources=sources, infections=list(infections))

    def check(self) -> None:
        """Refuse a recipe, read from a file, that gtorch would not have made."""
        for levels in self.levels.values():
            if levels and (len(levels) > limits.MAX_LEVELS or len(set(levels)) < len(levels)):
                raise GtorchError("A factor's levels are repeated, or too many.")
        for name, origin in self.origins.items():
            if abs(origin) > MAX_ORIGIN_DAYS or name not in self.levels:
                raise GtorchError("A column of dates has no sound origin.")
        if self.infections and (len(self.infections) != 2 or len(self.terms) % 2 == 0):
            raise GtorchError("A joint fit needs two infections, with the same terms.")
        if self.formula is not None and columns_of_formula(self.formula).keys() != self.levels.keys():
            raise GtorchError("The formula's columns are not those of the recipe.")

    def terms_named(self, names: str | Sequence[str]) -> list[int]:
        """Return the positions in `terms` of these names. The name of a factor or a spline stands for all its terms."""
        if isinstance(names, str):
            names = [names]
        positions: list[int] = []
        for name in names:
            matching_sources = match(name, self.sources)
            terms = self.sources[matching_sources[0]] if matching_sources else match(name, self.terms)
            if not matching_sources and not terms:
                raise unknown("term", name, [*self.sources, *self.terms], " in the model")
            # A source may list a term that was dropped for being constant.
            positions += [self.terms.index(term) for term in terms if term in self.terms]
        return list(dict.fromkeys(positions))

    def apply(self, frame: Any) -> tuple[Floats, Floats]:
        """Return the design matrix `(individual, term)`, with its intercept, and the offset, for new individuals.

        `frame` is a pandas, Polars or Arrow table. For a joint fit, the matrix is the one that both infections share.
        """
        table = Table.of(frame, "the table of new individuals")
        columns = self._read_covariates(table)
        offset = np.zeros(len(table)) if self.offset is None else covariates.numeric(table, self.offset)
        refuse_missing(table, columns | {self.offset: offset} if self.offset else columns)
        coded = code_terms(table, columns, self.formula, self.origins, state=self.state)
        terms = self._terms_of_one_regression()
        absent_terms = [term for term in terms if term not in coded.columns]
        if absent_terms:
            raise GtorchError(f"The fit's recipe does not make its term {listed(absent_terms)}. Fit again.")
        intercept = np.ones(len(table))
        return np.column_stack([intercept, *(coded.columns[term] for term in terms)]), offset

    def _read_covariates(self, table: Table) -> dict[str, Column]:
        """Read each column as the fit did: as numbers, as a factor with the same levels, or as days since day 0."""
        columns: dict[str, Column] = {}
        for name, levels in self.levels.items():
            if name in self.origins:
                continue
            if levels is None:
                columns[name] = covariates.numeric(table, name)
            else:
                columns[name] = covariates.factor(table, name, levels)
        for name, origin in self.origins.items():
            columns[name] = dates.read(table, name) - origin
        return columns

    def _terms_of_one_regression(self) -> list[str]:
        """Return the terms without any infection's name, and without the intercept."""
        if not self.infections:
            return self.terms
        n_terms_each = len(self.terms) // 2
        prefix = for_infection(self.infections[0], "")
        return [term.removeprefix(prefix) for term in self.terms[1 : 1 + n_terms_each]]


def _prefixed(infection: str, terms: list[str]) -> list[str]:
    return [for_infection(infection, term) for term in terms]
