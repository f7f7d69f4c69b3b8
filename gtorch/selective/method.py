"""What an interval method starts from, what it is asked, and what it returns. `contract.py` has the method itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.errors import GtorchError, require_count, require_one_of
from gtorch.optim.path import Path
from gtorch.optim.problem import Problem
from gtorch.optim.solution import Status
from gtorch.optim.solvers import NEWTON_STEPS, SOLVERS
from gtorch.selective.covariance.covariance import Covariance
from gtorch.selective.refit import LocalFit, Refits, Submodel

Shared = TypeVar("Shared")


@dataclass(frozen=True)
class SelectionContext:
    """A solved path, with all that inference after it needs.

    Attributes
    ----------
    unweighted_problem
        The problem before any adaptive weights.
    problem
        The problem that was solved.
    path
        Its solution, with a row for each λ.
    refits
        The unpenalised fits of selected models.
    block_sizes
        The number of individuals in each block.
    default_covariance
        Louis', or the cluster-robust one of a fit with clusters.
    """

    unweighted_problem: Problem
    problem: Problem
    path: Path
    refits: Refits
    block_sizes: Integers
    default_covariance: Covariance
    _shared: dict[object, object] = field(default_factory=dict, repr=False)

    def shared(self, cache_class: Callable[["SelectionContext"], Shared]) -> Shared:
        """Return this path's one instance of a class, in which a method keeps its work between requests."""
        if cache_class not in self._shared:
            self._shared[cache_class] = cache_class(self)
        return cast(Shared, self._shared[cache_class])

    def refit(self, rows: Integers, covariance: Covariance | None = None) -> list[LocalFit]:
        """Return the unpenalised fit of the model that was selected at each of these rows of the path."""
        path = self.path
        estimator = covariance or self.default_covariance
        for row in rows[path.lam[rows] == 0].tolist():
            if path.information is not None and self._is_own_refit(row):
                self.refits.adopt(path.active[row], path.theta[row], path.information[row], path.loglik[row], estimator)
        return self.refits.fit(path.active[rows], path.theta[rows], estimator)

    def _is_own_refit(self, row: int) -> bool:
        """Whether the fit at a λ of 0 is just what a refit would give: Newton's finite maximum of the exact ℓ."""
        problem = self.problem
        is_exact = not (problem.likelihood.design.sampled_batches or problem.likelihood.groupings)
        is_finite = self.path.status[row] == Status.OK and row not in self.path.separations
        by_newton = SOLVERS[problem.solver].description == NEWTON_STEPS
        return bool(is_exact and is_finite and by_newton and problem.perturbation is None and problem.basis is None)

    def lasso_information(self, submodel: Submodel, rows: Integers) -> Floats:
        """Return the observed information at these rows' penalised fits, on the submodel's parameters."""
        if self.path.information is None:
            return submodel.information(self.path.theta[rows])
        return self.path.information[np.ix_(rows, submodel.used, submodel.used)]


@dataclass(frozen=True)
class Targets:
    """What the intervals are for: the linear combinations `weights @ θ`.

    `needs` marks the parameters that a model must hold for a target to have a meaning in it. Both arrays are
    `(target, parameter)`.
    """

    weights: Floats
    needs: Flags
    names: tuple[str, ...] = ()

    def take(self, indices: Integers) -> "Targets":
        """Return these targets alone."""
        names = tuple(self.names[index] for index in indices) if self.names else ()
        return Targets(self.weights[indices], self.needs[indices], names)

    def within(self, model: Flags) -> Integers:
        """Return the indices of the targets that have a meaning in this model."""
        return np.flatnonzero(~(self.needs @ ~model))


@dataclass(frozen=True)
class LambdaRule:
    """How λ was chosen: "aic", "bic", or "cv" or "cv1se" with its number of folds and its seed."""

    name: str
    folds: int = 0
    seed: int = 0

    @classmethod
    def of(cls, criterion: str, folds: int = 5, seed: int = 0) -> "LambdaRule":
        """Return the rule for a user's arguments, after checking them."""
        require_one_of("criterion", criterion, ("aic", "bic", "cv", "cv1se"))
        if not cls(criterion).is_cross_validation:
            return cls(criterion)
        return cls(criterion, require_count("folds", folds, 2), require_count("seed", seed, 0))

    @property
    def is_cross_validation(self) -> bool:
        return self.name in ("cv", "cv1se")

    @property
    def is_within_one_error(self) -> bool:
        """Whether it takes the largest λ whose held-out deviance is within one standard error of the least."""
        return self.name == "cv1se"

    def cost(self, n_people: int) -> float:
        """Return what the criterion adds to −2ℓ for each parameter: 2 for AIC, and log n for BIC."""
        return 2.0 if self.name == "aic" else float(np.log(n_people))


@dataclass(frozen=True)
class InferenceRequest:
    """A request for intervals.

    Attributes
    ----------
    rows
        The rows of the path. With a `rule` there is one: the row that it chose.
    targets, level, covariance
        What the intervals are for, their confidence level, and the covariance estimator.
    rule
        How λ was chosen from the data, or None if it was fixed.
    seed
        For a method that draws random numbers.
    p_values
        Whether they are wanted. They can take a further search, which a simulation study does without.
    normalising
        If a standardised score has heavier tails than the normal, the map that takes it to a standard normal one.
    """

    rows: Integers
    targets: Targets
    level: float
    covariance: Covariance
    rule: LambdaRule | None = None
    seed: int = 0
    p_values: bool = True
    normalising: Callable[[Floats], Floats] | None = None


@dataclass(frozen=True)
class Limits:
    """Confidence limits, and the two-sided p-value for the value 0. Each is `(target)`.

    `rests_on_prior` marks the intervals in which the data gave only one limit, and a weak prior the other.
    """

    lower: Floats
    upper: Floats
    p_value: Floats
    rests_on_prior: Flags | None = None


@dataclass(frozen=True)
class Constraints:
    """A selection event written as the polyhedron A x ≤ b, and the observed `estimate` x that lies in it.

    x is on the `parameters` of θ that the selected model holds, and `covariance` is its covariance.
    """

    A: Floats
    b: Floats
    estimate: Floats
    covariance: Floats
    parameters: Integers


@dataclass(frozen=True)
class MethodResult:
    """An interval method's estimates at one λ, with what makes intervals of them.

    A method gets one from `Selection.refit` or `Selection.full_fit`, reads its `targets`, `estimate`, `sd` and
    `covariance`, and returns it, or what `with_limits` or `truncated_to` makes of it. If the fit failed the arrays are
    empty, so the method's arithmetic runs as usual, and the failure is reported. The other attributes are gtorch's own.

    Attributes
    ----------
    targets
        The indices, into `Selection.names`, of the targets that the arrays describe: those that were selected.
    estimate, sd, mc_error
        `(target)`: the estimate, its standard error, and its Monte Carlo error.
    covariance
        `(target, target)`: that of the estimates.
    theta
        `(parameter)`: the θ of the refit or of the full fit.
    status
        A `Status`. If it is a failure there are no targets.
    model
        `(parameter)`: the model that was selected.
    fit
        The fit that the estimates are from, if there is one.
    truncation_set
        `(target, interval, 2)`: the values that each estimate could have had under the selection event, in standard
        errors from its observed value. None is the whole line.
    noise_sd
        `(target)`, in standard errors. With it, the set is for the estimate plus normal noise of this size.
    score_grids
        If the statistic is the efficient score, each target's `ScoreGrid`.
    polyhedron
        The constraints that gave the truncation set, if it came from the polyhedral lemma.
    cap_degrees_of_freedom
        `(target)`: those of Scheffé's bound, for a hybrid interval.
    at_boundary
        Whether an estimated Se or Sp is at 1.
    separated_fit
        The fit, if it has separation. The targets that are infinite there are not among `targets`.
    limits
        From a method that inverts a test itself. Otherwise `infer` finds them from the (truncated) normal.
    degrees_of_freedom
        `(target)`: the effective ones of each cluster-robust standard error.
    one_cluster_estimates
        By target, the estimates that rest on one cluster. They have no standard error, and are not among `targets`.

    Examples
    --------
    >>> class Wider(gtorch.Method):
    ...     def intervals(self, selection):
    ...         refit = selection.refit()
    ...         return refit.with_limits(refit.estimate - 3 * refit.sd, refit.estimate + 3 * refit.sd)
    >>> data = gtorch.PooledData.from_people(gtorch.datasets.simulate_screening(1000), pool="pool", retest="retest")
    >>> wider = gtorch.fit(data, "age", se=0.95, sp=0.98, lam=2).table(Wider())
    >>> ((wider["upper"] - wider["lower"]) / wider["sd"]).round(6).tolist()
    [6.0, 6.0]
    """

    status: int
    model: Flags
    targets: Integers = field(default_factory=partial(np.arange, 0))
    estimate: Floats = field(default_factory=partial(np.empty, 0))
    sd: Floats = field(default_factory=partial(np.empty, 0))
    mc_error: Floats = field(default_factory=partial(np.empty, 0))
    truncation_set: Floats | None = None
    noise_sd: Floats | None = None
    score_grids: Sequence[Any] = ()
    polyhedron: Constraints | None = None
    cap_degrees_of_freedom: Floats | None = None
    at_boundary: bool = False
    separated_fit: LocalFit | None = None
    limits: Limits | None = None
    degrees_of_freedom: Floats | None = None
    one_cluster_estimates: dict[int, float] = field(default_factory=dict)
    fit: LocalFit | None = None
    theta: Floats = field(default_factory=partial(np.empty, 0))
    covariance: Floats = field(default_factory=partial(np.empty, (0, 0)))

    @property
    def usable(self) -> bool:
        """Whether the fit succeeded.

        Returns
        -------
        bool

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> selection.refit().usable
        True
        """
        return bool(self.status <= Status.NOTHING_SELECTED)

    def with_limits(
        self, lower: ArrayLike, upper: ArrayLike, *, p_value: ArrayLike = np.nan, estimate: ArrayLike | None = None
    ) -> "MethodResult":
        """Return this result with confidence limits that the method found itself.

        Parameters
        ----------
        lower, upper : array_like
            One for each of `targets`.
        p_value : array_like, optional
            Two-sided, for the value 0. By default there is none.
        estimate : array_like, optional
            By default it stays as it is.

        Returns
        -------
        MethodResult

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> refit = selection.refit()
        >>> refit.with_limits(-np.inf, refit.estimate + 1.645 * refit.sd).limits.lower
        array([-inf, -inf])
        """
        limits = Limits(
            self._by_target("lower", lower), self._by_target("upper", upper), self._by_target("p_value", p_value)
        )
        if np.isnan(limits.lower).any() or np.isnan(limits.upper).any():
            raise GtorchError("A method gave a limit that is NaN. For a limit that it cannot find, give -inf or inf.")
        if (limits.lower > limits.upper).any():
            raise GtorchError("A method gave a lower limit that is above its upper limit.")
        if ((limits.p_value < 0) | (limits.p_value > 1)).any():
            raise GtorchError("A method gave a p-value outside 0 to 1.")
        new_estimate = self.estimate if estimate is None else self._by_target("estimate", estimate)
        return replace(self, estimate=new_estimate, limits=limits)

    def truncated_to(self, truncation_set: ArrayLike, *, noise_sd: ArrayLike | None = None) -> "MethodResult":
        """Return this result with each estimate taken as a normal variable that is truncated to a set.

        gtorch then inverts the truncated normal's pivot, for the limits and the p-value.

        Parameters
        ----------
        truncation_set : array_like
            `(target, interval, 2)`, as `Selection.truncation_set` gives it: the ends of disjoint intervals, in the
            estimate's units. One of them holds the estimate.
        noise_sd : array_like, optional
            For carving. What lies in the set is then the estimate plus independent normal noise, with this standard
            deviation for each target.

        Returns
        -------
        MethodResult

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> refit = selection.refit()
        >>> refit.truncated_to(selection.truncation_set(refit)).truncation_set.shape
        (2, 2, 2)
        """
        ends = np.asarray(truncation_set, dtype=np.float64)
        if ends.ndim != 3 or ends.shape[::2] != (len(self.targets), 2):
            raise GtorchError(f"A truncation set has the shape ({len(self.targets)}, intervals, 2), not {ends.shape}.")
        in_standard_errors = (ends - self.estimate[:, None, None]) / self.sd[:, None, None]
        low = in_standard_errors[..., 0]
        high = in_standard_errors[..., 1]
        if not (low <= high).all() or not (low < high).any(-1).all():
            raise GtorchError("A truncation set needs intervals that run from low to high.")
        if noise_sd is None:
            if not ((low <= 0) & (high >= 0) & (low < high)).any(-1).all():
                raise GtorchError("A truncation set needs an interval that holds the estimate.")
            return replace(self, truncation_set=in_standard_errors, noise_sd=None, limits=None)
        relative_noise_sd = self._by_target("noise_sd", noise_sd) / self.sd
        if not ((relative_noise_sd >= 0) & (relative_noise_sd < np.inf)).all():
            raise GtorchError("noise_sd must be finite, and not negative.")
        return replace(self, truncation_set=in_standard_errors, noise_sd=relative_noise_sd, limits=None)

    def _by_target(self, name: str, values: ArrayLike) -> Floats:
        array = np.asarray(values, dtype=np.float64)
        if array.shape not in ((), self.targets.shape):
            raise GtorchError(f"{name} needs one number for each of {len(self.targets)} targets; got {array.shape}.")
        return np.broadcast_to(array, self.targets.shape).copy()
