"""Some of the parameters θ, under their names and in the units in which they are reported."""

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.assay_model import LOGIT_WALL
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.regression.model import FittedRegression

OWN_RISK = "missing covariates"


def parameters_in_models(regression: FittedRegression, rows: Integers) -> Integers:
    """Return the indices of the intercept, the nuisance parameters, and the terms selected at any of these rows."""
    path = regression.path
    is_used = np.asarray((path.active[rows] & path.usable[rows, None]).any(0))
    is_used[0] = True
    is_used[len(regression.terms) :] = True
    return np.flatnonzero(is_used)


class UserUnits:
    """The map from θ to what a user reads, on the `parameters` of θ alone: the others are 0.

    A coefficient is in its covariate's units, an Se or Sp is a probability, and a random intercept's standard deviation
    is positive. A protocol's parameters are those that it reports, if they determine those that it stores. `parameters`
    are in order, and include the intercept and every nuisance parameter.
    """

    def __init__(self, regression: FittedRegression, parameters: Integers) -> None:
        self.parameters = parameters
        self._likelihood = regression.likelihood
        layout = self._likelihood.layout
        model = self._likelihood.model

        n_own_risks = layout.n_coefficients - len(regression.terms)
        self._coefficients = parameters[parameters < layout.n_coefficients]
        centre = np.append(regression.scaling.centre, np.zeros(n_own_risks))[self._coefficients]
        scale = np.append(regression.scaling.scale, np.ones(n_own_risks))[self._coefficients]
        self._coefficient_map = np.diag(1 / scale)
        self._coefficient_map[0] -= centre / scale

        self._uses_reported = len(model.reported_names()) == layout.n_assay_model
        if self._uses_reported and layout.n_protocol:
            fits = regression.path.theta[regression.path.usable]
            self._uses_reported = all(np.linalg.det(self._assay_jacobian(theta)) != 0 for theta in fits)
        nuisance_names = [
            *[OWN_RISK] * n_own_risks,
            *(model.reported_names() if self._uses_reported else model.parameter_names()),
            *(f"sd({grouping.name})" for grouping in regression.settings.random),
        ]
        # A covariate may be called "sp", for species.
        nuisance_names = [f"{name} (estimated)" if name in regression.terms else name for name in nuisance_names]
        self.names: list[str] = np.array([*regression.terms, *nuisance_names], object)[parameters].tolist()

    def positions(self, parameters: Integers) -> Integers:
        """Return where these parameters of θ lie among the `names`."""
        return np.searchsorted(self.parameters, parameters)

    def values(self, theta: Floats) -> Floats:
        """From the whole of θ to the value of each name."""
        layout = self._likelihood.layout
        assay_values = to_array(self._assay_values(to_tensor(theta[layout.assay_model], self._likelihood.device)))
        return np.r_[self._coefficient_map @ theta[self._coefficients], assay_values, np.abs(theta[layout.random_sds])]

    def jacobian(self, theta: Floats) -> Floats:
        """Return the derivative of `values`, `(name, parameter)`."""
        signs = np.where(theta[self._likelihood.layout.random_sds] < 0, -1.0, 1.0)
        return linalg.block_diag(self._coefficient_map, self._assay_jacobian(theta), np.diag(signs))

    def is_at_boundary(self, theta: Floats) -> Flags:
        """Return which names are an Se or Sp at 1, where the curvature says nothing."""
        accuracies = self._likelihood.layout.accuracies
        is_at_wall = np.zeros(len(theta), bool)
        is_at_wall[accuracies] = np.abs(theta[accuracies]) > LOGIT_WALL - 1
        return is_at_wall[self.parameters]

    def _assay_values(self, stored: Tensor) -> Tensor:
        model = self._likelihood.model
        if self._uses_reported and len(stored):
            return model.at(stored[None], model.reported)[0]
        n_accuracies = self._likelihood.layout.n_accuracies
        return torch.cat([stored[:n_accuracies].sigmoid(), stored[n_accuracies:]])

    def _assay_jacobian(self, theta: Floats) -> Floats:
        stored = to_tensor(theta[self._likelihood.layout.assay_model], self._likelihood.device)
        if not len(stored):
            return np.empty((0, 0))
        return to_array(torch.autograd.functional.jacobian(self._assay_values, stored))


def blank(matrix: Floats, is_unknown: Flags) -> Floats:
    """Return a square matrix with NaN in some rows and the same columns."""
    return np.where(is_unknown[:, None] | is_unknown, np.nan, matrix)
