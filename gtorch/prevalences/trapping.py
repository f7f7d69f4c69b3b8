"""The catch and the trapping effort behind a vector index.

A trap night counts whatever it caught. So a condition of `where`, or a variable of `by`, changes the number of nights
only if it describes the collection. What a column describes is its `Scope`.
"""

import re
from enum import Enum, auto

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.checks.layout import CONTROL
from gtorch.data.conditions import Condition, rows_where
from gtorch.data.grouping import By, Groups, group_by, names_in
from gtorch.data.parsing import cells, dates
from gtorch.data.records import distinct_rows
from gtorch.data.sample import Catches
from gtorch.diagnostics import collect_diagnostics, warn
from gtorch.io.table import Table


def _any_word(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{words})s?(?![a-z])", re.IGNORECASE)


# Names settle what the rows cannot: a trap's number may recur in each year, just as it does for each sex.
TIME_OR_SITE = _any_word("(?:epi|iso)?(?:year|week)|month|date|season|site|zone|region|district|county|village|trap")
SPECIMEN_TRAIT = _any_word("species|genus|taxon|sex")
PATHOGEN = _any_word("pathogen|virus|infection|target|analyte|disease")
WAS_TESTED = _any_word("tested")


class Scope(Enum):
    """What a column describes, and so what a condition on it leaves out."""

    COLLECTION = auto()  # nights, specimens and tests
    SPECIMENS = auto()  # specimens and tests
    TEST = auto()  # tests only: the specimens were still caught


class CatchTable:
    """Every catch, tested or not, classified by group and species.

    Attributes
    ----------
    groups, species : Groups
        Their codes are by row of the user's table, with −1 for a row that is in none.
    per_night : Floats
        `(group, species)`: the specimens caught in a trap night.
    """

    def __init__(self, catches: Catches, by: By, species: str, nights: str | None, collection: By) -> None:
        self._catches = catches
        self._table = catches.table
        self._by = names_in(by)
        self._collection = names_in(collection)
        self._species_column = self._table.name(species)
        self._nights_column = None if nights is None else self._table.name(nights)
        self._pathogen_columns = [] if catches.infection is None else [catches.infection]

        is_effort, is_caught = self._rows_in_use()
        collection_variables = [name for name in self._by if self._divides_collections(name, is_effort)]
        self.groups = self._groups(collection_variables, is_effort, is_caught)
        self.species = _groups_among(self._table, self._species_column, is_effort, shown=is_caught)
        self._shape = (len(self.groups), len(self.species))

        is_repeat = self._repeats_for_other_pathogens(is_caught)
        caught = self._cross_tabulate(catches.specimens, is_caught & ~is_repeat)
        nights_by_row = self._nights_by_row(is_effort)
        if self._collection:
            trap_nights = self._nights_of_collections(nights_by_row, is_effort, collection_variables)
        else:
            warn(
                "no_collection",
                "Each row counts as a trap set for one species, so a catch that was split into several pools counts "
                "more than once.",
                "Name the columns that identify a catch with collection= (--collection).",
            )
            trap_nights = self._cross_tabulate(nights_by_row, is_effort & ~is_repeat)
        self.per_night = np.divide(caught, trap_nights, out=np.zeros(self._shape), where=caught > 0)

    def _rows_in_use(self) -> tuple[Flags, Flags]:
        """Flag the rows whose nights count, and those among them whose specimens count."""
        is_selected = self._catches.is_selected
        is_effort = is_selected | ~self._is_no_collection()
        # Those that surely describe the collection go first, so that the rest are judged on the rows that matter.
        conditions = sorted(self._catches.conditions, key=lambda rule: not self._is_of_collection(rule.subject))
        of_specimens = []
        for condition in conditions:
            scope = self._scope(condition.subject, is_effort)
            if scope is Scope.COLLECTION:
                is_met = self._meeting([condition], is_effort)
                self._warn_if_it_picks_species(condition, is_met, is_effort)
                is_effort = is_met
            elif scope is Scope.SPECIMENS:
                of_specimens.append(condition)
        return is_effort, self._meeting(of_specimens, is_effort)

    def _meeting(self, conditions: list[Condition], rows: Flags) -> Flags:
        is_met = rows.copy()
        with collect_diagnostics():  # they were given when the table was read
            is_met[rows] = rows_where(self._table.take(rows), conditions)
        return is_met | self._catches.is_selected

    def _is_no_collection(self) -> Flags:
        """Flag the control wells that the conditions left out, and the rows that name no collection."""
        is_other = np.zeros(len(self._table), bool)
        collection_columns = [self._column(name) for name in self._collection]
        for column in (self._species_column, *collection_columns, *self._catches.result_columns):
            codes, texts = cells.distinct(self._table[column])
            is_control = cells.matching(texts, CONTROL)[codes]
            is_other |= is_control & ~np.isin(codes, codes[self._catches.is_selected])
        if collection_columns:
            is_other |= np.all([self._codes(column) < 0 for column in collection_columns], axis=0)
        return is_other

    def _column(self, variable: str) -> str:
        return self._table.name(dates.split_call(self._table, variable)[1])

    def _codes(self, column: str) -> Integers:
        """Return a code for each row's value, which is −1 for a blank."""
        with collect_diagnostics():
            return cells.labels(self._table[column])[0]

    def _is_of_collection(self, variable: str) -> bool:
        """Return whether a variable's role or name shows that it describes a collection."""
        column = self._column(variable)
        catches = self._catches
        if column in (self._species_column, catches.pool, *catches.result_columns, *catches.size_columns):
            return False
        if column == self._nights_column or column in map(self._column, self._collection):
            return True
        if WAS_TESTED.search(column) or SPECIMEN_TRAIT.search(column):
            return False
        return bool(TIME_OR_SITE.search(column)) or dates.holds_dates(self._table[column])

    def _scope(self, variable: str, rows: Flags) -> Scope:
        """Return what a condition's column describes, and take note of one that names pathogens."""
        column = self._column(variable)
        catches = self._catches
        if self._is_of_collection(variable):
            return Scope.COLLECTION
        if column in (self._species_column, catches.pool, *catches.size_columns):
            return Scope.SPECIMENS
        if column in catches.result_columns or WAS_TESTED.search(column):
            return Scope.TEST
        if SPECIMEN_TRAIT.search(column) and self._collection:
            return Scope.SPECIMENS
        if column == catches.infection or PATHOGEN.search(column) or self._varies_within_pools(column, rows):
            self._pathogen_columns.append(column)
            return Scope.TEST

        is_blank = self._codes(column)[rows] < 0
        is_empty = catches.specimens[rows] == 0
        if is_empty.any() and (is_blank == is_empty).all():
            return Scope.SPECIMENS
        identifying = [*self._collection, *(name for name in self._by if self._column(name) != column)]
        if self._collection and self._varies_within(identifying, column, rows):
            return Scope.SPECIMENS
        return Scope.COLLECTION

    def _varies_within(self, variables: list[str], column: str, rows: Flags) -> bool:
        """Return whether rows that agree in the variables differ in the column. A blank differs from nothing."""
        codes = self._codes(column)
        rows = rows & (codes >= 0)
        if not rows.any():
            return False
        with collect_diagnostics():
            unit = group_by(self._table.take(rows), variables).code
        first_row, _ = distinct_rows([unit, codes[rows]])
        return len(first_row) > unit.max() + 1

    def _varies_within_pools(self, column: str, rows: Flags) -> bool:
        pool = self._catches.pool
        if pool is None:
            return False
        identifying = [pool, self._species_column, *self._collection, *self._catches.size_columns]
        return self._varies_within(identifying, column, rows & (self._codes(pool) >= 0))

    def _warn_if_it_picks_species(self, condition: Condition, is_met: Flags, rows: Flags) -> None:
        """Where no collection holds two values of a column, it may still describe the specimens."""
        if not self._collection or self._is_of_collection(condition.subject):
            return
        species = self._codes(self._species_column)
        is_catch = rows & (species >= 0) & (self._catches.specimens > 0)
        dropped_species = species[is_catch & ~is_met]
        if len(dropped_species) and not np.isin(dropped_species, species[is_catch & is_met]).any():
            warn(
                "condition_drops_nights",
                f"The condition {condition} is taken to describe collections, so the nights of those that fail it do "
                "not count. But it also separates the species.",
                f"To pick species and keep every night, put the condition on {self._species_column!r}.",
            )

    def _divides_collections(self, variable: str, rows: Flags) -> bool:
        """Return whether a variable of `by` gives each group its own nights. Otherwise the groups share them."""
        column = self._column(variable)
        if not self._collection or self._is_of_collection(variable):
            return True
        if column == self._species_column or SPECIMEN_TRAIT.search(column):
            return False
        identifying = [*self._collection, *filter(self._is_of_collection, self._by)]
        if self._varies_within(identifying, column, rows):
            warn(
                "groups_split_collections",
                f"{column!r} varies within a collection. Each of its values is taken to have separate collections, so "
                "a night counts only for the values that have a row in it.",
                "If that is right, add it to collection= (--collection). If it describes the specimens, pick one "
                "value at a time with where= (--where).",
            )
        return True

    def _groups(self, collection_variables: list[str], is_effort: Flags, is_caught: Flags) -> Groups:
        """Return the groups. One that has nights and no catch is kept, unless it is of specimens that were left out."""
        specimen_variables = [name for name in self._by if name not in collection_variables]
        with collect_diagnostics():
            kinds = _groups_among(self._table, specimen_variables, is_effort, shown=is_caught)
        shown = kinds.code >= 0 if self._collection else is_caught
        return _groups_among(self._table, self._by, is_effort, shown)

    def _repeats_for_other_pathogens(self, is_caught: Flags) -> Flags:
        """Flag the rows whose specimens are also in another pathogen's rows.

        Of a pool's rows, or of a catch's where there are no pool ids, the pathogen with the most specimens counts.
        """
        is_repeat = np.zeros(len(self._table), bool)
        if not self._pathogen_columns:
            return is_repeat
        pathogen_codes = [self._codes(column) for column in self._pathogen_columns]
        rows = is_caught & (np.max(pathogen_codes, axis=0) >= 0)
        if not rows.any():
            return is_repeat
        pool = np.full(len(rows), -1) if self._catches.pool is None else self._codes(self._catches.pool)
        with collect_diagnostics():
            collection = group_by(self._table.take(rows), self._collection).code
        _, unit = distinct_rows([self.groups.code[rows], self.species.code[rows], collection, pool[rows]])
        _, pathogen = distinct_rows([codes[rows] for codes in pathogen_codes])
        specimens = pd.Series(self._catches.specimens[rows])
        total = specimens.groupby([unit, pathogen]).transform("sum")
        fullest_row = total.groupby(unit).idxmax().to_numpy()[unit]
        is_repeat[rows] = pathogen != pathogen[fullest_row]
        if ((total != total.to_numpy()[fullest_row]) & (pool[rows] < 0)).any():
            warn(
                "catch_by_pathogen",
                "Some catches have different numbers of specimens for different pathogens. The largest is taken as "
                "the catch, which is too few if different pools were tested for each.",
                "Name the pools' ids with pool= (--pool).",
            )
        return is_repeat

    def _cross_tabulate(self, by_row: Floats, rows: Flags) -> Floats:
        rows = rows & (self.groups.code >= 0) & (self.species.code >= 0)
        cell = self.groups.code[rows] * len(self.species) + self.species.code[rows]
        return np.bincount(cell, by_row[rows], np.prod(self._shape)).astype(np.float64).reshape(self._shape)

    def _nights_by_row(self, is_effort: Flags) -> Floats:
        nights = np.ones(len(self._table))
        if self._nights_column is not None:
            nights[is_effort] = cells.numbers(self._table.take(is_effort), self._nights_column)
        is_valid = nights > 0
        if not is_valid.all():
            row = int(np.argmin(is_valid))
            raise self._table.error(row, self._nights_column, "the number of nights must be above 0.")
        return nights

    def _nights_of_collections(self, nights_by_row: Floats, is_effort: Flags, variables: list[str]) -> Floats:
        """Return the nights `(group, 1)`. Groups that agree in `variables` have the same collections."""
        table = self._table.take(is_effort)
        nights = nights_by_row[is_effort]
        with collect_diagnostics():  # they were given already, for the groups
            stratum = group_by(table, variables).code
        first_row, collection_of_row = distinct_rows([stratum, group_by(table, self._collection).code])
        disagrees = nights != nights[first_row][collection_of_row]
        if disagrees.any():
            row = int(np.argmax(disagrees))
            raise table.error(row, self._nights_column, "the rows of one collection disagree on its nights.")
        nights_by_stratum = np.bincount(stratum[first_row], nights[first_row])
        group = self.groups.code[is_effort]
        nights_by_group = np.empty(len(self.groups))
        nights_by_group[group[group >= 0]] = nights_by_stratum[stratum[group >= 0]]
        return nights_by_group[:, None]


def _groups_among(table: Table, by: By, rows: Flags, shown: Flags) -> Groups:
    """Group some `rows`, and keep the groups that have a `shown` row. The codes are by row of the whole table."""
    groups = group_by(table.take(rows), by)
    is_kept = np.bincount(groups.code, shown[rows]) > 0
    code = np.full(len(table), -1)
    code[rows] = np.where(is_kept, np.cumsum(is_kept) - 1, -1)[groups.code]
    return Groups(
        code=code,
        labels=groups.labels[is_kept],
        texts={name: texts[is_kept] for name, texts in groups.texts.items()},
        values={name: values[is_kept] for name, values in groups.values.items()},
    )
