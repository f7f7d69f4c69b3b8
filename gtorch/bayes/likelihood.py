"""The log-likelihood and its score, for a linear predictor with fixed columns and an effect for each group."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit, log_expit
from torch import Tensor

from gtorch.arraytypes import Floats, Integers
from gtorch.bayes.accuracy import ObservationModel
from gtorch.likelihood import louis
from gtorch.likelihood.assay_model import LOGIT_WALL
from gtorch.likelihood.batch import BlockBatch
from gtorch.likelihood.design import BlockedDesign
from gtorch.likelihood.marginal import CPU_CHUNK_NUMBERS, GPU_CHUNK_NUMBERS, TEMPORARIES_PER_ROW
from gtorch.likelihood.numerics import backward, to_array, to_tensor


class LogDensity(NamedTuple):
    """A log density or log-likelihood `(point)`, with its gradient `(point, parameter)`."""

    value: Floats
    score: Floats


class ConditionalLikelihood:
    """The marginal log-likelihood of the results, given η = Xβ + offset + the sum of each row's effects.

    It takes `(point, parameter)`: β, the test parameters, and then the effects. Each call sends that array to the
    device and reads one back. It equals `PooledLikelihood` at that η, and takes its score from `louis.py`.

    Parameters
    ----------
    observations
        The model of the results.
    columns, offset
        X as `(column, row)`, and the offset by row.
    effect_codes
        For each grouping, the index among all the effects of each row's.
    """

    def __init__(
        self,
        observations: ObservationModel,
        columns: Sequence[Floats] = (),
        offset: Floats | None = None,
        effect_codes: Sequence[Integers] = (),
    ) -> None:
        self.model = observations.assay_model
        self.link = observations.link
        n_columns = len(columns)
        design = BlockedDesign.build(observations.plans, columns, np.zeros(n_columns), np.ones(n_columns), offset, None)
        self.batches = design.batches
        self.codes_by_batch = [
            [to_tensor(code[plan.rows], self.model.device) for code in effect_codes] for plan in observations.plans
        ]
        self.n_without_effects = n_columns + len(observations.names)
        self.test_parameters = slice(n_columns, self.n_without_effects)
        self.has_test_parameters = bool(observations.names)
        self.has_protocol_parameters = len(observations.names) > observations.n_accuracies
        self.n_right, self.n_wrong = to_array(self.model.validation).T
        # A call should take no more points than this, which bounds its memory.
        budget = CPU_CHUNK_NUMBERS if self.model.device.type == "cpu" else GPU_CHUNK_NUMBERS
        self.max_points = max(1, budget // max(TEMPORARIES_PER_ROW * design.n_rows, design.footprint))

    def __call__(self, parameters: Floats) -> LogDensity:
        on_device = to_tensor(parameters, self.model.device)
        theta = on_device[:, : self.n_without_effects]
        effects = on_device[:, self.n_without_effects :]
        by_batch = [
            self._of_batch(batch, codes, theta, effects)
            for batch, codes in zip(self.batches, self.codes_by_batch, strict=True)
        ]
        total = to_array(sum(by_batch[1:], by_batch[0]))
        loglik = total[:, 0]
        score = total[:, 1:]
        if self.has_test_parameters:
            validation = self._validation(parameters[:, self.test_parameters])
            loglik += validation.value
            score[:, self.test_parameters] += validation.score
        return LogDensity(loglik, score)

    def _of_batch(self, batch: BlockBatch, codes: list[Tensor], theta: Tensor, effects: Tensor) -> Tensor:
        """Return one batch's log-likelihood followed by its score, for each point."""
        for code in codes:
            row_effects = effects.index_select(1, code)
            batch = replace(batch, offset=row_effects if batch.offset is None else batch.offset + row_effects)
        derivatives = louis.differentiate(batch, self.link, theta, second_order=False)
        parts = [derivatives.log_marginal.sum(-1, keepdim=True), derivatives.score()]
        if codes:
            residuals = derivatives.residuals()
            effect_score = torch.zeros_like(effects)
            for code in codes:
                effect_score.index_add_(1, code, residuals)
            parts.append(effect_score)
        return torch.cat(parts, 1)

    def _validation(self, test_parameters: Floats) -> LogDensity:
        """Return `AssayModel.log_validation`. With only Se and Sp it has a closed form, up to a constant."""
        if self.has_protocol_parameters:
            on_device = to_tensor(test_parameters, self.model.device).requires_grad_()
            value = self.model.at(on_device, self.model.log_validation)
            (score,) = backward(value, [on_device])
            return LogDensity(to_array(value), to_array(score))
        logits = test_parameters
        past_wall = logits - logits.clip(-LOGIT_WALL, LOGIT_WALL)
        binomial = log_expit(logits) @ self.n_right + log_expit(-logits) @ self.n_wrong
        binomial_score = self.n_right - (self.n_right + self.n_wrong) * expit(logits)
        return LogDensity(binomial - (past_wall**2).sum(-1) / 2, binomial_score - past_wall)
