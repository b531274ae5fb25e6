"""Where rows differ in quality, SCS's graph can know better than the likelihood.

Regimes then gain more by dividing clean rows from noisy ones than by finding subspaces. So if the best fit leaves too
many rows far out, and the sharpened graph falls clearly into K parts, a fit must agree with that graph to be sound.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.special import pdtrc
from torch import Tensor

from jlm._tensors import one_hot, to_numpy, to_tensor
from jlm.initializers import sharpened_clustering
from jlm.models import TailLaw, decode, far_rows
from jlm.search._first_starts import from_labels, initial_families, scs_serves
from jlm.search._loop import Search
from jlm.search._pool import Candidates, Starts

_LEVEL = 1e-3  # a row's tail probability under Gaussian noise, and that of having so many such rows
_CLEAR_GAP = 0.5  # the Laplacian's K-th eigenvalue is under half of the next, as for the criterion "eigengap"
_DISSENT = 0.05  # of the rows: a fit that labels more of them otherwise contradicts the graph


class ClearGraph(NamedTuple):
    """The data sets of a search whose rows are uneven, and whose graph falls clearly into K parts."""

    search: Search
    labels: Tensor  # (B, N), -1 for the rows outside the graph and in the other data sets

    @classmethod
    def of(cls, search: Search) -> Self | None:
        """For a search with its finished fits."""
        data, k = search.data, search.orders[0]
        serves = scs_serves(search.family(k), data) and data.regime_rank > 1 and data.background is None
        if not serves or len(search.orders) > 1 or search.options.init != "auto" or not search.target.is_exchangeable:
            return None
        labels = None
        for family, optima in search.pool.runs(search.pool.of_order(k)):
            own = search.own_data(optima.set_index)
            gaussian = replace(family.parameters(optima.vector, own), tails=TailLaw())
            far = to_numpy(far_rows(gaussian, own.samples, _LEVEL).sum(1))
            sets = optima.set_index[(far > 0) & (pdtrc((far - 1).clip(min=0), _LEVEL * data.samples.n_rows) < _LEVEL)]
            if len(sets):
                found, gaps = sharpened_clustering(search.own_data(sets), k)
                labels = found.new_full((search.n_sets, data.samples.n_rows), -1) if labels is None else labels
                is_clear = to_tensor(gaps > _CLEAR_GAP, found.device)[:, None]
                labels[to_tensor(sets, found.device)] = torch.where(is_clear, found[:, 0], -1)
        return None if labels is None or labels.max() < 0 else cls(search, labels)

    def agrees(self, runs: Candidates) -> np.ndarray:
        """(M,)."""
        (family, optima), data = runs, self.search.own_data(runs.sets)
        theirs = decode(family.parameters(optima.vector, data), data.samples, standardized=True).labels
        ours = one_hot(self.labels[to_tensor(runs.sets, theirs.device)], family.n_regimes)
        tables = to_numpy(ours @ one_hot(theirs, family.n_regimes).mT)
        return np.array([t[linear_sum_assignment(t, maximize=True)].sum() >= (1 - _DISSENT) * t.sum() for t in tables])

    def starts(self, search: Search, k: int) -> Iterator[Starts]:
        """A proposal."""
        if len(sets := search.first_time("graph", to_numpy(self.labels.amax(1) >= 0) & (not search.round))):
            labels = self.labels[to_tensor(sets, self.labels.device), None]
            for family in initial_families(search, k):
                yield from_labels(family, search.own_data(sets), sets, labels, ["sharpened scs"])
