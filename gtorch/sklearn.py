"""A scikit-learn estimator for group testing data. It needs the extra `sklearn`."""

import math
import re
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from gtorch.arraytypes import Floats
from gtorch.data.parsing import results
from gtorch.data.pooled import PooledData
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed
from gtorch.io.table import as_pandas, is_table
from gtorch.io.text import ERROR, clean_cell
from gtorch.likelihood.links import get_link
from gtorch.likelihood.torch_module import PooledLikelihood
from gtorch.results.fitting import fit

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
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
    randomize : float, default 0.0
        The amount of noise in the selection, as in `gtorch.fit`. `choice_` then gives intervals by "carve".
    seed : int, default 0
        The seed of that noise, and of the sampler.
    device : str or torch.device, default "cpu"
        Where to fit. Predictions and `score` are computed on the CPU.

    Attributes
    ----------
    classes_ : ndarray
        The negative class and the positive one: 0 and 1, unless `y` had two labels of its own.
    coef_ : ndarray
        The penalised slopes `(1, feature)`.
    intercept_ : ndarray
        The intercept `(1,)`.
    lam_ : float
        The λ that was used.
    choice_ : Choice
        The fit at that λ, from which come selective intervals. It holds the data, and so does a pickle of the
        estimator, which therefore needs the same device to be loaded.

    Examples
    --------
    >>> X = [[0], [0], [0], [0], [1], [1], [1], [1]]
    >>> classifier = gtorch.sklearn.PooledClassifier(se=1, sp=1, lam=0).fit(X, [0, 0, 0, 1, 0, 1, 1, 1])
    >>> classifier.coef_.round(2)  # log 9
    array([[2.2]])
    """

    # An estimator that was pickled before it had these parameters takes their defaults from here.
    randomize: float = 0.0
    seed: int = 0
    device: str | torch.device = "cpu"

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
        randomize: float = 0.0,
        seed: int = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        self.se = se
        self.sp = sp
        self.protocol = protocol
        self.lam = lam
        self.criterion = criterion
        self.link = link
        self.l1_ratio = l1_ratio
        self.standardize = standardize
        self.randomize = randomize
        self.seed = seed
        self.device = device

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")  # a fit that failed has already set `n_features_in_`

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the lasso path, and keep one λ.

        Parameters
        ----------
        X : array-like
            The covariates `(individual, feature)`.
        y : array-like
            The columns `result`, `pool` and, if there were retests, `retest`: in that order, if they have no names.
            One column is the results of individuals tested alone. If it has two labels that are not results, such
            as 1 and 2, the greater is positive, as elsewhere in scikit-learn, and a warning says so.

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
        classes = _classes(outcomes)
        data = self._pooled_data(covariates, _with_classes_coded(outcomes, classes))
        self._pools = _pool_checksums(covariates, outcomes)

        options = self.get_params(deep=False)
        del options["criterion"]
        fitted = fit(data, self._feature_names(), **options)
        self.choice_ = fitted.choose(self.criterion) if self.lam is None else fitted.at(self.lam)

        # Under separation there is no finite estimate, and the stand-in still predicts.
        chosen = fitted.path.sel(lam=self.choice_.lam)
        coefficients = chosen.get("coef_stand_in", chosen["coef"]).to_series()
        if coefficients.isna().any():
            if outcomes["result"].nunique() == 1:
                raise GtorchError("The results are all of one class, so the coefficients have no finite estimate.")
            raise GtorchError(f"The fit failed ({chosen['status'].item()}). See its warnings.")
        slopes = coefficients.iloc[1:].reindex(self._feature_names(), fill_value=0.0)  # a constant column has none
        self.lam_ = self.choice_.lam
        self.classes_ = classes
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
            One of `classes_`: as a rule, 1 for positive and 0 for negative.

        Examples
        --------
        >>> X = [[0], [0], [0], [0], [1], [1], [1], [1]]
        >>> classifier = gtorch.sklearn.PooledClassifier(se=1, sp=1, lam=0).fit(X, [0, 0, 0, 1, 0, 1, 1, 1])
        >>> classifier.predict([[0], [1]])
        array([0, 1])
        """
        likelier = self.predict_proba(X).argmax(1)
        return self.classes_[likelier]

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
        data = self._pooled_data(covariates, _with_classes_coded(outcomes, self.classes_))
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
    if y is None:
        raise GtorchError("PooledClassifier requires y to be passed, but the target y is None.")
    if is_table(y):
        y = as_pandas(y, "y")
    elif not isinstance(y, pd.Series | dict | list | tuple):
        y = np.asarray(y)
        if y.shape[1:] == (1,):
            y = column_or_1d(y, warn=True)
    outcomes = pd.DataFrame(y).reset_index(drop=True)
    n_columns = outcomes.shape[1]
    if len(outcomes) != n_rows or not 1 <= n_columns <= len(ROLES):
        raise GtorchError("y needs a row for each row of X, and the columns result, pool and perhaps retest.")
    if "result" in outcomes and set(outcomes) <= set(ROLES):
        return outcomes
    if n_columns > 1 and any(isinstance(name, str) for name in outcomes):
        raise GtorchError(f"y's columns must be named result, pool and perhaps retest, not {list(outcomes)}.")
    return outcomes.set_axis(ROLES[:n_columns], axis="columns")


def _classes(outcomes: pd.DataFrame) -> np.ndarray:
    """Return the negative class and the positive one: 0 and 1, unless a lone column has two labels of its own."""
    column = outcomes["result"]
    are_results = (results.guess(column) != results.NOT_A_RESULT).all()
    if are_results or outcomes.shape[1] > 1 or not all(map(_is_plain_label, column.unique())):
        return np.array([0, 1])
    labels = np.array(sorted(column.unique().tolist(), key=lambda label: (isinstance(label, str), label)))
    if len(labels) == 1:
        raise GtorchError(f"y has one class, {listed(labels)}, which is not a result. Use 0 and 1.")
    if len(labels) > 2:
        raise GtorchError(
            f"Only binary classification is supported. y has the values {listed(labels)}: give each test's result, "
            "and not a count or a continuous reading."
        )
    warn(
        "positive_class_assumed",
        f"Of y's labels {listed(labels)}, the second was taken as positive.",
        "If that is wrong, code the results as 0 and 1.",
    )
    return labels


def _is_plain_label(label: Any) -> bool:
    """Tell whether a value is a number, or is text that means nothing to gtorch, as "pos" and "pending" do."""
    if not isinstance(label, str):
        return isinstance(label, Real) and math.isfinite(label)
    text = clean_cell(label)
    if text is None or re.fullmatch(ERROR, text):
        return False
    word = results.word_of(text)
    meanings = (results.POSITIVE, results.NEGATIVE, results.NOT_DETECTED, results.UNTESTED)
    return not any(pattern.fullmatch(word) for pattern in meanings) and not results.UNDECIDED.search(word)


def _with_classes_coded(outcomes: pd.DataFrame, classes: np.ndarray) -> pd.DataFrame:
    """Return the outcomes with labels of their own replaced by 0 and 1."""
    negative, positive = classes.tolist()
    if negative == 0 and positive == 1:
        return outcomes
    coded = outcomes.copy()
    for role in outcomes.columns.intersection(["result", "retest"]):
        coded[role] = outcomes[role].astype(object).map({negative: 0, positive: 1})
        others = outcomes[role][coded[role].isna()].dropna()
        if len(others):
            raise GtorchError(f"y has {listed(others.unique())}, but the classes in the fit are {listed(classes)}.")
    return coded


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
