"""The residuals behind `diagnose`."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from jlm._tensors import to_numpy
from jlm.diagnostics import diagnosis as checks
from jlm.estimators import JumpRegression, column_names
from jlm.plot._common import as_label, check_real

_MAX_POINTS = 4_000
_LAGS = range(1, 11)
_OF_THE_NOISE_LEVEL = "growing noise", "noise by input", "unequal regimes"


def diagnosis(
    est: JumpRegression,
    X: Any,
    Y: Any,
    *,
    input: int = 0,
    output: int = 0,
    level: float = 0.01,
    labels: Any = None,
    sample_weight: Any = None,
    lengths: Any = None,
    error_cov: Any = None,
    groups: Any = None,
    ax: Any = None,
) -> np.ndarray:
    """Four views of one output's residuals, each titled with the checks of `diagnose` that fail in it.

    They are against an input, against normal quantiles, against their own past, and against the next output's
    residuals or else in row order. `ax` holds four axes, and they are returned.
    """
    if not isinstance(est, JumpRegression):
        raise TypeError(f"Pass a JumpRegression, such as a selector's best_estimator_, not a {type(est).__name__}.")
    check_real(est)
    family, residuals = est._residuals(X, Y, labels, sample_weight, lengths=lengths, error_cov=error_cov, groups=groups)
    (inputs, outputs), data, regimes = column_names(est), residuals.data, residuals.regimes
    if not (0 <= input < max(1, len(inputs)) and 0 <= output < len(outputs)):
        raise ValueError(
            f"input must be below {len(inputs)} and output below {len(outputs)}, got {input} and {output}."
        )
    if not regimes:
        raise ValueError("No regime has enough complete rows with noise, so there are no residuals to draw.")
    axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")[1] if ax is None else np.asarray(ax)
    if axes.size != 4:
        raise ValueError(f"ax must hold four axes, as plt.subplots(2, 2) gives; got {axes.size}.")
    along, quantiles, past, beside = axes.ravel()
    rows, values = (residuals.in_order([getattr(own, name) for own in regimes]) for name in ("rows", "values"))
    own, name, shown = (
        values[:, output],
        f"residual of {as_label(outputs[output])}",
        slice(None, None, 1 + len(rows) // _MAX_POINTS),
    )

    def scatter(ax: Axes, across: np.ndarray, label: str) -> None:
        for k in np.unique(residuals.labels):
            points = np.column_stack([across, own])[shown][residuals.labels[shown] == k]
            ax.scatter(points[:, 0], points[:, 1], s=10, alpha=0.6, linewidths=0, color=f"C{k}", label=f"regime {k}")
        ax.axhline(0.0, color="black", linewidth=0.8)
        ax.set(xlabel=label, ylabel=name)

    if inputs:
        true = residuals.in_order([one.inputs[:, input] for one in regimes])
        scatter(along, true * to_numpy(data.scale)[0, input] + to_numpy(data.center)[0, input], as_label(inputs[input]))
    else:
        scatter(along, residuals.labels, "regime")
    along.legend(fontsize="small")
    quantiles.plot(ndtri((np.arange(len(own)) + 0.5) / len(own)), np.sort(own), ".", markersize=4, color="grey")
    quantiles.axline((0, 0), slope=1, color="black", linewidth=0.8)
    quantiles.set(xlabel="normal quantile", ylabel=name)
    sums = [(residuals.pairs(lag) @ (own[lag:] * own[:-lag]), residuals.pairs(lag).sum()) for lag in _LAGS]
    past.bar(_LAGS, [total / max(count, 1) / np.mean(own**2) for total, count in sums], color="grey")
    past.axhspan(*np.array([-1, 1]) * ndtri(level / 2) / len(own) ** 0.5, color="black", alpha=0.1, linewidth=0)
    past.set(xlabel="lag", ylabel="autocorrelation")
    if (other := (output + 1) % len(outputs)) != output:
        scatter(beside, values[:, other], f"residual of {as_label(outputs[other])}")
    else:
        scatter(beside, rows, "row")

    table = checks(family, residuals, level)
    failed = table["check"][np.isin(table["verdict"], ("fails", "gross"))]
    topics = (
        ("offsets", "curvature", "lack of fit", "regimes by input", *_OF_THE_NOISE_LEVEL),
        ("heavy tails", "stated noise"),
        ("autocorrelation", "persistent regimes", "group levels"),
        ("correlated outputs", "unequal outputs"),
    )
    for panel, names in zip(axes.ravel(), topics, strict=True):
        if found := [check for check in names if check in failed]:
            panel.set_title(f"Fails: {', '.join(found)}", color="firebrick", fontsize="medium")
    return axes
