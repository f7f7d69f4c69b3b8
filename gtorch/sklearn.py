"""A scikit-learn estimator for group testing data. It needs the extra `sklearn`."""

from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from gtorch.arraytypes import Floats
from gtorch.data.pooled import PooledData
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError
from gtorch.likelihood.links import get_link
from gtorch.likelihood.torch_module import PooledLikelihood
from gtorch.results.fitting import fit

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise GtorchError("The estimator needs scikit-learn. In gtorch's folder, run: pip install '.[sklearn]'") from error

__all__ = ["PooledClassifier"]

# The columns of `y`, in the order in which unnamed ones are taken.
ROLES = ("result", "pool", "retest")

# Two checksums of a pool that differ by less than this, relatively, differ only by rounding.
CHECKSUM_TOLERANCE = 1e-8


class PooledClassifier(ClassifierMixin, BaseEstimator):
    """gtorch's lasso for a `Pipeline`. It learns from pooled results, and predicts each individual's status.

    `y` has a row for each individual, so it is split along with `X`. Cross-validate with `GroupKFold` and
    ``groups=pool``, which keeps each pool whole.

    Parameters
    ----------
    se, sp : float, Estimate or mapping, optional
        The sensitivity and the specificity, as in `gtorch.fit`.
    protocol : Protocol or str, optional
        The model of a test, as in `gtorch.fit`.
    lam : float, optional
        The penalty λ. By default, `criterion` chooses it.
    criterion : str, default "aic"
        How to choose λ, as in `Fit.choose`.
    link : str, default "logit"
        The link between the linear predictor and the risk.
    l1_ratio : float, default 1.0
        The elastic net's share of lasso penalty.
    standardize : bool, default True
        Whether the penalty applies to the coefficients of standardised columns.

    Attributes
    ----------
    coef_ : ndarray
        The penalised slopes `(1, feature)`.
    intercept_ : ndarray
        The intercept `(1,)`.
    lam_ : float
        The λ that was used.
    choice_ : Choice
        The fit at that λ, from which come selective intervals. It holds the data, and so does a pickle of the
        estimator.

    Examples
    --------
    >>> X = [[0], [0], [0], [0], [1], [1], [1], [1]]
    >>> classifier = gtorch.sklearn.PooledClassifier(se=1, sp=1, lam=0).fit(X, [0, 0, 0, 1, 0, 1, 1, 1])
    >>> classifier.coef_.round(2)  # log 9
    array([[2.2]])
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
        self.se = se
        self.sp = sp
        self.protocol = protocol
        self.lam = lam
        self.criterion = criterion
        self.link = link
        self.l1_ratio = l1_ratio
        self.standardize = standardize

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the lasso path, and keep one λ.

        Parameters
        ----------
        X : array-like
            The covariates `(individual, feature)`.
        y : array-like
            The columns `result`, `pool` and, if there were retests, `retest`: in that order, if they have no names.
            One column is the results of individuals tested alone.

        Returns
        -------
        PooledClassifier
            The estimator itself.

        Examples
        --------
        >>> X = [[0], [0], [0], [0], [1], [1], [1], [1]]
        >>> y = pd.DataFrame({"result": [0, 0, 1, 1, 0, 0, 1, 1], "pool": [1, 1, 2, 2, 3, 3, 4, 4]})
        >>> gtorch.sklearn.PooledClassifier(se=1, sp=1, lam=1).fit(X, y).lam_
        1.0
        """
        covariates = validate_data(self, X, dtype=np.float64)
        outcomes = _outcome_table(y, len(covariates))
        data = self._pooled_data(covariates, outcomes)
        self._pools = _pool_checksums(covariates, outcomes)

        options = self.get_params(deep=False)
        del options["criterion"]
        fitted = fit(data, self._feature_names(), **options)
        self.choice_ = fitted.choose(self.criterion) if self.lam is None else fitted.at(self.lam)

        # Under separation there is no finite estimate, and the stand-in still predicts.
        chosen = fitted.path.sel(lam=self.choice_.lam)
        coefficients = chosen.get("coef_stand_in", chosen["coef"]).to_series()
        if coefficients.isna().any():
            raise GtorchError(f"The fit failed ({chosen['status'].item()}). See its warnings.")
        slopes = coefficients.iloc[1:].reindex(self._feature_names(), fill_value=0.0)  # a constant column has none
        self.lam_ = self.choice_.lam
        self.classes_ = np.array([0, 1])
        self.intercept_ = coefficients.to_numpy()[:1]
        self.coef_ = slopes.to_numpy()[None]
        return self

    def decision_function(self, X: Any) -> Floats:
        """Return the linear predictor.

        Parameters
        ----------
        X : array-like
            The covariates `(individual, feature)`.

        Returns
        -------
        ndarray
            ``intercept_ + X · coef_``, by individual.

        Examples
        --------
        >>> X = [[0], [0], [0], [0], [1], [1], [1], [1]]
        >>> classifier = gtorch.sklearn.PooledClassifier(se=1, sp=1, lam=0).fit(X, [0, 0, 0, 1, 0, 1, 1, 1])
        >>> classifier.decision_function([[0], [1]]).round(2)
        array([-1.1,  1.1])
        """
        check_is_fitted(self)
        covariates = validate_data(self, X, dtype=np.float64, reset=False)
        return covariates @ self.coef_[0] + self.intercept_[0]

    def predict_proba(self, X: Any) -> Floats:
        """Return each individual's probability of being negative, and of being positive.

        Parameters
        ----------
        X : array-like
            The covariates `(individual, feature)`.

        Returns
        -------
        ndarray
            The probabilities `(individual, 2)`.

        Examples
        --------
        >>> X = [[0], [0], [0], [0], [1], [1], [1], [1]]
        >>> classifier = gtorch.sklearn.PooledClassifier(se=1, sp=1, lam=0).fit(X, [0, 0, 0, 1, 0, 1, 1, 1])
        >>> classifier.predict_proba([[1]]).round(2)
        array([[0.25, 0.75]])
        """
        risk = get_link(self.link).risk(self.decision_function(X))
        return np.column_stack([1 - risk, risk])

    def predict(self, X: Any) -> Any:
        """Return each individual's likelier status.

        Parameters
        ----------
        X : array-like
            The covariates `(individual, feature)`.

        Returns
        -------
        ndarray
            1 for positive and 0 for negative.

        Examples
        --------
        >>> X = [[0], [0], [0], [0], [1], [1], [1], [1]]
        >>> classifier = gtorch.sklearn.PooledClassifier(se=1, sp=1, lam=0).fit(X, [0, 0, 0, 1, 0, 1, 1, 1])
        >>> classifier.predict([[0], [1]])
        array([0, 1])
        """
        return self.classes_[self.predict_proba(X).argmax(1)]

    def score(self, X: Any, y: Any, sample_weight: None = None) -> float:
        """Return the log-likelihood of these results per individual. Accuracy would need the true statuses.

        Parameters
        ----------
        X : array-like
            The covariates `(individual, feature)`.
        y : array-like
            The results, as in `fit`.
        sample_weight : None
            Pooled results take no weights.

        Returns
        -------
        float
            Higher is better.

        Examples
        --------
        >>> X = [[0], [0], [0], [0], [1], [1], [1], [1]]
        >>> y = [0, 0, 0, 1, 0, 1, 1, 1]
        >>> round(gtorch.sklearn.PooledClassifier(se=1, sp=1, lam=0).fit(X, y).score(X, y), 3)
        -0.562
        """
        if sample_weight is not None:
            raise GtorchError("Pooled results take no sample_weight.")
        eta = self.decision_function(X)
        covariates = validate_data(self, X, dtype=np.float64, reset=False)
        outcomes = _outcome_table(y, len(covariates))
        data = self._pooled_data(covariates, outcomes)
        _warn_of_split_pools(self._pools, _pool_checksums(covariates, outcomes))
        likelihood = PooledLikelihood(data, se=self.se, sp=self.sp, protocol=self.protocol, link=self.link)
        if len(likelihood.tests.start):
            raise GtorchError("`score` needs a known Se and Sp, and a protocol with nothing to estimate.")
        return float(likelihood(torch.from_numpy(eta))) / len(eta)

    def _feature_names(self) -> list[str]:
        if hasattr(self, "feature_names_in_"):
            return list(self.feature_names_in_)
        return [f"x{index}" for index in range(self.n_features_in_)]

    def _pooled_data(self, covariates: Floats, outcomes: pd.DataFrame) -> PooledData:
        """Join the covariates and the outcomes, whose columns are bracketed so that no feature shares a name."""
        column_of_role: dict[str, Any] = {role: f"({role})" for role in outcomes}
        frame = pd.DataFrame(covariates, columns=self._feature_names())
        data = PooledData.from_people(frame.join(outcomes.rename(columns=column_of_role)), **column_of_role)
        if data.n_people < len(covariates):
            raise GtorchError("Every row of y needs a result. Leave out the individuals who have none.")
        return data


def _outcome_table(y: Any, n_rows: int) -> pd.DataFrame:
    """Return `y` as a table whose columns are named by `ROLES`."""
    outcomes = pd.DataFrame(y).reset_index(drop=True)
    n_columns = outcomes.shape[1]
    if len(outcomes) != n_rows or not 1 <= n_columns <= len(ROLES):
        raise GtorchError("y needs a row for each row of X, and the columns result, pool and perhaps retest.")
    if "result" in outcomes and set(outcomes) <= set(ROLES):
        return outcomes
    if n_columns > 1 and any(isinstance(name, str) for name in outcomes):
        raise GtorchError(f"y's columns must be named result, pool and perhaps retest, not {list(outcomes)}.")
    return outcomes.set_axis(ROLES[:n_columns], axis="columns")


def _pool_checksums(covariates: Floats, outcomes: pd.DataFrame) -> pd.Series | None:
    """Return the sum of each pool's members' covariates, by which a pool with other members is told apart."""
    if "pool" not in outcomes:
        return None
    return pd.Series(covariates.sum(1)).groupby(outcomes["pool"]).sum()


def _warn_of_split_pools(trained: pd.Series | None, scored: pd.Series | None) -> None:
    """Warn if a pool's checksum in scoring is not what it was in training."""
    if trained is None or scored is None:
        return
    relative_change = (scored - trained).abs() / (1 + scored.abs())
    if relative_change.max() > CHECKSUM_TOLERANCE:
        warn(
            "pools_split",
            "Some pools had other members in training.",
            "If a split cut them, use GroupKFold with groups=pool.",
        )
