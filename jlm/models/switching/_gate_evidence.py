"""Choosing a gate's width and strength by their evidence, so that users need not tune them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from jlm._tensors import cholesky, diagonal, times_rows
from jlm.data import Samples, StandardizedData
from jlm.models.switching._gate_basis import GateBasis, derivatives

_MAX_LANDMARKS = 400
_SPACING = 0.5  # of the length scale: landmarks closer than this add nothing that the others cannot span
_WIDTHS = 2.0 ** (-np.arange(10) / 2) * 1.6  # length scales, in radii of the input cloud
_AMPLITUDES = 2.0 ** np.arange(-1.0, 9.0)
_NEWTON_STEPS = 30
_NEWTON_GAIN = 0.05  # nats; evidence is only compared across a coarse grid
_DECISIVE = 20.0  # nats by which narrower gates must fall behind a good one for the search to end


def _spread_points(x: Tensor) -> tuple[Tensor, Tensor]:
    """Rows of (n, Nd) inputs in farthest-first order, and each one's distance from those before it."""
    # Huge first gaps, largest at the middle of the cloud, so that the order begins there.
    gap, rows, gaps = 1e30 / (1 + x.square().sum(1)), [], []
    for _ in range(min(_MAX_LANDMARKS, len(x))):
        widest, row = gap.max(0)
        rows.append(row)
        gaps.append(widest)
        gap = gap.minimum((x - x[row]).square().sum(1))
    return x[torch.stack(rows)], torch.stack(gaps).sqrt()


def _bases(data: StandardizedData, linear: bool) -> Iterator[GateBasis]:
    """A linear basis, then ever narrower ones."""
    x = data.samples.x[0].T[data.full_start_weight[0] > 0]
    share = data.full_start_weight[0][data.full_start_weight[0] > 0] / data.full_start_weight.sum()
    center = share @ x
    scale = (share @ (x - center).square()).sqrt().clamp(min=1e-12)
    yield GateBasis(center, scale, x[:0], 1.0, 1.0)
    if not linear:
        points, gaps = _spread_points((x - center) / scale)
        for width in _WIDTHS * math.sqrt(x.shape[1]):
            yield GateBasis(center, scale, points[gaps > _SPACING * width], float(width), 1.0)
            if gaps[-1] > width and len(gaps) == _MAX_LANDMARKS:
                return  # Narrower bumps would leave holes between the landmarks.


def _fit_gate(
    basis: GateBasis, features: Tensor, coef: Tensor, log_emission: Tensor, rows: Samples
) -> tuple[float, Tensor]:
    """The best coefficients for fixed emissions, and the Laplace approximation of the log-evidence."""

    def score(coef: Tensor) -> tuple[float, Tensor]:
        log_prior = times_rows(coef, features).log_softmax(1)
        total = rows.total((log_prior + log_emission).logsumexp(1)) + basis.log_prior(coef)
        return float(total), log_prior

    value, log_prior = score(coef)
    for _ in range(_NEWTON_STEPS):
        slopes = derivatives(features, log_prior.exp(), (log_prior + log_emission).softmax(1), rows)
        step, before = basis.newton_step(coef, slopes) - coef, value
        # The curvature counts the labels as known, so a longer step than Newton's often pays.
        for length in (2.0, 1.0, 0.5, 0.1):
            if (offer := score(coef + length * step))[0] > value:
                best, (value, log_prior) = coef + length * step, offer
            elif value > before:
                break
        if value > before:
            coef = best
        if value - before < _NEWTON_GAIN:
            break
    roots = cholesky(slopes[0, :, 1:] + basis.precision), cholesky(basis.precision)
    occam = diagonal(roots[0]).log().sum(1).mean() - diagonal(roots[1]).log().sum()
    return value - (coef.shape[1] - 1) * float(occam), coef


def choose_basis(data: StandardizedData, log_emission: Tensor, linear: bool) -> tuple[GateBasis, Tensor]:
    """The basis of greatest evidence for one data set's (1, K, N) emissions, and its coefficients."""
    n_regimes, rows = log_emission.shape[1], data.samples
    found: list[tuple[float, GateBasis, Tensor]] = []
    for basis in _bases(data, linear or n_regimes == 1):
        features, peak = basis.features(rows.x), -math.inf
        coef = features.new_zeros(1, n_regimes, basis.size)
        for amplitude in _AMPLITUDES:
            candidate = replace(basis, amplitude=float(amplitude))
            evidence, coef = _fit_gate(candidate, features, coef, log_emission, rows)
            if not evidence > peak:
                break
            found.append((peak := evidence, candidate, coef))
        # Fine regions look like none at all to a wide gate, so stop only past a gate that found something.
        best = max(entry[0] for entry in found)
        if best > found[0][0] + 2 * _DECISIVE and peak < best - _DECISIVE:
            break
    return max(found, key=lambda entry: entry[0])[1:]
