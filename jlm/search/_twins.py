"""Regimes whose maps y does not tell apart. Such a regime describes the noise or the durations of another."""

import math

import torch
from scipy.special import chdtri
from torch import Tensor

from jlm._checks import Floats
from jlm._tensors import TINY, diagonal, to_numpy
from jlm.data import StandardizedData
from jlm.models import MarkovPart, ModelFamily, Parameters
from jlm.search._pool import Candidates

_LEVEL = 0.01  # of Wald's test that two regimes differ
MINORITY = 0.25  # of the rows: so many can be outliers without spoiling a start
_FAR_WIDER = 3.0  # times the typical deviation, within which a row of the other regimes nearly always lies
_WIDE_VALUE = 1.5  # in the score: about what the background loses on an outlier, against its own distribution


def _squared_gaps(parameters: Parameters) -> Tensor:
    """(M, K, K) the mean squared distance from regime i's map to regime j's, at i's inputs and in i's deviations."""
    pooled = parameters.pooled()
    mean, root = pooled.inputs.mean[:, :, None], pooled.inputs.root[:, :, None]
    slopes = pooled.coef[:, :, None] - pooled.coef[:, None]
    at_mean = slopes @ mean
    if pooled.intercept is not None:
        at_mean = at_mean + pooled.intercept[:, :, None] - pooled.intercept[:, None]
    gaps = torch.cat([at_mean, slopes @ root], 4)
    whitened = torch.linalg.solve_triangular(pooled.whitening.output_root[:, :, None], gaps, upper=False)
    return whitened.square().sum((3, 4))


def may_have_twins(family: ModelFamily) -> bool:
    """Under a `transition_pattern`, two stages with one Θ can describe durations that are not geometric.

    That can gain more than a real, brief regime does. It is harmless if the user has tied coefficients, or if the
    regimes can differ in their noise.
    """
    has_pattern = isinstance(family.switching, MarkovPart) and family.switching.pattern is not None
    return has_pattern and family.regimes.constraints is None and not family.noise.by_regime


def distinctness(parameters: Parameters, counts: Tensor) -> Tensor:
    """(M,) about the log-likelihood that is lost by giving one Θ to the closest two regimes, of (M, K) rows."""
    rows = counts.clamp(min=TINY)
    loss = _squared_gaps(parameters) / (1 / rows[:, :, None] + 1 / rows[:, None]) / 2
    return loss.diagonal_scatter(torch.full_like(rows, torch.inf), 0, 1, 2).amin((1, 2))


def has_twins(data: StandardizedData, run: Candidates) -> bool:
    loss = distinctness(run.family.parameters(run.optima.vector, data), run.optima.counts)
    return bool(2 * loss < chdtri(data.n_outputs * data.n_terms, _LEVEL))


def charge_for_wide_regimes(data: StandardizedData, runs: Candidates) -> Floats:
    """(M,) for the regimes that may only hold the tails or the outliers of the others.

    Such a regime has a minority of the rows and is far wider than the rest, or it lies within its own noise of a
    narrower one. It fits those rows better than a fixed background or tail can, by about so much for each value.
    """
    parameters, counts = runs.family.parameters(runs.optima.vector, data.constants(runs.sets)), runs.optima.counts
    shares = counts / counts.sum(1, keepdim=True)
    log_width = diagonal(parameters.pooled().whitening.output_root).log().mean(2)
    is_wide = (log_width - (shares * log_width).sum(1, keepdim=True) > math.log(_FAR_WIDER)) & (shares < MINORITY)
    if runs.family.noise.by_regime:
        is_wider = log_width[:, :, None] > log_width[:, None]
        is_wide |= (is_wider & (_squared_gaps(parameters) < data.n_outputs)).any(2)
    return to_numpy(_WIDE_VALUE * data.n_outputs * (counts * is_wide).nan_to_num().sum(1))
