"""What all plots share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from jlm._text import printable


def axes_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def check_real(est: Any) -> None:
    check_is_fitted(est)
    if est.model_._dtype is complex:
        raise ValueError("This plot does not support complex fits. Use plot.probabilities or plot.affinity.")


def as_label(name: Any) -> str:
    """A user's name, safe from mathtext and from the legend's habit of hiding a leading underscore."""
    text = printable(str(name)).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
