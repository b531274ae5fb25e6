"""What the log-likelihood would gain from a remedy, judged from the residuals alone."""

from typing import NamedTuple

import numpy as np

from jlm._checks import Floats
from jlm._tensors import TINY
from jlm.diagnostics._residual_tests import trend
from jlm.diagnostics._residuals import Residuals

# The values that are tried: the variance of the groups' levels over the noise's, and the logarithm of the noise's
# variance at one end of an input over that at the other.
_LEVEL_SHARES = np.logspace(-3, 6, 64)[:, None, None]
_LOG_RATIOS = np.linspace(-16, 16, 65)


class Gain(NamedTuple):
    per_row: float
    n_parameters: int

    def score(self, n_rows: float) -> float:
        """Less BIC's charge."""
        return self.per_row * n_rows - self.n_parameters * max(np.log(n_rows), 0.0) / 2


def of_curved_terms(residuals: Residuals) -> Gain:
    """The squares, cubes and products of the inputs, in each regime."""
    first, regimes = residuals.data.n_inputs + 1, residuals.regimes
    left = sum(own.regression.left.sum() for own in regimes)
    explained = np.concatenate([own.regression.explained[first:] for own in regimes])
    return Gain(residuals.data.n_outputs * np.log1p(explained.sum() / left) / 2, explained.size)


def of_earlier_rows(residuals: Residuals) -> Gain:
    """One lag of every column, which can at least predict each residual from the one before."""
    series, pairs = residuals.in_order([own.standardized for own in residuals.regimes]), residuals.pairs(1)
    correlations = pairs @ (series[1:] * series[:-1]) / max(pairs.sum(), 1)
    size = len(residuals.regimes) * residuals.data.samples.n_columns * series.shape[1]
    return Gain(-np.log1p(-np.square(correlations).clip(max=1 - 1e-9)).sum() / 2, size)


def gain_of_trend(ranks: Floats, residuals: Floats) -> Gain:
    """For each output, a log variance that is linear in one column's centred ranks. Its choice is a parameter too."""
    squares = np.square(residuals)
    left = np.exp(np.outer(_LOG_RATIOS, ranks)) @ squares
    return Gain(np.log((squares.sum(0) + TINY) / (left.min(0) + TINY)).sum() / 2, squares.shape[1] + 1)


def of_noise_by_input(residuals: Residuals) -> Gain:
    """Along the input that its test finds."""
    if (found := trend(residuals, "inputs")) is None or not found.ranks.any():
        return Gain(0.0, 0)
    return gain_of_trend(found.ranks[:, found.statistics().max(1).argmax()], found.sizes)


def of_levels(residuals: Residuals) -> Gain:
    """A Gaussian level for each group and output."""
    sizes, means, within = residuals.by_group
    spread = 1 + sizes * _LEVEL_SHARES
    left, total = within + (sizes * means**2 / spread).sum(1), within + (sizes * means**2).sum(0)
    gains = np.log(total / (left + TINY)) - np.log(spread).sum(1) / sizes.sum()
    return Gain(gains.max(0).sum() / 2, len(within))
