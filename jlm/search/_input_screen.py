"""A cheap look at a fit under one Gaussian for the inputs, to see whether that is enough. See docs/inputs.md.

A mixture is tried if the regimes' probabilities or the residuals depend on x, if an input is far from Gaussian, or if
the regimes are too alike for those tests to see anything.
"""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtrc, ndtri
from scipy.stats import qmc
from torch import Tensor

from jlm._tensors import CHUNK, TINY, divide, one_hot, ridged, slices, to_numpy, to_tensor
from jlm.data import StandardizedData, pairwise_products
from jlm.initializers import assign, lloyd
from jlm.models import Parameters, responsibilities
from jlm.search._loop import Search

_LEVEL = 3e-5  # of each test: a false alarm costs as much as a thousand fits in a batch
_MAX_CELLS = 32
_CELL_ROWS = 4_096  # rows enough to place the cells
_MAX_PAIRED_INPUTS = 12  # past this the quadratic has no cross terms
_INDISTINCT = 0.01  # of the labels' variance: regimes that explain less give the tests nothing to see
_ORDINARY_SHAPES = (1.5, 6.0)  # kurtosis - skewness²: 1 for two points, 1.8 if uniform, 3 if Gaussian


@cache
def _anchors(n_cells: int, n_inputs: int) -> np.ndarray:
    """(1, 1, C, Nd) points spread over a standard normal cloud."""
    return ndtri(qmc.Halton(n_inputs, rng=0).random(n_cells))[None, None]


def _quadratic(x: Tensor, weight: Tensor) -> Tensor:
    """(B, F, n) terms of the first and second degree, less their means."""
    terms = torch.cat([x, pairwise_products(x) if x.shape[1] <= _MAX_PAIRED_INPUTS else x.square()], 1)
    return terms - terms @ weight.mT / weight.sum(2, keepdim=True).clamp(min=TINY)


def _p_values(x: Tensor, excess: Tensor, residual: Tensor, weight: Tensor) -> np.ndarray:
    """(4, B) of score tests that (B, K, N) `excess` and (B, Ny, N) `residual` have mean zero at every x.

    The alternatives are a step for each cell of the inputs and a quadratic in x for `excess`, and then steps for
    `residual`. The last repeats the first with variances pooled over the cells, so that a rare regime's absence
    from a cell proves nothing.
    """
    (n_sets, n_regimes, n_rows), some = excess.shape, slice(None, None, 1 + x.shape[2] // _CELL_ROWS)
    n_cells = int(np.clip(n_rows**0.5 / 2, 2, _MAX_CELLS))
    anchors = to_tensor(_anchors(n_cells, x.shape[1]), x.device).expand(n_sets, -1, -1, -1)
    centers = lloyd(x[..., some], weight[:, 0, some], anchors, max_iter=1)[0]
    totals: list[Tensor] = []
    for run in slices(n_rows, n_cells, 4 * CHUNK):
        values = torch.cat([excess[..., run], residual[..., run]], 1)
        first, terms = values * weight[..., run], _quadratic(x[..., run], weight[..., run])
        second = first * values
        found = [
            torch.cat([first, second], 1) @ one_hot(assign(x[..., run], centers)[:, 0], n_cells).mT,
            first[:, :n_regimes] @ terms.mT,
            torch.stack([(terms * own[:, None]) @ terms.mT for own in second[:, :n_regimes].unbind(1)], 1),
        ]
        totals = list(map(torch.add, totals, found)) if totals else found
    (sums, variances), scores = (
        to_numpy(totals[0]).reshape(n_sets, 2, -1, n_cells).swapaxes(0, 1),
        totals[1][:, :, None],
    )
    steps, cells = (sums**2 / variances.clip(min=TINY)).sum(2), (variances.sum(1) > 0).sum(1).clip(min=2)
    bend = to_numpy((divide(scores, ridged(totals[2])) * scores).sum((1, 2, 3)))
    own = 1 - 1 / n_regimes  # The K excesses sum to zero, so they hold K - 1 statistics.
    spread = variances[:, :n_regimes]
    pooled = spread.sum(2)[..., None] * (spread.sum(1) / spread.sum((1, 2)).clip(min=TINY)[:, None])[:, None]
    p_values = [
        chdtrc((cells - 1) * (n_regimes - 1), own * steps[:, :n_regimes].sum(1)),
        chdtrc(scores.shape[3] * (n_regimes - 1), own * bend),
        chdtrc(cells * residual.shape[1], steps[:, n_regimes:].sum(1)),
        chdtrc((cells - 1) * (n_regimes - 1), own * (sums[:, :n_regimes] ** 2 / pooled.clip(min=TINY)).sum((1, 2))),
    ]
    return np.array(p_values)


class InputScreen(NamedTuple):
    misfit: np.ndarray  # (B,) one Gaussian for all inputs may not be enough
    x_tells_regime: np.ndarray  # (B,) or the tests could not see it if it did


def screened(search: Search, k: int) -> InputScreen:
    """Of the best fit of K regimes under one Gaussian. Data sets without such a fit pass."""
    screen = search.memory.setdefault(("screen", k), InputScreen(*np.zeros((2, search.n_sets), dtype=bool)))
    plain = search.pool.best(lambda line: line.n_regimes == k and line.is_plain)
    for family, optima in search.unseen(("screen", k), plain):
        data = search.own_data(optima.set_index)
        for column, values in zip(screen, _screen(family.parameters(optima.vector, data), data), strict=True):
            column[optima.set_index] = values
    larger = search.memory.get(("screen of all rows", k))
    return screen if larger is None else InputScreen(*map(np.logical_or, screen, larger))


def _screen(parameters: Parameters, data: StandardizedData) -> InputScreen:
    """For one model of two or more regimes on each data set."""
    samples, n_inputs = data.samples, data.n_inputs
    resp = responsibilities(parameters, samples, standardized=True)
    ordinary = resp.sum(1, keepdim=True)
    resp, weight = resp / ordinary.clamp(min=TINY), samples.weighted(ordinary)
    to_residuals = parameters.whitening.transform[:, :, n_inputs:-1].unbind(1)
    residual = reduce(torch.add, (resp[:, k, None] * (own @ samples.z) for k, own in enumerate(to_residuals)))
    if samples.missing is not None:
        weight = weight * ~samples.missing[:, :n_inputs].any(1, keepdim=True)
        residual = residual * ~samples.missing.any(1, keepdim=True)
    share = weight.mT / weight.sum(2, keepdim=True).clamp(min=TINY)

    x, mean_resp = samples.x - samples.x @ share, resp @ share
    x, excess = x / (x.square() @ share).clamp(min=TINY).sqrt(), resp - mean_resp
    shape = to_numpy(x.square().square() @ share - ((x.square() * x) @ share).square())[..., 0]
    indistinct = (excess.square() @ share - _INDISTINCT * mean_resp * (1 - mean_resp)).sum((1, 2)) <= 0
    unusual = ((shape < _ORDINARY_SHAPES[0]) | (shape > _ORDINARY_SHAPES[1])).any(1)
    groups = slices(len(x), samples.n_rows, CHUNK // 2)  # A whole batch's tables of cells would not fit the cache.
    p_values = np.hstack([_p_values(x[sets], excess[sets], residual[sets], weight[sets]) for sets in groups])
    steps, bend, residual_steps, pooled_steps = p_values < _LEVEL
    either = bend | to_numpy(indistinct)
    if not data.has_noisy_inputs:  # Their density then matters only as far as it tells the regime.
        return InputScreen(bend | pooled_steps, either | pooled_steps)
    return InputScreen(either | steps | residual_steps | unusual, either | pooled_steps)
