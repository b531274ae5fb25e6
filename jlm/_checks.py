"""Validation and conversion of what users pass in."""

import copy
import math
from collections.abc import Callable, Collection, Sequence, Sized
from functools import cache
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from jlm._complex import Numbers, real_maps
from jlm._limits import MAX_COLUMNS, MAX_ERROR_COLUMNS, MAX_REGIMES, MAX_WEIGHT, check_limit
from jlm._warnings import warn

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Seed = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None
Generators = Sequence[np.random.Generator]  # one for each data set of a batch


def check_option(name: str, value: Any, valid: Collection[str], also: str = "") -> str:
    if not isinstance(value, str) or value not in valid:
        choices = ", ".join(map(repr, valid)) + (f", or {also}" if also else "")
        raise ValueError(f"Unknown {name}={value!r}. Choose from {choices}.")
    return value


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def check_nonnegative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}.")
    return float(value)


def check_fraction(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value!r}.")
    return float(value)


def check_snr(snr_db: Any) -> None:
    if not isinstance(snr_db, Real) or not float(snr_db) > -1000:
        raise ValueError(f"snr_db must be a number of decibels, or inf for no noise, got {snr_db!r}.")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_n_regimes(value: Any) -> int:
    n_regimes = check_count("n_regimes", value)
    check_limit("n_regimes", n_regimes, MAX_REGIMES, "Fit fewer regimes, or split the data.")
    return n_regimes


class LazyGenerators(Sequence[np.random.Generator]):
    """Made on first use: most data sets of a batch draw nothing, and a generator costs a tenth of such a fit."""

    def __init__(self, size: int, make: Callable[[int], np.random.Generator]) -> None:
        self._size, self._made = size, cache(make)

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._size)[index]
        return list(map(self._made, chosen)) if isinstance(chosen, range) else self._made(chosen)


def as_generator(random_state: Seed) -> np.random.Generator:
    """A generator that never is, and never seeds, the global one."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if isinstance(random_state, np.random.SeedSequence):  # It counts its children, and the user's must not.
        return np.random.default_rng(copy.copy(random_state))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    return np.random.default_rng(check_count("random_state", random_state, minimum=0))


def _has_method(value: Any, name: str) -> bool:
    """Unlike `hasattr`, it is not misled by a data frame's column of that name."""
    return hasattr(type(value), name)


def check_indexes(**arguments: Any) -> None:
    """Rows are paired by position, and pandas users expect them to be paired by index."""
    indexes = {name: v.index for name, v in arguments.items() if _has_method(getattr(v, "index", None), "equals")}
    for (first, index), (name, other) in pairwise(indexes.items()):
        if len(other) == len(index) and not index.equals(other):
            how = "the same index in another order" if other.isin(index).all() else "different indexes"
            warn(
                [
                    f"{first} and {name} have {how}, and their rows are paired by position. Align them with "
                    f"{name}.loc[{first}.index], or pass {name}.to_numpy() if the positions are right."
                ]
            )


def _check_frame(name: str, value: Any) -> None:
    """Beside numbers, polars converts dates to numbers too, and spreads a nested column over several."""
    if _has_method(value, "collect_schema") and _has_method(value, "collect"):
        raise TypeError(f"{name} is a lazy frame, and jlm needs its values. Pass {name}.collect().")
    if not (_has_method(value, "columns") and _has_method(value, "dtypes")):
        return
    for column, dtype in zip(value.columns, value.dtypes, strict=True):
        is_polars = _has_method(dtype, "is_temporal")
        if dtype.is_temporal() if is_polars else getattr(dtype, "kind", None) in ("m", "M"):
            raise ValueError(f"Date and time data not supported: convert column {column!r} of {name} to real numbers.")
        if is_polars and dtype.is_nested():
            raise ValueError(f"Column {column!r} of {name} holds {dtype}. Give each number a column of its own.")


def as_numbers(name: str, value: Any, dtype: type | None = None) -> Numbers:
    """Any array-like as float64 or complex128, copied only if it has to be. Masked cells become NaN.

    A `dtype` of float refuses complex numbers, and one of complex promotes real ones.
    """
    if issparse(value):
        raise TypeError(f"{name} is sparse, and jlm needs dense data. Pass {name}.toarray().")
    _check_frame(name, value)
    if _has_method(value, "detach"):
        value = value.detach().cpu()
        value = (value.cdouble() if value.is_complex() else value.double()).numpy(force=True)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(complex if value.dtype.kind == "c" else float), np.nan)
    try:
        array = np.asarray(value)
        if array.dtype == object and _has_method(value, "isna"):
            array = np.where(np.asarray(value.isna()), np.nan, array)
        has_times = array.dtype == object and not {np.datetime64, np.timedelta64}.isdisjoint(map(type, array.flat))
        if not has_times and array.dtype.kind not in ("cmM" if dtype is float else "mM"):
            return array.astype(dtype or (complex if array.dtype.kind == "c" else float), copy=False)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind != "c":
        raise ValueError(f"Date and time data not supported: convert {name} to real numbers.")
    raise ValueError(
        f"Complex data not supported here: convert {name} to real numbers. Complex X and Y can be fitted by SCS, "
        "JumpRegression and joint_ml, and read by a complex model."
    )


def as_floats(name: str, value: Any) -> Floats:
    return as_numbers(name, value, float)


def check_finite(name: str, array: Floats, allow_nan: bool = False, nan_remedy: str = "") -> None:
    if np.isfinite(array).all():
        return
    bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if bad.any():
        where = tuple(int(i) for i in np.argwhere(bad)[0])
        place = f"row {where[0]}, column {where[1]}" if len(where) == 2 else f"index {list(where)}"
        what, remedy = ("NaN", nan_remedy) if np.isnan(array[where]) else ("infinity", "")
        raise ValueError(f"{name} contains {what} at {place}. Correct or remove it{remedy}.")


def frozen(
    name: str, value: Any, ndim: Collection[int], shape: str, may_lack_inputs: bool = False, dtype: type | None = float
) -> Numbers:
    """A finite, read-only copy, for the fields of immutable objects."""
    array = np.array(as_numbers(name, value, dtype), order="C")
    if array.ndim not in ndim or (array.size == 0 and not (may_lack_inputs and array.shape[-1] == 0)):
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.")
    check_finite(name, array)
    array.flags.writeable = False
    return array


def check_probabilities(name: str, value: Any, ndim: int, shape: str) -> Floats:
    array = frozen(name, value, (ndim,), shape)
    if array.min() < 0 or np.abs(array.sum(-1) - 1).max() > 1e-6:
        raise ValueError(f"{name} must be non-negative and sum to 1{' in each row' * (ndim == 2)}.")
    return array


def as_columns(
    name: str, value: Any, allow_nan: bool = False, no_columns: bool = False, dtype: type | None = float
) -> Numbers:
    """An (N, columns) array. A vector is one column, except for X, where scikit-learn forbids it."""
    if value is None:
        raise ValueError(f"{name} is None. Pass its rows; for a model without inputs, Y or np.empty((n_rows, 0)) as X.")
    array = as_numbers(name, value, dtype)
    if array.ndim == 1 and name != "X":
        array = array[:, None]
    if array.ndim != 2:
        raise ValueError(
            f"{name} must be a 2D array with one row per sample, got shape {array.shape}. "
            f"Reshape your data with {name}.reshape(-1, 1) if it is a single column."
        )
    if array.size == 0 and not (no_columns and len(array)):
        what = "feature(s)" if len(array) else "sample(s)"
        raise ValueError(f"{name} has 0 {what} (shape={array.shape}) while a minimum of 1 is required.")
    check_limit(f"The number of columns of {name}", array.shape[1], MAX_COLUMNS, "Are samples the rows?")
    check_finite(name, array, allow_nan, ', or fit JumpRegression with missing="marginalize"')
    return array


def check_data(
    X: Any, Y: Any, allow_nan: bool = False, no_inputs: bool = False, dtype: type | None = float
) -> tuple[Numbers, Numbers]:
    """With `no_inputs`, X may be None or have no columns. Without a `dtype`, both are complex if either is."""
    if Y is None:
        raise ValueError("This call requires y to be passed, but the target y is None.")
    if X is None and not no_inputs:
        raise ValueError("X is None, and this call needs inputs. JumpRegression fits switching means without any.")
    if X is None:
        X = np.empty((len(as_columns("Y", Y, allow_nan, dtype=dtype)), 0))
    check_indexes(X=X, Y=Y)
    X, Y = as_columns("X", X, allow_nan, no_inputs, dtype), as_columns("Y", Y, allow_nan, dtype=dtype)
    if len(X) != len(Y):
        raise ValueError(f"X has {len(X)} rows and Y has {len(Y)}. Give both one row per sample.")
    check_limit("Inputs plus outputs", X.shape[1] + Y.shape[1], MAX_COLUMNS, "Use fewer columns.")
    return (X, Y) if X.dtype == Y.dtype else (X.astype(complex), Y.astype(complex))


def _as_integers(name: str, value: Any) -> Ints:
    array = as_floats(name, value)
    if array.ndim != 1 or not ((np.abs(array) < 2**53) & (array == np.round(array))).all():
        raise ValueError(f"{name} must be a one-dimensional array of whole numbers.")
    return array.astype(np.int64)


def check_labels(labels: Any, n_rows: int, n_regimes: int | None = None, unknown: bool = False) -> Ints:
    """Labels in 0..K-1, or -1 where `unknown` allows it."""
    array = _as_integers("labels", labels)
    if len(array) != n_rows:
        raise ValueError(f"labels has {len(array)} entries for {n_rows} rows. Give one label per row.")
    low, high = -int(unknown), (n_regimes or MAX_REGIMES) - 1
    outside = array[(array < low) | (array > high)]
    if len(outside):
        raise ValueError(
            f"labels must lie in 0..{high}{' (or be -1 for unknown)' * unknown}, got {outside[0]}. "
            "Number the regimes from 0."
        )
    return array


def check_weights(sample_weight: Any, n_rows: int) -> Floats:
    weight = as_floats("sample_weight", sample_weight)
    if weight.shape != (n_rows,):
        raise ValueError(f"sample_weight must have shape ({n_rows},), one per row, got {weight.shape}.")
    check_finite("sample_weight", weight)
    if weight.min() < 0 or weight.max() == 0:
        raise ValueError("sample_weight must not be negative, and the weights must not all be zero.")
    if not 1 / MAX_WEIGHT < weight.max() < MAX_WEIGHT:
        raise ValueError(
            f"sample_weight reaches {weight.max():.3g}, where sums of squares lose their digits. A weight counts rows, "
            "so rescale them."
        )
    return weight


def check_groups(groups: Any, n_rows: int, weight: Floats | None = None, labels: Ints | None = None) -> Ints:
    """(N,) numbers from 0 for any hashable values, in order of first appearance."""
    if getattr(groups, "shape", ())[1:] == (1,):
        groups = np.asarray(groups)[:, 0]
    values = (
        np.asarray(groups).tolist()
        if hasattr(groups, "columns")
        else groups.tolist()
        if hasattr(groups, "tolist")
        else groups
    )
    if isinstance(values, str) or not isinstance(values, Sized) or len(values) != n_rows:
        raise ValueError(f"groups must hold one value for each of the {n_rows} rows.")
    numbers: dict[Any, int] = {}
    try:
        codes = np.array([numbers.setdefault(value, len(numbers)) for value in values], dtype=np.int64)  # type: ignore[attr-defined]
    except TypeError:
        raise ValueError("groups must hold one number, string or tuple for each row. Pass a single column.") from None
    for value, code in numbers.items():
        if value is None or str(value == value) != "True":  # NaN, NaT and pandas.NA
            raise ValueError(
                f"groups has no value in row {np.argmax(codes == code)}. Give that row a group of its own."
            )
    if weight is not None and (uneven := weight != weight[np.unique(codes, return_index=True)[1]][codes]).any():
        raise ValueError(
            f"sample_weight differs within the group of row {uneven.argmax()}. With groups a weight repeats a whole "
            "group, so give all its rows the same."
        )
    if labels is not None:
        highest = np.full(len(numbers), -1)
        np.maximum.at(highest, codes, labels)
        if (split := (labels >= 0) & (labels != highest[codes])).any():
            raise ValueError(f"labels differ within the group of row {split.argmax()}, whose rows share one regime.")
    return codes


def check_error_cov(
    error_cov: Any, n_rows: int, n_columns: int, missing: np.ndarray | None = None, dtype: type = float
) -> Numbers:
    """(N, P, P) covariances, from those or from (N, P) variances. Where a cell is `missing`, anything will do."""
    check_limit("The number of columns with error_cov", n_columns, MAX_ERROR_COLUMNS, "Use fewer columns.")
    cov = as_numbers("error_cov", error_cov, dtype)
    if cov.shape not in ((n_rows, n_columns), (n_rows, n_columns, n_columns)):
        raise ValueError(
            f"error_cov must have shape {(n_rows, n_columns)} for variances or {(n_rows, n_columns, n_columns)} for "
            f"covariances, with the inputs first and then the outputs; got {cov.shape}."
        )
    if missing is not None:
        cov = np.where(missing if cov.ndim == 2 else missing[:, None] | missing[..., None], 0.0, cov)
    check_finite("error_cov", cov)
    variances = (cov if cov.ndim == 2 else np.diagonal(cov, axis1=1, axis2=2)).real
    if variances.min() < 0:
        raise ValueError(
            f"error_cov has a negative variance in row {variances.min(1).argmin()}. Square the error bars."
        )
    if cov.ndim == 2:
        return variances[..., None] * np.eye(n_columns)
    unit = np.sqrt(np.where(variances > 0, variances, np.finfo(float).tiny ** 0.5))[..., None]
    correlation = (real_maps(cov / unit / unit.mT) if dtype is complex else cov / unit / unit.mT).clip(-2, 2)
    wrong = (np.abs(correlation - correlation.mT).max((1, 2)) > 1e-6) | (np.linalg.eigvalsh(correlation)[:, 0] < -1e-9)
    if wrong.any():
        raise ValueError(
            f"error_cov of row {wrong.argmax()} is not symmetric and positive semidefinite. An entry off the diagonal "
            "is the correlation times both deviations."
        )
    return (cov + cov.mT.conj()) / 2


def sequence_starts(lengths: Any, n_rows: int) -> NDArray[np.bool_]:
    """(N,) flags of the rows that open a sequence."""
    sizes = np.array([n_rows]) if lengths is None else _as_integers("lengths", lengths)
    if sizes.sum() != n_rows or sizes.min() < 1:
        folds = (
            " scikit-learn's cross-validation cuts the rows but not lengths: use "
            'select_n_regimes(..., criterion="cv", lengths=lengths), which cuts both.'
        ) * bool(sizes.sum() > n_rows)
        raise ValueError(f"lengths must be positive and sum to the {n_rows} rows, got sum {sizes.sum()}.{folds}")
    first = np.zeros(n_rows, dtype=bool)
    first[np.cumsum(sizes) - sizes] = True
    return first
