"""What inference starts from, what it is asked, and what each method hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.errors import require_count, require_one_of
from gtorch.optim.path import Path
from gtorch.optim.problem import Problem
from gtorch.optim.solution import Status
from gtorch.selective.covariance.covariance import Covariance
from gtorch.selective.refit import LocalFit, Refits, Submodel


@dataclass(frozen=True)
class SelectionContext:
    """A solved path. `unweighted_problem` is the one before any adaptive weights; `problem` was solved."""

    unweighted_problem: Problem
    problem: Problem
    path: Path
    refits: Refits
    block_sizes: Integers
    default_covariance: Covariance  # Louis', or the cluster-robust one of a fit with clusters
    memo: dict[Any, Any] = field(default_factory=dict)  # what a method wants to keep between questions

    def refit(self, rows: Integers, covariance: Covariance | None = None) -> list[LocalFit]:
        """Return the unpenalised fit of the model that was selected at each of these rows of the path."""
        return self.refits.fit(self.path.active[rows], self.path.theta[rows], covariance or self.default_covariance)

    def lasso_information(self, frame: Submodel, rows: Integers) -> Floats:
        """The observed information at the lasso fits, on the frame's parameters."""
        known = self.path.information
        return (
            frame.information(self.path.theta[rows]) if known is None else known[np.ix_(rows, frame.used, frame.used)]
        )


@dataclass(frozen=True)
class Targets:
    """Linear combinations of θ, and the parameters that must be in a model for each to have a meaning in it.

    Both are `(target, parameter)`.
    """

    weights: Floats
    needs: Flags

    def within(self, model: Flags) -> Integers:
        return np.flatnonzero(~(self.needs @ ~model))


@dataclass(frozen=True)
class LambdaRule:
    """How λ was chosen: "aic", "bic" or "cv"."""

    name: str
    folds: int = 0
    seed: int = 0

    @classmethod
    def of(cls, criterion: str, folds: int = 5, seed: int = 0) -> "LambdaRule":
        require_one_of("criterion", criterion, ("aic", "bic", "cv"))
        if criterion != "cv":
            return cls(criterion)
        return cls("cv", require_count("folds", folds, 2), require_count("seed", seed, 0))

    def cost(self, n_people: int) -> float:
        """What the criterion charges for each parameter."""
        return 2.0 if self.name == "aic" else float(np.log(n_people))


@dataclass(frozen=True)
class InferenceRequest:
    """Intervals at these rows of the path. With a `rule` there is one row: the one that it chose."""

    rows: Integers
    targets: Targets
    level: float
    covariance: Covariance
    rule: LambdaRule | None = None
    seed: int = 0
    p_values: bool = True  # they can take a search of their own, which a study does without
    normalising: Callable[[Floats], Floats] | None = None  # from a score with heavier tails to a normal one


def _nothing() -> Floats:
    return np.empty(0)


@dataclass(frozen=True)
class MethodResult:
    """One method's normal approximation at one λ, for some of the targets.

    `region` `(target, piece, 2)` is where each estimate could have been, in standard errors from where it is;
    None is anywhere. `freedom` gives the degrees of freedom of the hybrid's cap. A method that finds its own intervals
    gives `ends` `(3, target)`: lower, upper and p-value. `escaped` is the fit, if other targets are infinite there.
    """

    status: int
    model: Flags
    targets: Integers = field(default_factory=lambda: np.arange(0))
    estimate: Floats = field(default_factory=_nothing)
    sd: Floats = field(default_factory=_nothing)
    mc_error: Floats = field(default_factory=_nothing)
    region: Floats | None = None
    freedom: Floats | None = None
    at_boundary: bool = False
    separated_fit: LocalFit | None = None
    ends: Floats | None = None

    @property
    def usable(self) -> bool:
        return self.status <= Status.NOTHING_SELECTED


@dataclass(frozen=True, kw_only=True)
class Method:
    """An interval method: an answer for each of the question's rows, and what the layers above must know of it.

    `account` describes it in a report. It `truncates` if it conditions on the lasso's selection, which rules out
    cross-validation and adaptive weights. `ignores` is what it fails to allow for when a criterion chose λ.
    With `full_model`, a coefficient is the one given all other terms. With `halves`, the method selects again, on
    half of the blocks. A method that works `by_score` needs no fit of the model that it describes. One that
    conditions `by_signs` has no form for groups.
    """

    answer: Callable[[SelectionContext, InferenceRequest], list[MethodResult]]
    account: str
    truncates: bool = True
    ignores: str = ""
    full_model: bool = False
    halves: bool = False
    by_score: bool = False
    by_signs: bool = False
