"""The information when the inputs' density is learned, with hundreds of parameters that rest on few rows each."""

from dataclasses import replace

import torch
from torch import Tensor

from jlm._tensors import TINY, diagonal, eigh
from jlm.data import StandardizedData
from jlm.models import ModelFamily
from jlm.refinement import e_step
from jlm.search import subsample
from jlm.uncertainty._information import information

_ROWS = 4_096
_REGIME_ROWS = 500  # the fewest of them in any regime, which gives its errors to a few percent
_RANK = 1e-10  # of the largest eigenvalue


def _power(matrix: Tensor, exponent: float) -> Tensor:
    """Of a symmetric matrix's positive part."""
    values, vectors = eigh(matrix)
    return vectors * torch.where(values > _RANK * values[-1].abs(), values**exponent, 0.0) @ vectors.T


def _enough_rows(family: ModelFamily, data: StandardizedData, vector: Tensor) -> StandardizedData:
    """Each parameter costs a pass, so some of the rows stand for all."""
    size = _ROWS
    while (some := subsample(family, data, size)) is not data:
        if family.counts(e_step(family, some, vector)[1].moments).min() >= _REGIME_ROWS * data.row_unit[0]:
            break
        size *= 4
    return some


def information_with_density(
    family: ModelFamily, data: StandardizedData, vector: Tensor, *, scores: bool = False
) -> list[Tensor]:
    """Like `information`, but with the density's rows and columns from the outer products J of the scores.

    Along the density's ridges the Hessian H is mostly noise, and can make a standard error ten times too large.
    The other parameters s keep H_ss, and H_ss^½ J_ss^-½ J_sd keeps their correlations with the density's, d.
    """
    some, learned = _enough_rows(family, data, vector), family.learned(vector)
    scale = data.samples.total_weight / some.samples.total_weight
    hessian, outer = (scale * matrix for matrix in information(family, some, vector, scores=True))
    row = data.samples.rows(slice(1))
    (prior,) = information(family, replace(data.rows(slice(1)), samples=replace(row, weight=0 * row.z[:, -1])), vector)

    s, d = (~learned).nonzero(), learned.nonzero()
    unit = diagonal(hessian)[s].abs().sqrt().clamp(min=TINY**0.25)
    hessian_ss, outer_ss = (matrix[s, s.T] / unit / unit.T for matrix in (hessian, outer))
    hessian[s, d.T] = unit * (_power(hessian_ss, 0.5) @ _power(outer_ss, -0.5) @ (outer[s, d.T] / unit))
    hessian[d, s.T] = hessian[s, d.T].T
    # Tied inputs do not scatter about their component's mean, so their scores hide how well they fix it.
    hidden = (diagonal(hessian - prior) / 2 - diagonal(outer)).clamp(min=0.0)[learned]
    hessian[d, d.T] = outer[d, d.T] + _power(prior[d, d.T], 1.0) + torch.diag(hidden)
    return [hessian, outer][: 1 + scores]
