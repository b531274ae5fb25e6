"""K-subspaces and sequential RANSAC. Both measure a row's distance from a regime in the metric of the noise."""

from typing import Any

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from jlm._tensors import CHUNK, slices, to_tensor
from jlm.data import StandardizedData
from jlm.initializers import Subspaces, fit_subspaces, label_scatter, nearest

_KEPT = 0.99  # of a regime's rows lie within a threshold that is estimated
_ROUNDING = 1e-14  # a squared distance in standard units


def _through_random_rows(data: StandardizedData, rows: Tensor, n_planes: int, rng: np.random.Generator) -> Subspaces:
    """For one data set: each passes through as few of the `rows` as determine it."""
    chosen = np.array([rng.choice(len(rows), data.n_terms, replace=False) for _ in range(n_planes)])
    subsets = data.samples.z[0].T[rows[to_tensor(chosen, rows.device)]]
    return fit_subspaces(data, (subsets.mT @ subsets)[None], total=False)


def k_subspaces(
    data: StandardizedData, n_regimes: int, n_init: int, max_iter: int, rng: np.random.Generator
) -> tuple[Tensor, bool, int]:
    """For one data set: the best run's (N,) labels, whether they settled, and its turns."""
    rows = torch.arange(data.samples.n_rows, device=data.scale.device)
    runs: list[Any] = []
    for group in slices(n_init, len(rows) * n_regimes, 16 * CHUNK):
        subspaces = _through_random_rows(data, rows, (group.stop - group.start) * n_regimes, rng)
        labels = nearest(data, subspaces, n_regimes)[1]
        turns = torch.ones_like(labels[0, :, 0])
        for _ in range(max_iter):
            scatter, before = label_scatter(data, labels, n_regimes), labels
            distance, labels = nearest(data, fit_subspaces(data, scatter), n_regimes)
            if (settled := (labels == before).all(2)[0]).all():
                break
            turns += ~settled
        is_whole = (scatter[0, :, -1, -1].view(-1, n_regimes) >= data.n_terms).all(1)
        results = labels[0], settled.tolist(), turns.clamp(max=max_iter).tolist()
        runs += zip((~is_whole).tolist(), distance[0].sum(1).tolist(), *results, strict=True)
    return min(runs, key=lambda run: run[:2])[2:]


def sequential_ransac(
    data: StandardizedData, n_regimes: int, limit: float | None, n_hypotheses: int, rng: np.random.Generator
) -> Tensor:
    """For one data set: the (N,) consensus sets in the order found, -1 for the rest. `limit` is a squared distance."""
    labels = torch.full((data.samples.n_rows,), -1, device=data.scale.device)
    for k in range(n_regimes):
        rows = (labels < 0).nonzero()[:, 0]
        if len(rows) < data.n_terms:
            raise ValueError(
                f"The first {k} consensus sets took all but {len(rows)} rows. Lower threshold, or fit fewer regimes."
            )
        left, planes = data.rows(rows), _through_random_rows(data, rows, n_hypotheses, rng).maps
        groups = [Subspaces.of_maps(planes[:, some], data) for some in slices(n_hypotheses, len(rows), 16 * CHUNK)]
        if limit is None:
            # The largest regime has a K-th of the rows at least, so this rank is at most its median.
            rank = min(len(rows), data.n_terms + max(1, len(rows) // (2 * n_regimes)))
            median = min(float(own.distances(left).kthvalue(rank, 2).values.min()) for own in groups)
            limit = median * chdtri(data.n_outputs, 1 - _KEPT) / chdtri(data.n_outputs, 0.5)
        limit = max(limit, _ROUNDING)
        best = int(torch.cat([(own.distances(left)[0] <= limit).sum(1) for own in groups]).argmax())
        labels[rows[Subspaces.of_maps(planes[:, best, None], data).distances(left)[0, 0] <= limit]] = k
    return labels
