"""The truncation set from the lasso's breakpoints, against solving the lasso on a dense grid of tilts."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import gtorch
from cases import ACCURACY, close, fit, people, pooled
from gtorch.selective.events.homotopy import Expansions
from gtorch.selective.events.replay import regions


def lasso(hessian, linear, l1, l2):
    """Coordinate descent on linear·θ − θᵀHθ/2 − penalty, for each row of `linear`."""
    theta = np.zeros_like(linear)
    for _ in range(5000):
        before = theta.copy()
        for j in range(len(l1)):
            pull = linear[:, j] - theta @ hessian[j] + hessian[j, j] * theta[:, j]
            theta[:, j] = np.sign(pull) * (np.abs(pull) - l1[j]).clip(min=0) / (hessian[j, j] + l2[j])
        if np.abs(theta - before).max() < 1e-12:
            return theta
    raise AssertionError("coordinate descent did not converge")


def scan(expansions, tilt, t, cost):
    """The chosen model at each t. An expansion is (hessian, fit, score, loglik, l1, l2)."""
    models, criteria = [], []
    for hessian, centre, score, loglik, l1, l2 in expansions:
        theta = lasso(hessian, score + hessian @ centre + t[:, None] * tilt, l1, l2)
        step = theta - centre
        value = loglik + step @ score - ((step @ hessian) * step).sum(-1) / 2 + t * (theta @ tilt)
        models.append((theta != 0) | (l1 == 0))
        criteria.append(-2 * value + cost * models[-1].sum(-1))
    return np.array(models)[np.argmin(criteria, 0), np.arange(len(t))]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("cost", [None, 2.0, 6.0])
def test_regions_equal_a_dense_scan(seed, cost):
    rng = np.random.default_rng(seed)
    size, grid = 7, [2.0] if cost is None else np.geomspace(9, 0.7, 6)
    x = rng.standard_normal((30, size)) + rng.standard_normal((30, 1)) * (seed % 3) / 2
    linear, weights = (rng.standard_normal(size) * 7, np.r_[0, 0 if seed % 4 == 0 else 1, rng.uniform(0.5, 2, 5)])
    expansions = []
    for lam in grid:
        hessian, l1, l2 = (x.T * rng.uniform(0.7, 1.3, 30)) @ x, lam * weights, lam * weights * (seed % 2)
        centre = lasso(hessian, linear[None], l1, l2)[0]
        expansions.append(
            (hessian, centre, linear - hessian @ centre, linear @ centre - centre @ hessian @ centre / 2, l1, l2)
        )
    hessians, centres, scores, logliks, l1s, l2s = map(np.array, zip(*expansions, strict=True))
    at = Expansions.of(hessians, centres, scores, l1s, l2s, logliks)
    tilt, t = rng.standard_normal(size) * 3, np.linspace(-6, 6, 2401)
    models = scan(expansions, tilt, t, cost or 0.0)
    observed, last = models[1200], np.arange(size) == np.flatnonzero(models[1200])[-1]
    for required, allowed in ((observed, observed), (last, np.ones(size, bool))):
        (found,) = regions(at, np.zeros(1, int), tilt[None], np.array([6.5]), required[None], allowed[None], cost)
        inside = ((found[:, :1] < t) & (t < found[:, 1:])).any(0)
        assert (inside == ((models | ~required) & (allowed | ~models)).all(-1)).all()


@pytest.mark.parametrize("criterion", ["fixed", "aic", "bic"])
@pytest.mark.parametrize("method", ["hybrid", "variable"])
def test_interval_ends_solve_the_pivot_on_a_scanned_region(method, criterion):
    """End to end in NumPy, on ordinary logistic regression, whose derivatives are known."""
    frame = people(3, 500, (-1.5, 0.6, 0.25, 0.15, 0, 0), size=1).drop(columns=["pool", "retest"])
    x, y = np.c_[np.ones(500), frame.iloc[:, :5]], frame["result"].to_numpy()
    grid = [6.0] if criterion == "fixed" else [20.0, 12.0, 7.0, 4.0, 2.0]
    found = gtorch.fit(gtorch.PooledData.from_people(frame), se=1, sp=1, lam=grid, standardize=False)
    choice = found.at(6) if criterion == "fixed" else found.choose(criterion)
    intervals = choice.infer(method).isel(method=0)

    def expand(theta):
        risk = special.expit(x @ theta)
        return (x.T * risk * (1 - risk)) @ x, theta, x.T @ (y - risk), stats.bernoulli.logpmf(y, risk).sum()

    weights = np.r_[0.0, np.ones(5)]
    expansions = [
        (*expand(theta), lam * weights, 0 * weights) for theta, lam in zip(found.path["coef"].values, grid, strict=True)
    ]
    model = choice.coef.values != 0
    kept, refit = model if method == "hybrid" else np.ones(6, bool), np.zeros(6)
    for _ in range(30):
        hessian, _, score, _ = expand(refit)
        refit[kept] += np.linalg.solve(hessian[np.ix_(kept, kept)], score[kept])
    covariance, t = np.linalg.inv(hessian[np.ix_(kept, kept)]), np.arange(-14, 14, 0.002) + 0.001
    cap, alpha = (stats.chi2.ppf(0.995, 5) ** 0.5, 0.045 / 0.995) if method == "hybrid" else (np.inf, 0.05)
    assert model[1:].sum() >= 2
    for term in np.flatnonzero(model)[1:]:
        column = covariance[:, kept[:term].sum()]
        sd = np.sqrt(column[kept[:term].sum()])
        models = scan(expansions, hessian[:, kept] @ column / sd, t, 2 if criterion == "aic" else np.log(500))
        region = t[(models == model).all(-1) if method == "hybrid" else models[:, term]]

        def above(mean, wanted, region=region):
            mass = stats.norm.pdf(region - mean) * (np.abs(region - mean) < cap)
            return mass[region > 0].sum() / mass.sum() - wanted

        bound = min(cap - 0.01, 9)
        ends = [optimize.brentq(above, -bound, bound, (wanted,)) for wanted in (alpha / 2, 1 - alpha / 2)]
        own = intervals.isel(term=term)
        close([own["lower"], own["upper"]], refit[term] + sd * np.array(ends), atol=0.03 * sd)


@pytest.mark.parametrize("method", ["hybrid", "variable", "polyhedral", "shen", "naive", "split"])
@pytest.mark.parametrize("level", [0.8, 0.95, 0.999])
def test_p_is_below_alpha_exactly_when_the_interval_excludes_zero(method, level):
    found = fit("master_m4", np.geomspace(7, 1, 6)).infer(method, level=level)
    assert found["p_value"].count() > 20
    assert ((found["p_value"] < 1 - level) == ((found["lower"] > 0) | (found["upper"] < 0))).all()


def test_a_choice_among_one_lambda_is_a_fixed_lambda():
    found = gtorch.fit(pooled(people()), lam=3, **ACCURACY)
    for name in ("lower", "upper"):
        close(
            found.choose("bic").infer(["hybrid", "variable"])[name],
            found.at(3).infer(["hybrid", "variable"])[name],
            atol=1e-8,
        )


@pytest.mark.parametrize("method", ["shen", "polyhedral", "naive"])
def test_a_method_that_ignores_the_choice_of_lambda_says_so(method):
    with pytest.warns(gtorch.GtorchWarning, match=f"'{method}' ignores .*the choice of λ by BIC"):
        gtorch.fit(pooled(people()), **ACCURACY).choose("bic").infer(method)
