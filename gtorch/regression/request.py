"""What a user asks of a fit, checked once, and where on the path it is asked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from gtorch.errors import GtorchError, require_count, require_level, require_one_of
from gtorch.selective.covariance.registry import COVARIANCES
from gtorch.selective.method import LambdaRule
from gtorch.selective.methods.registry import METHODS

Methods = str | Sequence[str] | None
Values = float | Sequence[float] | None
Contrasts = Mapping[str, Mapping[str, float]] | None


@dataclass(frozen=True)
class IntervalOptions:
    """With no `methods`, the default is used. Make one with `of`."""

    methods: tuple[str, ...] = ()
    level: float = 0.95
    covariance: str = "louis"
    contrasts: Contrasts = None
    seed: int = 0

    @classmethod
    def of(
        cls,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> "IntervalOptions":
        names = () if method is None else tuple(dict.fromkeys([method] if isinstance(method, str) else method)) or ("",)
        for name in names:
            require_one_of("method", name, METHODS)
        require_one_of("covariance", covariance, COVARIANCES)
        return cls(names, require_level(level), covariance, _plain(contrasts), require_count("seed", seed, 0))

    def using(self, *methods: str) -> "IntervalOptions":
        return replace(self, methods=methods)


@dataclass(frozen=True)
class PathPosition:
    """One `row` of the path, or all of it. `rule` chose that row; without one, λ was fixed beforehand."""

    row: int | None = None
    rule: LambdaRule | None = None


@dataclass(frozen=True)
class AccuracyGrid:
    """The values of Se and of Sp in a sensitivity analysis. None leaves one as it was."""

    se: list[float] | None = None
    sp: list[float] | None = None

    @classmethod
    def of(cls, se: Values, sp: Values) -> "AccuracyGrid":
        return cls(_rates("se", se), _rates("sp", sp))

    def __bool__(self) -> bool:
        return bool(self.se or self.sp)


def _plain(contrasts: Contrasts) -> Contrasts:
    """The same contrasts, checked, as plain JSON."""
    if contrasts is None:
        return None
    nested = isinstance(contrasts, Mapping) and all(isinstance(own, Mapping) for own in contrasts.values())
    if not nested or not contrasts:
        raise GtorchError("contrasts maps each name to its weights, as in {'x1 - x2': {'x1': 1, 'x2': -1}}.")
    for name, own in contrasts.items():
        finite = all(isinstance(weight, Real) and np.isfinite(float(weight)) for weight in own.values())
        if not finite or not any(own.values()):
            raise GtorchError(f"The weights of the contrast {name!r} must be finite numbers, not all zero.")
    return {str(name): {str(term): float(weight) for term, weight in own.items()} for name, own in contrasts.items()}


def _rates(name: str, values: Any) -> list[float] | None:
    if values is None:
        return None
    try:
        grid = np.unique(np.asarray(values, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise GtorchError(f"To vary {name}, give numbers, not {values!r}.") from error
    if not len(grid) or not ((grid > 0) & (grid <= 1)).all():
        raise GtorchError(f"Each {name} must be above 0 and at most 1; got {values!r}.")
    return grid.tolist()
