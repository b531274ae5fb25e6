"""What keeps the things that earlier releases stored working."""

import sys
from copy import deepcopy
from importlib import import_module
from types import FunctionType, ModuleType
from typing import Any

# A pickle names the module that defined each class when it was written.
_MOVED = {
    "jlm.models._parts": ("GaussianInputs", "Noise", "Outliers"),
    "jlm.models._switching": ("IndependentSwitching", "InputSwitching", "MarkovSwitching"),
}
# JumpRegression's parameters that a pickle of the first release lacks, with the values that change nothing.
ADDED_PARAMETERS = {"n_input_components": "auto"}
# Those whose defaults were different then. That release's checkpoints leave defaults out of their fingerprints.
FIRST_DEFAULTS = {"input_model": "shared"}


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module("jlm"), name)


def register_moved_modules() -> None:
    for name in _MOVED:
        sys.modules[name] = _MovedModule(name)


def with_first_defaults(estimators: dict[str, Any], implied: bool) -> dict[str, Any]:
    """A copy in which every JumpRegression, nested ones too, has the first release's defaults in place of ours.

    With `implied`, so has the one that a RegimeSelector makes when it is given none.
    """
    jlm, copy = import_module("jlm"), deepcopy(estimators)
    today, seen, waiting = jlm.JumpRegression().get_params(), set(), list(copy.values())
    while waiting:
        if id(item := waiting.pop()) in seen or isinstance(item, type | ModuleType | FunctionType):
            continue
        seen.add(id(item))
        if isinstance(item, jlm.JumpRegression):
            item.set_params(**{name: old for name, old in FIRST_DEFAULTS.items() if getattr(item, name) == today[name]})
        elif implied and isinstance(item, jlm.RegimeSelector) and item.estimator is None:
            item.estimator = jlm.JumpRegression()
        inside = getattr(item, "__dict__", item)
        waiting += inside.values() if isinstance(inside, dict) else inside if isinstance(inside, list | tuple) else ()
    return copy
