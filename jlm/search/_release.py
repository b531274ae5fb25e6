"""Fits below the floor that tied outputs set under the noise. See "Rounded and tied values" in docs/noise.md."""

import math
from dataclasses import replace

import numpy as np
import torch

from jlm._tensors import diagonal, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import log_emissions, output_residuals
from jlm.search._pool import Candidates

_ROUNDING = 1 / 12  # the variance that rounding itself adds, in squared steps
_LOCKED = 0.5  # the mean resultant length of the residuals' phases: 0 for rounding errors, 1 for ties
_NEIGHBOURS = 0.1  # of the rows on an exact regime: the most that may lie one step off it
_ROWS = 4_096


def are_believable(floored: StandardizedData, runs: Candidates) -> np.ndarray:
    """(M,) no regime of these fits without the floor has shrunk onto a rounded output's values."""
    family, optima = runs
    if family.n_regimes == 1 and not (floored.trim or family.noise.trades_sides):
        return optima.sound  # It must explain every row.
    device, is_chain = floored.scale.device, family.switching.sequential
    rows = family.switching.subsample(floored, _ROWS) if floored.samples.n_rows > _ROWS else floored.spread_rows(_ROWS)
    data = floored.rows(to_tensor(rows, device)).sets(to_tensor(runs.sets, device))
    assert data.rounding_step is not None
    assert data.variance_floor is not None
    samples, floor, step = data.samples, data.variance_floor, data.rounding_step[:, None]
    parameters = family.parameters(optima.vector, replace(data, variance_floor=None)).pooled()
    deviation = diagonal(parameters.whitening.output_root)
    steps = output_residuals(parameters, replace(samples, errors=None)) * (deviation / step)[..., None]

    # A regime that cuts across the lattice has residuals of every phase, and cannot gain from it.
    locked = (2 * math.pi * steps).cos().mean(3).hypot((2 * math.pi * steps).sin().mean(3)) > _LOCKED
    precise = (deviation.square() >= floor[:, None]) | (~locked & (deviation.square() >= _ROUNDING / 2 * step.square()))
    if family.noise.trades_sides:
        precise &= parameters.own_output_var >= _ROUNDING * step.square()
    # Rounding makes a signal flicker between neighbouring values. A chain's other regimes, later in time, are not that.
    expected = torch.ones_like(steps[:, :, :1])
    if is_chain:
        expected = parameters.switching.log_predicted(log_emissions(parameters, samples), samples).exp()[:, :, None]
    gaps = steps.abs()
    if data.is_complex:  # A value is another's neighbour only if both its parts are.
        gaps = gaps.nan_to_num(0.0, 0.0).unflatten(2, (-1, 2)).amax(3).repeat_interleave(2, 2)
    on, near = (((gaps < reach) * expected).sum(3) for reach in (1e-3, 1.5))
    exact = near - on < _NEIGHBOURS * on + is_chain
    return to_numpy((precise | exact | (step == 0)).flatten(1).all(1))
