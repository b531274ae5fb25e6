"""The state of an object that its plain attributes do not show, for a fingerprint."""

import copyreg
import datetime
import pickle
import random
import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cached_property
from pathlib import PurePath
from types import BuiltinFunctionType, EllipsisType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from scipy.spatial import cKDTree
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from jlm.estimators import JumpEstimator

# Their attributes, or else their repr, say all that can decide a result.
_TRANSPARENT = (
    *(complex, Decimal, Fraction, Enum, EllipsisType, PurePath, datetime.date, datetime.time, datetime.timedelta),
    *(np.dtype, torch.dtype, torch.device, torch.Generator, torch.nn.Module),
    *(type(threading.Lock()), type(threading.RLock())),
)
_PICKLE_PROTOCOL = 4


class HiddenStateError(ValueError):
    """Two different objects of this kind would get one fingerprint. The message names the kind."""


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _is_table(value: Any) -> bool:
    return _library(value) in ("pandas", "polars") and hasattr(type(value), "__array__")


def is_global_generator(value: Any) -> bool:
    """Any code in the process moves these on, so their state is no setting. SciPy's distributions hold NumPy's."""
    shared = check_random_state(None), np.random.get_bit_generator(), torch.default_generator, random.random.__self__  # type: ignore[attr-defined]
    return any(value is own for own in shared)


def clones_itself(value: Any) -> bool:
    """Such an estimator may keep its fit in a clone, as a `FrozenEstimator` does."""
    return getattr(type(value), "__sklearn_clone__", None) not in (None, BaseEstimator.__sklearn_clone__)


def exact_entries(value: Any) -> Any:
    """Those of an array whose bytes are addresses, or have padding between them; otherwise None."""
    if not isinstance(value, np.ndarray | np.generic):
        return None
    if value.dtype.char in "gG":  # long doubles
        return [np.asarray(value).astype(str).tolist()]
    return [value.tolist()] if value.dtype.kind in "TV" else None


def copied_state(value: Any) -> list[Any] | None:
    """What a copy of the object is built from, or None if that is only its attributes."""
    if isinstance(value, _TRANSPARENT) or _is_table(value):
        return None
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, cKDTree):  # Its own state holds addresses.
        return [value.data, value.leafsize, value.boxsize, getattr(value, "__dict__", {})]
    cls = type(value)
    try:
        reducer = copyreg.dispatch_table.get(cls)
        recipe: Any = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
        if isinstance(recipe, str):  # It goes by its name, and pickle checks that the name leads to it.
            if not hasattr(value, "__wrapped__"):
                pickle.dumps(value)
            return None
    except Exception as error:  # A class may refuse with any exception.
        raise HiddenStateError(f"a {cls.__qualname__}") from error
    build, arguments, *rest = recipe
    is_plain = build is copyreg.__newobj__ and len(arguments) == 1 and cls.__getstate__ is object.__getstate__  # type: ignore[attr-defined]
    shows_slots = cls.__repr__ is object.__repr__ or not isinstance(rest[0] if rest else None, tuple)
    if is_plain and shows_slots and not any(rest[1:]) and not hasattr(cls, "__array__"):
        return None
    return [build, arguments, *(list(part) if isinstance(part, Iterator) else part for part in rest)]


def further_state(value: Any, cloned: bool) -> dict[str, Any]:
    """What a container, function, estimator, data class, table or network holds besides the content of its kind."""
    own = getattr(value, "__dict__", {})
    if isinstance(value, type | Enum):
        return {}
    if isinstance(value, BuiltinFunctionType):
        return {} if isinstance(value.__self__, type | None) else {"self": value.__self__}
    if isinstance(value, np.ndarray | np.generic):
        return dict(own) | ({"dtype": str(value.dtype)} if value.dtype.kind in "mMV" else {})
    if isinstance(value, Mapping):
        is_plain = all(isinstance(key, str) for key in value) and list(value) == sorted(value)
        keys = [] if is_plain else [key if isinstance(key, str) else [key, item] for key, item in value.items()]
        factory = {"default_factory": value.default_factory} if isinstance(value, defaultdict) else {}
        return dict(own) | factory | ({"keys": keys} if keys else {})
    if isinstance(value, str | int | float | bytes | list | tuple | set | frozenset | FunctionType):
        return dict(own) | ({"fields": value._fields} if hasattr(value, "_fields") else {})
    if hasattr(value, "get_params"):
        if cloned or isinstance(value, JumpEstimator):  # The public attributes of ours are the whole fit.
            return {key: item for key, item in own.items() if key == "_sklearn_output_config"}  # A clone keeps it.
        parameters = value.get_params(deep=False)
        return {key: item for key, item in own.items() if key not in parameters and not key.endswith("_")}
    if is_dataclass(value) and _library(value) != "jlm":
        caches = (key for key in own if isinstance(getattr(type(value), key, None), cached_property))
        known = {*caches, *(field.name for field in fields(value))}
        return {key: item for key, item in own.items() if key not in known}
    if isinstance(value, torch.nn.Module):
        return _of_layers(value)
    return _of_columns(value) if _is_table(value) else {}


def _of_columns(table: Any) -> dict[str, Any]:
    """Their categories, integers that a float would round, and the names in polars, which has no axes for them."""
    kinds = np.ravel(np.array(getattr(table, "dtypes", [getattr(table, "dtype", None)]), object))
    categories = [[own.categories, getattr(own, "ordered", None)] for own in kinds if hasattr(own, "categories")]
    names = getattr(table, "columns", []) if _library(table) == "polars" else []
    columns = (np.asarray(table[name]) for name in (table.columns if hasattr(type(table), "columns") else []))
    large = [own for own in columns if own.dtype.kind in "iu" and (np.abs(own) > 2**53).any()]
    return {key: found for key, found in (("categories", categories), ("columns", names), ("large", large)) if found}


def _of_layers(network: torch.nn.Module) -> dict[str, Any]:
    """The hooks of every layer, and the private attributes of the inner ones."""
    usual, found = vars(torch.nn.Module()), {}
    for path, layer in network.named_modules():
        private = {key: item for key, item in vars(layer).items() if path and key.startswith("_") and key not in usual}
        if (hooks := [*layer._forward_pre_hooks.values(), *layer._forward_hooks.values()]) or private:
            found[path] = [private, hooks]
    return found
