"""What keeps the things that earlier releases stored working."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType
from typing import Any

# A pickle names the module that defined each class when it was written.
_MOVED = {
    "jlm._dynamics": ("Lagged",),
    "jlm.models._parts": ("GaussianInputs", "Noise", "Outliers"),
    "jlm.models._switching": ("IndependentSwitching", "InputSwitching", "MarkovSwitching"),
}
# JumpRegression's parameters that what earlier releases stored lacks, with the values that change nothing.
ADDED_PARAMETERS = {
    "transition_pattern": None,
    "n_input_components": "auto",
    "tails": "gaussian",
    "initial": "stationary",
    "shared_coef": None,
    "coef_pattern": None,
    "noise_power": 0.0,
}
FIRST_INPUT_MODEL = "shared"  # its default, which its checkpoints leave out of their fingerprints
_FIRST_DEFAULTS_HOLD = ContextVar("first_defaults_hold", default=False)


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module("jlm"), name)


def register_moved_modules() -> None:
    for name in _MOVED:
        sys.modules[name] = _MovedModule(name)


@contextmanager
def first_defaults(hold: bool) -> Iterator[None]:
    """While they `hold`, every fit in this thread takes input_model="auto" for the first release's default."""
    token = _FIRST_DEFAULTS_HOLD.set(hold)
    try:
        yield
    finally:
        _FIRST_DEFAULTS_HOLD.reset(token)


def input_model_meant(name: Any) -> Any:
    return FIRST_INPUT_MODEL if _FIRST_DEFAULTS_HOLD.get() and isinstance(name, str) and name == "auto" else name
