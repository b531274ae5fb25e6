"""Ignoring warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process. Threads that leave it in another order than they
entered put each other's filters back, and an "ignore" then stays for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_IGNORED: ContextVar[tuple[type[Warning], ...]] = ContextVar("ignored_warnings", default=())


class _MatchesIgnored(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _IGNORED.get())


class _IgnoredHere(Warning, metaclass=_MatchesIgnored):
    """As the category of a filter, it matches only what the thread that warns is ignoring."""


class _SharedFilter:
    """One filter at the front, which the last thread to leave takes out. The others are never touched."""

    def __init__(self) -> None:
        self._lock, self._n_inside = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._n_inside += 1
            if not warnings.filters or warnings.filters[0][2] is not _IgnoredHere:
                warnings.simplefilter("ignore", _IgnoredHere)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                filters: Any = warnings.filters
                with suppress(ValueError):  # Someone has reset the filters meanwhile.
                    filters.remove(("ignore", None, _IgnoredHere, None, 0))


_FILTER = _SharedFilter()


@contextmanager
def ignoring(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore this thread's warnings of a category, and leave those of other threads alone."""
    token = _IGNORED.set((*_IGNORED.get(), category))
    try:
        with _FILTER:
            yield
    finally:
        _IGNORED.reset(token)


def is_ignored(category: type[Warning]) -> bool:
    """By this thread. A filter that another one sets meanwhile would come before the shared one."""
    return issubclass(category, _IGNORED.get())
