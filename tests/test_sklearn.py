"""The scikit-learn estimator."""

import pickle

import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import gtorch
from cases import ACCURACY, close, people
from gtorch.sklearn import PooledClassifier

FRAME = people(n=900)
X, Y = FRAME[["x1", "x2", "x3"]], FRAME[["pool", "result", "retest"]]


def test_with_perfect_tests_of_one_it_is_logistic_regression():
    ours, theirs = (
        PooledClassifier(se=1, sp=1, lam=0).fit(X, Y["result"]),
        LogisticRegression(C=np.inf, tol=1e-10).fit(X, Y["result"]),
    )
    close(ours.predict_proba(X), theirs.predict_proba(X), 1e-6)
    close(ours.score(X, Y["result"]), np.log(theirs.predict_proba(X)[np.arange(900), Y["result"]]).mean(), 1e-9)
    assert (pickle.loads(pickle.dumps(ours)).predict(X) == theirs.predict(X)).all()


def test_it_works_in_a_pipeline_and_in_cross_validation_by_block():
    columns = make_column_transformer((OneHotEncoder(drop="first"), ["site"]), remainder=StandardScaler())
    grid = {"pooledclassifier__lam": [300, 2]}
    search = GridSearchCV(
        make_pipeline(columns, PooledClassifier(**ACCURACY)), grid, cv=GroupKFold(3), error_score="raise"
    )
    search.fit(X.assign(site=np.resize([*"abcd"], 900)), Y, groups=Y["pool"])
    assert search.best_params_ == {"pooledclassifier__lam": 2}
    close(search.best_estimator_[-1].coef_[0, 3:], [1, -0.7, 0], 0.35)


def test_a_split_that_cuts_pools_draws_a_warning():
    with pytest.warns(gtorch.GtorchWarning, match="GroupKFold"):
        cross_val_score(
            PooledClassifier(lam=2, **ACCURACY),
            X,
            Y[["result", "pool"]].to_numpy(),
            cv=KFold(2, shuffle=True, random_state=0),
        )
