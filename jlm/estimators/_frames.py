"""The names of a data frame's columns, the same for pandas and polars at every release of scikit-learn."""

from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from jlm._naming import header, names_of


class _Header:
    """A frame's names and shape, under the interchange protocol."""

    def __init__(self, frame: Any) -> None:
        self.shape, self._names = frame.shape, header(frame) or []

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


def check_column_order(inputs: list[str], outputs: list[str], error_cov: Any, coef_pattern: Any = None) -> None:
    """These are read by position, so a frame must not have the data's names in other places."""
    for name, table, expected in ("error_cov", error_cov, inputs + outputs), ("coef_pattern", coef_pattern, inputs):
        names = names_of(table) if header(table) else []
        if inputs and any(own in expected and own != due for own, due in zip(names, expected, strict=False)):
            raise ValueError(f"{name} has the columns {names}. Put them in the order of the data, {expected}.")
