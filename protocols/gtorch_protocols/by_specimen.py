"""A test whose sensitivity depends on the kind of specimen."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution
from torch.nn.functional import logsigmoid

from gtorch import Estimate, GtorchError, Lab, Protocol, Tests
from gtorch_protocols.options import number, whole


class BySpecimen(Protocol):
    """Each kind of specimen in the people's `column` has its own sensitivity, known or estimated.

    `sensitivity` maps each kind to a number or an `Estimate`, as in `{"swab": 0.95, "urine": Estimate()}`. A pool that
    mixes kinds has its members' mean sensitivity. An estimate starts from half a right and half a wrong result, which
    keeps it below 1. The schedule is Dorfman's, in pools of `size` that hold one kind each.
    """

    def __init__(
        self, sensitivity: Mapping[str, Any], column: str = "specimen", size: int = 4, *, sp: Any = None
    ) -> None:
        super().__init__(sp=sp)
        if not isinstance(sensitivity, Mapping) or not sensitivity:
            raise GtorchError(f"sensitivity maps each kind to its Se, as in {{'swab': 0.95}}; got {sensitivity!r}.")
        given = {str(kind): Estimate() if own == "estimate" else own for kind, own in sensitivity.items()}
        unknown = {kind: own for kind, own in given.items() if isinstance(own, Estimate)}
        self.column, self.size, self.columns = str(column), whole("size", size), {str(column): list(given)}
        self.known = [
            (kind, 1.0 if own == 1 else number(f"The sensitivity of {kind}", own, 0, 1))
            for kind, own in given.items()
            if kind not in unknown
        ]
        self._kinds, self.probabilities = list(unknown), tuple(f"se[{kind}]" for kind in unknown)
        counts = [[own.correct + 0.5, own.of - own.correct + 0.5] for own in unknown.values()]
        self.counts: Tensor
        self.register_buffer("counts", torch.tensor(counts, dtype=torch.float64, device="cpu").view(-1, 2))
        start = ((self.counts[:, 0] + 1.3) / (self.counts.sum(1) + 1)).logit()
        self.logits = torch.nn.Parameter(start, requires_grad=bool(unknown))

    def outcome(self, positives: Tensor, tests: Tests) -> Distribution:
        rates = [*self.known, *zip(self._kinds, self.logits.sigmoid(), strict=True)]
        sensitivity = torch.stack([rate * tests.mean(self.column, kind) for kind, rate in rates]).sum(0).clamp(max=1)
        return Bernoulli(probs=torch.where(positives > 0, sensitivity, 1 - tests.specificity))

    def schedule(self, lab: Lab) -> None:
        for kind in [*(kind for kind, _ in self.known), *self._kinds]:
            people = lab.column(self.column, kind).nonzero()[:, 0]
            pools = torch.nn.functional.pad(people, (0, -len(people) % self.size), value=-1).view(-1, self.size)
            lab.retest(pools[lab.test(pools)])

    def estimates(self) -> dict[str, Tensor]:
        return dict(zip(self.probabilities, self.logits.sigmoid(), strict=True))

    def log_validation(self) -> Tensor:
        return (self.counts * logsigmoid(torch.stack([self.logits, -self.logits], -1))).sum()
