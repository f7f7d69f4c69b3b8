"""A test whose sensitivity depends on the kind of specimen."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution
from torch.nn.functional import logsigmoid

from gtorch import Estimate, GtorchError, Lab, Protocol, Tests
from gtorch_protocols.options import number, whole
from gtorch_protocols.pooling import run_dorfman, split_pools

# Added to the right and to the wrong results of each validation study, which keeps an estimate below 1.
PSEUDO_COUNT = 0.5
# Added to the right results, with one more trial, for the starting value. With no validation study that gives 0.9.
START_COUNT = 1.3


class BySpecimen(Protocol):
    """Each kind of specimen has its own sensitivity, known or estimated.

    A pool that mixes kinds has its members' mean sensitivity. For a test with k positive members, of whose members a
    share wⱼ are of the kind j,

        P(positive | k) = Σⱼ wⱼ Seⱼ    if k > 0,
                          1 − Sp       if k = 0.

    An estimated Seⱼ counts half a right and half a wrong result beside any validation study, which keeps it below 1.
    The schedule is Dorfman's, in pools that hold one kind each.

    Parameters
    ----------
    sensitivity : mapping
        Each kind's sensitivity, as a number or an `Estimate`: `{"swab": 0.95, "urine": Estimate()}`.
    column : str
        The individuals' column that holds the kind of specimen.
    size : int
        The number of specimens in a pool.
    sp : float, Estimate or mapping, optional
        The specificity, as in `gtorch.fit`.

    Examples
    --------
    >>> from gtorch_protocols import BySpecimen
    >>> protocol = BySpecimen({"swab": 0.95, "urine": gtorch.Estimate(40, of=50)}, sp=0.99)
    >>> list(protocol.estimates())
    ['se[urine]']
    """

    # `(estimated kind, 2)`: the right and the wrong results of each validation study, with the pseudo-counts.
    counts: Tensor

    def __init__(
        self, sensitivity: Mapping[str, Any], column: str = "specimen", size: int = 4, *, sp: Any = None
    ) -> None:
        super().__init__(sp=sp)
        if not isinstance(sensitivity, Mapping) or not sensitivity:
            raise GtorchError(f"sensitivity maps each kind to its Se, as in {{'swab': 0.95}}; got {sensitivity!r}.")
        by_kind = {str(kind): Estimate() if value == "estimate" else value for kind, value in sensitivity.items()}
        estimated = {kind: value for kind, value in by_kind.items() if isinstance(value, Estimate)}

        self.column = str(column)
        self.size = whole("size", size)
        self.columns = {self.column: list(by_kind)}
        self.known = [(kind, _known_sensitivity(kind, by_kind[kind])) for kind in by_kind if kind not in estimated]
        self._estimated_kinds = list(estimated)
        self.probabilities = tuple(f"se[{kind}]" for kind in estimated)

        counts = [
            [study.correct + PSEUDO_COUNT, study.of - study.correct + PSEUDO_COUNT] for study in estimated.values()
        ]
        self.register_buffer("counts", torch.tensor(counts, dtype=torch.float64, device="cpu").view(-1, 2))
        start = (self.counts[:, 0] + START_COUNT) / (self.counts.sum(1) + 1)
        self.logits = torch.nn.Parameter(start.logit(), requires_grad=bool(estimated))

    def outcome(self, positives: Tensor, tests: Tests) -> Distribution:
        by_kind = [*self.known, *zip(self._estimated_kinds, self.logits.sigmoid(), strict=True)]
        weighted = [sensitivity * tests.mean(self.column, kind) for kind, sensitivity in by_kind]
        mean_sensitivity = torch.stack(weighted).sum(0).clamp(max=1)  # rounding can take the sum just past 1
        return Bernoulli(probs=torch.where(positives > 0, mean_sensitivity, 1 - tests.specificity))

    def schedule(self, lab: Lab) -> None:
        known_kinds = [kind for kind, _ in self.known]
        for kind in known_kinds + self._estimated_kinds:
            individuals = lab.column(self.column, kind).nonzero()[:, 0]
            run_dorfman(lab, split_pools(individuals, self.size))

    def estimates(self) -> dict[str, Tensor]:
        return dict(zip(self.probabilities, self.logits.sigmoid(), strict=True))

    def log_validation(self) -> Tensor:
        log_right_and_wrong = logsigmoid(torch.stack([self.logits, -self.logits], -1))
        return (self.counts * log_right_and_wrong).sum()


def _known_sensitivity(kind: str, value: Any) -> float:
    """Require a sensitivity above 0 and at most 1."""
    if value == 1:
        return 1.0
    return number(f"The sensitivity of {kind}", value, above=0, below=1)
