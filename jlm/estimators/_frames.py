"""The names of a data frame's columns, the same for pandas and polars at every release of scikit-learn."""

from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data


class _Header:
    """A frame's names and shape, under the interchange protocol."""

    def __init__(self, frame: Any) -> None:
        self.shape, self._names = frame.shape, list(frame.columns)

    def __dataframe__(self) -> Self:
        return self

    def column_names(self) -> list[Any]:
        return self._names


def check_names(estimator: BaseEstimator, X: Any, reset: bool = False) -> None:
    """Check the number and the names of X's columns against the fit's, or with `reset` record them."""
    if hasattr(type(X), "columns") and not hasattr(X, "__dataframe__"):
        # Earlier releases of scikit-learn find names only through that protocol, which polars 2 has dropped.
        validate_data(probe := BaseEstimator(), X, skip_check_array=True)
        X = X if hasattr(probe, "feature_names_in_") else _Header(X)
    validate_data(estimator, X, skip_check_array=True, reset=reset)


def output_names(Y: Any) -> list[str] | None:
    """A polars Series without a name has the name ""."""
    names = list(getattr(Y, "columns", [getattr(Y, "name", None) or None]))
    return names if all(isinstance(name, str) for name in names) else None
