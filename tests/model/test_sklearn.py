"""The classifier in one process. on_ranks.py runs it under mpiexec."""

import numpy as np
import pytest
import support
from sklearn.datasets import load_iris, load_svmlight_file
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from mpibcd.sklearn import LogisticClassifier


def oracle(**options):
    return LogisticRegression(solver="newton-cholesky", tol=1e-12, **options)


@pytest.mark.filterwarnings("ignore:Skipping check check_array_api_input")
def test_estimator_checks():
    checks = check_estimator(LogisticClassifier(), on_fail=None)
    others = {c["check_name"]: c["exception"] for c in checks if c["status"] != "passed"}
    # scikit-learn skips this one itself unless SciPy was imported with SCIPY_ARRAY_API set.
    assert "SCIPY_ARRAY_API" in str(others.pop("check_array_api_input", "SCIPY_ARRAY_API"))
    assert not others
    assert len(checks) > 50


@pytest.mark.parametrize("name", ["heart_scale", "agaricus.txt.train"])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("class_weight", [None, "balanced", {1: 4.0}])
def test_matches_logistic_regression(name, fit_intercept, class_weight):
    X, y = load_svmlight_file(support.shared(name))
    weights = np.random.default_rng(3).uniform(0, 2, len(y)) if class_weight else None
    options = {"C": 3, "fit_intercept": fit_intercept, "class_weight": class_weight}
    ours = LogisticClassifier(tol=1e-11, **options).fit(X, y, weights)
    theirs = oracle(**options).fit(X, y, weights)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), rtol=0, atol=1e-7)
    np.testing.assert_allclose(ours.predict_log_proba(X), theirs.predict_log_proba(X), atol=1e-4)


def test_grid_search_over_a_pipeline(sample):
    def search(classifier):
        pipeline = Pipeline([("scale", StandardScaler()), ("fit", classifier)])
        grid = {"fit__C": np.logspace(-2, 2, 3), "fit__fit_intercept": np.array([False, True])}
        found = GridSearchCV(pipeline, grid, cv=3, scoring="neg_log_loss", error_score="raise")
        return found.fit(*sample).cv_results_["mean_test_score"]

    np.testing.assert_allclose(search(LogisticClassifier()), search(oracle()), atol=1e-5)


def test_many_classes_through_one_versus_rest():
    X, y = load_iris(return_X_y=True)
    ours, theirs = (OneVsRestClassifier(c).fit(X, y) for c in (LogisticClassifier(), oracle()))
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)


def test_fits_repeat_exactly_and_a_short_one_warns(sample):
    first, second = (LogisticClassifier().fit(*sample).coef_ for _ in range(2))
    assert (first == second).all()
    with pytest.warns(ConvergenceWarning, match="Raise max_iter$"):
        LogisticClassifier(max_iter=1).fit(*sample)


@pytest.mark.parametrize(
    "options",
    [{"C": 0}, {"C": "1"}, {"method": "newton"}, {"max_iter": -1}, {"fit_intercept": "yes"}],
)
def test_a_bad_parameter_is_named(sample, options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must be"):
        LogisticClassifier(**options).fit(*sample)
