"""The score test of K regimes against K + 1. "The score test" in docs/selection.md derives it."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import stats
from scipy.special import chdtrc

from jlm._checks import Floats, Ints
from jlm._tensors import to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.diagnostics._diagnosis import drawn_residuals
from jlm.diagnostics._residual_tests import any_of, curvature
from jlm.diagnostics._residuals import RegimeResiduals
from jlm.models import Parameters, output_residuals, responsibilities

_FEWEST_ROWS = 20  # in a regime, for the approximate distributions
_EVEN = 1e-6  # leverages that vary by less than this share are all the same
_MOST_ABSORBED = 0.8  # the share is estimated, and near 1 its error would blow the statistic up
# Of the level, for the tests of the residuals' shape. A gap between intercepts shows in nothing else.
_FOR_SHAPE = {False: 0.1, True: 0.5}


def _fan(values: Floats, leverage: Floats, absorbed: Callable[[Floats], float]) -> float:
    """Do the residuals grow with the leverage? The correlation's skewness is that over all permutations."""
    sizes = np.square(values).sum(1) / np.maximum(1 - leverage, _EVEN)
    terms, skew = stats.zscore(sizes) * stats.zscore(leverage), stats.skew(sizes) * stats.skew(leverage)
    statistic = terms.sum() / np.sqrt(len(terms) * (1 - absorbed(terms)))
    return float(stats.pearson3.sf(statistic, max(skew, 0.0) / len(terms) ** 0.5))


def _scores(parameters: Parameters, data: StandardizedData, rows: Ints) -> Floats:
    """(n, p) an orthonormal basis of those rows' scores in Θ, the noise and the regimes' shares."""
    samples = data.samples.rows(to_tensor(rows, data.scale.device))
    resp, residuals = responsibilities(parameters, samples, True)[0], output_residuals(parameters, samples)[0]
    terms = samples.z[0, [*range(data.n_inputs), -1][: data.n_terms]]
    noise = (resp * (residuals.square() - 1).sum(1)).sum_to_size(parameters.noise_var.shape[1], len(rows))
    scores = to_numpy(torch.cat([((resp[:, None] * residuals)[:, :, None] * terms).flatten(0, 2), noise, resp[1:]])).T
    return np.linalg.qr(scores - scores.mean(0)).Q


def _absorbed(scores: Floats | None, rows: np.ndarray, terms: Floats) -> float:
    """The share of a statistic's variance that the fit has taken up, as it can where regimes overlap."""
    if scores is None:
        return 0.0
    share, by_chance = (
        np.square(terms @ scores[rows]).sum() / (terms @ terms),
        terms**2 @ np.square(scores[rows]).sum(1),
    )
    return float(np.clip(share - by_chance / (terms @ terms), 0.0, _MOST_ABSORBED))


def _shape(values: Floats, dof: int) -> list[float]:
    """Are they Gaussian along their widest axis, and as wide along every other (John's test)?"""
    variances, axes = np.linalg.eigh(values.T @ values)
    width, found = len(variances), [stats.normaltest(values @ axes[:, -1]).pvalue]
    if width > 1:
        statistic = dof * width / 2 * np.mean(np.square(variances / variances.mean() - 1))
        found.append(chdtrc((width - 1) * (width + 2) // 2, statistic))
    return found


def _refitted(own: RegimeResiduals, intercept: bool) -> tuple[Floats, Floats, int]:
    """The residuals after a regression on the regime's terms, each row's leverage, and the degrees of freedom."""
    basis = own.regression.basis[:, : own.inputs.shape[1] + intercept]
    return own.values - basis @ (basis.T @ own.values), np.square(basis).sum(1), len(basis) - basis.shape[1]


def score_test(parameters: Parameters, data: StandardizedData) -> float:
    """The p-value of one fit, or NaN if no regime has rows enough with noise."""
    residuals = drawn_residuals(parameters, data, data.samples.n_rows)
    tested = [own for own in residuals.regimes if len(own.rows) >= _FEWEST_ROWS]
    if not tested:
        return np.nan
    regimes, rows = [_refitted(own, data.intercept) for own in tested], np.concatenate([own.rows for own in tested])
    is_mixture = len(residuals.every) > 1 and not parameters.switching.sequential and data.samples.groups is None
    scores = _scores(parameters, data, rows) if is_mixture else None
    places = np.split(np.arange(len(rows)), np.cumsum([len(own.rows) for own in tested[:-1]], dtype=int))
    fans = [
        _fan(values, leverage, partial(_absorbed, scores, own))
        for (values, leverage, _), own in zip(regimes, places, strict=True)
        if np.ptp(leverage) > _EVEN * leverage.max()
    ]
    shapes = [p_value for values, _, dof in regimes for p_value in _shape(values, dof)]
    shapes += [bend.p_value()] if (bend := curvature(residuals)) else []
    if not fans:
        return any_of(np.array(shapes))
    share = _FOR_SHAPE[data.intercept or bool(data.constant_inputs)]
    return min(any_of(np.array(fans), 1 - share), any_of(np.array(shapes), share))
