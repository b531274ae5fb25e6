"""SCS for regimes whose subspaces nearly share some directions, so that Z has less than the rank that A4 promises."""

import numpy as np
import torch
from torch import Tensor

from jlm._tensors import TINY, eigh, to_tensor
from jlm.data import StandardizedData
from jlm.initializers._kmeans import assign, lloyd, seed_centers
from jlm.initializers._scs import row_space

_ROWS = 512  # the affinity is dense
_MOST_RANKS = 8
_POWER = 8  # of the cosines: it takes small ones, which are mostly noise, nearly to zero
_KMEANS_STEPS = 20


def _split(basis: Tensor, n_regimes: int) -> tuple[float, Tensor]:
    """The relative eigengap of the graph on an (r, n) basis, and its (n,) labels."""
    unit = basis / basis.norm(dim=0).clamp(min=TINY)
    affinity = (unit.mH @ unit).abs().pow_(_POWER).fill_diagonal_(0.0)
    root = affinity.sum(1).clamp(min=TINY).rsqrt()
    values, vectors = eigh(affinity * root * root[:, None])
    inner, outer = 1 - values[-n_regimes], 1 - values[-n_regimes - 1]
    points = (vectors[:, -n_regimes:] / vectors[:, -n_regimes:].norm(dim=1, keepdim=True).clamp(min=TINY)).T[None]
    weight = torch.ones_like(points[:, 0])
    centers = lloyd(points, weight, seed_centers(points, weight, n_regimes, None), _KMEANS_STEPS)[0]
    return float(((outer - inner) / outer).nan_to_num(0.0, 0.0, 0.0)), assign(points, centers)[0, 0]


def sharpened_clustering(data: StandardizedData, n_regimes: int) -> tuple[Tensor, np.ndarray]:
    """(B, 1, N) labels from the rank whose graph splits most clearly, -1 outside a subsample, and its (B,) eigengap."""
    rows = to_tensor(data.spread_rows(_ROWS), data.scale.device)
    bases = row_space(data, n_regimes * data.regime_rank, rows)[1]
    highest = bases.shape[1]
    ranks = np.unique(np.linspace(min(data.regime_rank + 1, highest), highest, _MOST_RANKS).round().astype(int))
    labels, gaps = rows.new_full((len(bases), 1, data.samples.n_rows), -1), np.empty(len(bases))
    for b, basis in enumerate(bases):
        gaps[b], labels[b, 0, rows] = max((_split(basis[:rank], n_regimes) for rank in ranks), key=lambda pair: pair[0])
    return labels, gaps
