"""The plot of a record's segments."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jlm.estimators import ChangePointRegression, column_names
from jlm.plot._common import as_label, axes_or_new

_MAX_POINTS = 20_000


def _places(est: ChangePointRegression) -> tuple[np.ndarray, str]:
    """Of the rows on the horizontal axis, and its label."""
    times = est.times_.to_timestamp() if hasattr(est.times_, "to_timestamp") else est.times_
    if times is None or isinstance(times[0], str | bytes | tuple):
        return np.arange(len(est.labels_)), "row"
    places, name = np.asarray(times), getattr(times, "name", None) or "time"
    return (places / np.timedelta64(1, "s"), f"{name}, in seconds") if places.dtype.kind == "m" else (places, name)


def segments(
    est: ChangePointRegression, X: Any, Y: Any, *, output: int = 0, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """One output over time, with each segment's fit in its band, and each epoch as a line in its interval."""
    if not isinstance(est, ChangePointRegression):
        raise TypeError(f"Only a ChangePointRegression has segments, and not a {type(est).__name__}.")
    intervals, (x, y, _), outputs = est.switch_intervals(X, Y, level), est._checked(X, Y, None), column_names(est)[1]
    if y is None or output not in range(len(outputs)):
        raise ValueError(f"output must be below {len(outputs)}, got {output}.")
    ax, (places, name), step = axes_or_new(ax), _places(est), 1 + len(y) // _MAX_POINTS
    fitted = np.einsum("nj,nj->n", est.coef_[est.labels_, output], x) + est.intercept_[est.labels_, output]
    ax.plot(places[::step], y[::step, output], ".", color="grey", markersize=3, alpha=0.6)
    errors = est.standard_errors(X, Y)
    for start, end in zip([0, *est.switch_times_], [*est.switch_times_, len(y)], strict=True):
        ax.plot(places[start:end:step], fitted[start:end:step], color=f"C{est.labels_[start]}", linewidth=1.2)
        k = est.labels_[start]
        band = errors._band(est.coef_, est.intercept_, x[start:end:step], level, [k])[:, 0, output]
        ax.fill_between(places[start:end:step], *band.T, color=f"C{k}", alpha=0.25, linewidth=0)
    for number, (epoch, (low, high)) in enumerate(zip(est.switch_times_, intervals, strict=True)):
        labels = ["epoch", f"{100 * level:g}% interval"] if not number else [None, None]
        ax.axvline(places[epoch], color="black", linewidth=0.8, label=labels[0])
        ax.axvspan(places[low], places[high], color="gold", alpha=0.35, linewidth=0, label=labels[1])
    if len(intervals):
        ax.legend(fontsize="small")
    ax.set(xlabel=as_label(name), ylabel=as_label(outputs[output]))
    return ax
