"""A scikit-learn estimator. It needs the extra `sklearn`."""

from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from gtorch.arraytypes import Floats
from gtorch.data.pooled import PooledData
from gtorch.errors import GtorchError, warn
from gtorch.likelihood.links import get_link
from gtorch.likelihood.torch_module import PooledLikelihood
from gtorch.results.fitting import fit

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise GtorchError("The estimator needs scikit-learn. In gtorch's folder, run: pip install '.[sklearn]'") from error

__all__ = ["PooledClassifier"]
ROLES = ("result", "pool", "retest")


class PooledClassifier(ClassifierMixin, BaseEstimator):
    """gtorch's lasso for a `Pipeline`. It learns from pooled results, and predicts each person's own status.

    `y` has a row per person, with the columns `result`, `pool` and, if there were any, `retest` (in that order, if they
    have no names). So it is split along with `X`. Cross-validate with `GroupKFold` and `groups=pool`, which keeps each
    pool whole. One column is the results of people tested alone.

    With no `lam`, the `criterion` chooses it. The other options are `gtorch.fit`'s. Once fitted it has `coef_`,
    `intercept_`, `lam_`, and `choice_`, the `Choice` from which come intervals. That holds the data, and is not
    pickled.
    """

    def __init__(
        self,
        *,
        se: Any = None,
        sp: Any = None,
        protocol: Any = None,
        lam: float | None = None,
        criterion: str = "aic",
        link: str = "logit",
        l1_ratio: float = 1.0,
        standardize: bool = True,
    ) -> None:
        self.se, self.sp, self.protocol, self.lam = se, sp, protocol, lam
        self.criterion, self.link, self.l1_ratio, self.standardize = criterion, link, l1_ratio, standardize

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in super().__getstate__().items() if name != "choice_"}

    def _names(self) -> list[str]:
        return list(getattr(self, "feature_names_in_", [f"x{place}" for place in range(self.n_features_in_)]))

    def _data(self, x: Floats, y: Any) -> tuple[PooledData, pd.Series | None]:
        """And a checksum of each pool's members."""
        given = pd.DataFrame(y).reset_index(drop=True)
        if len(given) != len(x) or not 1 <= given.shape[1] <= len(ROLES):
            raise GtorchError("y needs a row for each row of X, and the columns result, pool and perhaps retest.")
        if not {"result"} <= set(given) <= set(ROLES):
            if given.shape[1] > 1 and any(isinstance(name, str) for name in given):
                raise GtorchError(f"y's columns must be named result, pool and perhaps retest, not {list(given)}.")
            given = given.set_axis(ROLES[: given.shape[1]], axis="columns")
        roles: dict[str, Any] = {role: f"({role})" for role in given}
        frame = pd.DataFrame(x, columns=self._names()).join(given.rename(columns=roles))
        data = PooledData.from_people(frame, **roles)
        if data.n_people < len(x):
            raise GtorchError("Every row of y needs a result. Leave out the people who have none.")
        return data, pd.Series(x.sum(1)).groupby(given["pool"]).sum() if "pool" in given else None

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the path, and keep one λ."""
        data, self._pools = self._data(validate_data(self, X, dtype=np.float64), y)
        options = {name: own for name, own in self.get_params(deep=False).items() if name != "criterion"}
        path = fit(data, self._names(), **options)
        self.choice_ = path.choose(self.criterion) if self.lam is None else path.at(self.lam)
        coef = path.path.get("coef_stand_in", path.path["coef"]).sel(lam=self.choice_.lam).to_series()
        if coef.isna().any():
            raise GtorchError(
                f"The fit failed ({path.path['status'].sel(lam=self.choice_.lam).item()}). See its warnings."
            )
        self.lam_, self.classes_, self.intercept_ = self.choice_.lam, np.array([0, 1]), coef.to_numpy()[:1]
        self.coef_ = coef.iloc[1:].reindex(self._names(), fill_value=0.0).to_numpy()[None]
        return self

    def decision_function(self, X: Any) -> Floats:
        """The linear predictor."""
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_[0] + self.intercept_[0]

    def predict_proba(self, X: Any) -> Floats:
        """Each person's chance of being negative, and of being positive."""
        risk = get_link(self.link).risk(self.decision_function(X))
        return np.c_[1 - risk, risk]

    def predict(self, X: Any) -> Any:
        """1 where being positive is the likelier."""
        return self.classes_[self.predict_proba(X).argmax(1)]

    def score(self, X: Any, y: Any, sample_weight: None = None) -> float:
        """The log-likelihood of these results, per person. Higher is better. Accuracy would need the true statuses."""
        if sample_weight is not None:
            raise GtorchError("Pooled results take no sample_weight.")
        eta, (data, pools) = (
            self.decision_function(X),
            self._data(validate_data(self, X, dtype=np.float64, reset=False), y),
        )
        if (
            pools is not None
            and self._pools is not None
            and ((pools - self._pools).abs() / (1 + pools.abs())).max() > 1e-8
        ):
            warn("Some pools had other members in training. If a split cut them, use GroupKFold with groups=pool.")
        likelihood = PooledLikelihood(data, se=self.se, sp=self.sp, protocol=self.protocol, link=self.link)
        if len(likelihood.tests.start):
            raise GtorchError("`score` needs a known Se and Sp, and a protocol with nothing to estimate.")
        return float(likelihood(torch.from_numpy(eta))) / len(eta)
