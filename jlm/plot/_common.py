"""What all plots share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from jlm._text import printable


def axes_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def as_label(name: Any) -> str:
    """A user's name, safe from mathtext and from the legend's habit of hiding a leading underscore."""
    text = printable(str(name)).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
