"""First labels for regimes that persist, by clustering short windows of rows. See docs/switching.md."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from jlm._tensors import TINY, one_hot, to_tensor
from jlm.data import StandardizedData
from jlm.initializers._least_squares import Subspaces, fit_subspaces

_SPARE_ROWS = 6  # in a window, beyond two for each term: more would straddle a switch too often
_WINDOWS_PER_REGIME = 256  # at most, spread over the record
_LOWER_QUARTILE = 0.25  # of the windows' own residuals: it tells the noise even if most windows hold a switch
_STRADDLE_LEVEL = 1e-2  # the chance that a window in one regime is taken to hold a switch
_SURPLUS = 3  # clusters for each regime before merging, so that no regime goes without one
_LLOYD_STEPS = 2


class WindowClusters(NamedTuple):
    data: StandardizedData  # the windows' rows
    labels: Tensor  # (1, 1, n), -1 in windows that hold a switch
    gap: float  # what one more merge would cost, over the dearest that was made


def window_length(data: StandardizedData) -> int:
    return 2 * data.n_terms + _SPARE_ROWS


def _forms(subspaces: Subspaces) -> Tensor:
    """(R, F) whose products with a flattened scatter are its sums of squared distances."""
    return (subspaces.to_residuals.mT @ subspaces.to_residuals)[0].flatten(1)


def _residuals(data: StandardizedData, scatter: Tensor) -> Tensor:
    """(R,) of (R, P + 1, P + 1) scatters about their own subspaces."""
    return fit_subspaces(data, scatter[None]).residual_sums(scatter[None])[0].nan_to_num(torch.inf)


def _farthest_first(flat: Tensor, forms: Tensor, own: Tensor, n_clusters: int) -> Tensor:
    """The forms of some windows, each of which is the worst explained by those before it."""
    chosen, excess = [], torch.full_like(own, torch.inf)
    for _ in range(n_clusters):
        chosen.append(forms[excess.argmax()])
        excess = excess.minimum(flat @ chosen[-1] - own)
    return torch.stack(chosen)


def _assigned(scatter: Tensor, forms: Tensor) -> tuple[Tensor, Tensor]:
    """Each window's nearest cluster, and the scatters of the clusters that have any."""
    used, labels = (scatter.flatten(1) @ forms.T).nan_to_num(torch.inf).argmin(1).unique(return_inverse=True)
    return labels, (one_hot(labels, len(used)) @ scatter.flatten(1)).unflatten(1, scatter.shape[1:])


def _merged(data: StandardizedData, totals: Tensor, n_regimes: int) -> tuple[Tensor, float]:
    """Merge the pair of clusters that adds least to the residuals until K are left. Their scatters, and the gap."""
    own, alive, dearest = _residuals(data, totals), list(range(len(totals))), TINY
    left, right = torch.triu_indices(len(totals), len(totals), 1, device=totals.device)
    costs = totals.new_full((len(totals), len(totals)), torch.inf)
    costs[left, right] = _residuals(data, totals[left] + totals[right]) - own[left] - own[right]
    while len(alive) > n_regimes and costs.min().isfinite():
        kept, gone = divmod(int(costs.argmin()), len(totals))
        dearest = max(dearest, float(costs[kept, gone]))
        own[kept] += own[gone] + costs[kept, gone]
        totals[kept] += totals[gone]
        alive.remove(gone)
        costs[[kept, gone]] = costs[:, [kept, gone]] = torch.inf
        others = [k for k in alive if k != kept]
        costs[kept, others] = _residuals(data, totals[others] + totals[kept]) - own[others] - own[kept]
    return totals[alive], float(costs.min()) / dearest


def cluster_windows(data: StandardizedData, n_regimes: int) -> WindowClusters | None:
    """For one data set and K > 1, or None if its windows do not make K clusters. It draws no random numbers."""
    length, device = window_length(data), data.scale.device
    n_windows = min(data.samples.n_rows // length, _WINDOWS_PER_REGIME * n_regimes)
    # Steps of the golden ratio, since even ones could fall in with a regular schedule of the regimes.
    room, order = data.samples.n_rows / n_windows, np.arange(n_windows)
    openings = (order * room + (order * (5**0.5 - 1) / 2) % 1 * (room - length)).astype(int)
    some = data.rows(to_tensor((openings[:, None] + np.arange(length)).ravel(), device))
    z = some.samples.z[0].unflatten(1, (n_windows, length)).transpose(0, 1)
    scatter = z @ z.mT

    forms = _forms(fit_subspaces(data, scatter[None], total=False))
    own = (forms * scatter.flatten(1)).sum(1).nan_to_num(torch.inf)
    freedom = data.n_outputs * (length - data.n_terms)
    pure = own <= own.quantile(_LOWER_QUARTILE) * chdtri(freedom, _STRADDLE_LEVEL) / chdtri(
        freedom, 1 - _LOWER_QUARTILE
    )
    if pure.sum() <= _SURPLUS * n_regimes:
        return None
    scatter = scatter[pure]
    totals = _assigned(scatter, _farthest_first(scatter.flatten(1), forms[pure], own[pure], _SURPLUS * n_regimes))[1]
    for _ in range(_LLOYD_STEPS):
        totals = _assigned(scatter, _forms(fit_subspaces(data, totals[None])))[1]
    if len(totals) < n_regimes:
        return None
    totals, gap = _merged(data, totals, n_regimes)
    found, totals = _assigned(scatter, _forms(fit_subspaces(data, totals[None])))
    if len(totals) != n_regimes:
        return None
    labels = found.new_full((n_windows,), -1).masked_scatter(pure, found)
    return WindowClusters(some, labels.repeat_interleave(length)[None, None], gap)
