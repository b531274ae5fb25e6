"""Lifting the floor that tied outputs set under the noise. See "Rounded and tied values" in docs/noise.md."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from jlm._tensors import diagonal, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import Parameters
from jlm.search._family_fit import FamilyFit
from jlm.search._options import SearchOptions

_ROUNDING = math.pi / 6  # of the floor: the variance that rounding itself adds, step² / 12
_NEIGHBOURS = 0.1  # of the rows on an exact regime: the most that may lie one step off it
_ROWS = 4_096


def _stands_alone(parameters: Parameters, data: StandardizedData, step: Tensor) -> Tensor:
    """(B, K, Ny) many more rows lie on the regime than one step off it, which rounding would not bring about."""
    samples = data.samples.rows(to_tensor(data.spread_rows(_ROWS), step.device))
    offset = 0.0 if parameters.intercept is None else parameters.intercept
    residuals = samples.z[:, None, data.n_inputs : -1] - parameters.coef @ samples.x[:, None] - offset
    steps = (residuals / step[:, None, :, None]).abs()
    on, beside = (steps < 1e-3).sum(3), ((steps >= 1e-3) & (steps < 1.5)).sum(3)
    return beside < _NEIGHBOURS * on


def _believable(fit: FamilyFit, floor: Tensor) -> np.ndarray:
    """(B,) no regime of a fit without the floor has shrunk onto a rounded output's values."""
    family, _, data, optima = fit
    assert data.on_lattice is not None
    parameters = family.parameters(optima.vector, data).pooled()
    wide = diagonal(parameters.whitening.output_root).square() >= _ROUNDING / 2 * floor[:, None]
    if family.noise.trades_sides:
        wide &= parameters.own_output_var >= _ROUNDING * floor[:, None]
    fine = wide | _stands_alone(parameters, data, (2 * math.pi * floor).sqrt()) | ~data.on_lattice[:, None]
    return optima.sound & to_numpy(fine.flatten(1).all(1))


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
