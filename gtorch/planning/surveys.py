"""The variance of a prevalence that is estimated from pools tested once, in clusters or not."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from gtorch.arraytypes import Floats, Integers
from gtorch.errors import GtorchError, require_one_of

FORMS = ("logit-normal", "beta")
GRID = np.linspace(-10, 10, 501)
NORMAL = special.softmax(-(GRID**2) / 2)


def binomial(size: int, risk: Floats | float) -> Floats:
    """`(..., count)`."""
    count, p = np.arange(size + 1), np.asarray(risk)[..., None]
    ways = special.gammaln(size + 1) - special.gammaln(count + 1) - special.gammaln(size - count + 1)
    return np.exp(ways + special.xlogy(count, p) + special.xlog1py(size - count, -p))


def reads(chance: Floats, size: int, risk: Floats | float) -> Floats:
    """A pool's chance of reading positive, from that given each count. The last entry serves all higher counts."""
    if len(chance) == 2:
        return chance[1] + (chance[0] - chance[1]) * (1 - np.asarray(risk)) ** size
    return binomial(size, risk) @ chance[: size + 1]


def pool_information(chance: Floats, size: int, risk: float) -> float:
    positive, slope = reads(chance, size, risk), size * reads(np.diff(chance, append=chance[-1]), size - 1, risk)
    return float(slope**2 / (positive * (1 - positive) + 1e-300))


@dataclass(frozen=True)
class Spread:
    """The clusters' own prevalences, as weighted nodes; and the law's scores in its two parameters `(2, node)`."""

    risks: Floats
    weights: Floats
    scores: Floats

    @classmethod
    def of(cls, mean: float, correlation: float, form: str) -> "Spread":
        """The law with this mean, whose variance is `correlation` × mean × (1 − mean)."""
        require_one_of("form", form, FORMS)
        if form == "beta":
            a, b = np.array([mean, 1 - mean]) * (1 / correlation - 1)
            steps = np.linspace(-12, 12, 1201)
            logit = np.log(a / b) + min(1, np.sqrt(1 / a + 1 / b)) * np.sinh(steps)
            logs = special.log_expit([logit, -logit])
            weights = special.softmax([a, b] @ logs + np.log(np.cosh(steps)))
            return cls(special.expit(logit), weights, logs - (logs @ weights)[:, None])
        centre, sd = logit_normal(mean, correlation)
        return cls(special.expit(centre + sd * GRID), NORMAL, np.array([GRID, GRID**2 - 1]))

    def variance(self, chance: Floats, size: int, pools: int) -> float:
        """Of the mean, from one cluster, when the spread is unknown too."""
        counts = binomial(pools, reads(chance, size, self.risks).clip(0, 1)) * self.weights[:, None]
        slopes, gradient = self.scores @ counts, self.scores @ (self.weights * self.risks)
        information = slopes / counts.sum(0).clip(min=1e-300) @ slopes.T
        if not np.linalg.det(information) > 1e-12 * information[0, 0] * information[1, 1]:
            return np.inf
        return float(gradient @ np.linalg.solve(information, gradient))


def logit_normal(mean: float, correlation: float) -> tuple[float, float]:
    """The mean and sd of the clusters' log odds."""

    def centre(sd: float) -> float:
        return optimize.brentq(lambda own: NORMAL @ special.expit(own + sd * GRID) - mean, -150, 150, xtol=1e-13)

    def excess(sd: float) -> float:
        return NORMAL @ (special.expit(centre(sd) + sd * GRID) - mean) ** 2 - correlation * mean * (1 - mean)

    if excess(12) < 0:
        raise GtorchError(f"A correlation of {correlation:g} is too strong for the logit-normal form. Use form='beta'.")
    sd = optimize.brentq(excess, 0, 12, xtol=1e-12)
    return centre(sd), sd


def variances(chance: list[Floats], pools: Integers, mean: float, correlation: float, form: str) -> Floats:
    """From one cluster, as `(size, pools)`. `chance` is by size, from 1."""
    if not correlation:
        each = [pool_information(own, size, mean) for size, own in enumerate(chance, 1)]
        return 1 / np.outer(each, pools).clip(min=1e-300)
    spread = Spread.of(mean, correlation, form)
    return np.array([[spread.variance(own, size, count) for count in pools] for size, own in enumerate(chance, 1)])
