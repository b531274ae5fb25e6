"""Fitted estimators inside scikit-learn's wrappers."""

from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from jlm._checks import Floats


def final_step(estimator: Any, X: Any) -> tuple[Any, Any]:
    """The estimator at the heart of any pipelines, searches and frozen fits, and X as it reaches that one."""
    if isinstance(estimator, FrozenEstimator):
        return final_step(estimator.estimator, X)
    if isinstance(estimator, Pipeline):
        return final_step(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X)
    return final_step(estimator.best_estimator_, X) if hasattr(estimator, "best_estimator_") else (estimator, X)


def frozen_labels(frozen: FrozenEstimator, X: Floats, Y: Floats) -> Any:
    """Predicted where that is possible, since its own labels may be those of other rows."""
    takes_outputs = getattr(frozen, "n_features_in_", None) == X.shape[1] + Y.shape[1]
    estimator, rows = final_step(frozen, np.hstack([X, Y]) if takes_outputs else X)
    if hasattr(estimator, "predict_regimes"):
        return estimator.predict_regimes(rows, Y)
    return estimator.predict(rows) if hasattr(estimator, "predict") else estimator.labels_
