"""`lasso_intervals` against mpmath, scikit-learn's lasso and simulation."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import Lasso

from gtorch.selective import TruncatedNormal, lasso_intervals

METHODS = ("polyhedral", "naive", "variable", "hybrid")


def correlated_design(generator, n, p):
    return generator.normal(size=(n, p)) + 0.8 * generator.normal(size=(n, 1))


def least_squares(X, y):
    """The estimate and its covariance, for errors of variance 1."""
    covariance = np.linalg.inv(X.T @ X)
    return covariance @ X.T @ y, covariance


def sklearn_lasso(X, y, lam, intercept=False):
    return Lasso(lam / len(y), fit_intercept=intercept, tol=1e-13, max_iter=100_000).fit(X, y)


def exact_sf(x, mean, sd, intervals):
    def mass(low, high):
        low = (mp.mpf(low) - mean) / sd
        high = (mp.mpf(high) - mean) / sd
        return mp.ncdf(-low) - mp.ncdf(-high) if low > 0 else mp.ncdf(high) - mp.ncdf(low)

    above = sum(mass(max(low, x), high) for low, high in intervals if high > x)
    return above / sum(mass(low, high) for low, high in intervals)


def assert_matches_mpmath(row, estimate, sd, intervals):
    assert_allclose([row.estimate, row.sd], [float(estimate), float(sd)], rtol=1e-12)
    for limit, pivot in ((float(row.lower), 0.025), (float(row.upper), 0.975)):
        margin = 1e-9 * abs(limit - estimate)  # the exact limit lies within this of the one reported
        assert exact_sf(estimate, limit - margin, sd, intervals) < pivot
        assert exact_sf(estimate, limit + margin, sd, intervals) > pivot
    at_zero = exact_sf(estimate, 0, sd, intervals)
    assert_allclose(row.p_value, float(2 * min(at_zero, 1 - at_zero)), rtol=1e-6)


@pytest.mark.parametrize("method", ["polyhedral", "variable"])
@pytest.mark.parametrize(("z", "lam"), [(2.5, 2), (2.00001, 2), (30, 1), (300.01, 300), (5000.1, 5000)])
def test_an_independent_term_matches_mpmath_in_the_tails(method, z, lam):
    """With the standard error 0.25, the term is selected when it is more than λ / 16 from 0."""
    row = lasso_intervals([z / 4, 0.01], np.diag([1 / 16, 1]), 4 * lam, method).isel(lam=0, term=0)
    intervals = [(lam / 4, mp.inf)] + ([(-mp.inf, -lam / 4)] if method == "variable" else [])
    with mp.workdps(60):
        assert_matches_mpmath(row, z / 4, 0.25, intervals)


def test_correlated_terms_match_lees_formulas_in_mpmath():
    estimate = [41.0, -35.0, 0.5]
    covariance = [[1, 0.3, 0.1], [0.3, 2, -0.2], [0.1, -0.2, 1.5]]
    intervals = lasso_intervals(estimate, covariance, 20.5).isel(lam=0)
    assert np.sign(intervals.coef).values.tolist() == [1, -1, 0]
    with mp.workdps(60):
        information = mp.matrix(covariance) ** -1
        refit_covariance = information[:2, :2] ** -1
        refit = refit_covariance * (information * mp.matrix(estimate))[:2, 0]
        signs = mp.matrix([1, -1])
        lasso = refit - 20.5 * refit_covariance * signs
        for term in range(2):
            slopes = refit_covariance[:, term] / refit_covariance[term, term]
            ends = [(refit[term] - lasso[other] / slopes[other], signs[other] * slopes[other]) for other in range(2)]
            lower = max([end for end, direction in ends if direction > 0], default=-mp.inf)
            upper = min([end for end, direction in ends if direction < 0], default=mp.inf)
            sd = mp.sqrt(refit_covariance[term, term])
            assert_matches_mpmath(intervals.isel(term=term), refit[term], sd, [(lower, upper)])


@pytest.mark.parametrize("n_terms", [1, 6, 40])
def test_the_lasso_is_scikit_learns(n_terms):
    generator = np.random.default_rng(n_terms)
    X = correlated_design(generator, 80, n_terms) * generator.uniform(0.2, 5, n_terms) + 1
    y = 2 + 0.3 * X[:, 0] + generator.normal(size=80)
    weights = generator.uniform(0.5, 2, n_terms)
    estimate, covariance = least_squares(np.c_[np.ones(80), X], y)
    intervals = lasso_intervals(estimate, covariance, [1e4, 30, 8, 1], unpenalized=0, penalty_weights=[1, *weights])
    for lam in intervals.lam.values:
        reference = sklearn_lasso(X / weights, y, lam, intercept=True)
        coefficients = np.r_[reference.intercept_, reference.coef_ / weights]
        row = intervals.sel(lam=lam)
        assert_allclose(row.coef, coefficients, atol=1e-8)
        assert row.selected.values.tolist() == (coefficients != 0).tolist()
        refit, _ = least_squares(np.c_[np.ones(80), X][:, coefficients != 0], y)
        assert_allclose(row.estimate[coefficients != 0], refit, atol=1e-10)
    assert intervals.status.values.tolist()[::3] == ["nothing_selected", "ok"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["polyhedral", "variable", "hybrid"])
def test_the_pivot_is_that_of_rerunning_scikit_learn_along_the_line(method):
    generator = np.random.default_rng(3)
    X = correlated_design(generator, 30, 4)
    y = X @ [0.5, -0.4, 0, 0] + generator.normal(size=30)
    row = lasso_intervals(*least_squares(X, y), 4, method).isel(lam=0)
    signs = np.sign(sklearn_lasso(X, y, 4).coef_)
    model = np.ones(4, bool) if method == "variable" else signs != 0
    term = np.flatnonzero(signs)[0]
    contrast = np.linalg.pinv(X[:, model])[model[:term].sum()]
    observed = contrast @ y
    sd = np.linalg.norm(contrast)

    def is_in_event(value):
        moved = np.sign(sklearn_lasso(X, y + contrast * (value - observed) / sd**2, 4).coef_)
        if method == "variable":
            return moved[term] != 0
        return (moved == signs).all() if method == "polyhedral" else ((moved != 0) == model).all()

    grid = observed + sd * np.linspace(-15, 15, 151)
    inside = np.array([is_in_event(value) for value in grid])
    ends = [-np.inf] if inside[0] else []
    for index in np.flatnonzero(np.diff(inside)):
        bracket = grid[index : index + 2].copy()
        for _ in range(25):
            bracket[int(is_in_event(bracket.mean()) != inside[index])] = bracket.mean()
        ends.append(bracket.mean())
    intervals = np.reshape(ends + ([np.inf] if inside[-1] else []), (-1, 2))

    for limit, side in ((float(row.lower[term]), "sf"), (float(row.upper[term]), "cdf")):
        tail = 0.025
        within_cap = intervals
        if method == "hybrid":
            cap = sd * stats.chi.isf(0.005, 4)
            within_cap = intervals.clip(limit - cap, limit + cap)
            tail = (0.05 - 0.005) / (1 - 0.005) / 2
        assert_allclose(getattr(TruncatedNormal(limit, sd, within_cap), side)(observed), tail, rtol=1e-4)


def simulated_pivots(method, n_replicates):
    """The two-sided p-value at the truth for one selected term of each replicate, and whether its interval covered."""
    generator = np.random.default_rng(0)
    X = np.c_[np.ones(50), correlated_design(generator, 50, 5)]
    beta = np.array([1, 0.25, -0.15, 0, 0, 0])
    pivots = []
    covered = []
    for _ in range(n_replicates):
        y = X @ beta + generator.normal(size=50)
        model = np.r_[True, sklearn_lasso(X[:, 1:], y, 9, intercept=True).coef_ != 0]
        truth = beta.copy()
        if method != "variable":
            truth[model] = np.linalg.pinv(X[:, model]) @ X @ beta
        # Given only its own selection, a term cannot be picked by what else was selected.
        term = 2 if method == "variable" else np.flatnonzero(model)[-1]
        if term == 0 or not model[term]:
            continue
        row = lasso_intervals(*least_squares(X, y), 9, method, unpenalized=0, null=truth).isel(lam=0, term=term)
        pivots.append(float(row.p_value))
        covered.append(bool(row.lower <= truth[term] <= row.upper))
    return np.array(pivots), np.array(covered)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "n_replicates"), [("polyhedral", 700), ("variable", 1500), ("hybrid", 300)])
def test_the_pivots_are_uniform_in_a_linear_model(method, n_replicates):
    pivots, covered = simulated_pivots(method, n_replicates)
    assert stats.kstest(pivots, "uniform").pvalue > 0.01
    assert stats.binomtest(covered.sum(), len(covered), 0.95).pvalue > 0.01
    assert covered.tolist() == (pivots >= 0.05).tolist()


@pytest.mark.slow
def test_the_naive_pivots_are_not():
    pivots, _ = simulated_pivots("naive", 100)
    assert stats.kstest(pivots, "uniform").pvalue < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_no_penalty_gives_walds_intervals_and_a_large_one_gives_none(method):
    intervals = lasso_intervals([1.0, 0.0], [[4, 1], [1, 1]], [0, 100], method, level=0.9)
    wald = intervals.sel(lam=0)
    assert_allclose([wald.lower, wald.upper], stats.norm.interval(0.9, [1, 0], [2, 1]))
    assert_allclose(wald.p_value, 2 * stats.norm.sf([0.5, 0]))
    assert intervals.status.values.tolist() == ["nothing_selected", "ok"]
    assert intervals.lower.sel(lam=100).isnull().all()


@pytest.mark.parametrize("method", METHODS)
def test_a_term_at_a_knot_is_not_selected(method):
    intervals = lasso_intervals([2, -1, 3], np.eye(3), [2, 1], method)
    assert intervals.selected.values.tolist() == [[False, False, True], [True, False, True]]
    assert np.isfinite(intervals.lower.values[intervals.selected.values]).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_change_of_units_changes_only_the_units(method):
    generator = np.random.default_rng(1)
    X = correlated_design(generator, 40, 4)
    estimate, covariance = least_squares(X, X[:, 0] - X[:, 1] + generator.normal(size=40))
    units = np.array([1e-9, 1e7, 1, 1e3])
    plain = lasso_intervals(estimate, covariance, [9, 1], method)
    scaled = lasso_intervals(
        estimate * units, covariance * np.outer(units, units), [9, 1], method, penalty_weights=1 / units
    )
    for name in ("coef", "estimate", "lower", "upper"):
        assert_allclose(scaled[name] / units, plain[name], rtol=1e-7, equal_nan=True)
