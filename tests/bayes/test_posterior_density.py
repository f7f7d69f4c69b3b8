"""The parts of a Bayesian fit, each against a plain version or a known answer, and the whole on a simulated GPU."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import Beta, Gamma, HalfNormal, Normal, StudentT, Uniform

import gtorch
from cases import ACCURACY, close
from gtorch.bayes.accuracy import ObservationModel
from gtorch.bayes.chains import run_together
from gtorch.bayes.likelihood import ConditionalLikelihood, LogDensity
from gtorch.bayes.nuts import Chain
from gtorch.bayes.posteriors import RegressionPosterior
from gtorch.bayes.priors import AnyPrior, as_float64, as_prior
from gtorch.bayes.tuning import matching_scale
from gtorch.data.clusters import random_groupings
from gtorch.data.pooled import sample_for
from gtorch_protocols import Dorfman
from simulated_device import simulated_gpu

N_PEOPLE = 60
DATA = gtorch.simulate(Dorfman(4), [-1.5, 1], N_PEOPLE, clusters=5, cluster_sd=0.5, **ACCURACY)


class Diluted(gtorch.Protocol):
    """A test with a parameter of its own, that depends on the number of positives."""

    def __init__(self):
        super().__init__()
        self.strength = torch.nn.Parameter(torch.tensor(2.0))

    def outcome(self, positives, tests):
        return torch.distributions.Bernoulli(logits=self.strength * positives - 3)


def draws_from(log_density, n_parameters, draws):
    chains = [Chain(np.zeros(n_parameters), draws, 150, np.random.default_rng(seed)) for seed in range(2)]
    run_together(chains, log_density, lambda steps: None)
    return chains


@pytest.mark.parametrize(
    ("distribution", "as_logit"),
    [
        (Normal(as_float64(1), 0.3), False),
        (HalfNormal(as_float64(2)), False),
        (Beta(as_float64(9), as_float64(0.5)), True),
    ],
)
def test_a_priors_closed_form_matches_autograd(distribution, as_logit):
    positions = np.linspace(-4, 4, 9)
    closed = as_prior(distribution, as_logit=as_logit).terms(positions)
    plain = AnyPrior(distribution, as_logit).terms(positions)
    close(closed.value, plain.value, 1e-10)
    close(closed.value_slope, plain.value_slope, 1e-10)
    close(closed.score, plain.score, 1e-10)
    close(np.diff(closed.log_density), np.diff(plain.log_density), 1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {**ACCURACY, "protocol": None, "link": "logit"},
        {"se": gtorch.Estimate(45, of=50), "sp": gtorch.Estimate(), "protocol": None, "link": "probit"},
        {"se": None, "sp": None, "protocol": Diluted(), "link": "cloglog"},
    ],
)
def test_the_likelihood_and_its_score_match_the_torch_module(options):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(2, N_PEOPLE))
    offset = rng.normal(-2, 0.2, N_PEOPLE)
    codes = [rng.integers(0, 3, N_PEOPLE), rng.integers(3, 5, N_PEOPLE)]
    observations = ObservationModel(DATA, priors={}, **options)
    points = rng.normal(0, 0.4, (2, 2 + len(observations.names) + 5))
    points[:, 2:-5] += [[2], [12.5]]  # the second is past the wall on a logit
    loglik = ConditionalLikelihood(observations, columns, offset, codes)(points)

    module = gtorch.PooledLikelihood(DATA, **options)
    for point, value, score in zip(points, loglik.value, loglik.score, strict=True):
        vector = torch.tensor(point, requires_grad=True)
        eta = vector[:2] @ as_float64(columns) + as_float64(offset) + vector[-5:][codes[0]] + vector[-5:][codes[1]]
        expected = module(eta, vector[2:-5])
        close(value, expected.item(), 1e-10)
        close(score, torch.autograd.grad(expected, vector)[0], 1e-10)


def test_a_mixed_models_density_is_its_priors_times_the_likelihood_of_what_it_reports():
    rng = np.random.default_rng(0)
    columns = rng.normal(10, [[3], [0.2], [5]], (3, N_PEOPLE))
    (grouping,) = random_groupings(sample_for(DATA, None).individuals, {"cluster": ["cluster"]}, True)
    priors = {"b": StudentT(4, 1, 2), "cluster": Gamma(as_float64(2), as_float64(3))}
    observations = ObservationModel(DATA, se=Uniform(0.5, 1), sp=0.98, protocol=None, link="logit", priors=priors)
    posterior = RegressionPosterior(observations, ["a", "b", "c"], columns, None, [grouping], priors)
    positions = posterior.prior.start + rng.normal(0, 0.3, (3, len(posterior.prior.start)))
    log_density = posterior.log_density(positions)

    reported = posterior.reported(posterior.prior.terms(positions[None]).value)
    coef, sd, effect, se = (reported[name][0] for name in ("coef", "sd", "effect", "se"))
    eta = coef[:, :1] + coef[:, 1:] @ columns + effect[:, grouping.code]
    logliks = [
        gtorch.PooledLikelihood(DATA, se=float(sensitivity), sp=0.98)(as_float64(logits)).item()
        for sensitivity, logits in zip(se, eta, strict=True)
    ]
    log_priors = (
        stats.norm.logpdf(coef[:, 0] + coef[:, 1:] @ columns.mean(1), -2, 3)
        + stats.norm.logpdf(coef[:, [1, 3]], 0, 2.5 / columns.std(1)[[0, 2]]).sum(1)
        + stats.t.logpdf(coef[:, 2], 4, 1, 2)
        + stats.norm.logpdf(effect / sd).sum(1)
        + stats.gamma.logpdf(sd[:, 0], 2, scale=1 / 3)
    )
    log_jacobians = np.log(sd[:, 0]) + np.log((se - 0.5) * (1 - se))
    close(np.diff(log_density.value), np.diff(logliks + log_priors + log_jacobians), 1e-6)

    shifts = 1e-5 * np.eye(positions.shape[1])
    rise = posterior.log_density(positions[0] + shifts).value - posterior.log_density(positions[0] - shifts).value
    close(log_density.score[0], rise / 2e-5, 1e-5)


def test_the_mass_matrix_of_a_normal_needs_few_draws():
    covariance = np.array([[4, -0.018], [-0.018, 1e-4]])
    positions = np.random.default_rng(0).normal(size=(10, 2)) @ np.linalg.cholesky(covariance).T
    scale = matching_scale(positions, -positions @ np.linalg.inv(covariance))
    close(scale @ scale.T / covariance, 1, 0.01)
    assert matching_scale(np.ones((10, 2)), np.ones((10, 2))) is None


@pytest.mark.slow
@pytest.mark.parametrize("n_parameters", [3, 40])  # a dense mass matrix, and a diagonal one
def test_the_sampler_draws_from_a_skewed_distribution(n_parameters):
    """Each coordinate is the log of a Gamma(2), on a scale of its own."""
    scales = np.geomspace(0.1, 10, n_parameters)

    def log_density(positions):
        logs = positions / scales
        return LogDensity((2 * logs - np.exp(logs)).sum(1), (2 - np.exp(logs)) / scales)

    logs = np.concatenate([chain.positions for chain in draws_from(log_density, n_parameters, 1000)]) / scales
    tolerance = 4 / np.sqrt(logs.size / 3)  # four standard errors of a unit variance, if a third are effective
    close(logs.mean(), special.digamma(2), tolerance)
    close(logs.std(), np.sqrt(special.polygamma(1, 2)), tolerance)
    close((logs < np.log(stats.gamma.ppf(0.05, 2))).mean(), 0.05, tolerance * np.sqrt(0.05 * 0.95))


def test_a_chain_reports_divergences_and_never_enters_where_there_is_no_density():
    def log_density(positions):
        return LogDensity(np.where(positions[:, 0] > 0, -(positions[:, 0] ** 2) / 2, np.nan), -positions)

    for chain in draws_from(log_density, 1, 50):
        assert chain.diverged.any()
        assert (chain.positions > 0).all()
    with pytest.raises(gtorch.GtorchError, match="no finite density"):
        draws_from(lambda positions: log_density(positions - 10), 1, 50)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (gtorch.bayes.fit, {"covariates": "x1 + (1 | cluster)", "priors": {"x1": StudentT(4)}, **ACCURACY}),
        (gtorch.bayes.prevalence, {"se": Beta(45, 5), "sp": 0.98}),
    ],
)
def test_a_gpu_gives_the_cpus_draws(function, options):
    short = {"draws": 10, "warmup": 10, **options}
    on_cpu = function(DATA, **short).posterior
    with simulated_gpu() as gpu:
        on_gpu = function(DATA, device="cuda", **short).posterior
    assert 0 < 20 * gpu.reads < gpu.launches
    for name in on_cpu:
        close(on_gpu[name], on_cpu[name], 1e-6)


def test_a_missing_device_is_named():
    with pytest.raises(gtorch.GtorchError, match="not available"):
        gtorch.bayes.prevalence(DATA, device="cuda:99", **ACCURACY)
