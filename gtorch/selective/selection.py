"""What an interval method is given: one data set's selection at one λ."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError, require_one_of
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.scores import scores_by_block
from gtorch.selective.events.lines import Lines
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.truncation import FAR_Z, involves_selection, tilts_of_estimates
from gtorch.selective.wald import wald_at_full_fit, wald_at_refits


class Selection:
    """One data set's lasso fit at one λ, with the request for intervals there. A `gtorch.Method` is given one.

    A *target* is what an interval is for: a term's coefficient or a contrast, in the user's units. The *parameters* θ
    are the coefficients of the standardised terms, the intercept first, and then any estimated Se, Sp and so on.
    Target k is ``weights[k] @ θ``. Every array is NumPy's.

    Attributes
    ----------
    lam : float
        λ.
    rule : str or None
        How λ was chosen from the data, such as "aic" or "cv". It is None if λ was fixed.
    level : float
        The confidence level. With few clusters it is raised, so that a normal quantile at it is Student's.
    seed : int
        The seed for any random numbers that the method draws.
    names : tuple of str
        The targets' names. A result's `targets` are indices into these.
    weights : numpy.ndarray
        `(target, parameter)`: each target as a combination of θ.
    n_covariates : int
        The number of terms in the full model, apart from the intercept.
    theta, model : numpy.ndarray
        `(parameter)`: the lasso's fit, and which parameters are in the model that it selected.

    Examples
    --------
    >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
    >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
    >>> selection.lam, selection.rule, selection.names
    (2.0, None, ('Intercept', 'x1'))
    """

    def __init__(self, context: SelectionContext, request: InferenceRequest, row: int) -> None:
        # The whole path, and the request at all of its rows. They are for gtorch's own methods, and may change.
        self.context = context
        self.request = request
        self.row = row

        self.lam = float(context.path.lam[row])
        self.rule = request.rule.name if request.rule else None
        self.level = request.level
        self.seed = request.seed
        self.names = request.targets.names
        self.weights = _read_only(request.targets.weights)
        self.n_covariates = context.problem.likelihood.layout.n_coefficients - 1
        self.theta = _read_only(context.path.theta[row])
        self.model = _read_only(context.path.active[row])

    def refit(self) -> MethodResult:
        """Return the selected targets' estimates and standard errors, by maximum likelihood in the selected model.

        Returns
        -------
        MethodResult

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> selection.refit().estimate.shape
        (2,)
        """
        _, (result,) = wald_at_refits(self.context, self._request_at_row)
        return result

    def full_fit(self) -> MethodResult:
        """Return the selected targets' estimates and standard errors, by maximum likelihood with every term.

        Returns
        -------
        MethodResult

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> selection.full_fit().covariance.shape
        (2, 2)
        """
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

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> selection.truncation_set(selection.refit())[1].round(1)[:, 0]  # where each of two intervals starts
        array([-inf,   0.])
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
        is_involved = np.isin(np.arange(len(self.model)), np.union1d(used, result.fit.kept))
        fits_submodel = self.context.refits.submodel(is_involved[None])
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
        """Return ℓ at `theta`, which is `(parameter)` or `(point, parameter)`.

        Parameters
        ----------
        theta : array_like
            `(parameter)`, or `(point, parameter)`.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> selection.log_likelihood([0, 0]).round(2).item()  # 200 log ½
        -138.63
        """
        evaluation = self.context.problem.likelihood.evaluate(self._points(theta))
        return to_array(evaluation.loglik).reshape(np.shape(theta)[:-1])

    def score(self, theta: ArrayLike) -> Floats:
        """Return the gradient of ℓ at `theta`, in its shape.

        Parameters
        ----------
        theta : array_like
            `(parameter)`, or `(point, parameter)`.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> selection.score(selection.theta).round(4).tolist()[1]  # λ, by the KKT conditions
        2.0
        """
        evaluation = self.context.problem.likelihood.evaluate(self._points(theta))
        return to_array(evaluation.score).reshape(np.shape(theta))

    def information(self, theta: ArrayLike) -> Floats:
        """Return Louis' observed information at `theta`, `(..., parameter, parameter)`.

        Parameters
        ----------
        theta : array_like
            `(parameter)`, or `(point, parameter)`.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> selection.information([0, 0]).diagonal().round(2)  # n / 4
        array([50., 50.])
        """
        evaluation = self.context.problem.likelihood.evaluate(self._points(theta), information=True)
        return to_array(evaluation.information).reshape(*np.shape(theta), -1)

    def block_scores(self, theta: ArrayLike) -> Floats:
        """Return each block's score at `theta`, `(..., parameter, block)`. Only clusters link different blocks.

        Parameters
        ----------
        theta : array_like
            `(parameter)`, or `(point, parameter)`.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> selection.block_scores(selection.theta).shape
        (2, 200)
        """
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


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a view that a method cannot write to, since the fit keeps the array."""
    view = array.view()
    view.flags.writeable = False
    return view
