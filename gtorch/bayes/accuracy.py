"""The likelihood of the results in a Pyro model, with priors on Se, Sp and a protocol's parameters."""

from collections.abc import Mapping
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, Normal, biject_to

from gtorch.bayes.priors import Priors, as_float64, require_prior, require_unit_support, sample_prior
from gtorch.data.pooled import PooledData
from gtorch.diagnostics import collect_diagnostics, issue, warn
from gtorch.errors import unknown
from gtorch.likelihood.accuracy import Estimate
from gtorch.likelihood.torch_module import PooledLikelihood
from gtorch.names import normalise_name

# The deterministic site that holds the vector of test parameters.
PARAMETERS_SITE = "tests"

# The default prior of a protocol's parameter is normal about its starting value, with this standard deviation.
PROTOCOL_PRIOR_SD = 2.5

# A start at the edge of a prior's support is infinite on the unconstrained scale, so it is drawn in to this.
MAX_UNCONSTRAINED_START = 5


class ObservationModel:
    """The likelihood of the results given the logits, with a prior for each test parameter.

    The test parameters are any estimated Se and Sp, and then the protocol's. `se` and `sp` may be or hold priors.
    """

    def __init__(self, data: PooledData, *, se: Any, sp: Any, protocol: Any, link: str, priors: Priors) -> None:
        self.accuracy_priors: dict[str, Distribution] = {}
        se = self._replace_priors("se", se)
        sp = self._replace_priors("sp", sp)
        with collect_diagnostics() as diagnostics:
            self.likelihood = PooledLikelihood(data, se=se, sp=sp, protocol=protocol, link=link)
        if self.accuracy_priors:  # a prior stands in for retests and validation counts
            diagnostics = [diagnostic for diagnostic in diagnostics if diagnostic.code != "accuracy_without_retests"]
        issue(diagnostics)

        self.assay_model = self.likelihood.tests
        self.n_accuracies = len(self.assay_model.estimated)
        self.names = self.assay_model.parameter_names()
        self.priors = [
            self._prior_of(name, start, priors) for name, start in zip(self.names, self.assay_model.start, strict=True)
        ]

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

    def starting_values(self) -> dict[str, float]:
        """Return where each site's chains begin, on the unconstrained scale: on the right side of Se + Sp = 1."""
        start = self.assay_model.start
        values = [*start[: self.n_accuracies].sigmoid(), *start[self.n_accuracies :]]
        by_site = {}
        for index, (prior, value) in enumerate(zip(self.priors, values, strict=True)):
            with torch.no_grad():
                unconstrained = biject_to(prior.support).inv(value).nan_to_num()
            by_site[_site_name(index)] = float(unconstrained.clamp(-MAX_UNCONSTRAINED_START, MAX_UNCONSTRAINED_START))
        return by_site

    def observe(self, logits: Tensor) -> None:
        """Add the test parameters and the results' likelihood to the Pyro model that is running."""
        values = [sample_prior(_site_name(index), prior) for index, prior in enumerate(self.priors)]
        if not values:
            pyro.factor("results", self.likelihood(logits))
            return
        accuracy_logits = [value.logit() for value in values[: self.n_accuracies]]
        parameters = torch.stack([*accuracy_logits, *values[self.n_accuracies :]])
        pyro.factor("results", self.likelihood(logits, parameters))
        pyro.deterministic(PARAMETERS_SITE, parameters)

    def with_named_parameters(self, posterior: dict[str, Tensor]) -> dict[str, Tensor]:
        """Replace the draws `(chain, draw, parameter)` of the parameter vector by each one's, as a fit reports it."""
        if PARAMETERS_SITE not in posterior:
            return posterior
        n_chains, n_draws, _ = posterior[PARAMETERS_SITE].shape
        vectors = posterior[PARAMETERS_SITE].flatten(0, 1)
        if self.n_accuracies and self.assay_model.worse_than_chance(vectors[:, : self.n_accuracies].numpy()).any():
            warn(
                "draws_worse_than_chance",
                "In some draws Se + Sp is below 1, which swaps positive and negative.",
                "Give them firmer priors.",
            )
        reported = self.assay_model.at(vectors, self.assay_model.reported).detach().view(n_chains, n_draws, -1)
        named = {name: draws for name, draws in posterior.items() if name != PARAMETERS_SITE}
        named.update(zip(self.assay_model.reported_names(), reported.unbind(-1), strict=True))
        return named


def _site_name(index: int) -> str:
    return f"{PARAMETERS_SITE} {index}"
