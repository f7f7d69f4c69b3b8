"""`PooledLikelihood`: the marginal likelihood alone, as a torch module for any model of individuals' risks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags
from gtorch.data.pooled import PooledData, sample_for
from gtorch.errors import GtorchError, require_count
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.assay_model import AssayModel
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.blocks.planner import plan_batches
from gtorch.likelihood.devices import copy_to_device
from gtorch.likelihood.links import get_link
from gtorch.likelihood.numerics import LEAST_RISK, to_tensor
from gtorch.likelihood.setup import plan_likelihood
from gtorch.protocol import Protocol, as_protocol, overrides

CPU = torch.device("cpu")

# What a message names as needing an exact marginalisation algorithm.
MODULE_NAME = "PooledLikelihood"


class PlannedBlocks:
    """Some whole blocks with their marginalisation algorithms: all of the data, or one minibatch.

    `rows` are their individuals' rows in the whole table. They carry `validation_share` of any validation study's
    log-likelihood, so that minibatches add up to the whole.
    """

    def __init__(self, model: AssayModel, batches: list[BatchPlan], rows: Tensor, validation_share: float) -> None:
        self.model = model
        self.batches = batches
        self.rows = rows
        self.validation_share = validation_share
        self.rows_of_batch = [to_tensor(batch.rows, CPU) for batch in batches]
        # In a table of pools, a row stands for this many individuals.
        membership_count = model.records.membership_count
        self.row_counts = None if membership_count is None else to_tensor(membership_count, CPU)

    def to(self, device: torch.device) -> Self:
        """Move to `device`, in place."""
        if device != self.rows.device:
            self.model.to(device)
            self.model.device = device
            self.model.validation = self.model.validation.to(device)
            self.model.start = self.model.start.to(device)
            vars(self).update(copy_to_device(vars(self), device))
        return self

    def loglik(self, log_negative: Tensor, parameters: Tensor) -> Tensor:
        """Return the log-likelihood `(case,)`, from log(1 − risk) `(case, row)` and `parameters` `(1, parameter)`."""
        if self.row_counts is not None:
            log_negative = log_negative * self.row_counts
        total = 0 * parameters.sum(-1)
        for batch, rows in zip(self.batches, self.rows_of_batch, strict=True):
            unit_log_negative = batch.total(log_negative.index_select(-1, rows)).clamp(max=-LEAST_RISK)
            log_marginals = batch.algorithm(unit_log_negative, parameters.expand(len(unit_log_negative), -1))
            total = total + log_marginals.sum(-1)
        if parameters.shape[-1]:
            total = total + self.validation_share * self.model.at(parameters, self.model.log_validation)
        return total


class PooledLikelihood(torch.nn.Module):
    """The exact marginal log-likelihood of group testing results, as a function of each individual's logit.

    With statuses y, results z and risks p, it is ``Σ_blocks log Σ_y P(z | y) Π_i p_i^y_i (1 − p_i)^(1 − y_i)``, plus
    the log-likelihood of any validation studies. Any `Estimate`, and the protocol's parameters, are among its
    ``parameters()``. It moves with ``.to()``. It always works in float64, and answers in the logits' type.

    Parameters
    ----------
    data : PooledData
        The individuals and their results. For a table of pools there is one logit for each row.
    se, sp : float, Estimate or mapping, optional
        The sensitivity and the specificity, as in `gtorch.fit`.
    protocol : Protocol or str, optional
        The model of a test, as in `gtorch.fit`.
    link : str, default "logit"
        The link between a linear predictor and a risk.

    Attributes
    ----------
    ids
        The individuals, in the order in which their logits are taken.

    Examples
    --------
    A negative pool of two, each with a risk of ½, has the probability ¼ under a perfect test.

    >>> import torch
    >>> data = gtorch.PooledData.from_people(pd.DataFrame({"pool": [1, 1], "result": [0, 0]}), pool="pool")
    >>> likelihood = gtorch.PooledLikelihood(data, se=1, sp=1)
    >>> likelihood(torch.zeros(2)).exp()
    tensor(0.2500)
    """

    def __init__(
        self,
        data: PooledData,
        *,
        se: Accuracy = None,
        sp: Accuracy = None,
        protocol: Protocol | str | None = None,
        link: str = "logit",
    ) -> None:
        super().__init__()
        self._sample = sample_for(data, protocol)
        get_link(link)  # refuse an unknown link now, rather than at the first call
        self._link_name = link
        protocol = as_protocol(protocol)
        if self._sample.count is not None and overrides(protocol, "log_likelihood"):
            raise GtorchError(
                f"This protocol sees each member, so {MODULE_NAME} needs a table with a row for each individual."
            )
        with torch.inference_mode(False), torch.enable_grad():
            self.tests, batches = plan_likelihood(self._sample, protocol, se, sp, CPU, MODULE_NAME)
        self.ids = self._sample.ids
        every_row = torch.arange(len(self.ids), device=CPU)
        self._all_blocks = PlannedBlocks(self.tests, batches, every_row, validation_share=1.0)
        # The latest minibatches, under their size and seed.
        self._minibatches: dict[tuple[int, int], list[PlannedBlocks]] = {}

    @property
    def protocol(self) -> Protocol:
        """The module's copy of the protocol, which holds the parameters being trained.

        Returns
        -------
        Protocol
            Training leaves the protocol that was passed in as it was.

        Examples
        --------
        >>> data = gtorch.PooledData.from_pools(pd.DataFrame({"size": [5, 5], "result": [1, 0]}))
        >>> type(gtorch.PooledLikelihood(data, se=0.95, sp=0.98).protocol).__name__
        'Standard'
        """
        return self.tests.protocol

    def estimates(self) -> dict[str, float]:
        """Return any estimated Se, Sp and protocol parameters as they now stand.

        Returns
        -------
        dict
            Each value by name, on the scale on which a fit reports it.

        Examples
        --------
        >>> data = gtorch.PooledData.from_pools(pd.DataFrame({"size": [5, 5], "result": [1, 0]}))
        >>> likelihood = gtorch.PooledLikelihood(data, se=gtorch.Estimate(90, of=100), sp=0.98)
        >>> round(likelihood.estimates()["se"], 3)
        0.9
        """
        return dict(zip(self.tests.reported_names(), self.tests.reported().tolist(), strict=True))

    def forward(self, logits: Tensor, parameters: Tensor | None = None) -> Tensor:
        """Return the log-likelihood. Calling the module calls this.

        Parameters
        ----------
        logits : Tensor
            The linear predictors `(..., individual)`, in the order of `ids`.
        parameters : Tensor, optional
            A vector to use instead of the module's parameters: the logits of Se and Sp, and then the protocol's.

        Returns
        -------
        Tensor
            The log-likelihood `(...)`.

        Examples
        --------
        >>> import torch
        >>> data = gtorch.PooledData.from_pools(pd.DataFrame({"size": [5, 5], "result": [1, 0]}))
        >>> gtorch.PooledLikelihood(data, se=0.95, sp=0.98)(torch.zeros(3, 2)).shape
        torch.Size([3])
        """
        return self._loglik_of(self._all_blocks, logits, parameters)

    def posterior(self, logits: Tensor) -> Tensor:
        """Return each individual's probability of being positive, given all results.

        This is the E-step, by autograd: with u = log(1 − p), ``E[y | z] = p · (1 − ∂ loglik / ∂u)``.

        Parameters
        ----------
        logits : Tensor
            The linear predictors `(..., individual)`.

        Returns
        -------
        Tensor
            The probabilities `(..., individual)`. They carry no gradient.

        Examples
        --------
        >>> import torch
        >>> data = gtorch.PooledData.from_people(pd.DataFrame({"pool": [1, 1], "result": [1, 1]}), pool="pool")
        >>> gtorch.PooledLikelihood(data, se=1, sp=1).posterior(torch.zeros(2))
        tensor([0.6667, 0.6667])
        """
        blocks = self._all_blocks
        with torch.inference_mode(False), torch.enable_grad():
            log_negative = self._log_negative(blocks, logits).detach().clone()
            log_negative = log_negative.clamp(max=-LEAST_RISK).requires_grad_()
            loglik = blocks.loglik(log_negative, self._parameter_vector().detach())
            (slope,) = torch.autograd.grad(loglik.sum(), log_negative)
        if blocks.row_counts is not None:
            slope = slope / blocks.row_counts
        risk = -log_negative.detach().expm1()
        probability = (risk * (1 - slope)).clamp(0, 1)
        return probability.view(logits.shape).to(logits.dtype)

    def minibatches(self, size: int, *, seed: int = 0) -> Iterator[tuple[Tensor, Callable[[Tensor], Tensor]]]:
        """Make one pass over the data in minibatches of whole blocks, whose log-likelihoods add up to the whole.

        The minibatches are kept for the next pass, which takes them in a new order from torch's global generator.

        Parameters
        ----------
        size : int
            About how many rows each minibatch has.
        seed : int, default 0
            It decides which blocks go together.

        Yields
        ------
        rows : Tensor
            The rows of the minibatch's individuals.
        loglik : callable
            Their log-likelihood, as a function of their logits alone.

        Examples
        --------
        >>> import torch
        >>> data = gtorch.PooledData.from_pools(pd.DataFrame({"size": [5, 5, 5, 5], "result": [1, 0, 0, 0]}))
        >>> likelihood = gtorch.PooledLikelihood(data, se=0.95, sp=0.98)
        >>> logits = torch.zeros(4)
        >>> total = sum(loglik(logits[rows]) for rows, loglik in likelihood.minibatches(2))
        >>> torch.allclose(total, likelihood(logits))
        True
        """
        key = (require_count("size", size), require_count("seed", seed, 0))
        if key not in self._minibatches:
            self._minibatches = {key: self._deal_blocks(size, seed)}
        minibatches = self._minibatches[key]
        for index in torch.randperm(len(minibatches), device=CPU).tolist():
            blocks = minibatches[index].to(self._all_blocks.rows.device)
            yield blocks.rows, partial(self._loglik_of, blocks)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()`, `.float()` and the like to another device, but never to another dtype."""

        def keeping_dtype(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            return converted if converted.dtype == tensor.dtype else tensor.to(converted.device)

        super()._apply(keeping_dtype, recurse)
        self._all_blocks.to(self.tests.logits.device)
        return self

    def _parameter_vector(self) -> Tensor:
        """Return the estimated parameters as `(1, parameter)`."""
        # `get_parameter` would refuse a parameter that torch.func has replaced by a plain tensor.
        by_name = dict(self.tests.named_parameters())
        empty = self.tests.logits[:0]
        return torch.cat([empty, *(by_name[name].flatten() for name in self.tests.shapes)])[None]

    def _log_negative(self, blocks: PlannedBlocks, logits: Any) -> Tensor:
        """Check the logits `(..., row)`, and return log(1 − risk) as `(case, row)`."""
        is_tensor = isinstance(logits, Tensor)
        if not is_tensor or not logits.is_floating_point() or logits.shape[-1:] != blocks.rows.shape:
            received = f"the shape {tuple(logits.shape)} and {logits.dtype}" if is_tensor else type(logits)
            raise GtorchError(
                f"Expected a float tensor of logits (..., {len(blocks.rows)}), with one for each row of individuals "
                f"who were tested (see `ids`); got {received}. For a network's single output, use .squeeze(-1)."
            )
        if logits.device != blocks.rows.device:
            raise GtorchError(f"The logits are on {logits.device}, but the likelihood is not. Move it with .to().")
        return get_link(self._link_name).log_negative(logits.double().reshape(-1, logits.shape[-1]))

    def _loglik_of(self, blocks: PlannedBlocks, logits: Tensor, parameters: Tensor | None = None) -> Tensor:
        """Return these blocks' log-likelihood `(...)`, from their logits `(..., row)`."""
        log_negative = self._log_negative(blocks, logits)
        parameter_row = self._parameter_vector() if parameters is None else parameters[None]
        loglik = blocks.loglik(log_negative, parameter_row)
        return loglik.expand(len(log_negative)).reshape(logits.shape[:-1]).to(logits.dtype)

    def _deal_blocks(self, size: int, seed: int) -> list[PlannedBlocks]:
        """Shuffle the blocks, and start a new minibatch after every `size` rows."""
        block_of_row = self._sample.block
        shuffled = np.random.default_rng(seed).permutation(self._sample.n_blocks)
        block_sizes = np.bincount(block_of_row)[shuffled]
        rows_before = np.cumsum(block_sizes) - block_sizes
        minibatch_of_block = np.empty_like(shuffled)
        minibatch_of_block[shuffled] = rows_before // size
        minibatch_of_row = minibatch_of_block[block_of_row]
        return [self._plan_minibatch(minibatch_of_row == minibatch) for minibatch in np.unique(minibatch_of_block)]

    def _plan_minibatch(self, is_included: Flags) -> PlannedBlocks:
        """Plan the blocks of the included rows by themselves."""
        all_records = self._sample.records
        is_test_included = np.bincount(all_records.membership_test, is_included[all_records.membership_individual]) > 0
        records = all_records.keep(is_test_included, np.cumsum(is_included) - 1)

        # Drop a column that an argument replaces, or every minibatch would warn of that again.
        whole = self.tests
        no_column = np.full(len(records), np.nan)
        if whole.se:
            records = replace(records, sensitivity=no_column)
        if whole.sp:
            records = replace(records, specificity=no_column)

        model = AssayModel(whole.protocol, records, whole.se, whole.sp, CPU, whole.protocol_columns.take(is_included))
        _, block_of_row = np.unique(self._sample.block[is_included], return_inverse=True)
        batches = plan_batches(model, block_of_row, MODULE_NAME)
        rows = to_tensor(np.flatnonzero(is_included), CPU)
        return PlannedBlocks(model, batches, rows, validation_share=float(is_included.mean()))
