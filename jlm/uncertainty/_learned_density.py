"""The information when the inputs' density is learned, with hundreds of parameters that rest on few rows each."""

import torch
from torch import Tensor

from jlm._tensors import TINY, diagonal, eigh
from jlm.data import StandardizedData
from jlm.models import ModelFamily
from jlm.search import affordable, subsample
from jlm.uncertainty._information import chosen, curvature_of
from jlm.uncertainty._mixture_information import mixture_information

_ROWS = 4_096  # these stand for all in the density's parameters, since a row costs their number squared
_MANY = 1 / 7  # parameters for each row. Scores correlate by chance, and inflate a variance by about this share.
_DAMPING = 0.1  # of the diagonal: past `_MANY` the Hessian serves after all, with its ridges stiffened by this
_RANK = 1e-10  # of the largest eigenvalue


def _power(matrix: Tensor, exponent: float) -> Tensor:
    """Of a symmetric matrix's positive part."""
    values, vectors = eigh(matrix)
    return vectors * torch.where(values > _RANK * values[-1].abs(), values**exponent, 0.0) @ vectors.T


def _with_block(source: Tensor, own: Tensor, unit: Tensor, learned: Tensor) -> Tensor:
    """`source` with `own` for the parameters that are not `learned`, and their correlations with those kept."""
    s, d, matrix = (~learned).nonzero(), learned.nonzero(), source.clone()
    change = _power(own / unit / unit.T, 0.5) @ _power(source[s, s.T] / unit / unit.T, -0.5)
    matrix[s, s.T], matrix[s, d.T] = own, unit * (change @ (source[s, d.T] / unit))
    matrix[d, s.T] = matrix[s, d.T].T
    return matrix


def information_with_density(
    family: ModelFamily, data: StandardizedData, vector: Tensor, *, scores: bool = False
) -> list[Tensor]:
    """Like `information`, but with the density's rows and columns from the outer products J of the scores.

    Along the density's ridges the Hessian H is mostly noise, and can make a standard error ten times too large.
    The other parameters s keep H_ss, and H_ss^½ J_ss^-½ J_sd keeps their correlations with the density's, d.
    """
    some, learned = subsample(family, data, affordable(data, _ROWS)), family.learned(vector)
    s, d = (~learned).nonzero(), learned.nonzero()
    scale = data.samples.total_weight / some.samples.total_weight
    prior = curvature_of(family.log_prior, family, data, vector, chosen(family, vector, None))
    hessian, outer = mixture_information(family, some, vector)
    hessian, outer = hessian.add_(prior).mul_(scale), outer.mul_(scale)
    own_blocks = [hessian[s, s.T], outer[s, s.T]][: 1 + scores]
    if some is not data:
        own_hessian, own_outer = mixture_information(family, data, vector, only=~learned)
        own_blocks = [own_hessian + prior[s, s.T], own_outer][: 1 + scores]
    sources = [hessian, outer] if learned.sum() > _MANY * some.samples.n_rows else [outer, outer]
    unit = diagonal(own_blocks[0]).abs().sqrt().clamp(min=TINY**0.25)[:, None]
    matrices = [_with_block(source, own, unit, learned) for source, own in zip(sources, own_blocks, strict=False)]
    if sources[0] is hessian:
        matrices[0][d, d.T] = _power(hessian[d, d.T], 1.0) + _DAMPING * torch.diag(diagonal(hessian)[learned].abs())
        return matrices
    # Tied inputs do not scatter about their component's mean, so their scores hide how well they fix it.
    hidden = (diagonal(hessian - prior) / 2 - diagonal(outer)).clamp(min=0.0)[learned]
    matrices[0][d, d.T] += _power(prior[d, d.T], 1.0) + torch.diag(hidden)
    return matrices
