"""The truncation set from the lasso's breakpoints, against solving the lasso on a dense grid of tilts."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

import gtorch
from cases import ACCURACY, close, fit, people, pooled
from gtorch.optim.penalties.group_lasso import GroupLasso
from gtorch.selective.events.bisection import PenalisedExpansions
from gtorch.selective.events.homotopy import SweptExpansions
from gtorch.selective.events.lasso_event import lasso_truncation_sets
from gtorch.selective.events.lines import Lines
from gtorch.selective.polyhedron import Polyhedron, polyhedral_limits


class Expansion(NamedTuple):
    """ℓ to second order about one λ's fit, and that λ's penalty."""

    hessian: np.ndarray
    centre: np.ndarray
    score: np.ndarray
    loglik: float
    l1: np.ndarray
    l2: np.ndarray


def lasso(hessian, linear, l1, l2):
    """Coordinate descent on linear·θ − θᵀHθ/2 − penalty, for each row of `linear`."""
    theta = np.zeros_like(linear)
    for _ in range(5000):
        before = theta.copy()
        for j in range(len(l1)):
            partial_score = linear[:, j] - theta @ hessian[j] + hessian[j, j] * theta[:, j]
            theta[:, j] = np.sign(partial_score) * (np.abs(partial_score) - l1[j]).clip(min=0) / (hessian[j, j] + l2[j])
        if np.abs(theta - before).max() < 1e-12:
            return theta
    raise AssertionError("coordinate descent did not converge")


def scan(expansions, tilt, t, cost):
    """The chosen model at each t."""
    models = []
    criteria = []
    for hessian, centre, score, loglik, l1, l2 in expansions:
        theta = lasso(hessian, score + hessian @ centre + t[:, None] * tilt, l1, l2)
        step = theta - centre
        value = loglik + step @ score - ((step @ hessian) * step).sum(-1) / 2 + t * (theta @ tilt)
        models.append((theta != 0) | (l1 == 0))
        criteria.append(-2 * value + cost * models[-1].sum(-1))
    return np.array(models)[np.argmin(criteria, 0), np.arange(len(t))]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("cost", [None, 2.0, 6.0])
def test_truncation_sets_equal_a_dense_scan(seed, cost):
    rng = np.random.default_rng(seed)
    size = 7
    grid = [2.0] if cost is None else np.geomspace(9, 0.7, 6)
    x = rng.standard_normal((30, size)) + rng.standard_normal((30, 1)) * (seed % 3) / 2
    linear = rng.standard_normal(size) * 7
    weights = np.r_[0, 0 if seed % 4 == 0 else 1, rng.uniform(0.5, 2, 5)]
    expansions = []
    for lam in grid:
        hessian = (x.T * rng.uniform(0.7, 1.3, 30)) @ x
        l1 = lam * weights
        l2 = lam * weights * (seed % 2)
        centre = lasso(hessian, linear[None], l1, l2)[0]
        loglik = linear @ centre - centre @ hessian @ centre / 2
        expansions.append(Expansion(hessian, centre, linear - hessian @ centre, loglik, l1, l2))
    by_lam = Expansion(*map(np.array, zip(*expansions, strict=True)))
    swept = SweptExpansions.about(
        by_lam.centre, loglik=by_lam.loglik, score=by_lam.score, information=by_lam.hessian, l1=by_lam.l1, l2=by_lam.l2
    )

    tilt = rng.standard_normal(size) * 3
    t = np.linspace(-6, 6, 2401)
    models = scan(expansions, tilt, t, cost or 0.0)
    observed = models[1200]
    last_selected = np.arange(size) == np.flatnonzero(observed)[-1]
    for required, allowed in ((observed, observed), (last_selected, np.ones(size, bool))):
        line = Lines(np.zeros(1, int), tilt[None], np.array([6.5]), required[None], allowed[None])
        (truncation_set,) = lasso_truncation_sets(swept, line, cost)
        inside = ((truncation_set[:, :1] < t) & (t < truncation_set[:, 1:])).any(0)
        assert (inside == ((models | ~required) & (allowed | ~models)).all(-1)).all()


def test_bisection_finds_that_an_orthogonal_group_is_selected_outside_a_ball():
    score_at_zero = np.array([[0.0, 2.0, 1.0]])
    theta = score_at_zero * (1 - 1.5 / np.sqrt(5))
    l1 = torch.tensor([[0, 1.5, 1.5]], dtype=torch.float64)
    penalty = GroupLasso(l1=l1, l2=0 * l1, free=torch.ones(1, 3, dtype=torch.bool), group=torch.tensor([[0, 1, 1]]))
    expansions = PenalisedExpansions.about(
        theta, loglik=np.zeros(1), score=score_at_zero - theta, information=np.eye(3)[None], penalty=penalty
    )
    group = np.array([[False, True, True]])
    line = Lines(np.zeros(1, int), np.eye(3)[1:2], np.array([9.0]), required=group, allowed=np.ones_like(group))
    close(expansions.truncation_sets(line, None).ravel(), [-np.inf, -2 - 1.25**0.5, -2 + 1.25**0.5, np.inf], 1e-3)


def test_the_polyhedral_lemma_on_a_quadrant():
    # The first coordinate's standard error is 2. For each of those, the second coordinate moves by −0.5.
    quadrant = Polyhedron(A=-np.eye(2), b=np.zeros(2))
    covariance = np.array([[4.0, -1.0], [-1.0, 1.0]])
    limits = polyhedral_limits(quadrant, np.array([1.0, 3.0]), covariance, contrasts=np.eye(2))
    close(limits[:, 0], [[-0.5, 6], [-3, 1]], 1e-12)


@pytest.mark.parametrize("criterion", ["fixed", "aic", "bic"])
@pytest.mark.parametrize("method", ["hybrid", "variable"])
def test_interval_ends_solve_the_pivot_on_a_scanned_truncation_set(method, criterion):
    """End to end in NumPy, on ordinary logistic regression, whose derivatives are known."""
    frame = people(3, 500, (-1.5, 0.6, 0.25, 0.15, 0, 0), size=1).drop(columns=["pool", "retest"])
    x = np.c_[np.ones(500), frame.iloc[:, :5]]
    y = frame["result"].to_numpy()
    grid = [6.0] if criterion == "fixed" else [20.0, 12.0, 7.0, 4.0, 2.0]
    fitted = gtorch.fit(gtorch.PooledData.from_people(frame), se=1, sp=1, lam=grid, standardize=False)
    choice = fitted.at(6) if criterion == "fixed" else fitted.choose(criterion)
    intervals = choice.infer(method).isel(method=0)

    def expand(theta):
        risk = special.expit(x @ theta)
        return (x.T * risk * (1 - risk)) @ x, theta, x.T @ (y - risk), stats.bernoulli.logpmf(y, risk).sum()

    weights = np.r_[0.0, np.ones(5)]
    expansions = [
        (*expand(theta), lam * weights, 0 * weights)
        for theta, lam in zip(fitted.path["coef"].values, grid, strict=True)
    ]
    model = choice.coef.values != 0
    kept = model if method == "hybrid" else np.ones(6, bool)
    refit = np.zeros(6)
    for _ in range(30):
        hessian, _, score, _ = expand(refit)
        refit[kept] += np.linalg.solve(hessian[np.ix_(kept, kept)], score[kept])
    covariance = np.linalg.inv(hessian[np.ix_(kept, kept)])
    t = np.arange(-14, 14, 0.002) + 0.001
    cap = stats.chi2.ppf(0.995, 5) ** 0.5 if method == "hybrid" else np.inf
    alpha = 0.045 / 0.995 if method == "hybrid" else 0.05
    assert model[1:].sum() >= 2
    for term in np.flatnonzero(model)[1:]:
        column = covariance[:, kept[:term].sum()]
        sd = np.sqrt(column[kept[:term].sum()])
        models = scan(expansions, hessian[:, kept] @ column / sd, t, 2 if criterion == "aic" else np.log(500))
        truncation_set = t[(models == model).all(-1) if method == "hybrid" else models[:, term]]

        def above(mean, wanted, truncation_set=truncation_set):
            mass = stats.norm.pdf(truncation_set - mean) * (np.abs(truncation_set - mean) < cap)
            return mass[truncation_set > 0].sum() / mass.sum() - wanted

        bound = min(cap - 0.01, 9)
        ends = [optimize.brentq(above, -bound, bound, (wanted,)) for wanted in (alpha / 2, 1 - alpha / 2)]
        interval = intervals.isel(term=term)
        close([interval["lower"], interval["upper"]], refit[term] + sd * np.array(ends), atol=0.03 * sd)


@pytest.mark.parametrize("method", ["hybrid", "variable", "polyhedral", "shen", "naive", "split"])
@pytest.mark.parametrize("level", [0.8, 0.95, 0.999])
def test_p_is_below_alpha_exactly_when_the_interval_excludes_zero(method, level):
    intervals = fit("master_m4", np.geomspace(7, 1, 6)).infer(method, level=level)
    assert intervals["p_value"].count() > 20
    assert ((intervals["p_value"] < 1 - level) == ((intervals["lower"] > 0) | (intervals["upper"] < 0))).all()


def test_a_choice_among_one_lambda_is_a_fixed_lambda():
    fitted = gtorch.fit(pooled(people()), lam=3, **ACCURACY)
    for name in ("lower", "upper"):
        close(
            fitted.choose("bic").infer(["hybrid", "variable"])[name],
            fitted.at(3).infer(["hybrid", "variable"])[name],
            atol=1e-8,
            equal_nan=True,  # where a term is not selected
        )


@pytest.mark.parametrize("method", ["shen", "polyhedral", "naive"])
def test_a_method_that_ignores_the_choice_of_lambda_says_so(method):
    with pytest.warns(gtorch.GtorchWarning, match=f"'{method}' ignores .*the choice of λ by BIC"):
        gtorch.fit(pooled(people()), **ACCURACY).choose("bic").infer(method)
