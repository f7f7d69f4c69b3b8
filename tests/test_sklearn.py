"""The scikit-learn estimator."""

import copy
import pickle

import numpy as np
import polars as pl
import pytest
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import gtorch
from cases import ACCURACY, close, people
from gtorch.sklearn import PooledClassifier

N = 900
FRAME = people(n=N)
X = FRAME[["x1", "x2", "x3"]]
Y = FRAME[["pool", "result", "retest"]]


def test_with_perfect_individual_tests_it_is_logistic_regression():
    statuses = Y["result"]
    pooled = PooledClassifier(se=1, sp=1, lam=0).fit(X, statuses)
    logistic = LogisticRegression(C=np.inf, tol=1e-10).fit(X, statuses)
    probability_of_status = logistic.predict_proba(X)[np.arange(N), statuses]
    close(pooled.predict_proba(X), logistic.predict_proba(X), 1e-6)
    close(pooled.score(X, statuses), np.log(probability_of_status).mean(), 1e-9)
    assert (pickle.loads(pickle.dumps(pooled)).predict(X) == logistic.predict(X)).all()


def test_a_pickled_or_copied_estimator_is_still_fitted():
    classifier = PooledClassifier(lam=2, **ACCURACY).fit(X, Y)
    for duplicate in (pickle.loads(pickle.dumps(classifier)), copy.deepcopy(classifier)):
        assert duplicate.score(X, Y) == classifier.score(X, Y)
        assert duplicate.choice_.infer("naive").equals(classifier.choice_.infer("naive"))


def test_it_works_in_a_pipeline_and_in_cross_validation_by_block():
    preprocessing = make_column_transformer((OneHotEncoder(drop="first"), ["site"]), remainder=StandardScaler())
    pipeline = make_pipeline(preprocessing, PooledClassifier(**ACCURACY))
    search = GridSearchCV(pipeline, {"pooledclassifier__lam": [300, 2]}, cv=GroupKFold(3), error_score="raise")
    search.fit(X.assign(site=np.resize([*"abcd"], N)), Y, groups=Y["pool"])
    assert search.best_params_ == {"pooledclassifier__lam": 2}
    numeric_slopes = search.best_estimator_[-1].coef_[0, 3:]  # after the three indicators of site
    close(numeric_slopes, [1, -0.7, 0], 0.35)


def test_a_split_that_cuts_pools_draws_a_warning():
    unnamed_outcomes = Y[["result", "pool"]].to_numpy()
    folds_by_row = KFold(2, shuffle=True, random_state=0)
    with pytest.warns(gtorch.GtorchWarning, match="GroupKFold"):
        cross_val_score(PooledClassifier(lam=2, **ACCURACY), X, unnamed_outcomes, cv=folds_by_row)


@pytest.mark.slow
@parametrize_with_checks([PooledClassifier(se=0.95, sp=0.98, lam=1)])
def test_it_passes_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("method", ["predict", "predict_proba", "decision_function"])
def test_it_is_not_fitted_before_a_fit_or_after_one_that_failed(method):
    classifier = PooledClassifier(lam=2, **ACCURACY)
    with pytest.raises(NotFittedError):
        getattr(classifier, method)(X)
    with pytest.raises(gtorch.GtorchError, match="Only binary"):
        classifier.fit(X, np.arange(N) % 3)
    with pytest.raises(NotFittedError):
        getattr(classifier, method)(X)


def test_of_two_other_labels_the_greater_is_positive():
    plain = PooledClassifier(lam=2, **ACCURACY).fit(X, Y["result"])
    with pytest.warns(gtorch.GtorchWarning, match="'1', '2', the second was taken as positive"):
        labelled = PooledClassifier(lam=2, **ACCURACY).fit(X, Y["result"] + 1)
    assert (labelled.predict(X) == plain.predict(X) + 1).all()
    close(labelled.score(X, Y["result"] + 1), plain.score(X, Y["result"]), 1e-12)
    with pytest.raises(gtorch.GtorchError, match="the classes in the fit are"):
        labelled.score(X, Y["result"])


def test_words_for_results_keep_their_meaning_whatever_their_order():
    plain = PooledClassifier(lam=2, **ACCURACY).fit(X, Y["result"])
    in_words = PooledClassifier(lam=2, **ACCURACY).fit(X, np.where(Y["result"], "detected", "not detected"))
    close(in_words.coef_, plain.coef_, 1e-12)
    with pytest.raises(gtorch.GtorchError, match="neither positive nor negative"):
        in_words.fit(X, np.where(Y["result"], "detected", "invalid"))


def test_the_columns_of_a_polars_y_are_taken_by_name():
    from_pandas = PooledClassifier(lam=2, **ACCURACY).fit(X, Y)
    close(PooledClassifier(lam=2, **ACCURACY).fit(X, pl.from_pandas(Y)).coef_, from_pandas.coef_, 1e-12)
