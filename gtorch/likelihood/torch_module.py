"""`PooledLikelihood`: the likelihood alone, as a torch module for any model of people's risks."""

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
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.blocks.planner import plan_batches
from gtorch.likelihood.devices import moved
from gtorch.likelihood.links import get_link
from gtorch.likelihood.numerics import LEAST_RISK, to_tensor
from gtorch.likelihood.setup import plan_likelihood
from gtorch.likelihood.test_model import TestModel
from gtorch.protocol import Protocol, as_protocol, overrides

CPU, NAME = torch.device("cpu"), "PooledLikelihood"


class Blocks:
    """Some whole blocks, planned once. `people` are their rows, and `share` their part of any validation study."""

    def __init__(self, model: TestModel, batches: list[BatchPlan], people: Tensor, share: float) -> None:
        self.model, self.people, self.share, self.batches = model, people, share, batches
        self.orders, count = [to_tensor(batch.people, CPU) for batch in batches], model.records.link_count
        self.count = None if count is None else to_tensor(count, CPU)

    def to(self, device: torch.device) -> Self:
        if device != self.people.device:
            self.model.to(device)
            self.model.device = device
            self.model.validation, self.model.start = self.model.validation.to(device), self.model.start.to(device)
            vars(self).update({name: moved(own, device) for name, own in vars(self).items()})
        return self

    def loglik(self, log_negative: Tensor, parameters: Tensor) -> Tensor:
        """`(row, person)` and `(row, parameter)` to `(row)`."""
        counted, total = log_negative if self.count is None else log_negative * self.count, 0 * parameters.sum(-1)
        for batch, order in zip(self.batches, self.orders, strict=True):
            units = batch.total(counted.index_select(-1, order)).clamp(max=-LEAST_RISK)
            total = total + batch.algorithm(units, parameters.expand(len(units), -1)).sum(-1)
        if parameters.shape[-1]:
            total = total + self.share * self.model.at(parameters, self.model.log_validation)
        return total


class PooledLikelihood(torch.nn.Module):
    """The log-likelihood of pooled results, as a function of each person's logit. It is exact.

    Call it with logits `(..., person)`, in the order of the table of people, to get the log-likelihood `(...)`. For a
    table of pools there is one logit for each row. `se`, `sp`, `protocol` and `link` are as in `fit`. Any `Estimate`,
    and the protocol's own parameters, are among its `parameters()`, and validation studies count in its value.

    It moves with `.to()`. It always works in float64, and answers in the logits' type. `ids` names the people.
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
        self._sample, self._link, made = sample_for(data, protocol), get_link(link), as_protocol(protocol)
        if self._sample.count is not None and overrides(made, "log_likelihood"):
            raise GtorchError(f"This protocol sees each member, so {NAME} needs a table with a row for each person.")
        with torch.inference_mode(False), torch.enable_grad():
            self.tests, batches = plan_likelihood(self._sample, made, se, sp, CPU, NAME)
        self.ids, self._parts = self._sample.ids, dict[tuple[int, int], list[Blocks]]()
        self._whole = Blocks(self.tests, batches, torch.arange(len(self.ids), device=CPU), 1.0)

    @property
    def protocol(self) -> Protocol:
        """Its own copy of the protocol, which holds the parameters being trained."""
        return self.tests.protocol

    def estimates(self) -> dict[str, float]:
        """Any estimated Se, Sp and protocol parameters as they now stand, by name."""
        return dict(zip(self.tests.reported_names(), self.tests.reported().tolist(), strict=True))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(lambda own: found if (found := fn(own)).dtype == own.dtype else own.to(found.device), recurse)
        self._whole.to(self.tests.logits.device)
        return self

    def _parameters_now(self) -> Tensor:
        # A parameter may have been replaced by a plain tensor, as torch.func does.
        own = dict(self.tests.named_parameters())
        return torch.cat([self.tests.logits[:0], *(own[name].flatten() for name in self.tests.shapes)])[None]

    def _log_negative(self, blocks: Blocks, logits: Any) -> Tensor:
        if not isinstance(logits, Tensor) or not logits.is_floating_point() or logits.shape[-1:] != blocks.people.shape:
            got = f"the shape {tuple(logits.shape)} and {logits.dtype}" if isinstance(logits, Tensor) else type(logits)
            raise GtorchError(
                f"Expected a float tensor of logits (..., {len(blocks.people)}), with one for each row of people who "
                f"were tested (see `ids`); got {got}. For a network's single output, use .squeeze(-1)."
            )
        if logits.device != blocks.people.device:
            raise GtorchError(f"The logits are on {logits.device}, but the likelihood is not. Move it with .to().")
        return self._link.log_negative(logits.double().reshape(-1, logits.shape[-1]))

    def _on(self, blocks: Blocks, logits: Tensor, parameters: Tensor | None = None) -> Tensor:
        rows = self._log_negative(blocks, logits)
        total = blocks.loglik(rows, self._parameters_now() if parameters is None else parameters[None])
        return total.expand(len(rows)).reshape(logits.shape[:-1]).to(logits.dtype)

    def forward(self, logits: Tensor, parameters: Tensor | None = None) -> Tensor:
        """`parameters`, a vector, stands in for its own: the logits of Se and Sp, and then the protocol's."""
        return self._on(self._whole, logits, parameters)

    def posterior(self, logits: Tensor) -> Tensor:
        """Each person's probability of being positive, given all results: `(..., person)`."""
        with torch.inference_mode(False), torch.enable_grad():
            rows = self._log_negative(self._whole, logits).detach().clone().clamp(max=-LEAST_RISK).requires_grad_()
            (slope,) = torch.autograd.grad(self._whole.loglik(rows, self._parameters_now().detach()).sum(), rows)
        each = slope if self._whole.count is None else slope / self._whole.count
        return (rows.detach().expm1() * (each - 1)).clamp(0, 1).view(logits.shape).to(logits.dtype)

    def minibatches(self, size: int, *, seed: int = 0) -> Iterator[tuple[Tensor, Callable[[Tensor], Tensor]]]:
        """Pairs of about `size` rows of people, in whole blocks, and the likelihood of their logits alone.

        Over one pass these add up to the whole. `seed` deals the blocks out. The minibatches are kept for the next
        pass, which takes them in a new order from torch's own generator.
        """
        key = (require_count("size", size), require_count("seed", seed, 0))
        if key not in self._parts:
            block, order = self._sample.block, np.random.default_rng(seed).permutation(self._sample.n_blocks)
            sizes, part = np.bincount(block)[order], np.empty_like(order)
            part[order] = (np.cumsum(sizes) - sizes) // size
            self._parts = {key: [self._planned(part[block] == own) for own in np.unique(part)]}
        for place in torch.randperm(len(parts := self._parts[key]), device=CPU).tolist():
            blocks = parts[place].to(self._whole.people.device)
            yield blocks.people, partial(self._on, blocks)

    def _planned(self, people: Flags) -> Blocks:
        records, whole = self._sample.records, self.tests
        kept = records.keep(np.bincount(records.link_test, people[records.link_person]) > 0, np.cumsum(people) - 1)
        blank = np.full(len(kept), np.nan)  # rates that were given have had their warning already
        kept = replace(kept, sensitivity=blank) if whole.se else kept
        kept = replace(kept, specificity=blank) if whole.sp else kept
        model = TestModel(whole.protocol, kept, whole.se, whole.sp, CPU, whole.traits.take(people))
        batches = plan_batches(model, np.unique(self._sample.block[people], return_inverse=True)[1], NAME)
        return Blocks(model, batches, to_tensor(np.flatnonzero(people), CPU), float(people.mean()))
