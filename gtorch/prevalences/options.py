"""The options that `prevalence`, `prevalence_difference` and `vector_index` share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from gtorch.data.clusters import CORRECTIONS
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, require_count, require_level, require_one_of
from gtorch.likelihood.accuracy import Accuracy, describe_accuracy

if TYPE_CHECKING:
    import torch

    from gtorch.protocol import Protocol

Estimator = Literal["mle", "firth", "mir"]
Interval = Literal["profile", "score", "skew", "exact"]


@dataclass(frozen=True, kw_only=True)
class PrevalenceOptions:
    """How to estimate a prevalence. The fields are the arguments of `gtorch.prevalence`, checked."""

    se: Accuracy = None
    sp: Accuracy = None
    protocol: "Protocol | str | None" = None
    device: "str | torch.device" = "cpu"
    estimator: Estimator = "mle"
    interval: Interval = "profile"
    level: float = 0.95
    per: float = 1
    seed: int = 0
    cluster_correction: str = "jackknife"
    correlation: float | None = None
    offers_exact: bool = False  # no argument of the user's: whether the analysis has an exact interval

    def __post_init__(self) -> None:
        require_one_of("estimator", self.estimator, get_args(Estimator))
        require_one_of("interval", self.interval, get_args(Interval))
        if self.interval == "exact" and not self.offers_exact:
            raise GtorchError(
                "interval='exact' (--interval exact) is not available for this analysis. A difference and a vector "
                "index have no exact interval. Use interval='skew' (--interval skew), 'score' or 'profile'."
            )
        require_level(self.level)
        require_count("seed", self.seed, 0)
        is_number = isinstance(self.per, int | float | np.number) and not isinstance(self.per, bool)
        if not is_number or not 0 < self.per < np.inf:
            raise GtorchError(f"per must be a number above 0, such as 1000; got {self.per!r}.")
        require_one_of("cluster_correction", self.cluster_correction, CORRECTIONS)
        if self.correlation is not None:
            is_number = isinstance(self.correlation, int | float | np.number) and not isinstance(self.correlation, bool)
            if not is_number or not 0 <= self.correlation < 1:
                raise GtorchError(
                    f"correlation must be at least 0 and below 1, such as 0.02; got {self.correlation!r}."
                )

    def closed_form_requests(self) -> list[str]:
        """Return the choices, as the user would write them, that need more than the log-likelihood itself."""
        requests = []
        if self.estimator != "mle":
            requests.append(f"estimator={self.estimator!r}")
        if self.interval != "profile":
            requests.append(f"interval={self.interval!r}")
        return requests

    def describe_tests(self, sample: Sample) -> str:
        """Return the tests' accuracy and the protocol, in words."""
        phrases = []
        sensitivity = describe_accuracy(self.se, sample.records.sensitivity)
        if sensitivity:
            phrases.append(f"sensitivity {sensitivity}")
        specificity = describe_accuracy(self.sp, sample.records.specificity)
        if specificity:
            phrases.append(f"specificity {specificity}")
        protocol_name = self.protocol if isinstance(self.protocol, str | None) else type(self.protocol).__name__
        if protocol_name:
            phrases.append(f"the protocol {protocol_name}")
        return "; ".join(phrases)

    def attributes(self) -> dict[str, Any]:
        """Return the options that every result keeps among its attributes."""
        return {"level": self.level, "estimator": self.estimator, "interval": self.interval, "per": self.per}
