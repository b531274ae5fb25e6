"""What keeps the things that earlier releases stored working."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# A pickle names the module that defined each class when it was written.
_MOVED = {
    "jlm.models._parts": ("GaussianInputs", "Noise", "Outliers"),
    "jlm.models._switching": ("IndependentSwitching", "InputSwitching", "MarkovSwitching"),
}


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module("jlm"), name)


def register_moved_modules() -> None:
    for name in _MOVED:
        sys.modules[name] = _MovedModule(name)
