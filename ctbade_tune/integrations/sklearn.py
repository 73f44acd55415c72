"""`CTbADESearchCV` makes the default search available as a scikit-learn estimator."""

from __future__ import annotations

import secrets
import warnings
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import check_cv
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import check_random_state, get_tags

from ctbade_tune import SpaceExhausted, Study
from ctbade_tune.core.checks import check_whole
from ctbade_tune.core.parameters import Parameter, Params
from ctbade_tune.study.diagnostics.failures import FAILURES_TO_GIVE_UP

__all__ = ["CTbADESearchCV"]


class CTbADESearchCV(BaseSearchCV):  # type: ignore[misc]
    """This works like `RandomizedSearchCV`, but chooses its `n_trials` candidates one by one.

    `space` maps the estimator's parameter names to `Float`, `Int` or `Choice`. `n_jobs` runs
    the folds of one candidate in parallel. With several metrics, `refit` names the one
    to search by.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> from sklearn.svm import SVC
        >>> from ctbade_tune import Float
        >>> space = {"C": Float(1e-3, 1e3, log=True)}
        >>> search = CTbADESearchCV(SVC(), space, n_trials=8, random_state=0)
        >>> bool(search.fit(*load_iris(return_X_y=True)).best_score_ > 0.95)
        True
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **BaseSearchCV._parameter_constraints,
        "space": [Mapping],
        "n_trials": [Integral],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        estimator: Any,
        space: Mapping[str, Parameter],
        *,
        n_trials: int = 30,
        cv: Any = None,
        scoring: Any = None,
        refit: Any = True,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        error_score: float | str = np.nan,
        return_train_score: bool = False,
    ) -> None:
        super().__init__(
            estimator,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            error_score=error_score,
            return_train_score=return_train_score,
        )
        self.space, self.n_trials, self.random_state = space, n_trials, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = get_tags(self.estimator).target_tags.multi_output
        return tags

    def _run_search(self, evaluate_candidates: Callable[..., dict[str, Any]]) -> None:
        check_whole("n_trials", self.n_trials)
        several = isinstance(self.scoring, list | tuple | set | dict)
        if several and not isinstance(self.refit, str):
            raise ValueError(f"with several metrics, set refit to one of {list(self.scoring)}")
        seed = self.random_state
        if seed is None:  # a Study without a seed is refused on the ranks of a distributed job
            seed = secrets.randbelow(2**31)
        elif not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        # Where scikit-learn has already read `cv`, a generator of folds is used up.
        folds = _SameFolds(
            getattr(self, "_checked_cv_orig", self.cv), is_classifier(self.estimator)
        )
        results: dict[str, Any] = {}
        failed: list[tuple[Params, ValueError]] = []
        with Study(self.space, direction="maximize", seed=seed, tracking=False) as study:
            for _ in range(self.n_trials):
                try:
                    trial = study.ask()
                except SpaceExhausted:
                    break
                try:
                    results = evaluate_candidates([trial.params], folds)
                except ValueError as error:
                    # scikit-learn raises when all fits of one call fail: here, of one candidate.
                    if self.error_score == "raise" or "fits failed" not in str(error):
                        raise
                    failed.append((trial.params, error))
                    study.tell(trial, error=error)
                    if not results and len(failed) >= FAILURES_TO_GIVE_UP:
                        break
                else:
                    key = (
                        "mean_test_score"
                        if "mean_test_score" in results
                        else f"mean_test_{self.refit}"
                    )
                    study.tell(trial, results[key][-1])
        if not results:
            raise failed[0][1]
        for params, refusal in failed:
            warnings.warn(f"{params} failed: {refusal}", FitFailedWarning, stacklevel=2)
            _append_failure(results, params, float(self.error_score))


class _SameFolds:
    """This splitter splits only once, so that every candidate gets the same shuffled folds."""

    def __init__(self, cv: Any, classifier: bool) -> None:
        self._cv, self._classifier = cv, classifier
        self._folds: list[Any] | None = None

    def split(self, X: Any, y: Any = None, **params: Any) -> Iterator[Any]:
        if self._folds is None:
            splitter = check_cv(self._cv, y, classifier=self._classifier)
            self._folds = list(splitter.split(X, y, **params))
        return iter(self._folds)


def _append_failure(results: dict[str, Any], params: Params, score: float) -> None:
    """Give a candidate whose every fit failed its row at the end of `cv_results_`."""
    count = len(results["params"])
    results["params"] = [*results["params"], params]
    for name in params:
        results.setdefault(f"param_{name}", np.ma.masked_all(count, dtype=object))
    for key, column in results.items():
        if key.startswith("param_"):
            cell = np.ma.masked_all(1, dtype=object)
            if key.removeprefix("param_") in params:
                cell[0] = params[key.removeprefix("param_")]
            results[key] = np.ma.concatenate([column, cell])
        elif key.startswith("rank_"):
            results[key] = np.append(column, np.int32(count + 1))
        elif key != "params":
            unknown = key.endswith("_time") or key.startswith("std_")
            results[key] = np.append(column, np.nan if unknown else score)
