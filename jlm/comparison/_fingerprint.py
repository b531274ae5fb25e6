"""Fingerprints of the settings of a study, the same in every process."""

import datetime
import dis
import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import partial
from types import BuiltinFunctionType, CodeType, FunctionType, MemberDescriptorType, MethodType
from typing import Any, ClassVar

import numpy as np
import torch

from jlm._compat import FIRST_INPUT_MODEL, input_model_meant, papers_defaults_hold
from jlm.comparison._state import (
    HiddenStateError,
    clones_itself,
    copied_state,
    exact_entries,
    further_state,
    is_global_generator,
)
from jlm.estimators import BayesianJumpRegression, JumpRegression
from jlm.forms import PAPER
from jlm.models import Noise

VERSION = 5  # of the checkpoint's format
_MAX_DEPTH = 12  # below which versions 1 to 3 see only names


def fingerprint(value: Any, version: int = VERSION) -> str:
    """That of an earlier version differs only where it may miss something.

    The current one raises `HiddenStateError` for what it cannot see into. None covers the code of a class, global
    variables or the content of files.
    """
    if version <= 3:
        return _hashed(_Describer(complete=version >= 3).describe(value))
    try:
        return _hashed(_WholeDescriber(complete=True).describe(value))
    except RecursionError:
        raise HiddenStateError("objects nested hundreds deep") from None


def by_name(entries: Mapping[str, Any]) -> dict[str, Any]:
    """For a mapping whose order means nothing. That of any other counts, since code may go through it in turn."""
    return {key: entries[key] for key in sorted(entries, key=str)}


def _hashed(description: Any) -> str:
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()


@dataclass(frozen=True)
class _Describer:
    """Turns what decides an object's behaviour into JSON. Checkpoints depend on every detail of the result."""

    max_depth: ClassVar[float] = _MAX_DEPTH

    complete: bool  # False for versions 1 and 2
    depth: int = 0
    cloned: bool = True  # A trial gets an unfitted clone of an estimator here, and not a copy with its fit.

    def describe(self, value: Any) -> Any:
        inner = replace(self, depth=self.depth + 1).describe
        held = replace(self, depth=self.depth + 1, cloned=False).describe
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.ndarray | np.generic):
            return inner(value.tolist()) if value.size == 1 or value.dtype == object else _digest(value)
        name = getattr(value, "__qualname__", type(value).__qualname__)
        if self.complete and isinstance(value, torch.Tensor):
            return [name, _tensor(value)]
        if self.depth > self.max_depth or isinstance(value, type | BuiltinFunctionType):
            return name
        if isinstance(value, Mapping):
            return sorted(([str(key), inner(item)] for key, item in value.items()), key=str)
        if isinstance(value, set | frozenset):
            return sorted(map(inner, value), key=str)
        if isinstance(value, list | tuple | range | bytes):
            return [inner(item) for item in value]
        if isinstance(value, FunctionType):
            parts = [value.__code__, value.__defaults__, [cell.cell_contents for cell in value.__closure__ or ()]]
            keywords = by_name(value.__kwdefaults__ or {})
            return [name, held([*parts, keywords] if self.complete and keywords else parts)]
        if isinstance(value, CodeType):
            return inner([value.co_code, value.co_consts, value.co_names])
        if isinstance(value, MethodType):
            return held([value.__func__, value.__self__])
        if isinstance(value, partial):
            return held([value.func, value.args, by_name(value.keywords)])
        if isinstance(value, np.random.Generator):
            return _Describer(self.complete, self.depth + 1).describe(value.bit_generator.state)
        if isinstance(value, np.random.RandomState):
            return inner(value.get_state())
        if hasattr(value, "get_params"):
            return [name, inner(by_name(self._parameters(value)))]
        if is_dataclass(value):
            # None is left out, so that an optional field added in a later release does not change the description.
            idle = ("power", "floor") if isinstance(value, Noise) and not value.power else ()  # and so are these
            names = (own.name for own in fields(value) if own.name not in idle)
            return [name, held({key: v for key in sorted(names) if (v := getattr(value, key)) is not None})]
        return self._other(value, name)

    def _other(self, value: Any, name: str) -> Any:
        held = replace(self, depth=self.depth + 1, cloned=False).describe
        if self.complete and (content := _content(value)) is not None:
            return [name, held(content)]
        if hasattr(value, "__dict__"):
            return [name, held({key: item for key, item in by_name(vars(value)).items() if not key.endswith("_")})]
        return name if " at 0x" in repr(value) else repr(value)

    def _parameters(self, estimator: Any) -> dict[str, Any]:
        """Defaults are left out, so that a parameter added in a later release does not change the description."""
        inner = replace(self, depth=self.depth + 1).describe
        defaults = {key: p.default for key, p in inspect.signature(type(estimator)).parameters.items()}
        params = estimator.get_params(deep=False)
        if isinstance(estimator, JumpRegression | BayesianJumpRegression) and papers_defaults_hold():
            unstated = {name: value for name, value in PAPER.items() if defaults.get(name, ...) is None}
            params |= {name: value for name, value in unstated.items() if params[name] is None}
            params.pop("assume", None)
            defaults |= unstated | ({"n_regimes": 2} if defaults.get("n_regimes") == "auto" else {})
        if isinstance(estimator, JumpRegression) and defaults.get("input_model") == "auto":
            defaults["input_model"] = FIRST_INPUT_MODEL
            params["input_model"] = input_model_meant(estimator.input_model)
            if params.get("initial") == "stationary":  # As in older pickles. On one sequence the two are the same.
                params["initial"] = "auto"
        settings = {k: v for k, v in params.items() if k != "verbose" and inner(v) != inner(defaults.get(k, ...))}
        if self.complete and not self.cloned:
            attributes = getattr(estimator, "__dict__", {})
            settings |= {k: v for k, v in attributes.items() if k.endswith("_") and k not in params}
        return settings


@dataclass(frozen=True)
class _WholeDescriber(_Describer):
    """Adds the state that attributes do not show, to any depth."""

    max_depth: ClassVar[float] = np.inf

    # By id and `cloned`. Each entry keeps its object alive, so that no other takes the id.
    seen: dict[tuple[int, bool], tuple[Any, Any]] = field(default_factory=dict)

    def describe(self, value: Any) -> Any:
        if value is None or type(value) in (str, int, float, bool):
            return value
        if is_global_generator(value):
            return "a global generator"
        if self.cloned and clones_itself(value):
            return replace(self, cloned=False).describe(value)
        if (key := (id(value), self.cloned)) not in self.seen:
            self.seen[key] = value, f"the object at depth {self.depth}"  # for those inside it that refer back to it
            found = super().describe(entries if (entries := exact_entries(value)) is not None else value)
            if further := {
                k: v for k, v in further_state(value, self.cloned).items() if not _is_result(type(value), k)
            }:
                found = [found, replace(self, depth=self.depth + 1, cloned=False).describe(further)]
            # Hashed, since an object that many others share would be written out for each.
            self.seen[key] = value, _hashed(found) if self.depth > _MAX_DEPTH else found
        return self.seen[key][1]

    def _other(self, value: Any, name: str) -> Any:
        if (state := copied_state(value)) is None:
            return super()._other(value, name)
        return [name, replace(self, depth=self.depth + 1, cloned=False).describe(state)]


def _digest(array: np.ndarray | np.generic) -> list[Any]:
    return [array.shape, hashlib.sha256(array.tobytes()).hexdigest()]


def _tensor(tensor: torch.Tensor) -> list[Any]:
    if torch.nn.parameter.is_lazy(tensor) or tensor.is_meta:
        return []
    dense = tensor.detach().cpu().to_dense().resolve_conj().resolve_neg()
    # As bytes, since NumPy lacks some of torch's types.
    flat = dense.reshape(-1).clone(memory_format=torch.contiguous_format)
    return [str(dense.dtype), list(dense.shape), _digest(flat.view(torch.uint8).numpy())]


def _content(value: Any) -> Any:
    """What an object holds, or None if it shows nothing but its repr."""
    if isinstance(value, torch.nn.Module):
        # Flat, so that no layer of a deep network lies below _MAX_DEPTH.
        layers = [
            [path, type(layer), {k: v for k, v in _attributes(layer).items() if not k.startswith("_")}]
            for path, layer in value.named_modules()
        ]
        own = {k: v for k, v in _attributes(value).items() if k not in vars(torch.nn.Module())}
        return [layers, own, by_name(dict(value.named_parameters())), by_name(dict(value.named_buffers()))]
    if isinstance(value, torch.Generator):
        return value.get_state()
    if isinstance(value, datetime.date | datetime.timedelta):
        return repr(value) if hasattr(value, "__dict__") else None  # pandas' kinds have an empty one
    if hasattr(type(value), "__array__"):  # Series, DataFrames and their like
        return [np.asarray(value), getattr(value, "axes", None), getattr(value, "name", None)]
    return _attributes(value) or None


def _attributes(value: Any) -> dict[str, Any]:
    found = dict(getattr(value, "__dict__", {}))
    # A class with a repr of its own may keep caches in its slots, as Path does.
    if type(value).__repr__ is object.__repr__:
        for cls in type(value).__mro__:
            slots = (key for key, item in vars(cls).items() if isinstance(item, MemberDescriptorType))
            found |= {key: getattr(value, key) for key in slots if "__slots__" in vars(cls) and hasattr(value, key)}
    return {key: item for key, item in by_name(found).items() if not _is_result(type(value), key)}


def _is_result(cls: type, name: str) -> bool:
    """Whether `fit` overwrites the attribute unread, as it does `coef_` but not an argument such as `lambda_`."""
    fit = inspect.unwrap(getattr(cls, "fit", len))
    if not name.endswith("_") or not isinstance(fit, FunctionType):
        return False
    uses = (step.opname for step in dis.get_instructions(fit) if step.argval == name and "FAST" not in step.opname)
    in_constructor = name in getattr(getattr(cls.__init__, "__code__", None), "co_varnames", ())  # type: ignore[misc]
    return next(uses, None) == "STORE_ATTR" and not in_constructor
