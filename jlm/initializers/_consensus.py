"""Starts for data that are mostly gross errors. They take one regime at a time, and leave out the rows that remain."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from jlm._checks import Generators
from jlm._tensors import TINY, cholesky, diagonal, eye, invert_lower, join, to_tensor
from jlm.data import StandardizedData
from jlm.initializers._kmeans import draw_rows, uniforms
from jlm.initializers._least_squares import fit_subspaces

_ROWS = 512  # on which the hypotheses are judged
_PLANES, _FINALISTS, _REFITS = 128, 8, 3  # for each regime of each start
_MOST_DOUBLINGS = 4  # of the planes, one for each row past the first in a minimal subset
_STARTS_AT_ONCE = 4
_NEIGHBOURHOODS = (0.04, 0.1, 0.25, 1.0)  # shares of the rows, around a first one, from which a subset is drawn
_CLUSTERS, _GROWTH_STEPS = 16, 8
_CLUSTER_LEVEL = 1e-4  # the tail probability at a growing cluster's edge
_LEAST_VARIANCE = 1e-12  # in standard units


class _Rows(NamedTuple):
    """What S starts have left of the n rows of one data set."""

    data: StandardizedData
    by_distance: Tensor  # (n, n) for each row, all rows from the nearest on
    weight: Tensor  # (S, n), zero for those that a regime has taken

    def around(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """For rows drawn with (S, H) draws: all rows by distance, and the count of open ones up to each."""
        near = self.by_distance[draw_rows(self.weight, uniform)]
        return near, (self.weight[:, None].expand_as(near).gather(2, near) > 0).cumsum(2)

    def entropy(self, size: Tensor) -> Tensor:
        """What it costs in log-likelihood to say which `size` of the open rows are a regime's."""
        n_rows = (self.weight > 0).sum(1).view(-1, *[1] * (size.dim() - 1))
        return n_rows * (torch.special.entr(size / n_rows) + torch.special.entr((1 - size / n_rows).clamp(min=0.0)))


# For each start, an (r, P + 1) map T. The regime takes the rows with ‖T [z; 1]‖ ≤ 1.
_Proposal = Callable[[_Rows, Tensor], Tensor]


def _consensus(rows: _Rows, distance: Tensor) -> tuple[Tensor, Tensor]:
    """The best (S, H) gains of planes with (S, H, n) squared distances, and the (S, H, 1) thresholds for them.

    If the nearest m rows are the regime's, with mean square s² where all have v, they gain m Ny (log(v / s²) - 1) / 2.
    """
    data, is_open = rows.data, rows.weight[:, None] > 0
    ranked = distance.nan_to_num(posinf=1 / _LEAST_VARIANCE).masked_fill(~is_open, torch.inf).sort(2).values
    n_rows, size = (
        is_open.sum(2, keepdim=True),
        torch.arange(1, ranked.shape[2] + 1, dtype=ranked.dtype, device=ranked.device)[None, None],
    )
    sums, spare = ranked.nan_to_num(posinf=0.0).cumsum(2), (size - data.n_terms).clamp(min=1)
    floor = 0.0 if data.variance_floor is None else (data.variance_floor / data.noise_shape[:, data.n_inputs :]).sum()
    variance = (sums / spare).clamp(min=_LEAST_VARIANCE + floor)
    gain = spare * data.n_outputs * ((sums[..., -1:] / n_rows / variance).log() - 1) / 2 - rows.entropy(size)
    gain, last = gain.masked_fill_((size <= 2 * data.n_terms) | (size > n_rows), -torch.inf).max(2, keepdim=True)
    return gain[..., 0].nan_to_num(-torch.inf), ranked.gather(2, last) * (1 + 1e-6) + _LEAST_VARIANCE


def _plane(rows: _Rows, draws: Tensor) -> Tensor:
    """Random sample consensus, on minimal subsets of nearby rows and with a threshold for each hypothesis."""
    data, (n_starts, n_rows), (near, count) = rows.data, rows.weight.shape, rows.around(draws[..., 0])
    reach = to_tensor(_NEIGHBOURHOODS, near.device).repeat(draws.shape[1] // len(_NEIGHBOURHOODS))[:, None]
    reach = (reach * count[..., -1:]).clamp(min=3.0 * data.n_terms)
    places = torch.searchsorted(count, 2 + (draws * (reach - 1)).long()).clamp_(max=n_rows - 1)
    places[..., 0] = 0
    subsets = data.samples.z[0].T[near.gather(2, places).flatten(0, 1)]
    planes, starts = (
        fit_subspaces(data, (subsets.mT @ subsets)[None], total=False),
        torch.arange(n_starts, device=near.device)[:, None],
    )
    for _ in range(_REFITS):
        distance = planes.distances(data).view(n_starts, -1, n_rows)
        gain, threshold = _consensus(rows, distance)
        best = starts, gain.topk(_FINALISTS, 1).indices
        members = (distance[best] <= threshold[best]) * rows.weight[:, None]
        planes = fit_subspaces(data, data.samples.scatter(members.flatten(0, 1)[None]))
    gain, threshold = _consensus(rows, planes.distances(data).view(n_starts, -1, n_rows))
    maps = planes.to_residuals[0].unflatten(0, (n_starts, -1)) / threshold[..., None].sqrt()
    return maps[starts[:, 0], gain.argmax(1)]


def _whitening(data: StandardizedData, members: Tensor) -> Tensor:
    """(S, H, P, P + 1) maps that whiten the rows with (S, H, n) weights."""
    scatter = data.samples.scatter(members.flatten(0, 1)[None])[0].unflatten(0, members.shape[:2])
    scatter = scatter / scatter[..., -1:, -1:].clamp(min=TINY)
    mean, identity = scatter[..., :-1, -1:], eye(data.samples.n_columns, scatter)
    white = invert_lower(cholesky(scatter[..., :-1, :-1] - mean * mean.mT + _LEAST_VARIANCE * identity))
    return torch.cat([white, -white @ mean], 3)


def _cluster(rows: _Rows, draws: Tensor) -> Tensor:
    """A Gaussian grown from a row's neighbours. A plane through parts of two regimes is no such cluster."""
    data, (near, count) = rows.data, rows.around(draws[:, :_CLUSTERS, 0])
    n_columns, is_open = data.samples.n_columns, rows.weight[:, None]
    inside, edge = (
        torch.zeros_like(near, dtype=torch.bool).scatter_(2, near, count <= 2 * n_columns + 2),
        chdtri(n_columns, _CLUSTER_LEVEL),
    )
    for _ in range(_GROWTH_STEPS):
        maps = _whitening(data, inside * is_open)
        inside = data.samples.squared_norms(maps.flatten(0, 1)[None]).view_as(near) <= edge
    size, everyone = (inside * is_open > 0).sum(2), _whitening(data, is_open)
    gain = (size - n_columns - 1) * (diagonal(maps) / diagonal(everyone)).log().sum(2) - rows.entropy(size)
    return maps[torch.arange(len(maps), device=near.device), gain.nan_to_num(-torch.inf).argmax(1)] / edge**0.5


def _labels(data: StandardizedData, propose: _Proposal, draws: Tensor) -> Tensor:
    """(1, S, N) for one data set, from (K, S, H, terms) draws."""
    some = data.rows(to_tensor(data.spread_rows(_ROWS), data.scale.device))
    points = some.samples.z[0, :-1].T / some.samples.z[0, :-1].std(1).clamp(min=_LEAST_VARIANCE)
    rows = _Rows(some, torch.cdist(points, points).argsort(1), some.full_start_weight.expand(draws.shape[1], -1))
    labels = rows.by_distance.new_full((1, draws.shape[1], data.samples.n_rows), -1)
    for k, own in enumerate(draws):
        maps = propose(rows, own)[None]
        labels[(labels < 0) & (data.samples.squared_norms(maps) <= 1)] = k
        left = rows.weight * (some.samples.squared_norms(maps)[0] > 1)
        rows = rows._replace(weight=left.where((left > 0).sum(1, keepdim=True) > 2 * data.n_terms, rows.weight))
    return labels


def _one_at_a_time(
    propose: _Proposal, data: StandardizedData, n_regimes: int, n_starts: int, rngs: Generators
) -> Tensor:
    n_planes = _PLANES * 2 ** min(data.n_terms - 1, _MOST_DOUBLINGS)
    draws = uniforms(rngs, (n_regimes, n_starts, n_planes, data.n_terms), data.scale)
    sets = ((data.sets(slice(b, b + 1)), own.split(_STARTS_AT_ONCE, 1)) for b, own in enumerate(draws))
    return join([join([_labels(one, propose, some) for some in groups], 1) for one, groups in sets])


def consensus(data: StandardizedData, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """Each regime is the plane that most rows agree on."""
    return _one_at_a_time(_plane, data, n_regimes, n_starts, rngs)


def dense_clusters(data: StandardizedData, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """Each regime is the cluster in [x, y] that stands out most."""
    return _one_at_a_time(_cluster, data, n_regimes, n_starts, rngs)
