"""K-means for many small problems at once. scikit-learn's takes one at a time, at ten times an SCS fit's cost."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._checks import Generators
from jlm._tensors import TINY, best_of, eigh, one_hot, to_tensor

_SPLIT_STEPS = 8


def uniforms(rngs: Generators, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """(B, *shape) draws, each data set's from its own generator, so that its batch does not matter."""
    return to_tensor(np.stack([rng.random(shape) for rng in rngs]), like.device)


def draw_rows(weight: Tensor, uniform: Tensor) -> Tensor:
    """(..., m) row numbers, drawn in proportion to (..., N) weights."""
    total = weight.cumsum(-1)
    return torch.searchsorted(total, uniform * total[..., -1:], right=True).clamp_(max=weight.shape[-1] - 1)


def seed_centers(points: Tensor, weight: Tensor, n_clusters: int, uniform: Tensor | None) -> Tensor:
    """(B, S, K, q) centres among (B, q, N) points: k-means++ from (B, S, K) draws, or else farthest first."""
    norms = points.square().sum(1, keepdim=True)
    gap = norms if uniform is None else torch.ones_like(norms).expand(-1, uniform.shape[1], -1)
    centers = []
    for k in range(n_clusters):
        pull = gap * weight[:, None]
        row = pull.max(2, keepdim=True).indices if uniform is None else draw_rows(pull, uniform[..., k : k + 1])
        centers.append(center := points.mT.gather(1, row.expand(-1, -1, points.shape[1])))
        distance = (norms - 2 * center @ points + center.square().sum(2, keepdim=True)).clamp_(min=0.0)
        gap = distance if k == 0 else gap.minimum(distance)
    return torch.stack(centers, 2)


def assign(points: Tensor, centers: Tensor) -> Tensor:
    """(B, S, N) labels of the nearest centres."""
    if points.shape[1] == 1:  # On a line, a search among the midpoints takes a sixth of the time.
        places, order = centers[..., 0].sort(stable=True)
        values = points.expand(-1, centers.shape[1], -1).contiguous()
        return order.gather(2, torch.searchsorted((places[..., 1:] + places[..., :-1]) / 2, values))
    closeness = torch.baddbmm(centers.square().sum(3).flatten(1)[..., None] / -2, centers.flatten(1, 2), points)
    return best_of(closeness.unflatten(1, centers.shape[1:3]), 2)


def lloyd(points: Tensor, weight: Tensor, centers: Tensor, max_iter: int) -> tuple[Tensor, Tensor]:
    """The centres after Lloyd's iteration, and the (B, S) sums of squares that they explain."""
    weighted = (pad(points, (0, 0, 0, 1), value=1.0) * weight[:, None]).mT
    for _ in range(max_iter):
        members = one_hot(assign(points, centers), centers.shape[2]).flatten(1, 2)
        sums = (members @ weighted).unflatten(1, centers.shape[1:3])
        mass, previous = sums[..., -1:], centers
        centers = torch.where(mass > 0, sums[..., :-1] / mass.clamp(min=TINY), previous)
        if torch.equal(centers, previous):
            break
    return centers, (mass * centers.square()).sum((2, 3))


def split_clusters(points: Tensor, weight: Tensor, labels: Tensor, n_clusters: int, n_wanted: int) -> Tensor:
    """(B, N) labels of more clusters of (B, q, N) points, by the algorithm of Linde, Buzo and Gray.

    The widest clusters are cut across their principal axes, and Lloyd's iteration follows each round. Nothing is
    drawn, so the result depends on neither a seed nor the order of the rows.
    """
    terms, sets = pad(points, (0, 0, 0, 1), value=1.0), torch.arange(len(points), device=points.device)[:, None]
    while n_clusters < n_wanted:
        members = one_hot(labels, n_clusters) * weight[:, None]
        sums = torch.stack([(members * term[:, None]) @ terms.mT for term in terms.unbind(1)], 2)
        mass = sums[..., -1, -1:].clamp(min=TINY)
        centers = sums[..., -1, :-1] / mass
        values, vectors = eigh(sums[..., :-1, :-1] - centers[..., None] * sums[..., -1:, :-1])
        widest = values[..., -1].topk(min(n_clusters, n_wanted - n_clusters), 1).indices
        step = (vectors[..., -1] * (values[..., -1:].clamp(min=0.0) / mass).sqrt())[sets, widest] / 2
        halves = centers[sets, widest] + step
        centers[sets, widest] -= step
        centers = lloyd(points, weight, torch.cat([centers, halves], 1)[:, None], _SPLIT_STEPS)[0]
        labels, n_clusters = assign(points, centers)[:, 0], centers.shape[2]
    return labels
