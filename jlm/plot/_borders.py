"""What a piecewise model adds to the plots of a fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jlm.models import BorderSwitching, ThresholdSwitching


def _thresholds(est: Any, input: int) -> np.ndarray:
    law = est.model_.switching
    return law.thresholds if isinstance(law, ThresholdSwitching) and law.split_on == input else np.zeros(0)


def spans_of(est: Any, position: np.ndarray, labels: np.ndarray, input: int) -> np.ndarray:
    """(K, 2) where each regime's line is drawn: over its rows, or from threshold to threshold. NaN without rows."""
    spans = np.full((est.n_regimes_, 2), np.nan)
    for k in np.unique(labels[(labels >= 0) & ~np.isnan(position)]):
        spans[k] = np.nanmin(position[labels == k]), np.nanmax(position[labels == k])
    if len(thresholds := _thresholds(est, input)):
        edges = np.r_[np.nanmin(position), thresholds, np.nanmax(position)]
        return np.column_stack([edges[:-1], edges[1:]])
    return spans


def draw_thresholds(ax: Axes, est: Any, X: Any, Y: Any, input: int, level: float | None, given: dict[str, Any]) -> None:
    """With their intervals, unless `level` is None."""
    if not len(thresholds := _thresholds(est, input)):
        return
    for j, threshold in enumerate(thresholds):
        ax.axvline(threshold, color="black", linewidth=0.8, label=None if j else "threshold")
    if level is not None:
        for j, ends in enumerate(est.threshold_intervals(X, Y, level, **given)):
            ax.axvspan(*ends, color="gold", alpha=0.35, linewidth=0, label=None if j else f"{100 * level:g}% interval")
    ax.legend(fontsize="small")


def draw_borders(ax: Axes, est: Any, grid: np.ndarray, pair: list[int]) -> None:
    """Over a (rows, columns, Nd) grid of two inputs."""
    if isinstance(law := est.model_.switching, BorderSwitching):
        labels = law.regimes(grid.reshape(-1, grid.shape[2])).reshape(grid.shape[:2])
        for k in np.unique(labels)[1:]:
            ax.contour(grid[..., pair[0]], grid[..., pair[1]], labels == k, [0.5], colors="black", linewidths=0.8)
