"""The covariances that `covariance=` can name. A fit with `cluster=` uses its `ClusterSandwich` in their place."""

from gtorch.selective.covariance.covariance import Covariance
from gtorch.selective.covariance.model_based import InverseInformation
from gtorch.selective.covariance.sandwich import BlockSandwich, IndividualSandwich

COVARIANCES: dict[str, type[Covariance]] = {
    estimator.name: estimator for estimator in (InverseInformation, BlockSandwich, IndividualSandwich)
}
