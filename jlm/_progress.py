"""Progress bars."""

from typing import Any

from tqdm import tqdm

_PATIENCE = 2.0  # seconds before verbose="auto" shows a bar


def progress_bar(verbose: Any, description: str, total: int | None = None, unit: str = "it") -> tqdm:
    if verbose not in ("auto", True, False):
        raise ValueError(f"Unknown verbose={verbose!r}. Choose from 'auto', True, False.")
    patient = verbose == "auto"
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        disable=not verbose,
        delay=_PATIENCE if patient else 0,
        leave=not patient,
    )
