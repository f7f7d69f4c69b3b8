"""A value for each regression of a fit.

A fit of one infection is one regression, and so is a joint fit of two. Infections that are fitted side by side have a
regression each. Code that serves all three calls `map` to work on each regression, and `join` on the results.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from gtorch.by_infection import along_infections, for_each, unstacked
from gtorch.results.store import ResultStore
from gtorch.results.view import Labelled

Value = TypeVar("Value")
Result = TypeVar("Result")


@dataclass(frozen=True)
class PerRegression(Generic[Value]):
    """One value for each regression.

    Attributes
    ----------
    values
        Just one, unless the infections are side by side. They are then in the order of `infections`.
    infections
        Their names, if there are several.
    """

    values: tuple[Value, ...]
    infections: tuple[str, ...] = ()

    @property
    def is_side_by_side(self) -> bool:
        return len(self.values) > 1

    @property
    def is_joint(self) -> bool:
        return bool(self.infections) and not self.is_side_by_side

    @property
    def first(self) -> Value:
        return self.values[0]

    def by_infection(self) -> dict[str, Value]:
        """Return the values of infections that are side by side."""
        return dict(zip(self.infections, self.values, strict=True))

    def map(self, work: Callable[[Value], Result]) -> "PerRegression[Result]":
        """Apply `work` to each value. Side by side, its errors and diagnostics say which infection they are about."""
        if not self.is_side_by_side:
            return PerRegression((work(self.first),), self.infections)
        values = self.by_infection()
        return side_by_side(for_each(self.infections, lambda infection: work(values[infection])))


def one_regression(store: ResultStore) -> PerRegression[ResultStore]:
    """Return the store of one infection, or of a joint fit."""
    return PerRegression((store,), tuple(store.recipe.infections))


def side_by_side(by_infection: Mapping[str, Value]) -> PerRegression[Value]:
    return PerRegression(tuple(by_infection.values()), tuple(by_infection))


def join(results: PerRegression[Labelled]) -> Labelled:
    """Return the regressions' results as one. With several infections, it has the dimension `infection`."""
    if results.is_side_by_side:
        return along_infections(results.by_infection())
    if results.is_joint:
        return unstacked(results.first, results.infections)
    return results.first
