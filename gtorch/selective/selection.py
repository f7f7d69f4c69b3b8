"""What an interval method is given: one data set's selection at one λ."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from gtorch.arraytypes import Flags, Floats
from gtorch.errors import GtorchError, require_one_of
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.scores import scores_by_block
from gtorch.selective.events.lines import Lines
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.truncation import FAR_Z, involves_selection, tilts_of_estimates
from gtorch.selective.wald import wald_at_full_fit, wald_at_refits


@dataclass(frozen=True)
class Selection:
    """One data set's lasso fit at one λ, with the request for intervals there. A `gtorch.Method` is given one.

    A *target* is what an interval is for: a term's coefficient or a contrast, in the user's units. The *parameters* θ
    are the coefficients of the standardised terms, the intercept first, and then any estimated Se, Sp and so on.
    Target k is ``weights[k] @ θ``. Every array is NumPy's.

    Examples
    --------
    >>> class Look(gtorch.Method):
    ...     def intervals(self, selection):
    ...         print(selection.lam, selection.rule, selection.names, selection.refit().estimate.round(1))
    ...         return selection.refit()
    >>> data = gtorch.PooledData.from_people(gtorch.datasets.simulate_screening(1000), pool="pool", retest="retest")
    >>> _ = gtorch.fit(data, "age", se=0.95, sp=0.98, lam=2).infer(Look())
    2.0 None ('Intercept', 'age') [-0.6 -0.1]
    """

    # The whole path, and the request at all of its rows. They are for gtorch's own methods, and may change.
    context: SelectionContext
    request: InferenceRequest
    row: int

    @property
    def lam(self) -> float:
        """λ."""
        return float(self.context.path.lam[self.row])

    @property
    def rule(self) -> str | None:
        """How λ was chosen from the data, such as "aic" or "cv". It is None if λ was fixed."""
        return self.request.rule.name if self.request.rule else None

    @property
    def level(self) -> float:
        """The confidence level. With few clusters it is raised, so that a normal quantile at it is Student's."""
        return self.request.level

    @property
    def seed(self) -> int:
        """The seed for any random numbers that the method draws."""
        return self.request.seed

    @property
    def names(self) -> tuple[str, ...]:
        """The targets' names. A result's `targets` are indices into these."""
        return self.request.targets.names

    @property
    def weights(self) -> Floats:
        """`(target, parameter)`: each target as a combination of θ."""
        return self.request.targets.weights.copy()

    @property
    def n_covariates(self) -> int:
        """The number of terms in the full model, apart from the intercept."""
        return self.context.problem.likelihood.layout.n_coefficients - 1

    @property
    def theta(self) -> Floats:
        """`(parameter)`: the lasso's fit."""
        return self.context.path.theta[self.row].copy()

    @property
    def model(self) -> Flags:
        """`(parameter)`: which parameters are in the selected model."""
        return self.context.path.active[self.row].copy()

    def refit(self) -> MethodResult:
        """Return the selected targets' estimates and standard errors, by maximum likelihood in the selected model."""
        _, (result,) = wald_at_refits(self.context, self._request_at_row)
        return result

    def full_fit(self) -> MethodResult:
        """Return the selected targets' estimates and standard errors, by maximum likelihood with every term."""
        _, (result,) = wald_at_full_fit(self.context, self._request_at_row)
        return result

    def truncation_set(self, result: MethodResult, given: Literal["term", "model"] = "term") -> Floats:
        """Return the values that each estimate could have had, with the same selection.

        The data are moved so that only the part that is correlated with the estimate changes. The lasso, and any choice
        of λ, are then replayed.

        Parameters
        ----------
        result : MethodResult
            From `refit` or `full_fit`.
        given : {"term", "model"}, default "term"
            The selection event: that the target's terms are selected, or that exactly this model is.

        Returns
        -------
        numpy.ndarray
            `(target, interval, 2)`: the ends of disjoint intervals, padded with intervals of no length.
        """
        require_one_of("event", given, ("term", "model"))
        n_targets = len(result.targets)
        if not n_targets or not involves_selection(self.context, self._request_at_row)[0]:
            return np.tile([-np.inf, np.inf], (n_targets, 1, 1))
        if result.fit is None:
            raise GtorchError("truncation_set takes a result of selection.refit() or selection.full_fit().")

        replay = Replay.for_request(self.context, self.request)
        used = replay.submodel.used
        if given == "model":
            required = allowed = np.tile(self.model[used], (n_targets, 1))
        else:
            required = self.request.targets.needs[np.ix_(result.targets, used)]
            allowed = np.ones_like(required)
        fits_submodel = self.context.refits.submodel(
            np.isin(np.arange(len(self.model)), [*used, *result.fit.kept])[None]
        )
        tilt = tilts_of_estimates(fits_submodel, self.request, [result.fit], [result])
        lines = Lines(
            row=np.full(n_targets, self.row),
            tilt=tilt[:, fits_submodel.positions(used)],
            reach=np.abs(result.estimate / result.sd).clip(max=FAR_Z) + FAR_Z,
            required=required,
            allowed=allowed,
        )
        return result.estimate[:, None, None] + result.sd[:, None, None] * replay.truncation_sets(lines)

    def log_likelihood(self, theta: ArrayLike) -> Floats:
        """Return ℓ at `theta`, which is `(parameter)` or `(point, parameter)`."""
        evaluation = self.context.problem.likelihood.evaluate(self._points(theta))
        return to_array(evaluation.loglik).reshape(np.shape(theta)[:-1])

    def score(self, theta: ArrayLike) -> Floats:
        """Return the gradient of ℓ at `theta`, in its shape."""
        evaluation = self.context.problem.likelihood.evaluate(self._points(theta))
        return to_array(evaluation.score).reshape(np.shape(theta))

    def information(self, theta: ArrayLike) -> Floats:
        """Return Louis' observed information at `theta`, `(..., parameter, parameter)`."""
        evaluation = self.context.problem.likelihood.evaluate(self._points(theta), information=True)
        return to_array(evaluation.information).reshape(*np.shape(theta), -1)

    def block_scores(self, theta: ArrayLike) -> Floats:
        """Return each block's score at `theta`, `(..., parameter, block)`. Only clusters link different blocks."""
        likelihood = self.context.problem.likelihood
        if likelihood.groupings:
            raise GtorchError("With random intercepts the score is not a sum over blocks.")
        _, scores = scores_by_block(likelihood, self._points(theta))
        return to_array(scores).reshape(*np.shape(theta), -1)

    @property
    def _request_at_row(self) -> InferenceRequest:
        return replace(self.request, rows=np.array([self.row]))

    def _points(self, theta: ArrayLike) -> Tensor:
        points = np.array(theta, dtype=np.float64, ndmin=2)
        if points.ndim != 2 or points.shape[1] != len(self.model):
            raise GtorchError(f"theta needs {len(self.model)} parameters on its last axis; got {np.shape(theta)}.")
        return to_tensor(points, self.context.problem.likelihood.device)
