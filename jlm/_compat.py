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
# By class, the parameters that what earlier releases stored lacks, with the values that change nothing.
ADDED_PARAMETERS: dict[str, dict[str, Any]] = {
    "JumpRegression": {
        "transition_pattern": None,
        "n_input_components": "auto",
        "tails": "gaussian",
        "initial": "stationary",
        "shared_coef": None,
        "coef_pattern": None,
        "noise_power": 0.0,
        "assume": "paper",
    },
    "BayesianJumpRegression": {"assume": "paper"},
}
FIRST_INPUT_MODEL = "shared"  # the first release's default, which its checkpoints leave out of their fingerprints
LAST_OF_THE_PAPER = 4  # the last version of the checkpoints in whose studies no form was chosen
_RESUMED_VERSION: ContextVar[int | None] = ContextVar("resumed_version", default=None)


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module("jlm"), name)


def register_moved_modules() -> None:
    for name in _MOVED:
        sys.modules[name] = _MovedModule(name)


@contextmanager
def defaults_of_checkpoint(version: int | None) -> Iterator[None]:
    """Every fit in this thread takes the defaults under which a checkpoint of that version was begun."""
    token = _RESUMED_VERSION.set(version)
    try:
        yield
    finally:
        _RESUMED_VERSION.reset(token)


def papers_defaults_hold() -> bool:
    version = _RESUMED_VERSION.get()
    return version is not None and version <= LAST_OF_THE_PAPER


def input_model_meant(name: Any) -> Any:
    return FIRST_INPUT_MODEL if _RESUMED_VERSION.get() == 1 and isinstance(name, str) and name == "auto" else name
