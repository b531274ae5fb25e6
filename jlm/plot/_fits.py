"""Plots of one fit."""

from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator
from sklearn.utils.validation import check_is_fitted

from jlm._checks import check_data, check_fraction
from jlm._silence import ignoring
from jlm._tensors import to_numpy
from jlm.data import standardize
from jlm.estimators import JumpEstimator, column_names
from jlm.initializers import check_shape, row_space
from jlm.plot._borders import draw_borders, draw_thresholds, spans_of
from jlm.plot._common import as_label, axes_or_new, check_real

_MAX_POINTS = 20_000  # more would only overplot
_MAX_AFFINITY_ROWS = 800
_GRID = 200
_BAND = 50  # points


def _some(n_rows: int, limit: int) -> np.ndarray:
    return (
        np.arange(n_rows) if n_rows <= limit else np.sort(np.random.default_rng(0).choice(n_rows, limit, replace=False))
    )


def _given(**keywords: Any) -> dict[str, Any]:
    """Not every estimator takes them all."""
    return {name: value for name, value in keywords.items() if value is not None}


def _scatter(ax: Axes, points: np.ndarray, labels: np.ndarray) -> None:
    rows = _some(len(labels), _MAX_POINTS)
    for k in np.unique(labels):
        style: dict[str, Any] = {"color": f"C{k}", "label": f"regime {k}", "linewidths": 0}
        if k < 0:
            style = {"color": "grey", "label": "outliers", "marker": "x", "linewidths": 0.8}
        shown = points[rows][labels[rows] == k]
        ax.scatter(shown[:, 0], shown[:, 1], s=12, alpha=0.7, **style)
    ax.legend(fontsize="small")


def _has_intervals(est: Any, x: np.ndarray, given: dict[str, Any]) -> bool:
    """They need the rows that were fitted, and all that came with those."""
    if not hasattr(est, "confidence_band") or getattr(est._as_fitted(), "method", None) == "hard":
        return False
    are_fitted = x.shape == est.inputs_.shape if "error_cov" in given else _are_fitted_rows(est, x)
    return are_fitted and set(est.fitted_with_) == set(given)


def _band(est: Any, X: Any, Y: Any, points: np.ndarray, level: float, given: dict[str, Any]) -> np.ndarray | None:
    """None for a model that is too large to have standard errors."""
    with ignoring(), suppress(ValueError):  # The points have no column names, and the fit has given its warnings.
        return est.confidence_band(X, Y, points, level, **{} if hasattr(est, "draws_") else given)
    return None


def regimes(
    est: JumpEstimator,
    X: Any,
    Y: Any,
    *,
    input: int = 0,
    output: int = 0,
    lengths: Any = None,
    error_cov: Any = None,
    groups: Any = None,
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """One output against one input, coloured by regime, with each regime's line, and any thresholds.

    On the rows that were fitted, the lines get their confidence bands and the thresholds their intervals, unless
    `level` is None or the fit has none.

    With several inputs, each row's output is first moved to where its regime puts it at the mean of the others.
    """
    check_real(est)
    if not est.n_features_in_:
        raise ValueError("This fit has no inputs to plot against. Use plot.probabilities.")
    given = _given(lengths=lengths, error_cov=error_cov, groups=groups)
    labels, (x, y) = est.predict_regimes(X, Y, **given), check_data(X, Y, allow_nan=True)
    if not (0 <= input < x.shape[1] and 0 <= output < y.shape[1]):
        raise ValueError(f"input must be below {x.shape[1]} and output below {y.shape[1]}, got {input} and {output}.")
    ax, slopes, others = axes_or_new(ax), est.coef_[:, output], np.arange(x.shape[1]) != input
    mean = np.nanmean(x[labels >= 0], axis=0) * others
    moved = y[:, output] - np.where(labels >= 0, ((x - mean) * slopes[labels])[:, others].sum(1), 0.0)
    _scatter(ax, np.column_stack([x[:, input], moved]), labels)
    spans = spans_of(est, x[:, input], labels, input)
    points = mean + np.nan_to_num(np.linspace(spans[:, 0], spans[:, 1], _BAND)).T.reshape(-1, 1) * ~others
    level = check_fraction("level", level) if level is not None and _has_intervals(est, x, given) else None
    bands = None if level is None else _band(est, X, Y, points, level, given)
    for k in np.flatnonzero(np.isfinite(spans[:, 0])):
        ax.plot(spans[k], slopes[k, input] * spans[k] + slopes[k] @ mean + est.intercept_[k, output], color=f"C{k}")
        if bands is not None:
            places, (low, high) = points[k * _BAND :][:_BAND, input], bands[k * _BAND :][:_BAND, k, output].T
            ax.fill(np.r_[places, places[::-1]], np.r_[low, high[::-1]], color=f"C{k}", alpha=0.25, linewidth=0)
    draw_thresholds(ax, est, X, Y, input, level, given)
    inputs, outputs = column_names(est)
    ax.set(
        xlabel=as_label(inputs[input]),
        ylabel=as_label(outputs[output]) + ", other inputs at their mean" * (x.shape[1] > 1),
    )
    return ax


def _are_fitted_rows(est: JumpEstimator, x: np.ndarray) -> bool:
    """A fit keeps no X, but its estimate of the true inputs lies far closer to its own rows than to any others."""
    if x.shape != est.inputs_.shape:
        return False
    gaps, chance = (np.nanmean(np.square(x - inputs)) for inputs in (est.inputs_, np.roll(est.inputs_, 1, axis=0)))
    growth = np.nanmean(np.abs(x) ** (2 * est.model_.noise.power), 0)
    noise = (est.model_._noise_coefficients()[:, : x.shape[1]] * growth).mean(1).max()
    return bool(gaps <= min(2 * noise + 1e-20 * chance, chance / 2))


def regions(
    est: JumpEstimator,
    X: Any,
    Y: Any = None,
    *,
    inputs: tuple[int, int] = (0, 1),
    lengths: Any = None,
    error_cov: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The likeliest regime from x alone over two `inputs`, the others at their mean, under the rows of X.

    The fitted rows are coloured by `labels_`, and others by their likeliest regime given X, and Y if that is passed.
    With a single input, the probability of each regime along it. Borders in the true inputs are lines.
    """
    check_real(est)
    ax, (x, _, _), (names, _) = axes_or_new(ax), est._checked(X, None, None), column_names(est)
    edges = np.linspace(np.nanmin(x, 0), np.nanmax(x, 0), _GRID)
    if x.shape[1] == 1:
        curves = est.model_.responsibilities(edges, lengths=[1] * _GRID)
        ax.plot(edges[:, 0], curves, label=[f"regime {k}" for k in range(est.n_regimes_)])
        draw_thresholds(ax, est, X, Y, 0, None, {})
        ax.set(xlabel=as_label(names[0]), ylabel="probability")
        ax.legend(fontsize="small")
        return ax
    pair, grid = list(inputs), np.tile(np.nanmean(x, 0), (_GRID**2, 1))
    grid[:, pair] = np.stack(np.meshgrid(*edges[:, pair].T), 2).reshape(-1, 2)
    likeliest = est.model_.responsibilities(grid, lengths=[1] * len(grid)).argmax(1).reshape(_GRID, _GRID)
    colours = ListedColormap([f"C{k}" for k in range(est.n_regimes_)])
    extent = tuple(edges[[0, -1]][:, pair].T.ravel())
    ax.imshow(
        likeliest,
        colours,
        origin="lower",
        extent=extent,
        aspect="auto",
        alpha=0.25,
        vmin=-0.5,
        vmax=est.n_regimes_ - 0.5,
    )
    draw_borders(ax, est, grid.reshape(_GRID, _GRID, -1), pair)
    fitted = Y is None and _are_fitted_rows(est, x)
    _scatter(ax, x[:, pair], est.labels_ if fitted else est.predict_regimes(X, Y, lengths=lengths, error_cov=error_cov))
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel=as_label(names[pair[0]]), ylabel=as_label(names[pair[1]]))
    return ax


def probabilities(
    est: JumpEstimator,
    X: Any,
    Y: Any,
    *,
    true_labels: Any = None,
    lengths: Any = None,
    error_cov: Any = None,
    groups: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The regimes' probabilities over time, stacked, with a line at each switch of `true_labels`."""
    ax, resp = (
        axes_or_new(ax),
        est.responsibilities(X, Y, **_given(lengths=lengths, error_cov=error_cov, groups=groups)),
    )
    rows = _some(len(resp), _MAX_POINTS)
    ax.stackplot(
        rows,
        resp[rows].T,
        labels=[f"regime {k}" for k in range(resp.shape[1])],
        alpha=0.8,
        step="mid",
        linewidth=0,
    )
    if true_labels is not None:
        ax.vlines(np.flatnonzero(np.diff(true_labels)) + 0.5, 0, 1, "black", "--", label="true switch", linewidth=0.8)
    ax.set(xlabel="sample", ylabel="probability", xlim=(0, max(1, len(resp) - 1)), ylim=(0, 1))
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def affinity(est: JumpEstimator, X: Any, Y: Any, *, ax: Axes | None = None) -> Axes:
    """The paper's |VVᵀ| for the fitted data, rows sorted by `labels_`. Without noise it is block diagonal."""
    check_is_fitted(est)
    x, y = check_data(X, Y, dtype=est.model_._dtype)
    if len(x) != len(est.labels_):
        raise ValueError(f"The fit has {len(est.labels_)} rows and X has {len(x)}. Pass the data that were fitted.")
    variances = est.model_._real._noise_coefficients()[0]
    data = standardize(
        est.model_._to_real(x)[None],
        est.model_._to_real(y)[None],
        is_complex=np.iscomplexobj(x),
        intercept=est.model_.intercept is not None,
        noise_var=variances if variances.any() else np.ones_like(variances),
    )
    check_shape(data, est.n_regimes_)
    rows = _some(len(x), _MAX_AFFINITY_ROWS)
    basis = to_numpy(row_space(data, est.n_regimes_ * data.regime_rank, rows)[1][0])
    basis = basis[:, np.lexsort((np.square(np.abs(basis)).sum(0), est.labels_[rows]))]
    weights, ax = np.abs(basis.T.conj() @ basis), axes_or_new(ax)
    ax.figure.colorbar(ax.imshow(weights, "Greys", vmax=np.quantile(weights, 0.99)), ax=ax, label="affinity")
    ax.set(xlabel="samples, by regime and leverage", ylabel="samples, by regime and leverage")
    return ax


def convergence(est: JumpEstimator, *, ax: Axes | None = None) -> Axes:
    """How far the winning run's objective was from its final value after each pass."""
    check_is_fitted(est)
    if not hasattr(est, "history_"):
        raise ValueError(f"{type(est).__name__} keeps no history of its passes. Pass a JumpRegression.")
    ax, gap = axes_or_new(ax), est.history_[-1] - est.history_[:-1]
    ax.plot(gap, marker="o", markersize=3)
    if (gap > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="pass", ylabel="objective still to gain")
    ax.grid(alpha=0.3)
    return ax
