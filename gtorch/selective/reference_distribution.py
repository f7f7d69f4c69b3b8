"""Student's law in place of the normal, where a standard error rests on few clusters.

Every method works with a normal law. It is given the level at which that has Student's quantile, and its p-values are
mapped back the same way. For a Wald interval this is exactly the t interval. Truncation puts more weight on the tails,
so with random intercepts for few clusters `score` is truncated under Student's law itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.blocks.algorithm import sum_into
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.selective.covariance.covariance import Covariance
from gtorch.selective.method import Targets


@dataclass(frozen=True)
class ReferenceDistribution:
    """`scale` times a t with this `freedom`."""

    freedom: float = np.inf
    scale: float = 1.0

    def normal_level(self, level: float) -> float:
        if np.isinf(self.freedom):
            return level
        return min(1 - 1e-14, float(1 - 2 * special.ndtr(self.scale * special.stdtrit(self.freedom, (1 - level) / 2))))

    def normalised(self, z: Floats) -> Floats:
        return -np.sign(z) * special.ndtri(special.stdtr(self.freedom, -np.abs(z) / self.scale).clip(min=1e-300))

    def p_value(self, normal: Floats) -> Floats:
        if np.isinf(self.freedom):
            return normal
        return 2 * special.stdtr(self.freedom, special.ndtri((normal / 2).clip(min=1e-300)) / self.scale)

    def joint_p_value(self, normal: float, count: int) -> float:
        """For a χ² of `count` terms, by Hotelling's law. NaN if there are too few clusters for so many."""
        if np.isinf(self.freedom):
            return normal
        statistic, left = special.chdtri(count, np.maximum(normal, 1e-300)) / self.scale**2, self.freedom - count + 1
        return float(special.fdtrc(count, left, statistic * left / (count * self.freedom))) if left > 0 else np.nan


def _between(likelihood: Likelihood, code: Integers) -> Floats:
    """Each column's share of its variance that lies between these clusters. The intercept's is 1."""
    count, totals = np.zeros(code.max() + 1), np.zeros((likelihood.layout.n_coefficients, code.max() + 1))
    for piece in likelihood.design.batches:
        own = to_tensor(code[piece.plan.people], likelihood.device)
        count += to_array(sum_into(piece.times_count(piece.x[0]), own, len(count)))
        totals += to_array(sum_into(piece.times_count(piece.x), own, len(count)))
    return (totals**2 / count).sum(-1) / count.sum()


def joint_reference_distribution(
    likelihood: Likelihood, covariance: Covariance, tested: Flags
) -> ReferenceDistribution:
    """For a test of these parameters, in the model with every term."""
    ((_, law),) = laws(
        likelihood, covariance, Targets(tested[None].astype(float), tested[None]), np.ones_like(tested)[None], False
    )
    return law


def laws(
    likelihood: Likelihood, covariance: Covariance, targets: Targets, models: Flags, halved: bool
) -> list[tuple[Integers, ReferenceDistribution]]:
    """The targets that share each law. `models` `(row, parameter)` say which terms take up degrees of freedom.

    With random intercepts, a term that varies mostly between a grouping's G clusters has G − k degrees of freedom,
    where k counts such terms. Maximum likelihood makes their variance too small by (G − k)/G, which the scale undoes.
    """
    everything, share = np.arange(len(targets.needs)), 2 if halved else 1
    if np.isfinite(covariance.degrees_of_freedom()):
        return [(everything, ReferenceDistribution(covariance.degrees_of_freedom(1 / share)))]
    found, left = list[tuple[Integers, ReferenceDistribution]](), np.ones(len(everything), bool)
    for grouping in sorted(likelihood.groupings, key=len):
        between, count = _between(likelihood, grouping.code) > 0.5, len(grouping) // share
        freedom = max(1, count - int(models[:, : len(between)][:, between].sum(-1).max()))
        own = left & targets.needs[:, : len(between)][:, between].any(-1)
        found, left = (
            [*found, (everything[own], ReferenceDistribution(freedom, np.sqrt(max(1, count / freedom))))],
            left & ~own,
        )
    return [(own, law) for own, law in [*found, (everything[left], ReferenceDistribution())] if len(own)] or [
        (everything, ReferenceDistribution())
    ]
