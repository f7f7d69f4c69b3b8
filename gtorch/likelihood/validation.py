"""`AssayModel.log_validation` and its derivatives in closed form, where the protocol adds nothing to it."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from gtorch.likelihood.assay_model import LOGIT_WALL, RATIO_WALL, AssayModel
from gtorch.protocol import overrides


def has_closed_form(model: AssayModel) -> bool:
    """Whether the protocol has neither estimated parameters nor outside data."""
    has_parameters = any(name.startswith("protocol.") for name in model.shapes)
    return not has_parameters and not overrides(model.protocol, "log_validation")


def expansion(model: AssayModel, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the value at each row of `parameters`, the gradient, and the information, which is a diagonal."""
    n_accuracies = len(model.estimated)
    limit = torch.full_like(parameters, RATIO_WALL)
    limit[:, :n_accuracies] = LOGIT_WALL
    excess = (parameters.abs() - limit).relu()
    right, wrong = pad(model.validation.T, (0, parameters.shape[-1] - n_accuracies))  # an odds ratio has no study
    chance_right = parameters.sigmoid()
    chance_wrong = (-parameters).sigmoid()

    loglik = right * logsigmoid(parameters) + wrong * logsigmoid(-parameters) - excess.square() / 2
    score = right * chance_wrong - wrong * chance_right - excess * parameters.sign()
    information = (right + wrong) * chance_right * chance_wrong + excess.sign()
    return loglik.sum(-1), score, information
