"""Profile-likelihood limits for any smooth function of θ, for where the log-likelihood is far from quadratic."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from gtorch.arraytypes import Flags, Floats
from gtorch.likelihood.assay_model import LOGIT_WALL
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.selective.refit import LocalFit

# A logit's variance is about 1 / (number of errors), so above this an Se or Sp rests on one error or none.
MAX_LOGIT_VARIANCE = 1.0
# The search counts an Se or Sp in this unit, which is of the order of its standard error.
ACCURACY_UNIT = 0.03
# The step of the differences, and the change at which a search ends. Both are in about standard errors.
DIFFERENCE_STEP = 1e-6
TOLERANCE = 1e-8
# More steps would rescue a few slow searches, and make each failure dearer.
MAX_STEPS = 300
# A search may end this far below the cut-off of the log-likelihood.
MAX_SHORTFALL = 1e-4


def is_accuracy_near_boundary(refit: LocalFit) -> Flags:
    """For each estimated Se and Sp: whether it is 1, or so near that a normal approximation to its logit fails."""
    layout = refit.submodel.likelihood.layout
    first = len(refit.kept) - layout.n_nuisance
    positions = np.arange(first, first + layout.n_accuracies)
    logits = refit.theta[refit.kept][positions]
    variances = np.diag(refit.inverse_information)[positions]
    return (np.abs(logits) > LOGIT_WALL - 1) | (variances > MAX_LOGIT_VARIANCE)


class LikelihoodRegion:
    """The values of θ whose log-likelihood is within some drop of a refit's maximum.

    The least and the greatest value of a function over this region are its profile-likelihood limits. The search is
    in coordinates in which ℓ is nearly round. Each Se and Sp is a probability there, since ℓ is flat in its logit at 1.

    A `design_effect` divides the test results' part of ℓ. Validation studies are not clustered, so theirs stays whole.
    """

    def __init__(self, refit: LocalFit, design_effect: float = 1.0) -> None:
        self._refit = refit
        self._likelihood = refit.model_likelihood()
        self._weight = 1 / design_effect
        # `(accuracy, 2)`: the validation specimens read rightly and wrongly, times the weight that must be restored.
        self._validation = (1 - self._weight) * to_array(self._likelihood.model.validation).reshape(-1, 2)
        self._maximum = refit.theta[refit.kept]
        self._is_accuracy = np.zeros(len(refit.kept), bool)
        self._is_accuracy[self._likelihood.layout.accuracies] = True
        self._accuracies = special.expit(self._maximum[self._is_accuracy].clip(-LOGIT_WALL, LOGIT_WALL))
        is_other = ~self._is_accuracy
        self._root = np.linalg.cholesky(np.linalg.inv(self._weight * refit.information[np.ix_(is_other, is_other)]))

        lowest = np.full(len(refit.kept), -np.inf)
        highest = np.full(len(refit.kept), np.inf)
        lowest[self._is_accuracy] = (special.expit(-LOGIT_WALL) - self._accuracies) / ACCURACY_UNIT
        highest[self._is_accuracy] = (special.expit(LOGIT_WALL) - self._accuracies) / ACCURACY_UNIT
        self._bounds = optimize.Bounds(lowest, highest)

    def extreme(self, function: Callable[[Floats], float], side: int, drop: float) -> float:
        """Return the least (`side` −1) or the greatest (+1) value of a bounded function of θ, or NaN on failure."""
        origin = np.zeros(len(self._maximum))

        def value(point: Floats) -> float:
            theta = self._refit.theta.copy()
            theta[self._refit.kept] = self._parameters(point)
            return function(theta)

        def gradient(point: Floats) -> Floats:
            return optimize.approx_fprime(point, value, -DIFFERENCE_STEP)  # backward, away from an accuracy of 1

        first_gradient = gradient(origin)
        scale = float(np.linalg.norm(first_gradient))
        if not scale:
            return value(origin)
        cut_off = self._loglik(origin) - drop
        start = (side * first_gradient / scale).clip(self._bounds.lb, self._bounds.ub)
        with np.errstate(all="ignore"):  # a trial step may go far
            search = optimize.minimize(
                lambda point: -side * value(point) / scale,
                start,
                jac=lambda point: -side * gradient(point) / scale,
                method="SLSQP",
                bounds=self._bounds,
                constraints={"type": "ineq", "fun": lambda point: self._loglik(point) - cut_off, "jac": self._score},
                options={"ftol": TOLERANCE, "maxiter": MAX_STEPS},
            )
        is_sound = search.success and self._loglik(search.x) > cut_off - MAX_SHORTFALL
        return value(search.x) if is_sound else np.nan

    def _parameters(self, point: Floats) -> Floats:
        """From the search's coordinates to the parameters of the refit's model."""
        parameters = self._maximum.copy()
        parameters[~self._is_accuracy] += self._root @ point[~self._is_accuracy]
        parameters[self._is_accuracy] = special.logit(self._accuracies + ACCURACY_UNIT * point[self._is_accuracy])
        return parameters

    def _loglik(self, point: Floats) -> float:
        parameters = self._parameters(point)
        loglik = float(self._likelihood.evaluate(to_tensor(parameters[None], self._likelihood.device)).loglik[0])
        log_right_and_wrong = special.log_expit(np.outer(parameters[self._is_accuracy], [1, -1]))
        return self._weight * loglik + float((self._validation * log_right_and_wrong).sum())

    def _score(self, point: Floats) -> Floats:
        parameters = self._parameters(point)
        score = to_array(self._likelihood.evaluate(to_tensor(parameters[None], self._likelihood.device)).score)[0]
        accuracies = special.expit(parameters[self._is_accuracy])
        right, wrong = self._validation.T
        score = self._weight * score
        score[self._is_accuracy] += right * (1 - accuracies) - wrong * accuracies
        in_coordinates = np.empty_like(score)
        in_coordinates[~self._is_accuracy] = score[~self._is_accuracy] @ self._root
        in_coordinates[self._is_accuracy] = score[self._is_accuracy] * ACCURACY_UNIT / (accuracies * (1 - accuracies))
        return in_coordinates
