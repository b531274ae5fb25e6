"""Whether the size of residuals changes along the ranks of some columns."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jlm._checks import Floats
from jlm._tensors import TINY

_LEVEL = 1e-4
_GROSS = 2.0  # a ratio of variances


class Trend(NamedTuple):
    ranks: Floats  # (n, columns) from `centred_ranks`
    sizes: Floats  # (n, outputs) of the residuals
    free: float = 1.0  # degrees of freedom for each row

    def statistics(self) -> Floats:
        """(columns, outputs) Glejser's. Each is χ² with one degree of freedom where the size does not change."""
        variances = np.outer(np.square(self.ranks).sum(0), self.sizes.var(0)) / self.free
        return np.square(self.ranks.T @ self.sizes) / (variances + TINY)


def centred_ranks(values: Floats) -> Floats:
    """From -1/2 to 1/2 in each column, with the mean rank for ties. SciPy's take ten times as long on few rows."""
    ordered = zip(np.sort(values, 0).T, values.T, strict=True)
    ranks = np.transpose([(all_.searchsorted(own) + all_.searchsorted(own, "right")) / 2 for all_, own in ordered])
    return ranks / len(values) - 0.5


def ratio_of_ends(ranks: Floats, values: Floats) -> float:
    """The larger mean of the values in the outer thirds of one column, over the smaller. Ties widen a third."""
    low, high = sorted(values[side >= min(1 / 6, side.max())].mean() for side in (-ranks, ranks))
    return high / max(low, TINY)


def plain_trend(ranks: Floats, residuals: Floats, inflation: float = 1.0) -> Floats | None:
    """The column of `ranks` along which the length of the residuals' rows changes most plainly, if any does.

    `inflation` is the factor by which autocorrelation raises the variance of a sum over the rows.
    """
    statistics = Trend(ranks, np.linalg.norm(residuals, axis=1, keepdims=True)).statistics() / inflation
    return ranks[:, statistics.argmax()] if chdtrc(1, statistics.max()) * len(statistics) < _LEVEL else None


def is_gross_trend(ranks: Floats, residuals: Floats) -> bool:
    return ratio_of_ends(ranks, np.square(residuals)) > _GROSS
