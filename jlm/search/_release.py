"""Lifting the floor that tied outputs set under the noise. See "Rounded and tied values" in docs/noise.md."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from jlm._tensors import diagonal, to_numpy, to_tensor
from jlm.models import output_residuals
from jlm.search._family_fit import FamilyFit
from jlm.search._options import SearchOptions

_ROUNDING = 1 / 12  # the variance that rounding itself adds, in squared steps
_LOCKED = 0.5  # the mean resultant length of the residuals' phases: 0 for rounding errors, 1 for ties
_NEIGHBOURS = 0.1  # of the rows on an exact regime: the most that may lie one step off it
_ROWS = 4_096


def _believable(fit: FamilyFit, floor: Tensor) -> np.ndarray:
    """(B,) no regime of a fit without the floor has shrunk onto a rounded output's values."""
    family, _, data, optima = fit
    if family.n_regimes == 1 and not (data.trim or family.noise.trades_sides):
        return optima.sound  # It must explain every row.
    assert data.rounding_step is not None
    parameters, step = family.parameters(optima.vector, data).pooled(), data.rounding_step[:, None]
    samples = data.samples.rows(to_tensor(data.spread_rows(_ROWS), step.device))
    deviation = diagonal(parameters.whitening.output_root)
    steps = output_residuals(parameters, replace(samples, errors=None)) * (deviation / step)[..., None]

    # A regime that cuts across the lattice has residuals of every phase, and cannot gain from it.
    locked = (2 * math.pi * steps).cos().mean(3).hypot((2 * math.pi * steps).sin().mean(3)) > _LOCKED
    precise = (deviation.square() >= floor[:, None]) | (~locked & (deviation.square() >= _ROUNDING / 2 * step.square()))
    if family.noise.trades_sides:
        precise &= parameters.own_output_var >= _ROUNDING * step.square()
    on = (steps.abs() < 1e-3).sum(3)
    exact = (steps.abs() < 1.5).sum(3) - on < _NEIGHBOURS * on
    return optima.sound & to_numpy((precise | exact | (step == 0)).flatten(1).all(1))


def released(fit: FamilyFit, options: SearchOptions) -> FamilyFit:
    """Fits that rest on the floor go on without it, and stay so if they then prove precise and not merely tied."""
    family, _, data, optima = fit
    if (floor := data.variance_floor) is None:
        return fit
    parameters = family.parameters(optima.vector, data)
    resting = np.flatnonzero(to_numpy((parameters.own_output_var <= (1 + 1e-6) * floor[:, None]).flatten(1).any(1)))
    if not len(resting):
        return fit
    free = replace(data, variance_floor=None)
    start = replace(optima, vector=family.with_blocks(optima.vector, noise=family.noise.encode(parameters, free)))
    rivals = options.optimizer.resume(family, free, start[resting], free, options.stopping)
    index = to_tensor(resting, floor.device)
    taken = _believable(FamilyFit(family, resting, free.sets(index), rivals), floor[index])
    order = np.arange(len(floor))
    order[resting[taken]] = len(floor) + np.flatnonzero(taken)
    floor = torch.where(to_tensor(order < len(floor), floor.device)[:, None], floor, 0.0)
    return fit._replace(data=replace(data, variance_floor=floor), optima=(optima + rivals)[order])
