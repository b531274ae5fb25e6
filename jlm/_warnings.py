"""Warnings that point at the user's own line."""

import sys
import warnings
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from jlm._silence import is_ignored

_PACKAGE = str(Path(__file__).parent)


class FitWarning(UserWarning):
    """The result stands, but something about it should not be taken on trust."""


def warn(messages: Iterable[str], category: type[Warning] = FitWarning) -> None:
    """Warn at the first frame outside jlm."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        if not is_ignored(category):
            warnings.warn(message, category, stacklevel=level)


def warn_of_first(causes: Iterable[str]) -> None:
    """One cause at a time: mending it often ends the later ones, whose own remedies would then do harm."""
    warn(islice(causes, 1))
