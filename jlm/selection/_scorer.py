"""A score for scikit-learn's searches that can tell one K from another."""

from typing import Any

from sklearn.pipeline import Pipeline

from jlm._checks import as_columns, check_weights


def log_likelihood_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """The mean over rows of log p(y | x), as `scoring` for `GridSearchCV` and `cross_val_score`. Higher is better.

    It leaves out the density of x, which would reward a fit for its model of the inputs. `estimator` may be a
    pipeline that ends in one of jlm's.
    """
    while isinstance(estimator, Pipeline):
        X, estimator = estimator[:-1].transform(X) if len(estimator) > 1 else X, estimator[-1]
    if not hasattr(estimator, "log_likelihood"):
        raise TypeError(f"A {type(estimator).__name__} has no log_likelihood. Score one of jlm's estimators.")
    n_rows = len(as_columns("Y", y, allow_nan=True))
    total = n_rows if sample_weight is None else float(check_weights(sample_weight, n_rows).sum())
    return estimator.log_likelihood(X, y, conditional=True, sample_weight=sample_weight) / total
