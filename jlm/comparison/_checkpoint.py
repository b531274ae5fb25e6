"""The checkpoint of a study: one JSON line that describes it, then one line for each finished block."""

import hashlib
import inspect
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, fields, is_dataclass
from functools import partial
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from jlm._compat import FIRST_INPUT_MODEL, first_defaults, input_model_meant
from jlm._text import PathLike, replacing
from jlm._warnings import warn
from jlm.comparison._scoring import Row
from jlm.comparison._trials import Block
from jlm.estimators import SCS, Algebraic, Clairvoyant, JumpRegression, LocalKMeans

_FORMAT, _VERSION = "jlm-checkpoint", 2
_MAX_DEPTH = 12
_MAX_HEADER = 2**20


def _describe(value: Any, depth: int = 0) -> Any:
    """What decides an object's behaviour, in a form that is the same in every process."""
    inner = partial(_describe, depth=depth + 1)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return (
            inner(value.tolist())
            if value.size == 1 or value.dtype == object
            else [value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
        )
    name = getattr(value, "__qualname__", type(value).__qualname__)
    if depth > _MAX_DEPTH or isinstance(value, type | BuiltinFunctionType):
        return name
    if isinstance(value, Mapping):
        return sorted(([str(key), inner(item)] for key, item in value.items()), key=str)
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=str)
    if isinstance(value, list | tuple | range | bytes):
        return [inner(item) for item in value]
    if isinstance(value, FunctionType):
        return [
            name,
            inner([value.__code__, value.__defaults__, [c.cell_contents for c in value.__closure__ or ()]]),
        ]
    if isinstance(value, CodeType):
        return inner([value.co_code, value.co_consts, value.co_names])
    if isinstance(value, MethodType):
        return inner([value.__func__, value.__self__])
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, np.random.Generator):
        return inner(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return inner(value.get_state())
    if hasattr(value, "get_params"):
        # Defaults are left out, so that a parameter added in a later release does not change the description.
        defaults = {key: p.default for key, p in inspect.signature(type(value)).parameters.items()}
        params = value.get_params(deep=False)
        if isinstance(value, JumpRegression) and defaults.get("input_model") == "auto":
            defaults["input_model"], params["input_model"] = FIRST_INPUT_MODEL, input_model_meant(value.input_model)
        settings = {k: v for k, v in params.items() if inner(v) != inner(defaults.get(k, ...))}
        return [name, inner({key: item for key, item in settings.items() if key != "verbose"})]
    if is_dataclass(value):
        return [name, inner({f.name: v for f in fields(value) if (v := getattr(value, f.name)) is not None})]
    if hasattr(value, "__dict__"):
        return [name, inner({key: item for key, item in vars(value).items() if not key.endswith("_")})]
    return name if " at 0x" in repr(value) else repr(value)


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(_describe(value)).encode()).hexdigest()


def _fingerprints(study: dict[str, Any]) -> dict[str, str]:
    return {key: fingerprint(value) for key, value in study.items()}


def _may_use_default_inputs(estimator: Any) -> bool:
    fixed = type(estimator) in (SCS, Algebraic, Clairvoyant, LocalKMeans)
    return not fixed and getattr(estimator, "input_model", "auto") == "auto"


class Checkpoint:
    """`study` holds each thing that decides the results. A `seed` of None takes the file's."""

    def __init__(self, path: PathLike, study: dict[str, Any], seed: int | None, fresh_seed: int) -> None:
        self._path, self.seed = Path(path), fresh_seed if seed is None else seed
        self.from_first_release = False
        self.done: list[tuple[Block, list[Row]]] = []
        if self._path.exists() and self._path.stat().st_size:
            self._resume(study, seed)
            return
        with replacing(path) as file:
            file.write(
                json.dumps({"format": _FORMAT, "version": _VERSION, "seed": self.seed, "study": _fingerprints(study)})
                + "\n"
            )

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(f"The checkpoint {self._path} {reason}. It is unchanged; choose another path, or delete it.")

    def _resume(self, study: dict[str, Any], seed: int | None) -> None:
        with self._path.open("rb") as file:
            try:
                header = json.loads(file.readline(_MAX_HEADER))
                kind, version, self.seed, theirs = (header[key] for key in ("format", "version", "seed", "study"))
            except (KeyError, TypeError, ValueError):
                kind = None
            if kind != _FORMAT:
                raise self._refuse("was not written by jlm.compare")
            if version not in range(1, _VERSION + 1):
                raise self._refuse(f"has format version {version}, from a newer jlm")
            self.from_first_release = version == 1
            with first_defaults(self.from_first_release):
                ours = _fingerprints(study)
            differing = [key for key in ours if theirs.get(key) != ours[key]] + ["random_state"] * (
                seed not in (None, self.seed)
            )
            if differing:
                raise self._refuse(f"belongs to a different study (other {' and '.join(differing)})")
            if self.from_first_release and any(map(_may_use_default_inputs, study["estimators"].values())):
                warn(
                    [
                        f'The checkpoint {self._path} was begun when input_model="shared" was the default, '
                        'so the study goes on with that. For results of input_model="auto", choose another path.'
                    ]
                )
            whole = file.tell()
            for number, line in enumerate(file, 2):
                if not line.endswith(b"\n"):
                    break  # Cut off by the interruption; its block is run again.
                try:
                    entry = json.loads(line)
                    self.done.append(
                        (Block(**entry["block"] | {"trials": tuple(entry["block"]["trials"])}), entry["rows"])
                    )
                except (KeyError, TypeError, ValueError):
                    raise self._refuse(f"is damaged at line {number}") from None
                whole += len(line)
        os.truncate(self._path, whole)

    def add(self, block: Block, rows: list[Row]) -> None:
        with self._path.open("a", encoding="utf-8", newline="") as file:
            file.write(json.dumps({"block": asdict(block), "rows": rows}) + "\n")
            file.flush()
            os.fsync(file.fileno())
