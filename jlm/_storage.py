"""Saving and loading models as versioned JSON. Loading builds only the classes listed here, and runs no code."""

import json
import math
from dataclasses import fields, is_dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn import cluster, mixture
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from jlm import estimators, models
from jlm._compat import ADDED_PARAMETERS
from jlm._complex import from_parts
from jlm._limits import MAX_MODEL_BYTES, check_limit
from jlm._text import PathLike, Table, replacing
from jlm.posterior import Prior
from jlm.refinement import JointFit
from jlm.selection import RegimeSelector, Selection
from jlm.signals import DynamicScenario

_FORMAT, _VERSION = "jlm-model", 8
_CLASSES: dict[str, Any] = {
    cls.__name__: cls
    for cls in (
        *(estimators.JumpRegression, estimators.SCS, estimators.Algebraic, estimators.LocalKMeans),
        *(
            estimators.Clairvoyant,
            estimators.BayesianJumpRegression,
            estimators.ChangePointRegression,
            estimators.DynamicJumpRegression,
            estimators.PiecewiseRegression,
            *(estimators.KSubspaces, estimators.SparseSubspaces, estimators.SequentialRansac, estimators.FromClusters),
            Prior,
            RegimeSelector,
            Selection,
            JointFit,
            models.JumpLinearModel,
            models.Scenario,
            DynamicScenario,
        ),
        *(models.Noise, models.GaussianInputs, models.MixtureInputs, models.Outliers, models.StudentTails),
        *(models.IndependentSwitching, models.MarkovSwitching, models.InputSwitching),
        *(models.ThresholdSwitching, models.RegionSwitching, models.Alphabet),
    )
}
_CLUSTERERS: dict[str, Any] = {
    name: cls
    for module in (cluster, mixture)
    for name in module.__all__
    if hasattr(cls := getattr(module, name), "fit_predict")
}
_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool", "U": "str", "O": "object"}


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if isinstance(value, complex):
        return {"type": "complex", "real": _encode(value.real), "imag": _encode(value.imag)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, tuple | range):
        return {"type": "tuple", "items": _encode(list(value))}
    if isinstance(value, dict):
        return {
            "type": "table" if isinstance(value, Table) else "dict",
            "items": [_encode([*item]) for item in value.items()],
        }
    if isinstance(value, torch.device):
        return str(value)
    if isinstance(value, np.random.Generator | np.random.RandomState | np.random.SeedSequence):
        return None  # A generator has moved on since the fit, so it could not repeat it.
    if _CLASSES.get(name := type(value).__name__) is type(value):
        if is_dataclass(value):
            return {"type": name, "params": {f.name: _encode(getattr(value, f.name)) for f in fields(value)}}
        params = {key: _encode(item) for key, item in value.get_params(deep=False).items()}
        fitted = {key.lstrip("_"): _encode(item) for key, item in vars(value).items() if _is_fitted(key)}
        return {"type": name, "params": params, "fitted": fitted}
    if _CLUSTERERS.get(name) is type(value):
        params = {key: _encode(item) for key, item in value.get_params(deep=False).items()}
        return {"type": "clusterer", "name": name, "params": params}
    if isinstance(value, FrozenEstimator) and type(value.estimator) in _CLASSES.values():
        return {"type": "frozen", "estimator": _encode(value.estimator)}
    if name == "Series" and hasattr(value, "index"):
        parts = {"values": np.asarray(value), "index": value.index, "name": value.name}
        return {"type": "series", **{key: _encode(item) for key, item in parts.items()}}
    if hasattr(value, "strftime") and not hasattr(value, "__array__"):
        return str(value)  # pandas' periods and times with a zone
    if hasattr(value, "__array__") and (dates := np.asarray(value)).dtype.kind in "mM":
        return {"type": "times", "dtype": dates.dtype.name, "data": dates.astype(np.int64).tolist()}
    if hasattr(value, "__array__") and (both := np.asarray(value)).dtype.kind == "c":
        return {"type": "complex", "real": _encode(both.real), "imag": _encode(both.imag)}
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype.kind in _DTYPES:
        data, plain = (
            array.ravel().tolist(),
            array.dtype.kind != "O" and (array.dtype.kind != "f" or np.isfinite(array).all()),
        )
        return {
            "type": "array",
            "dtype": _DTYPES[array.dtype.kind],
            "shape": list(array.shape),
            "data": data if plain else _encode(data),
        }
    raise TypeError(
        f"A {name} cannot be saved, because the format holds jlm's own classes and plain data only. Save the "
        "estimator's model_ instead, or replace that parameter with set_params."
    )


def _is_fitted(attribute: str) -> bool:
    return attribute in ("_vector_output", "_fitted_options") or (
        attribute.endswith("_") and not attribute.startswith("_")
    )


def _series(values: np.ndarray, index: np.ndarray, name: Any) -> Any:
    """Without pandas, values that are named by column serve as well in a dict."""
    if find_spec("pandas"):
        return import_module("pandas").Series(values, index, name=name)
    is_named = all(isinstance(key, str) for key in index)
    return dict(zip(index.tolist(), values.tolist(), strict=True)) if is_named else values


def _decode(node: dict[str, Any]) -> Any:
    """Called on each JSON object, innermost first. Those without a type are the `params` of another."""
    match node.get("type"):
        case None:
            return node
        case "float":
            return float(node["value"])
        case "complex" if np.shape(node["real"]) == np.shape(node["imag"]):
            return from_parts(node["real"], node["imag"])[()]
        case "clusterer":
            return _CLUSTERERS[node["name"]](**node["params"])
        case "frozen":
            return FrozenEstimator(node["estimator"])
        case "series":
            return _series(node["values"], node["index"], node["name"])
        case "tuple":
            return tuple(node["items"])
        case "dict" | "table" as kind:
            return (Table if kind == "table" else dict)(node["items"])
        case "times" if np.dtype(node["dtype"]).kind in "mM":
            return np.array(node["data"], dtype=np.int64).astype(node["dtype"])
        case "array" if node["dtype"] in _DTYPES.values():
            return np.array(node["data"], dtype=node["dtype"]).reshape(node["shape"])
    built = _CLASSES[node["type"]](**ADDED_PARAMETERS.get(node["type"], {}) | node["params"])
    if fitted := node.get("fitted"):
        fitted["_vector_output"] = fitted.pop("vector_output")
        built._keep_options()  # Files of earlier releases have only the parameters.
        if "fitted_options" in fitted:
            fitted["_fitted_options"] = dict(fitted.pop("fitted_options"))
        vars(built).update({key: item for key, item in fitted.items() if _is_fitted(key)})
        if not np.array_equal(built.coef_, built.model_.coef) or len(built.labels_) != len(built.inputs_):
            raise ValueError("its fitted attributes contradict each other")
    return built


def _build(node: Any) -> Any:
    if isinstance(node, dict):
        return _decode({key: _build(item) for key, item in node.items()})
    return (
        [_build(item) if isinstance(item, dict | list) else item for item in node] if isinstance(node, list) else node
    )


def save(model: Any, path: PathLike) -> None:
    """Write a fitted estimator, `JumpLinearModel`, `JointFit`, `Selection` or `Scenario` as JSON.

    The file is replaced only once the new one is whole.
    """
    if type(model) not in _CLASSES.values():
        raise TypeError(f"Only jlm's own estimators and models can be saved, not a {type(model).__name__}.")
    if isinstance(model, BaseEstimator):
        check_is_fitted(model)
    text = json.dumps({"format": _FORMAT, "version": _VERSION, "content": _encode(model)}, allow_nan=False)
    check_limit("The model's size in bytes", len(text) + 1, MAX_MODEL_BYTES, "Save its model_, which holds no rows.")
    with replacing(path) as file:
        file.write(text + "\n")


def load(path: PathLike) -> Any:
    """Read what `save` wrote, in this or any earlier release."""
    size, margin = Path(path).stat().st_size, 2**20
    check_limit(f"The size of {path} in bytes", size, MAX_MODEL_BYTES, "It is not a saved model.")
    foreign = f"{path} is not a jlm model file. Pass a file written by jlm.save."
    if size > 2 * margin:
        # Only the content is long, so in any order of the keys the format's name is near one end.
        with Path(path).open("rb") as file:
            start = file.read(margin)
            file.seek(size - margin)
            ends = (start + file.read(margin)).replace(b"\0", b"")  # An editor may have saved it as UTF-16.
        if f'"{_FORMAT}"'.encode() not in ends:
            raise ValueError(foreign)
    raw = Path(path).read_bytes()
    try:
        document = json.loads(raw)
    except (RecursionError, ValueError):
        if _FORMAT.encode() in raw[:100] or not raw:
            raise ValueError(
                f"{path} is truncated or damaged. Restore it from a copy, or save the model again."
            ) from None
        document = None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(foreign)
    version = document.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise ValueError(f"{path} has format version {version}, newer than this jlm reads ({_VERSION}). Upgrade jlm.")
    try:
        if version not in range(1, _VERSION + 1) or type(model := _build(document["content"])) not in _CLASSES.values():
            raise ValueError("it holds no model of a known version")
    except (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError) as error:
        reason = f"missing or unknown {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is damaged ({reason}). Restore it from a copy, or save the model again.") from None
    return model
