"""The layout of the parameter vector θ."""

from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class ParameterLayout:
    """Named slices of θ, which holds these parts in this order. Any but the first may be empty.

    1. `coefficients`: those of the design's standardised columns, the intercept first.
    2. `accuracies`: the logit of each estimated sensitivity and specificity.
    3. `association`: the log odds ratio between two infections that are fitted jointly.
    4. `protocol`: the protocol's own parameters, as it stores them.
    5. `random_sds`: the standard deviation of each grouping's random intercepts.

    Only coefficients are ever penalised or left out of a model.
    """

    n_coefficients: int
    n_accuracies: int = 0
    n_associations: int = 0
    n_protocol: int = 0
    n_random_sds: int = 0

    @cached_property
    def n_assay_model(self) -> int:
        return self.n_accuracies + self.n_associations + self.n_protocol

    @cached_property
    def n_nuisance(self) -> int:
        return self.n_assay_model + self.n_random_sds

    @cached_property
    def size(self) -> int:
        return self.n_coefficients + self.n_nuisance

    @property
    def coefficients(self) -> slice:
        return slice(0, self.n_coefficients)

    @property
    def accuracies(self) -> slice:
        return slice(self.n_coefficients, self.n_coefficients + self.n_accuracies)

    @property
    def association(self) -> slice:
        return slice(self.accuracies.stop, self.accuracies.stop + self.n_associations)

    @property
    def protocol(self) -> slice:
        return slice(self.association.stop, self.association.stop + self.n_protocol)

    @property
    def random_sds(self) -> slice:
        return slice(self.size - self.n_random_sds, self.size)

    @property
    def assay_model(self) -> slice:
        """Parts 2 to 4: the vector that `AssayModel` and the block algorithms take."""
        return slice(self.n_coefficients, self.n_coefficients + self.n_assay_model)

    @property
    def nuisance(self) -> slice:
        """Everything but the coefficients."""
        return slice(self.n_coefficients, self.size)

    @property
    def fixed(self) -> slice:
        """Everything but the random intercepts' standard deviations."""
        return slice(0, self.size - self.n_random_sds)
