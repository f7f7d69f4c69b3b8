"""What a user asks of a fit, checked once, and where on the path it is asked."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from gtorch.errors import GtorchError, require_count, require_level, require_one_of
from gtorch.selective.contract import Method, check_method
from gtorch.selective.covariance.registry import COVARIANCES
from gtorch.selective.method import LambdaRule
from gtorch.selective.methods.registry import METHODS, get_method

Methods = str | Method | Sequence[str | Method] | None
Values = float | Sequence[float] | None
# From each contrast's name to its weight on each term.
Contrasts = Mapping[str, Mapping[str, float]] | None


@dataclass(frozen=True)
class IntervalOptions:
    """A request for confidence intervals. With no `methods`, the default is used. Make one with `of`.

    `methods` are names, and `instances` are the plug-ins among them that were given as objects. A name is not looked up
    until its intervals must be computed, since a loaded fit can hold the results of a method that is not installed.
    """

    methods: tuple[str, ...] = ()
    level: float = 0.95
    covariance: str = "louis"
    contrasts: Contrasts = None
    seed: int = 0
    instances: tuple[Method, ...] = ()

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
        """Check the arguments of `Fit.infer`."""
        by_name = _checked_methods(method)
        require_one_of("covariance", covariance, COVARIANCES)
        return cls(
            methods=tuple(by_name),
            level=require_level(level),
            covariance=covariance,
            contrasts=_checked_contrasts(contrasts),
            seed=require_count("seed", seed, 0),
            instances=tuple(entry for entry in by_name.values() if isinstance(entry, Method)),
        )

    def using(self, *methods: str) -> "IntervalOptions":
        """Return the same request for other methods."""
        return replace(self, methods=methods)

    def instance(self, name: str) -> Method | None:
        """Return the plug-in of this name, if it was given as an object."""
        return next((method for method in self.instances if method.name == name), None)

    def resolved(self) -> tuple[Method, ...]:
        """Return the methods themselves, importing any that installed packages register."""
        return tuple(self.instance(name) or get_method(name) for name in self.methods)


@dataclass(frozen=True)
class PathPosition:
    """One `row` of the path, or all of it if that is None. `rule` chose the row; without one, λ was fixed."""

    row: int | None = None
    rule: LambdaRule | None = None


@dataclass(frozen=True)
class AccuracyGrid:
    """The values of Se and of Sp in a sensitivity analysis. None leaves one as it was, and with neither it is false."""

    se: list[float] | None = None
    sp: list[float] | None = None

    @classmethod
    def of(cls, se: Values, sp: Values) -> "AccuracyGrid":
        """Check the values, and sort them."""
        return cls(_checked_probabilities("se", se), _checked_probabilities("sp", sp))

    def __bool__(self) -> bool:
        return bool(self.se or self.sp)


def _checked_methods(method: Methods) -> dict[str, str | Method]:
    """Return the distinct methods by name, in the order given."""
    if method is None:
        return {}
    entries = list(method) if isinstance(method, Iterable) and not isinstance(method, str) else [method]
    if not entries:
        raise GtorchError(f"There is no method in an empty list. Name any of {', '.join(METHODS)}.")

    by_name: dict[str, str | Method] = {}
    for entry in entries:
        name = _name_of(entry)
        if by_name.setdefault(name, entry) != entry:
            raise GtorchError(f"Two different methods are named {name!r}. Set the `name` of each instance.")
    return by_name


def _name_of(method: object) -> str:
    if isinstance(method, str):
        return str(method)
    if isinstance(method, type) and issubclass(method, Method):
        raise GtorchError(f"Pass an instance, as in {method.__name__}(), and not the class.")
    if not isinstance(method, Method):
        raise GtorchError(f"A method is a name, or an instance of a subclass of gtorch.Method, not {method!r}.")
    check_method(method)
    if method.name in METHODS:
        raise GtorchError(f"The name {method.name!r} is that of a built-in method. Give yours another `name`.")
    return method.name


def _checked_contrasts(contrasts: Contrasts) -> Contrasts:
    """Return the same contrasts as plain JSON, so that they can be part of a stored result's key."""
    if contrasts is None:
        return None
    is_nested = isinstance(contrasts, Mapping) and all(isinstance(weights, Mapping) for weights in contrasts.values())
    if not is_nested or not contrasts:
        raise GtorchError("contrasts maps each name to its weights, as in {'x1 - x2': {'x1': 1, 'x2': -1}}.")
    checked = {}
    for name, weights in contrasts.items():
        are_finite = all(isinstance(weight, Real) and np.isfinite(float(weight)) for weight in weights.values())
        if not are_finite or not any(weights.values()):
            raise GtorchError(f"The weights of the contrast {name!r} must be finite numbers, not all zero.")
        checked[str(name)] = {str(term): float(weight) for term, weight in weights.items()}
    return checked


def _checked_probabilities(name: str, values: Values) -> list[float] | None:
    if values is None:
        return None
    try:
        grid = np.unique(np.asarray(values, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise GtorchError(f"To vary {name}, give numbers, not {values!r}.") from error
    if not len(grid) or not ((grid > 0) & (grid <= 1)).all():
        raise GtorchError(f"Each {name} must be above 0 and at most 1; got {values!r}.")
    return grid.tolist()
