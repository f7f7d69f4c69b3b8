"""Between the standardised coefficients that solvers work with, and the user's own units."""

from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError
from gtorch.formula.design import Design


@dataclass(frozen=True)
class Scaling:
    """The solver's columns are `(column − centre) / scale`. Both are by term, the intercept first."""

    centre: Floats
    scale: Floats

    @classmethod
    def of(cls, sample: Sample, design: Design) -> "Scaling":
        """Return each column's mean and standard deviation over individuals."""
        centre = [0.0]
        scale = [1.0]
        for position, column in enumerate(design.columns):
            mean, sd = _mean_and_sd(column, sample.count)
            if not 0 < sd < np.inf:
                term = design.recipe.terms[position + bool(sample.infections)]  # after a joint fit's second intercept
                raise GtorchError(f"The values of {term!r} are too large or too small to square. Rescale the column.")
            centre.append(mean)
            scale.append(sd)
        return cls(np.array(centre), np.array(scale))

    def coefficients(self, theta: Floats) -> Floats:
        """From θ `(..., parameter)` to the coefficients in the user's units, `(..., term)`."""
        coefficients = theta[..., : len(self.scale)] / self.scale
        coefficients[..., 0] -= coefficients @ self.centre
        return coefficients

    def weights(self, contrasts: Floats, n_parameters: int) -> Floats:
        """From contrasts of the user's coefficients `(target, term)` to the same contrasts of θ."""
        weights = np.zeros((len(contrasts), n_parameters))
        weights[:, : len(self.scale)] = (contrasts - contrasts[:, :1] * self.centre) / self.scale
        return weights


@dataclass(frozen=True)
class BivariateScaling(Scaling):
    """The scaling of a joint fit of two infections.

    Its terms are the two intercepts, the first infection's slopes and the second's. In θ the intercepts are replaced by
    their mean and half their difference, so that θ's first entry moves everyone's risk, as it does for one infection.
    """

    @classmethod
    def from_one(cls, scaling: Scaling) -> "BivariateScaling":
        centre = np.r_[0.0, scaling.centre, scaling.centre[1:]]
        scale = np.r_[1.0, scaling.scale, scaling.scale[1:]]
        return cls(centre, scale)

    def _matrix(self) -> Floats:
        """Return the linear map from θ's coefficients to the user's."""
        second_slopes = len(self.scale) // 2 + 1
        uncentring = -(self.centre / self.scale)[2:second_slopes]
        matrix = np.diag(1 / self.scale)
        matrix[:2, :2] = [[1, -1], [1, 1]]
        matrix[0, 2:second_slopes] = uncentring
        matrix[1, second_slopes:] = uncentring
        return matrix

    def coefficients(self, theta: Floats) -> Floats:
        return theta[..., : len(self.scale)] @ self._matrix().T

    def weights(self, contrasts: Floats, n_parameters: int) -> Floats:
        return np.pad(contrasts @ self._matrix(), ((0, 0), (0, n_parameters - len(self.scale))))


def _mean_and_sd(column: Floats, count: Floats | None) -> tuple[float, float]:
    with np.errstate(all="ignore"):  # an overflow is reported by name
        if count is None:
            mean = column.sum() / len(column)
            centred = column - mean
            return float(mean), float(np.sqrt(centred @ centred / len(column)))
        mean = column @ count / count.sum()
        return float(mean), float(np.sqrt((column - mean) ** 2 @ count / count.sum()))
