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
from gtorch.selective.methods.score.perturbation import REACH_MARGIN, tilts_and_drifts, with_shares
from gtorch.selective.methods.score.statistic import efficient_scores, robust_sd_ratios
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

    def efficient_score(self) -> MethodResult:
        """Return the statistic of the method `score`: each selected target's efficient score, given all other terms.

        It needs no fit of all terms, and is more accurate than an estimate when positives are few. Its `estimate` and
        `sd` are a small working model's, and it has no `covariance`. Returned from a method, as it is or through
        `truncated_to`, it gives the limits, estimate and p-value of the score test.

        Returns
        -------
        MethodResult

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> selection.efficient_score().sd.shape
        (2,)
        """
        (result,) = efficient_scores(self.context, self._request_at_row)
        return replace(result, sd=result.sd * robust_sd_ratios(result, self.request))

    def truncation_set(self, result: MethodResult, given: Literal["term", "model"] = "term") -> Floats:
        """Return the values that each estimate could have had, with the same selection.

        The data are moved so that only the part that is correlated with the estimate changes. The lasso, and any choice
        of λ, are then replayed.

        Parameters
        ----------
        result : MethodResult
            From `refit`, `full_fit` or `efficient_score`.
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
        replay = Replay.for_request(self.context, self.request)
        lines = self._lines(result, replay)
        # Noise is shared equally among folds. It acts as a change in the statistic only if that is shared equally too.
        if result.score_grids and self.context.problem.randomization is None:
            lines = with_shares(lines, replay, list(result.score_grids))
        if given == "model":
            model = np.tile(self.model[replay.submodel.used], (n_targets, 1))
            lines = replace(lines, required=model, allowed=model)
        try:
            in_standard_errors = replay.truncation_sets(lines)
        except np.linalg.LinAlgError as error:
            raise GtorchError(f"The selection at λ = {self.lam:.4g} could not be replayed: {error}") from error
        return result.estimate[:, None, None] + result.sd[:, None, None] * in_standard_errors

    def noise_in(self, result: MethodResult) -> tuple[Floats, Floats]:
        """Return the noise that a randomised selection added to each estimate, and its standard deviation.

        The noise ω on the score has a component that acts just as a change in the estimate would. Given the rest of ω,
        the selection depends only on the estimate plus that component. Without `randomize`, both are 0.

        Parameters
        ----------
        result : MethodResult
            From `refit`, `full_fit` or `efficient_score`.

        Returns
        -------
        noise, noise_sd : numpy.ndarray
            `(target)`, in the estimates' units.

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2, randomize=0.5).at(2).selection()
        >>> refit = selection.refit()
        >>> _, noise_sd = selection.noise_in(refit)
        >>> (noise_sd / refit.sd).round(1)[1].item()
        0.6
        """
        randomization = self.context.problem.randomization
        if randomization is None or not len(result.targets):
            return np.zeros_like(result.sd), np.zeros_like(result.sd)
        replay = Replay.for_request(self.context, self.request)
        every_line = np.arange(len(result.targets))
        at_this_lambda = np.full(len(every_line), np.searchsorted(replay.rows, self.row))
        tilt = np.zeros((len(every_line), len(self.model)))
        tilt[:, replay.submodel.used] = self._lines(result, replay).tilt_at(every_line, at_this_lambda)
        noise, noise_sd = randomization.along(tilt)
        return noise * result.sd, noise_sd * result.sd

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

    def _lines(self, result: MethodResult, replay: Replay) -> Lines:
        """Return the lines along which each of a result's statistics moves by its `sd`, with its term's selection."""
        used = replay.submodel.used
        z = np.abs(result.estimate / result.sd).clip(max=FAR_Z)
        drift = None
        if result.score_grids:
            tilt, drift = tilts_and_drifts(self.context, replay, list(result.score_grids), self.request.covariance)
            if drift is None:  # only then can the standard error be a robust one
                tilt = tilt * robust_sd_ratios(result, self.request)[:, None]
            reach = 2 * z + REACH_MARGIN
        elif result.fit is not None:
            is_involved = np.isin(np.arange(len(self.model)), np.union1d(used, result.fit.kept))
            submodel = self.context.refits.submodel(is_involved[None])
            tilt = tilts_of_estimates(submodel, self.request, [result.fit], [result])[:, submodel.positions(used)]
            reach = z + FAR_Z
        else:
            raise GtorchError("That takes a result of the selection's refit(), full_fit() or efficient_score().")
        required = self.request.targets.needs[np.ix_(result.targets, used)]
        row = np.full(len(result.targets), self.row)
        return Lines(row=row, tilt=tilt, reach=reach, required=required, allowed=np.ones_like(required), drift=drift)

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
