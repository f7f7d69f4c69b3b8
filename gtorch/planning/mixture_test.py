"""The test of a threshold in a clustered survey, by simulating the beta mixture's profile-likelihood test.

With few clusters no formula serves: the correlation is estimated, often as 0, and the cut-off is t²/2 on G − 1 degrees
of freedom. But a survey's likelihood depends only on how many clusters have 0, 1, 2, … positive pools. So thousands of
surveys are analysed at once, by multiplying those counts into a table of log-probabilities.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from gtorch.arraytypes import Flags, Floats
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError
from gtorch.planning.counts import binomial_distribution
from gtorch.planning.responses import positive_probability
from gtorch.planning.survey_units import MAX_SPECIMENS, MIN_CLUSTERS, Survey
from gtorch.planning.surveys import TINY, ClusterPrevalences
from gtorch.planning.thresholds import Hypotheses, LogitTest, ThresholdTest

# This many surveys leave a Monte Carlo error of 0.6 points in a power of 80%.
N_SURVEYS = 4000
# The table's nodes on each side of the threshold, and of the assumed correlation. More would slow it.
N_SIDE_NODES = 15
# How far the table reaches: in log odds beyond the expected prevalence, and in the correlation.
MEAN_REACH = 4
MIN_CORRELATION = 1e-7
MAX_CORRELATION = 0.99
# With G clusters, the nodes of the correlation's log odds are closest within this over √G, about a standard error.
CORRELATION_SPREAD = 4
# Quadrature nodes with less weight than this are skipped.
NEGLIGIBLE_WEIGHT = 1e-14
# A real α gets a warning if it is this multiple of the stated one, and beyond three Monte Carlo errors of it.
LIBERAL_RATIO = 1.4


@dataclass(frozen=True)
class LikelihoodTable:
    """The log-probability of each number of positive pools in a cluster, under the beta mixture."""

    means: Floats  # (mean,), with the threshold in the middle
    log_probabilities: Floats  # (mean, correlation, positive pools)


@dataclass(frozen=True)
class Verdicts:
    """What the analysis finds in each simulated survey."""

    estimate: Floats
    rejects: Flags


class MixtureTest(ThresholdTest):
    """The test that succeeds if the interval of `gtorch.prevalence(cluster=)` leaves out the threshold.

    The clusters' prevalences are drawn in the survey's `form`, and analysed as beta whatever that is.
    """

    method = "simulated"

    def __init__(self, survey: Survey, hypotheses: Hypotheses, response: Floats) -> None:
        super().__init__(survey, hypotheses)
        self.response = response
        self.approximation = LogitTest(survey, hypotheses)
        self._tables: dict[int, LikelihoodTable] = {}

    def approximate_units(self, power: float) -> float:
        return self.approximation.approximate_units(power)

    def units_needed(self, power: float, at_least: int) -> int:
        """Bisect on the simulated power."""

        def is_enough(n_clusters: int) -> bool:
            return self._simulate(n_clusters, self.hypotheses.prevalence).rejects.mean() >= power

        fewest = max(at_least, MIN_CLUSTERS)
        too_few = fewest - 1
        enough = max(fewest, int(np.ceil(self.approximate_units(power))))
        while not is_enough(enough):
            too_few = enough
            enough += enough // 2
            if enough * self.survey.specimens_per_unit > MAX_SPECIMENS:
                raise GtorchError("That cannot be reached: the prevalence is too near the threshold. Ask for less.")
        while enough - too_few > 1:
            middle = max((too_few + enough) // 2, 3 * enough // 4)  # the answer is seldom far below the approximation
            if is_enough(middle):
                enough = middle
            else:
                too_few = middle
        return enough

    def describe(self, n_units: float, power_wanted: float | None) -> dict[str, float]:
        n_clusters = int(n_units)
        alternative = self._simulate(n_clusters, self.hypotheses.prevalence)
        null = self._simulate(n_clusters, self.hypotheses.threshold)
        power = alternative.rejects.mean()
        real_alpha = null.rejects.mean()
        self._warn_if_liberal(real_alpha)
        return {
            "power": power,
            "power_mc_error": _mc_error(power),
            "critical": self._typical_critical_estimate(null, alternative),
            "real_alpha": real_alpha,
            "real_alpha_mc_error": _mc_error(real_alpha),
        }

    def _simulate(self, n_clusters: int, mean: float) -> Verdicts:
        """Draw surveys whose clusters have this mean prevalence, and test each."""
        if n_clusters < MIN_CLUSTERS:
            return Verdicts(np.full(N_SURVEYS, mean), np.zeros(N_SURVEYS, bool))
        probabilities = self._count_probabilities(mean, self.survey.correlation, self.survey.form)
        rng = np.random.default_rng(self.survey.seed)
        clusters_by_count = rng.multinomial(n_clusters, probabilities / probabilities.sum(), N_SURVEYS)

        table = self._table(n_clusters)
        profile = np.column_stack([_peak(clusters_by_count @ of_mean.T) for of_mean in table.log_probabilities])
        statistic = 2 * (_peak(profile) - profile[:, N_SIDE_NODES])
        rejects = statistic > stats.t.isf(self.hypotheses.tail_probability, n_clusters - 1) ** 2
        estimate = table.means[profile.argmax(1)]
        if self.hypotheses.sides == 1:
            rejects &= np.sign(estimate - self.hypotheses.threshold) == self.hypotheses.direction
        return Verdicts(estimate, rejects)

    def _count_probabilities(self, mean: float, correlation: float, form: str) -> Floats:
        """Return the distribution of a cluster's number of positive pools."""
        clusters = ClusterPrevalences.from_moments(mean, correlation, form)
        matters = clusters.weights > NEGLIGIBLE_WEIGHT
        pool_positive = positive_probability(self.response, self.survey.period, clusters.prevalences[matters])
        return clusters.weights[matters] @ binomial_distribution(self.survey.pools, pool_positive.clip(0, 1))

    def _table(self, n_clusters: int) -> LikelihoodTable:
        """Return a table that is fine enough for so many clusters. One serves all within a factor of 16."""
        magnitude = int(np.log2(n_clusters)) // 4
        if magnitude not in self._tables:
            self._tables[magnitude] = self._make_table(typical_clusters=4 * 16**magnitude)
        return self._tables[magnitude]

    def _make_table(self, typical_clusters: int) -> LikelihoodTable:
        """Tabulate the likelihood, at nodes that are closest near the threshold and the assumed correlation."""
        standard_error = min(1, self.approximation.null_sd / np.sqrt(typical_clusters))
        last_step = np.arcsinh((self.approximation.difference + MEAN_REACH) / standard_error)
        steps = np.linspace(-last_step, last_step, 2 * N_SIDE_NODES + 1)
        means = special.expit(special.logit(self.hypotheses.threshold) + standard_error * np.sinh(steps))

        centre = special.logit(self.survey.correlation)
        spread = CORRELATION_SPREAD / np.sqrt(typical_clusters)
        first_step, last_step = np.arcsinh((special.logit([MIN_CORRELATION, MAX_CORRELATION]) - centre) / spread)
        steps = np.linspace(first_step, last_step, 2 * N_SIDE_NODES + 1)
        correlations = special.expit(centre + spread * np.sinh(steps))

        probabilities = np.array(
            [[self._count_probabilities(mean, correlation, "beta") for correlation in correlations] for mean in means]
        )
        return LikelihoodTable(means, np.log(probabilities.clip(min=TINY)))

    def _typical_critical_estimate(self, null: Verdicts, alternative: Verdicts) -> float:
        """Return the estimate that is passed as often as the test succeeds. No estimate decides the test by itself."""
        direction = self.hypotheses.direction
        estimate = np.concatenate([null.estimate, alternative.estimate])
        is_beyond = np.sign(estimate - self.hypotheses.threshold) == direction
        success = (np.concatenate([null.rejects, alternative.rejects]) & is_beyond).mean()
        if not success:
            return 0.0 if direction < 0 else 1.0
        return float(np.quantile(estimate, success if direction < 0 else 1 - success))

    def _warn_if_liberal(self, real_alpha: float) -> None:
        alpha = self.hypotheses.alpha
        if real_alpha > max(LIBERAL_RATIO * alpha, alpha + 3 * _mc_error(alpha)):
            warn(
                "liberal_test",
                f"With such clusters, the test succeeds {real_alpha:.1%} of the time when the prevalence is at the "
                f"threshold, though α is {alpha:g}.",
                "The analysis takes the clusters' prevalences to be beta. Use smaller pools, or a smaller alpha.",
            )


def _peak(values: Floats) -> Floats:
    """Return each row's maximum, refined by the parabola through its highest value and the two beside it."""
    rows = np.arange(len(values))
    best = values.argmax(1)
    middle = best.clip(1, values.shape[1] - 2)
    before = values[rows, middle - 1]
    after = values[rows, middle + 1]
    curvature = 2 * values[rows, middle] - before - after
    is_interior = (best == middle) & (curvature > 0)
    gain = np.divide((after - before) ** 2, 8 * curvature, out=np.zeros(len(values)), where=is_interior)
    return values[rows, best] + gain


def _mc_error(share: float) -> float:
    return np.sqrt(share * (1 - share) / N_SURVEYS)
