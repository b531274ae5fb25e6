"""What the log-likelihood would gain from a remedy, judged from the residuals alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from jlm._checks import Floats
from jlm._tensors import TINY
from jlm.diagnostics._residual_tests import trend
from jlm.diagnostics._residuals import Residuals

# The values that are tried: the variance of the groups' levels over the noise's, and the logarithm of the noise's
# variance at one end of an input over that at the other.
_LEVEL_SHARES = np.logspace(-3, 6, 64)[:, None, None]
_LOG_RATIOS = np.linspace(-16, 16, 65)
# Likewise a power of the signal's size with its floor, and Student's degrees of freedom with the squared scale.
_POWERS, _FLOORS = np.linspace(-1.5, 2, 36)[:, None, None, None], np.array([1e-6, 0.01, 0.3])[:, None, None]
_DOFS, _SQUARED_SCALES = np.array([1.0, 2, 4, 8])[:, None, None], np.logspace(-4, 0, 13)[:, None]
_MOST_VALUES = 2**14  # residuals on which all powers are tried


class Gain(NamedTuple):
    per_row: float
    n_parameters: int

    def score(self, n_rows: float) -> float:
        """Less BIC's charge."""
        return self.per_row * n_rows - self.n_parameters * max(np.log(n_rows), 0.0) / 2


def of_offsets(residuals: Residuals) -> Gain:
    place, regimes = residuals.data.n_inputs, residuals.regimes
    left = sum(own.regression.left.sum() + own.regression.explained[place + 1 :].sum() for own in regimes)
    explained = np.array([own.regression.explained[place] for own in regimes])
    return Gain(residuals.data.n_outputs * np.log1p(explained.sum() / left) / 2, explained.size)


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


def _values(residuals: Residuals) -> Floats:
    """(n, Ny) of all regimes, with a mean square of 1."""
    values = np.concatenate([own.values for own in residuals.regimes])
    return values / np.sqrt(np.square(values).mean() + TINY)


def of_noise_level(residuals: Residuals) -> Gain:
    variance = np.square(np.concatenate([own.values for own in residuals.regimes])).mean() + TINY
    return Gain(residuals.data.n_outputs * (variance - 1 - np.log(variance)) / 2, 1)


def of_unequal_outputs(residuals: Residuals) -> Gain:
    variances = np.square(_values(residuals)).mean(0)
    return Gain(-np.log(variances + TINY).sum() / 2, len(variances) - 1)


def of_correlation(residuals: Residuals) -> Gain:
    """Beyond that of unequal outputs."""
    values = _values(residuals)
    values, width = values / np.linalg.norm(values, axis=0), values.shape[1]
    log_volume = np.linalg.slogdet(values.T @ values + 1e-12 * np.eye(width)).logabsdet
    return Gain(-log_volume / 2, width * (width - 1) // 2)


def of_unequal_regimes(residuals: Residuals) -> Gain:
    sizes = np.array([len(own.rows) for own in residuals.regimes])
    shares, variances = sizes / sizes.sum(), np.array([np.square(own.values).mean() for own in residuals.regimes])
    per_value = (np.log(shares @ variances + TINY) - shares @ np.log(variances + TINY)) / 2
    return Gain(residuals.data.n_outputs * per_value, len(sizes) - 1)


def of_growth(residuals: Residuals) -> Gain:
    sizes = np.concatenate([own.sizes for own in residuals.regimes])
    some = slice(None, None, 1 + sizes.size // _MOST_VALUES)
    sizes, squares = sizes[some], np.square(_values(residuals))[some]
    log_variances = _POWERS * np.log(sizes / (sizes.mean(0) + TINY) + _FLOORS)
    log_variances -= log_variances.mean(2, keepdims=True)
    left = (squares * np.exp(-log_variances)).mean((2, 3)) / (squares.mean() + TINY)
    return Gain(-residuals.data.n_outputs * np.log(left.min() + TINY) / 2, 2)


def of_tails(residuals: Residuals) -> Gain:
    """Under the best of some Student-t distributions."""
    squares, width = np.square(_values(residuals)).sum(1), residuals.data.n_outputs
    peak = gammaln((_DOFS + width) / 2) - gammaln(_DOFS / 2) - width / 2 * np.log(_DOFS * _SQUARED_SCALES / 2)
    log_density = peak - (_DOFS + width) / 2 * np.log1p(squares / (_DOFS * _SQUARED_SCALES))
    return Gain(log_density.mean(2).max() + width / 2, 1)


BY_CHECK: dict[str, Callable[[Residuals], Gain]] = {
    "offsets": of_offsets,
    "curvature": of_curved_terms,
    "lack of fit": of_curved_terms,
    "group levels": of_levels,
    "stated noise": of_noise_level,
    "growing noise": of_growth,
    "noise by input": of_noise_by_input,
    "correlated outputs": of_correlation,
    "unequal outputs": of_unequal_outputs,
    "unequal regimes": of_unequal_regimes,
    "heavy tails": of_tails,
    "autocorrelation": of_earlier_rows,
}
