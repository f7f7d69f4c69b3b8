"""The lasso on a normal estimate x ~ N(μ, Σ), and the selective intervals that follow it.

With the information H = Σ⁻¹, the lasso minimises (β − x)ᵀ H (β − x) / 2 + Σⱼ l1ⱼ |βⱼ|. The refit of a model E is
H_EE⁻¹ (H x)_E, and its covariance is H_EE⁻¹. The log-likelihood is exactly quadratic, so every truncation set is exact.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from gtorch.arraytypes import Flags, Floats
from gtorch.errors import GtorchError
from gtorch.selective import truncated_normal
from gtorch.selective.events.homotopy import LEAST_CURVATURE, SweptExpansions
from gtorch.selective.events.lasso_event import lasso_truncation_sets
from gtorch.selective.events.lines import Lines
from gtorch.selective.polyhedron import polyhedral_limits, sign_polyhedron

METHODS = ("polyhedral", "naive", "variable", "hybrid")
NUMBERS = ("estimate", "sd", "lower", "upper", "p_value")
# A coefficient below this share of its penalty is at a knot of the path, where it counts as not selected.
KNOT_TOLERANCE = 1e-12
# The rounding error of a score, as a share of the sum of its terms' sizes.
SCORE_ROUNDING = 1e-14


@dataclass(frozen=True)
class NormalProblem:
    """A normal estimate, in the coordinates β · `scale` that give the information a unit diagonal."""

    estimate: Floats
    covariance: Floats
    information: Floats
    scale: Floats

    @classmethod
    def standardised(cls, estimate: Floats, covariance: Floats) -> "NormalProblem":
        sd = np.sqrt(np.diag(covariance))
        inverse_correlation = np.linalg.inv(covariance / np.outer(sd, sd))
        root_diagonal = np.sqrt(np.diag(inverse_correlation))
        information = inverse_correlation / np.outer(root_diagonal, root_diagonal)
        scale = root_diagonal / sd
        return cls(estimate * scale, covariance * np.outer(scale, scale), (information + information.T) / 2, scale)

    def score(self, coefficients: Floats) -> Floats:
        return self.information @ (self.estimate - coefficients)

    def refit(self, model: Flags) -> Floats:
        """Return H_EE⁻¹ (H x)_E, as x_E plus what it takes over from the terms that are left out."""
        left_out = self.information[np.ix_(model, ~model)] @ self.estimate[~model]
        return self.estimate[model] + np.linalg.solve(self.information[np.ix_(model, model)], left_out)


@dataclass(frozen=True)
class LassoFit:
    """The lasso's solution for one penalty `l1`, in the problem's coordinates. Each array is `(term)`."""

    l1: Floats
    coefficients: Floats
    selected: Flags


def solve_lasso(problem: NormalProblem, l1: Floats) -> LassoFit:
    """Solve the KKT conditions for a guess at the signs, and correct one wrong sign at a time until they hold."""
    information = problem.information
    is_penalised = l1 > 0
    signs = _signs_from_dual(problem, l1)
    rounding = SCORE_ROUNDING * (np.abs(information) @ np.abs(problem.estimate))
    for _ in range(100 + 20 * len(l1)):  # a guard against cycling among ties
        selected = (signs != 0) | ~is_penalised
        shrinkage = np.linalg.solve(information[np.ix_(selected, selected)], (l1 * signs)[selected])
        coefficients = np.zeros(len(l1))
        coefficients[selected] = problem.refit(selected) - shrinkage
        score = problem.score(coefficients)

        should_leave = (signs != 0) & (coefficients * signs <= KNOT_TOLERANCE * l1)
        should_enter = ~selected & (np.abs(score) > l1 * (1 + 2 * KNOT_TOLERANCE) + rounding)
        wrong = np.flatnonzero(should_leave | should_enter)
        if not len(wrong):
            return LassoFit(l1, coefficients, selected)
        term = wrong[-1]
        signs[term] = 0.0 if selected[term] else np.sign(score[term])
    raise GtorchError("The lasso could not be solved, because the covariance is nearly singular. Leave out a term.")


def _signs_from_dual(problem: NormalProblem, l1: Floats) -> Floats:
    """Guess the signs from the lasso's dual, which is a least squares problem with bounds.

    The score u minimises uᵀ Σ u / 2 − uᵀx subject to |u| ≤ l1, and a term is selected where its bound is reached.
    """
    signs = np.zeros(len(l1))
    is_penalised = l1 > 0
    if is_penalised.any():
        root = np.linalg.cholesky(problem.covariance[np.ix_(is_penalised, is_penalised)])
        whitened = np.linalg.solve(root, problem.estimate[is_penalised])
        bounds = (-l1[is_penalised], l1[is_penalised])
        signs[is_penalised] = optimize.lsq_linear(root.T, whitened, bounds, method="bvls").active_mask
    return signs


def selected_intervals(
    problem: NormalProblem, fit: LassoFit, method: str, level: float, null: Floats
) -> dict[str, Floats]:
    """Return each of `NUMBERS` for the selected terms, in the user's units. `null` `(term)` is in those units too."""
    selected = fit.selected
    scale = problem.scale[selected]
    if method == "variable":
        estimate = problem.estimate[selected]
        covariance = problem.covariance[np.ix_(selected, selected)]
    else:
        estimate = problem.refit(selected)
        covariance = np.asarray(np.linalg.inv(problem.information[np.ix_(selected, selected)]), np.float64)
    sd = np.sqrt(np.diag(covariance))
    null_mean = (null[selected] * scale - estimate) / sd  # in standard errors from the estimate

    is_penalised = fit.l1 > 0
    if method == "naive" or not is_penalised.any():
        upper = np.full(len(sd), -special.ndtri((1 - level) / 2))
        lower = -upper
        p_value = 2 * special.ndtr(-np.abs(null_mean))
    elif method == "hybrid":
        # A penalised term's contrast is orthogonal to the unpenalised terms in every model, so the cap omits them.
        cap_degrees_of_freedom = is_penalised.sum() + (~is_penalised[selected]).astype(float)
        cap = truncated_normal.cap_width(1 - level, cap_degrees_of_freedom)
        truncation_set = _given_model(problem, fit, covariance, reach=2 * cap + 2 * np.abs(null_mean))
        lower, upper = truncated_normal.interval(truncation_set, level, cap_degrees_of_freedom)
        p_value = truncated_normal.capped_p_value(truncation_set, null_mean, cap_degrees_of_freedom, level)
    else:
        truncation_set = _given_term(problem, fit) if method == "variable" else _given_signs(fit, covariance)
        lower, upper = truncated_normal.interval(truncation_set, level)
        p_value = truncated_normal.p_value(truncation_set, null_mean)
    return {
        "estimate": estimate / scale,
        "sd": sd / scale,
        "lower": (estimate + sd * lower) / scale,
        "upper": (estimate + sd * upper) / scale,
        "p_value": p_value,
    }


def _given_signs(fit: LassoFit, refit_covariance: Floats) -> Floats:
    """Return the refit's truncation sets, given the model and its signs. The lasso moves one for one with the refit."""
    identity = np.eye(len(refit_covariance))
    no_change = np.zeros(len(identity))
    is_penalised = fit.l1[fit.selected] > 0
    changes = sign_polyhedron(fit.coefficients[fit.selected], no_change, identity, is_penalised)
    return polyhedral_limits(changes, no_change, refit_covariance, identity)


def _given_term(problem: NormalProblem, fit: LassoFit) -> Floats:
    """Return the truncation sets of the full model's estimates, each given that its term is selected.

    Along a term's line only its own score moves, by 1 / sd for each unit. The term is left out while its score at the
    lasso without it is within ±l1. That score is at most √(xᵀ H x) in size, which bounds how far away the gap can end.
    """
    sd = np.sqrt(np.diag(problem.covariance))[fit.selected]
    is_target = np.eye(len(fit.selected), dtype=bool)[fit.selected]
    greatest_score = np.sqrt(problem.estimate @ problem.information @ problem.estimate)
    lines = Lines(
        row=np.zeros(len(sd), np.int64),
        tilt=is_target / sd[:, None],
        reach=2 * greatest_score * sd + 1,
        required=is_target,
        allowed=np.ones_like(is_target),
    )
    return _along_lines(problem, fit, lines)


def _given_model(problem: NormalProblem, fit: LassoFit, refit_covariance: Floats, reach: Floats) -> Floats:
    """Return the refit's truncation sets out to `reach`, given the model with any signs."""
    sd = np.sqrt(np.diag(refit_covariance))
    model = np.tile(fit.selected, (len(sd), 1))
    lines = Lines(
        row=np.zeros(len(sd), np.int64),
        tilt=refit_covariance @ problem.information[fit.selected] / sd[:, None],  # Cov(estimate, score) / sd
        reach=reach,
        required=model,
        allowed=model,
    )
    return _along_lines(problem, fit, lines)


def _along_lines(problem: NormalProblem, fit: LassoFit, lines: Lines) -> Floats:
    # The homotopy would repair such an information, and follow another lasso than this one.
    if np.linalg.eigvalsh(problem.information)[0] <= LEAST_CURVATURE:
        raise GtorchError(
            "The covariance is too nearly singular for this method. Centre the covariates, leave out a term, or use "
            "the method 'polyhedral'."
        )
    expansions = SweptExpansions.about(
        fit.coefficients[None],
        loglik=np.zeros(1),
        score=problem.score(fit.coefficients)[None],
        information=problem.information[None],
        l1=fit.l1[None],
        l2=np.zeros((1, len(fit.l1))),
    )
    return lasso_truncation_sets(expansions, lines, cost=None)
