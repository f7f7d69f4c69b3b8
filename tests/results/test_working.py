"""The information, the polyhedron and the truncation limits, against sums over every set of statuses."""

import itertools
from functools import cache

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import gtorch
from cases import close, people, pooled

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")

SE = 0.95
SP = 0.97
LAM = 6.0
TERMS = ["Intercept", "x1", "x2", "x3"]
STATUSES = torch.tensor(list(itertools.product((0.0, 1.0), repeat=3)), dtype=torch.float64)
RISK_OF_ETA = {"logit": torch.sigmoid, "probit": torch.special.ndtr}

# The covariates are far from standard, so that a slip in the units shows.
FRAME = people(n=450).assign(x1=lambda frame: 40 + 10 * frame.x1, x2=lambda frame: 3 + frame.x2 / 5)
X = np.c_[np.ones(len(FRAME)), FRAME[TERMS[1:]]]


@cache
def chosen_fit():
    return gtorch.fit(pooled(FRAME), TERMS[1:], se=SE, sp=SP, lam=[12, LAM]).at(LAM)


def complete_loglik(parameters, link="logit"):
    """log P(statuses, results) by (pool, set of statuses). A fifth parameter is Se."""
    se = parameters[4] if len(parameters) > 4 else torch.tensor(SE, dtype=torch.float64)
    risk = RISK_OF_ETA[link](torch.tensor(X) @ parameters[:4]).view(-1, 3)
    prior = risk.log() @ STATUSES.T + (1 - risk).log() @ (1 - STATUSES).T

    def log_probability(result, truth):
        positive = truth * se + (1 - truth) * (1 - SP)
        return (result == 1) * positive.log() + (result == 0) * (1 - positive).log()

    pool_result = torch.tensor(FRAME.result.to_numpy()[::3, None])
    retest = torch.tensor(FRAME.retest.to_numpy()).view(-1, 1, 3)
    return prior + log_probability(pool_result, STATUSES.amax(1)) + log_probability(retest, STATUSES).sum(-1)


def louis_terms(parameters, link="logit"):
    """E[−∇²ℓ_c | results] and Var[∇ℓ_c | results], each by its definition."""
    parameters = torch.tensor(np.asarray(parameters))
    posterior = complete_loglik(parameters, link).softmax(1)
    hessian = torch.autograd.functional.hessian(lambda at: (posterior * complete_loglik(at, link)).sum(), parameters)
    steps = 1e-6 * torch.eye(len(parameters), dtype=torch.float64)
    changes = [complete_loglik(parameters + step, link) - complete_loglik(parameters - step, link) for step in steps]
    scores = torch.stack(changes, -1) / 2e-6
    centred = scores - (posterior[..., None] * scores).sum(1, keepdim=True)
    return -hessian.numpy(), torch.einsum("bs,bsi,bsj->ij", posterior, centred, centred).numpy()


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("standardize", [True, False])
def test_louis_terms_match_their_definitions(link, standardize):
    chosen = gtorch.fit(pooled(FRAME), TERMS[1:], se=SE, sp=SP, lam=LAM, link=link, standardize=standardize).at(LAM)
    complete, missing = louis_terms(chosen.coef, link)
    information = chosen.information()
    assert information["term"].values.tolist() == information["other_term"].values.tolist() == TERMS
    close(information["complete"], complete, rtol=1e-8)
    close(information["missing"], missing, rtol=1e-5)
    close(information["observed"], complete - missing, rtol=1e-5)

    for position, term in enumerate(TERMS):
        model = [index for index, name in enumerate(TERMS) if name in ("Intercept", term, *chosen.selected)]
        with_statuses = np.linalg.inv(complete[np.ix_(model, model)]).diagonal()
        with_results = np.linalg.inv((complete - missing)[np.ix_(model, model)]).diagonal()
        close(information["share_lost"][position], (1 - with_statuses / with_results)[model.index(position)], 1e-5)


@pytest.mark.slow
def test_an_estimated_sensitivity_is_a_further_term():
    chosen = gtorch.fit(pooled(FRAME), TERMS[1:], se=gtorch.Estimate(36, 40), sp=SP, lam=0).at(0)
    se = chosen.protocol_parameters()["estimate"].item()
    complete, missing = louis_terms([*chosen.coef.values, se])
    complete[4, 4] += 36 / se**2 + 4 / (1 - se) ** 2  # the validation study's
    information = chosen.information()
    assert information["term"].values.tolist() == [*TERMS, "se"]
    close(information["complete"], complete, atol=1e-6, rtol=1e-4)
    close(information["missing"], missing, rtol=1e-4)
    close(chosen.covariance(), np.linalg.inv(complete - missing), rtol=1e-3)


def test_nothing_is_missing_from_perfect_individual_tests():
    data = gtorch.PooledData.from_people(FRAME, result="result")
    close(gtorch.fit(data, TERMS[1:], se=1, sp=1, lam=2).at(2).information()["share_lost"], 0, atol=1e-9)


def test_the_covariance_is_the_refits():
    chosen = chosen_fit()
    assert chosen.selected == ["x1", "x2"]
    refit = chosen.infer("naive")["estimate"].fillna(0).values[0]
    complete, missing = louis_terms(refit)
    assert chosen.covariance().index.tolist() == TERMS[:3]
    close(chosen.covariance(), np.linalg.inv((complete - missing)[:3, :3]), rtol=1e-4)


def brute_force_polyhedron():
    """The paper's A, b, one-step estimate and covariance, for the selected x1 and x2."""
    lasso = chosen_fit().coef.values
    complete, missing = louis_terms(lasso)
    signs = np.sign(lasso[1:3])
    shrinkage = np.linalg.solve(complete[:3, :3], np.r_[0, LAM * signs * X[:, 1:3].std(0)])
    matrix = -signs[:, None] * np.eye(3)[1:]
    return matrix, matrix @ shrinkage, lasso[:3] + shrinkage, np.linalg.inv((complete - missing)[:3, :3])


def test_the_polyhedron_is_the_papers():
    matrix, bounds, estimate, _ = brute_force_polyhedron()
    polyhedron = chosen_fit().polyhedron("shen")
    assert polyhedron["constraint"].values.tolist() == ["x1", "x2"]
    close(polyhedron["A"], matrix, atol=1e-12)
    close(polyhedron["b"], bounds, rtol=1e-7)
    close(polyhedron["estimate"], estimate, rtol=1e-7)


def distance_to_edge(matrix, bounds, start, direction):
    """How far a ray stays in a polyhedron, by bisection on whether it is inside."""

    def excess(distance):
        return (matrix @ (start + distance * direction) - bounds).max()

    return np.inf if excess(1e9) < 0 else optimize.brentq(excess, 0, 1e9, xtol=1e-13, maxiter=500)


@pytest.mark.parametrize("method", ["shen", "polyhedral"])
def test_the_limits_are_where_each_line_leaves_the_polyhedron(method):
    chosen = chosen_fit()
    matrix, bounds, estimate, covariance = brute_force_polyhedron()
    if method == "polyhedral":
        matrix, bounds, estimate = (chosen.polyhedron(method)[name].values for name in ("A", "b", "estimate"))
        covariance = chosen.covariance().to_numpy()
    truncation = chosen.truncation(method).isel(interval=0)
    for term in range(3):
        direction = covariance[term] / covariance[term, term]
        below = distance_to_edge(matrix, bounds, estimate, -direction)
        above = distance_to_edge(matrix, bounds, estimate, direction)
        close(truncation["lower"][term], estimate[term] - below, rtol=1e-4)
        close(truncation["upper"][term], estimate[term] + above, rtol=1e-4)
    assert truncation["lower"].sel(term="x3").isnull()


def test_the_papers_interval_is_rebuilt_by_hand():
    chosen = chosen_fit()
    polyhedron = chosen.polyhedron("shen")
    matrix, bounds, x = (polyhedron[name].values for name in ("A", "b", "estimate"))
    terms = polyhedron["term"].values
    covariance = np.linalg.inv(chosen.information()["observed"].sel(term=terms, other_term=terms).values)
    sd = np.sqrt(covariance[2, 2])
    steps = (bounds - matrix @ x) / (matrix @ covariance[2] / sd**2)
    ends = x[2] + np.array([steps[steps < 0].max(initial=-np.inf), steps[steps > 0].min(initial=np.inf)])

    def excess(mean, goal):
        return stats.truncnorm.sf(x[2], *(ends - mean) / sd, mean, sd) - goal

    limits = [optimize.brentq(excess, x[2] - 30 * sd, x[2] + 30 * sd, goal) for goal in (0.025, 0.975)]
    interval = chosen.infer("shen").sel(term="x2")
    close(limits, [interval["lower"].item(), interval["upper"].item()], rtol=1e-7)


def test_a_union_of_intervals_gives_the_variable_interval():
    chosen = chosen_fit()
    truncation = chosen.truncation("variable").sel(term="x2").dropna("interval")
    statistic = truncation["statistic"].item()
    assert truncation.sizes["interval"] == 2  # the term is selected with either sign
    interval = chosen.infer("variable").sel(term="x2")
    for limit, goal in (("lower", 0.025), ("upper", 0.975)):
        survival = stats.norm(interval[limit].item(), truncation["sd"].item()).sf
        lower = truncation["lower"].values
        upper = truncation["upper"].values
        above = survival(lower.clip(min=statistic)) - survival(upper.clip(min=statistic))
        close(above.sum() / (survival(lower) - survival(upper)).sum(), goal, atol=1e-7)


def test_the_score_set_leaves_out_the_estimates_that_the_lasso_would_shrink_to_zero():
    # With one covariate, it is selected when its score at 0 exceeds λ: in its own units, about λ sd(x) se².
    frame = people(n=6000, coef=(-1.5, 0.15)).assign(x1=lambda frame: 10 * frame.x1)
    truncation = gtorch.fit(pooled(frame), "x1", se=SE, sp=SP, lam=40).at(40).truncation("score").sel(term="x1")
    threshold = 40 * frame.x1.std() * truncation["sd"].item() ** 2
    close([truncation["upper"][0], truncation["lower"][1]], [-threshold, threshold], rtol=0.1)
