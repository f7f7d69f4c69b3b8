"""The design matrix, and the recipe that makes the same one for new people."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data import limits
from gtorch.data.checks import covariates as covariate_checks
from gtorch.data.checks import layout as suspicions
from gtorch.data.parsing import covariates, dates
from gtorch.data.parsing.covariates import Column
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, listed, require_one_of, unknown, warn
from gtorch.io.table import Table
from gtorch.names import INTERCEPT, for_infection, match

MISSING_OPTIONS = ("error", "drop-blocks", "own-risk")


@dataclass(frozen=True)
class Recipe:
    """How columns become terms. It holds only JSON values, so that it can be saved."""

    levels: dict[str, list[str] | None]  # by column used; None for numbers
    formula: str | None
    state: Any
    offset: str | None
    terms: list[str]  # without the intercept
    sources: dict[str, list[str]]  # the terms that a column or a formula's term gives rise to
    origins: dict[str, int] = field(default_factory=dict)  # by column of dates: its day 0, in days since 1970
    random: dict[str, list[str]] = field(default_factory=dict)  # the columns of each grouping with random intercepts
    # In a joint fit, `terms` holds the second infection's intercept, and then each infection's terms in turn.
    infections: list[str] = field(default_factory=list)

    @property
    def all_terms(self) -> list[str]:
        return [for_infection(self.infections[0], INTERCEPT) if self.infections else INTERCEPT, *self.terms]

    def for_both(self, infections: Sequence[str]) -> "Recipe":
        """A source's own name then stands for its terms in both regressions."""
        first, second = ([for_infection(own, term) for term in (INTERCEPT, *self.terms)] for own in infections)
        sources = {
            for_infection(chosen[0], name) if len(chosen) == 1 else name: [
                for_infection(own, term) for own in chosen for term in terms
            ]
            for chosen in (infections[:1], infections[1:], infections)
            for name, terms in self.sources.items()
        }
        return replace(self, terms=[second[0], *first[1:], *second[1:]], sources=sources, infections=list(infections))

    def check(self) -> None:
        """Refuse a recipe, from a file, that gtorch would not have made."""
        if any(len(own) > limits.MAX_LEVELS or len(set(own)) < len(own) for own in self.levels.values() if own):
            raise GtorchError("A factor's levels are repeated, or too many.")
        if any(abs(origin) > 10**6 for origin in self.origins.values()) or self.origins.keys() - self.levels.keys():
            raise GtorchError("A column of dates has no sound origin.")
        if len(self.infections) not in (0, 2) or (self.infections and len(self.terms) % 2 == 0):
            raise GtorchError("A joint fit needs two infections, with the same terms.")
        if self.formula is not None and _formula_columns(self.formula).keys() != self.levels.keys():
            raise GtorchError("The formula's columns are not those of the recipe.")

    def terms_named(self, names: str | Sequence[str]) -> list[int]:
        """Places in `terms`. The name of a factor or a spline stands for all of its terms."""
        places: list[int] = []
        for name in [names] if isinstance(names, str) else names:
            found = match(name, self.sources)
            wanted = self.sources[found[0]] if found else match(name, self.terms)
            if not found and not wanted:
                raise unknown("term", name, [*self.sources, *self.terms], " in the model")
            places += [self.terms.index(term) for term in wanted if term in self.terms]
        return list(dict.fromkeys(places))

    def apply(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        """The matrix (person, term) with its intercept, and the offset, for new people."""
        table = Table.of(frame, "the table of new people")
        read = {
            name: covariates.numeric(table, name) if levels is None else covariates.factor(table, name, levels)
            for name, levels in self.levels.items()
            if name not in self.origins
        }
        read |= {name: dates.read(table, name) - origin for name, origin in self.origins.items()}
        offset = np.zeros(len(table)) if self.offset is None else covariates.numeric(table, self.offset)
        _refuse_missing(table, read | ({self.offset: offset} if self.offset else {}), "")
        columns, _, _ = _expand(table, read, self.formula, self.origins, state=self.state)
        terms = self.terms
        if self.infections:
            terms = [
                term.removeprefix(for_infection(self.infections[0], "")) for term in terms[1 : 1 + len(terms) // 2]
            ]
        if absent := [term for term in terms if term not in columns]:
            raise GtorchError(f"The fit's recipe does not make its term {listed(absent)}. Fit again.")
        return np.column_stack([np.ones(len(table)), *(columns[term] for term in terms)]), offset


@dataclass(frozen=True)
class Design:
    """The terms' columns, by person. They are views of the user's table where that is possible."""

    recipe: Recipe
    columns: list[Floats]
    offset: Floats | None
    incomplete: Flags | None  # people who lack a covariate and have a risk of their own


def _formula_columns(text: str) -> dict[str, set[str]]:
    from gtorch.formula.terms import parse  # formulaic is slow to import, and a list of columns does without it

    return parse(text).columns()


def _refuse_missing(table: Table, read: dict[str, Column], advice: str) -> None:
    gaps = {name: pd.isna(column) for name, column in read.items()}
    found = [
        f"{gap.sum():,} in column {table.name(name)!r} (first in {table.row(int(np.argmax(gap)))})"
        for name, gap in gaps.items()
        if gap.any()
    ]
    if found:
        raise GtorchError(f"Covariates are missing in {table.title}: {'; '.join(found)}.{advice}")


def _expand(
    table: Table,
    read: dict[str, Column],
    text: str | None,
    origins: dict[str, int],
    of_person: Callable[[], Integers] | None = None,
    state: Any = None,
) -> tuple[dict[str, Floats], dict[str, list[str]], Any]:
    """Each term's column, the terms from each source, and the formula's state."""
    if text is not None:
        from gtorch.formula import functions as vocabulary
        from gtorch.formula import model_matrix as formula

        rows = vocabulary.Rows(len(table), of_person, origins)
        matrix, sources, state = formula.evaluate(text, pd.DataFrame(read, pd.RangeIndex(len(table))), rows, state)
        columns = {str(name): matrix[name].to_numpy(dtype=np.float64) for name in matrix.columns}
        for name, values in columns.items():
            if not np.isfinite(values).all():
                row = table.row(int(np.argmin(np.isfinite(values))))
                raise GtorchError(f"In {table.title}, {row}: the term {name!r} is infinite or undefined.")
        return columns, sources, state
    widths = (len(column.categories) if isinstance(column, pd.Categorical) else 1 for column in read.values())
    limits.require_room(len(table), sum(widths))
    columns, sources = {}, {}
    for name, column in read.items():
        if isinstance(column, pd.Categorical):
            coded = enumerate(column.categories)
            made = {f"{name}[T.{level}]": (column.codes == code).astype(np.float64) for code, level in coded if code}
        else:
            made = {name: column}
        if columns.keys() & made.keys():
            raise GtorchError(f"Two terms would both be named {listed(columns.keys() & made.keys())}. Rename a column.")
        columns |= made
        sources[name] = list(made)
    return columns, sources, None


def _wanted(
    data: Sample, names: str | Sequence[str] | None, offset: str | None, clusters: Sequence[str] = ()
) -> tuple[dict[str, set[str]], str | None]:
    """The columns to read, each with the functions that take it; and the formula, if there is one."""
    table = data.people
    if isinstance(names, str) and not table.find(names):
        return _formula_columns(names), names
    if names is None:
        names = covariate_checks.usable(replace(data, people=table.without(*filter(table.find, clusters))), offset)
    parts = [dates.split_call(table, name) for name in ([names] if isinstance(names, str) else names)]
    chosen = pd.Index([f"{part}({name})" if part else name for part, name in parts])
    if chosen.has_duplicates:
        raise GtorchError(f"The covariate {listed(chosen[chosen.duplicated()])} is named twice.")
    if any(part for part, _ in parts):
        spelled = [(part, name if name.isidentifier() else f"`{name}`") for part, name in parts]
        return _wanted(
            data, " + ".join(["1", *(f"{part}({name})" if part else name for part, name in spelled)]), offset
        )
    return {name: {""} for name in chosen}, None


def _read(table: Table, wanted: dict[str, set[str]]) -> tuple[dict[str, Column], dict[str, int]]:
    """The columns, and for each that holds dates, the earliest. A date becomes the days since then."""
    read, origins = dict[str, Column](), dict[str, int]()
    for name, uses in wanted.items():
        if uses == {"C"}:
            read[name] = covariates.factor(table, name)
        elif uses & dates.PARTS.keys() or (
            table.dtypes[table.name(name)].kind in "OM" and dates.holds_dates(table[name])
        ):
            days = dates.read(table, name)
            origins[name] = int(np.nanmin(days, initial=10**6))
            read[name] = days - origins[name]
            if uses - dates.PARTS.keys():
                warn(f"{name!r} holds dates, and is used as the number of days since {dates.as_date(origins[name])}.")
        else:
            read[name] = covariates.read(table, name)
    return read, origins


def build(
    data: Sample,
    names: str | Sequence[str] | None,
    offset: str | None = None,
    missing: str = "error",
    clusters: Sequence[str] = (),
) -> tuple[Sample, Design]:
    """The design for a formula or a list of columns, and the data that remain once `missing` is applied.

    The columns `clusters` are not covariates unless they are named.
    """
    require_one_of("way to handle missing covariates", missing, MISSING_OPTIONS)
    table = data.people
    wanted, text = _wanted(data, names, offset, clusters)
    read, origins = _read(table, wanted)
    offsets = {} if offset is None else {offset: covariates.numeric(table, offset)}
    incomplete = np.zeros(len(table), bool)
    for column in (read | offsets).values():
        incomplete |= pd.isna(column)

    of_person = None if data.count is None else data.row_of_person
    if incomplete.any():
        if missing == "error" or incomplete.all():
            advice = (
                " Leaving one person out of a pool would change what its result means. Use missing='drop-blocks' "
                "or missing='own-risk' (--missing), or name other covariates (--covariates)."
            )
            _refuse_missing(table, read | offsets, "" if incomplete.all() else advice)
        if missing == "drop-blocks":
            return build(_drop_blocks(data, incomplete), text or list(wanted), offset)
        warn(
            f"{data.people_in(incomplete):,} people lack a covariate. They stay in their pools with one risk of their "
            "own, and say nothing about the covariates' effects."
        )
        table = table.take(~incomplete)
        of_person = of_person and data.keep_blocks(~incomplete).row_of_person
        read = {name: column[~incomplete] for name, column in read.items()}
        read = {name: c.remove_unused_categories() if isinstance(c, pd.Categorical) else c for name, c in read.items()}
    else:
        covariate_checks.warn_of(data, read, automatic=names is None)

    columns, sources, state = _expand(table, read, text, origins, of_person)
    constant = [name for name, values in columns.items() if _is_constant(values[:2]) and _is_constant(values)]
    dropped = constant + [name for name, terms in sources.items() if not terms]
    if dropped:
        warn(f"Dropped the constant column {listed(dropped)}: the model already has an intercept.")
    columns = {name: values for name, values in columns.items() if name not in constant}
    if INTERCEPT in columns:
        raise GtorchError(f"A covariate may not be named {INTERCEPT!r}. Rename the column.")
    levels = {name: list(c.categories) if isinstance(c, pd.Categorical) else None for name, c in read.items()}
    design = Design(
        Recipe(levels, text, state, offset, list(columns), sources, origins),
        list(columns.values()),
        offsets.get(offset or ""),
        None,
    )
    return data, _with_gaps(design, incomplete, data.count) if incomplete.any() else design


def _is_constant(values: Floats) -> bool:
    return bool(values.max() - values.min() <= 1e-14 * abs(values[0]))


def _drop_blocks(data: Sample, incomplete: Flags) -> Sample:
    keep = np.bincount(data.block, incomplete) == 0
    if not keep.any():
        raise GtorchError("Every block has someone with a missing covariate. Use missing='own-risk' (--missing).")
    kept = data.keep_blocks(keep)
    warn(
        f"{data.people_in(incomplete):,} people lack a covariate. Dropped their {(~keep).sum():,} blocks: "
        f"{data.n_people - kept.n_people:,} people and {data.n_tests - kept.n_tests:,} tests."
    )
    positive = np.bincount(data.block, suspicions.in_positive_test(data.records, len(data.people))) > 0
    shares, overall = (positive[keep].mean(), positive[~keep].mean()), positive.mean()
    if (shares[0] - shares[1]) ** 2 > 16 * overall * (1 - overall) * (1 / keep.sum() + 1 / (~keep).sum()):
        warn(
            "Of the blocks kept {:.0%} have a positive test, and of those dropped {:.0%}. If a covariate was recorded "
            "because of the result, the fit is biased: leave that covariate out.".format(*shares)
        )
    return kept


def _with_gaps(design: Design, incomplete: Flags, count: Floats | None) -> Design:
    """Put the incomplete people back, each at the average of the others."""

    def filled(values: Floats) -> Floats:
        column = np.full(len(incomplete), np.average(values, weights=None if count is None else count[~incomplete]))
        column[~incomplete] = values
        return column

    offset = None if design.offset is None else filled(design.offset[~incomplete])
    return replace(design, columns=[filled(values) for values in design.columns], offset=offset, incomplete=incomplete)
