"""First labels for one more regime than a fit has."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import uniform_filter1d

from jlm._checks import Floats, Ints
from jlm.signals._curvature import Curvature
from jlm.signals._projection import Projection

_WIDTHS = 6  # the shortest window, and the ratio of each to the last
_FEWEST_WINDOWS = 4
_BLOCK = 128  # rows that stay together in a subsample


def _scores(fit: Projection) -> Iterator[tuple[Ints, Floats]]:
    """For each regime its rows, and (r, n) how each pulls on its coefficients, in uncorrelated directions."""
    pulls = np.einsum("pni,ni->pn", fit.white_design, fit.innovations).reshape(len(fit.coef), -1, len(fit.labels))
    for k, own in enumerate(pulls):
        rows = np.flatnonzero(fit.labels == k)
        own = own.take(rows, 1)
        gram = own @ own.T
        yield rows, Curvature(gram, gram).directions()[1].T @ own


def _upper_group(values: Floats) -> np.ndarray:
    """Of the two groups with the least spread within."""
    ordered, sizes = np.sort(values - values.mean()), np.arange(1, len(values))
    between = np.square(ordered.cumsum()[:-1]) / (sizes * sizes[::-1])
    return values - values.mean() > ordered[between.argmax()]


def splits(fit: Projection) -> Iterator[Ints]:
    """Rows that pull a regime one way are parted from those that pull it the other, by windows of each length."""
    for rows, pulls in _scores(fit):
        width = _WIDTHS
        while len(pulls) and width * _FEWEST_WINDOWS <= len(rows):
            smooth, labels = uniform_filter1d(pulls, width, mode="constant"), fit.labels.copy()
            labels[rows[_upper_group(np.linalg.eigh(smooth @ smooth.T)[1][:, -1] @ smooth)]] = len(fit.coef)
            yield labels
            width *= _WIDTHS


def spread_rows(n_rows: int, size: int) -> Ints:
    """About `size` of the rows, in blocks that are evenly spread."""
    blocks = np.arange(n_rows) // _BLOCK
    return np.flatnonzero(np.isin(blocks, np.linspace(0, blocks[-1], size // _BLOCK).round()))


def telling_rows(fit: Projection, size: int) -> Ints:
    """Half of them evenly spread, and half where the fit is worst, so that a short episode is among them."""
    rows = fit.record.rows
    blocks = np.arange(len(rows)) // _BLOCK
    worst = np.argsort(-np.bincount(blocks, np.square(fit.innovations[rows]).sum(1)))[: size // _BLOCK // 2]
    return np.union1d(spread_rows(len(rows), size // 2), np.flatnonzero(np.isin(blocks, worst)))
