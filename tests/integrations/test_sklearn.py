import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from ctbade_tune import Choice, Float, Int
from ctbade_tune.integrations.sklearn import CTbADESearchCV

X, Y = load_iris(return_X_y=True)
SMALL = {"n_trials": 2, "cv": 2, "random_state": 0, "error_score": "raise"}


@parametrize_with_checks(
    [
        CTbADESearchCV(Ridge(), {"alpha": Float(0.1, 1)}, **SMALL),
        CTbADESearchCV(LogisticRegression(), {"C": Float(0.1, 1)}, **SMALL),
    ]
)
@pytest.mark.filterwarnings("ignore")
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_pipeline_with_groups_and_conditions():
    space = {
        "svc__C": Float(1e-3, 1e3, log=True),
        "svc__kernel": Choice(["rbf", "poly"]),
        "svc__degree": Int(2, 4, when={"svc__kernel": ["poly"]}),
    }
    pipeline, groups = make_pipeline(StandardScaler(), SVC()), np.arange(150) % 6
    search = CTbADESearchCV(pipeline, space, n_trials=12, cv=GroupKFold(3), random_state=0)
    search.fit(X, Y, groups=groups)
    table = pd.DataFrame(search.cv_results_)
    assert len(table) == 12 and table.rank_test_score[search.best_index_] == 1
    assert (table.param_svc__degree.isna() == (table.param_svc__kernel == "rbf")).all()
    again = cross_val_score(search.best_estimator_, X, Y, groups=groups, cv=GroupKFold(3))
    assert search.best_score_ == pytest.approx(again.mean()) and search.score(X, Y) > 0.95
    assert clone(search).fit(X, Y, groups=groups).best_params_ == search.best_params_


def test_all_candidates_get_the_same_folds():
    search = CTbADESearchCV(SVC(), {"cache_size": Int(10, 14)}, cv=KFold(3, shuffle=True))
    scores = search.fit(X, Y).cv_results_["split0_test_score"]
    assert len(scores) == 5 and len(set(scores)) == 1


def test_several_metrics_need_a_named_one():
    search = CTbADESearchCV(
        SVC(), {"C": Float(0.1, 9)}, n_trials=3, scoring=["f1_macro", "accuracy"]
    )
    with pytest.raises(ValueError, match="refit"):
        search.fit(X, Y)
    search.set_params(refit="f1_macro").fit(X, Y)
    assert search.best_score_ == search.cv_results_["mean_test_f1_macro"].max()


def test_failed_candidates_get_their_rows():
    with pytest.warns(FitFailedWarning):
        search = CTbADESearchCV(SVC(), {"C": Choice([-1.0, 1.0, -2.0])}).fit(X, Y)
    table = pd.DataFrame(search.cv_results_)
    assert search.best_params_ == {"C": 1.0} and len(table) == 3
    assert (table.mean_test_score.isna() == (table.param_C < 0)).all()
    with pytest.raises(ValueError, match="fits failed"):
        CTbADESearchCV(SVC(), {"C": Float(-2, -1)}).fit(X, Y)
