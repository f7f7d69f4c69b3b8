"""The model of the results, with priors on Se, Sp and a protocol's parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, Normal, biject_to

from gtorch.arraytypes import Floats
from gtorch.bayes.priors import Parameters, Priors, as_float64, as_prior, require_prior, require_unit_support
from gtorch.data.pooled import PooledData, sample_for
from gtorch.diagnostics import collect_diagnostics, issue, warn
from gtorch.errors import GtorchError, unknown
from gtorch.likelihood.accuracy import Estimate
from gtorch.likelihood.links import get_link
from gtorch.likelihood.numerics import resolve_device, to_array, to_tensor
from gtorch.likelihood.setup import plan_likelihood
from gtorch.names import normalise_name
from gtorch.protocol import as_protocol, overrides

# What a message names as needing an exact marginalisation algorithm.
FIT_NAME = "A Bayesian fit"

# The default prior of a protocol's parameter is normal about its starting value, with this standard deviation.
PROTOCOL_PRIOR_SD = 2.5

# A start at the edge of a prior's support is infinite on the unconstrained scale, so it is drawn in to this.
MAX_UNCONSTRAINED_START = 5


class ObservationModel:
    """The protocol bound to the tests, and the blocks' algorithms, with a prior for each test parameter.

    The test parameters are any estimated Se and Sp, and then the protocol's. `se` and `sp` may be or hold priors.
    """

    def __init__(
        self,
        data: PooledData,
        *,
        se: Any,
        sp: Any,
        protocol: Any,
        link: str,
        priors: Priors,
        device: str | torch.device = "cpu",
    ) -> None:
        sample = sample_for(data, protocol)
        protocol = as_protocol(protocol)
        if sample.count is not None and overrides(protocol, "log_likelihood"):
            raise GtorchError("This protocol sees each member, so it needs a table with a row for each individual.")
        self.link = get_link(link)
        self.accuracy_priors: dict[str, Distribution] = {}
        se = self._replace_priors("se", se)
        sp = self._replace_priors("sp", sp)
        with collect_diagnostics() as diagnostics:
            self.assay_model, self.plans = plan_likelihood(sample, protocol, se, sp, resolve_device(device), FIT_NAME)
        if self.accuracy_priors:  # a prior stands in for retests and validation counts
            diagnostics = [diagnostic for diagnostic in diagnostics if diagnostic.code != "accuracy_without_retests"]
        issue(diagnostics)

        self.start = self.assay_model.start.cpu()
        self.n_accuracies = len(self.assay_model.estimated)
        self.names = self.assay_model.parameter_names()
        self.priors = [self._prior_of(name, start, priors) for name, start in zip(self.names, self.start, strict=True)]

    def _replace_priors(self, name: str, accuracy: Any) -> Any:
        """Return an Se or Sp with an `Estimate` for each prior in it, and keep those priors."""
        if isinstance(accuracy, Mapping):
            return {assay: self._replace_priors(f"{name}[{assay}]", entry) for assay, entry in accuracy.items()}
        if not isinstance(accuracy, Distribution):
            return accuracy
        require_unit_support(name, accuracy)
        require_prior(name, accuracy)
        self.accuracy_priors[normalise_name(name)] = accuracy
        return Estimate()

    def _prior_of(self, name: str, start: Tensor, priors: Priors) -> Distribution:
        """Return the prior that the user gave a test parameter, or else its default."""
        if name not in self.assay_model.estimated:
            return priors.get(name, Normal(start, PROTOCOL_PRIOR_SD))
        uniform = Beta(as_float64(1), as_float64(1))
        return self.accuracy_priors.get(normalise_name(name), priors.get(name, uniform))

    def require_known_names(self, priors: Priors, other_names: list[str]) -> None:
        """Refuse a prior for something that is neither a test parameter nor one of `other_names`."""
        known_names = [*other_names, *self.names]
        for name in priors:
            if name not in known_names:
                raise unknown("parameter", name, known_names, " to give a prior")

    def parameters(self) -> list[Parameters]:
        """Return the test parameters, with Se and Sp as logits. Chains begin on the right side of Se + Sp = 1."""
        parameters = []
        for index, (prior, start) in enumerate(zip(self.priors, self.start, strict=True)):
            is_accuracy = index < self.n_accuracies
            with torch.no_grad():
                unconstrained = biject_to(prior.support).inv(start.sigmoid() if is_accuracy else start).nan_to_num()
            position = float(unconstrained.clamp(-MAX_UNCONSTRAINED_START, MAX_UNCONSTRAINED_START))
            parameters.append(Parameters(as_prior(prior, as_logit=is_accuracy), start=position))
        return parameters

    def reported(self, draws: Floats) -> dict[str, Floats]:
        """From draws `(chain, draw, test parameter)` to each one's `(chain, draw)`, as a fit reports it."""
        if not self.names:
            return {}
        model = self.assay_model
        vectors = draws.reshape(-1, len(self.names))
        if self.n_accuracies and model.worse_than_chance(vectors[:, : self.n_accuracies]).any():
            warn(
                "draws_worse_than_chance",
                "In some draws Se + Sp is below 1, which swaps positive and negative.",
                "Give them firmer priors.",
            )
        reported = to_array(model.at(to_tensor(vectors, model.device), model.reported))
        by_parameter = np.reshape(reported.T, (-1, *draws.shape[:2]))
        return dict(zip(model.reported_names(), by_parameter, strict=True))
