"""Progress bars."""

import sys
from typing import Any

from tqdm import tqdm
from tqdm.std import TqdmDefaultWriteLock

_PATIENCE = 2.0  # seconds before verbose="auto" shows a bar


class _Bar(tqdm):
    """Even when disabled, a plain tqdm starts a thread and makes a process lock, which fixes the start method."""

    monitor_interval = 0


_Bar.set_lock(TqdmDefaultWriteLock.th_lock)


def _is_watched() -> bool:
    """Whether stderr is a terminal or belongs to a notebook, and not to a log."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    try:
        return hasattr(shell, "kernel") or sys.stderr.isatty()
    except (AttributeError, ValueError):  # It is absent or closed.
        return False


def progress_bar(verbose: Any, description: str, total: int | None = None, unit: str = "it") -> tqdm:
    if verbose not in ("auto", True, False):
        raise ValueError(f"Unknown verbose={verbose!r}. Choose from 'auto', True, False.")
    patient = verbose == "auto"
    return _Bar(
        desc=description,
        total=total,
        unit=unit,
        disable=not (_is_watched() if patient else verbose),
        delay=_PATIENCE if patient else 0,
        leave=not patient,
        miniters=1,  # No monitor thread wakes a bar whose steps have slowed down.
    )
