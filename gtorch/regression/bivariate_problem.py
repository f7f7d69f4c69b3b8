"""The penalised problem for two infections at once. Each person has a row for each, and each has its own columns.

θ holds the intercepts' mean and half their difference, the first infection's slopes, the second's, and the tests'
parameters with the log odds ratio among them. So λ means what it does in a fit of one infection.
"""

from dataclasses import dataclass, replace

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.data.cluster_structure import Clusters
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError
from gtorch.formula.design import Design
from gtorch.likelihood.links import get_link
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.setup import plan_likelihood
from gtorch.optim.problem import Problem
from gtorch.protocol import overrides
from gtorch.regression.options import Settings
from gtorch.regression.problem import Scaling, penalised, scaling_of


@dataclass(frozen=True)
class JointScaling(Scaling):
    def _matrix(self) -> Floats:
        """`(term, parameter)`."""
        matrix, half = np.diag(1 / self.scale), len(self.scale) // 2 + 1
        matrix[:2, :2] = [[1, -1], [1, 1]]
        matrix[0, 2:half] = matrix[1, half:] = -(self.centre / self.scale)[2:half]
        return matrix

    def coefficients(self, theta: Floats) -> Floats:
        return theta[..., : len(self.scale)] @ self._matrix().T

    def weights(self, combinations: Floats, n_parameters: int) -> Floats:
        return np.pad(combinations @ self._matrix(), ((0, 0), (0, n_parameters - len(self.scale))))


def _require_positives(likelihood: MarginalLikelihood, data: Sample) -> None:
    protocol = likelihood.model.protocol
    for name in data.infections:
        result = data.records.of_infection(name).result
        readable = overrides(protocol, "is_positive") or np.isin(result, (0, 1)).all()
        if readable and not to_array(protocol.is_positive(to_tensor(result, likelihood.device))).any():
            raise GtorchError(
                f"No test was positive for {name!r}, so there is nothing to fit jointly. Take each alone."
            )


def build_bivariate_problem(data: Sample, design: Design, settings: Settings) -> tuple[Problem, Scaling]:
    model, batches = plan_likelihood(data, settings.protocol, settings.se, settings.sp, settings.device, "joint=True")
    own, n = scaling_of(data, design), len(data.people)
    standard = [
        (column - centre) / scale
        for column, centre, scale in zip(design.columns, own.centre[1:], own.scale[1:], strict=True)
    ]
    columns = [
        np.ones(2 * n),
        np.repeat([-1.0, 1.0], n),
        *(np.pad(x, side) for side in ((0, n), (n, 0)) for x in standard),
    ]
    offset, plain = None if design.offset is None else np.tile(design.offset, 2), np.ones(len(columns))
    likelihood = MarginalLikelihood(model, batches, get_link(settings.link), columns, 0 * plain, plain, offset)
    _require_positives(likelihood, data)
    if settings.cluster:
        grouping = replace(settings.cluster, code=np.tile(settings.cluster.code, 2))
        likelihood.clusters = Clusters(grouping, np.tile(data.block, 2), settings.cluster_correction == "jackknife")
    scaling = JointScaling(*(np.r_[values[0], values, values[1:]] for values in (own.centre, own.scale)))
    return penalised(likelihood, scaling.scale, settings, design.recipe.all_terms), scaling
