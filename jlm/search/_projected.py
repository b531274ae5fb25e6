"""The first components of a mixture, from clusters of the true inputs as a fit sees them."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from jlm._tensors import TINY, best_of, divide, one_hot, ridged, to_numpy
from jlm.data import StandardizedData
from jlm.initializers import Subspaces, split_clusters
from jlm.models import MixturePart, ModelFamily, responsibilities
from jlm.search._first_starts import together
from jlm.search._pool import Starts

_APART = 1e3  # deviations of the inputs: no cluster spans such a gap
_PARTED = 1.0  # a trigger, on the discriminants' variance: 1.75 for two halves of a Gaussian, and 0 for a ring


class Projected(NamedTuple):
    """The rows of B data sets, as their leaders see them."""

    inputs: Tensor  # (B, Nd, N) the likeliest true input under each row's label
    labels: Tensor  # (B, N)
    weight: Tensor  # (B, N), zero for rows with gaps and for gross errors

    @classmethod
    def of(cls, family: ModelFamily, data: StandardizedData, vector: Tensor) -> Self:
        resp = responsibilities(family.parameters(vector, data), data.samples, standardized=True)
        return cls.under(family, data, vector, best_of(resp, 1), resp.sum(1))

    @classmethod
    def under(cls, family: ModelFamily, data: StandardizedData, vector: Tensor, labels: Tensor, weight: Tensor) -> Self:
        inputs = Subspaces.of_maps(family.block(vector, "regimes"), data).project(data, labels).mT
        return cls(inputs, labels, weight * data.with_extreme_rows().full_start_weight)

    @property
    def _share(self) -> Tensor:
        """(B, N, 1)."""
        return (self.weight / self.weight.sum(1, keepdim=True))[..., None]

    def standardized(self) -> Tensor:
        """(B, Nd, N)."""
        points = self.inputs - self.inputs @ self._share
        return points / (points.square() @ self._share).sqrt().clamp(min=TINY)

    def across_borders(self, n_regimes: int) -> tuple[Tensor, np.ndarray]:
        """(B, K, N) the regimes' linear discriminants, and (B,) whether those part the regimes.

        Clusters of them are slices along the borders, which draw a plane far better than round ones do.
        """
        points, share, members = self.standardized(), self._share, one_hot(self.labels, n_regimes)
        sizes = (members @ share).clamp(min=TINY)
        centers = (members * share.mT) @ points.mT / sizes
        gaps = points - centers.mT @ members
        scores = sizes.sqrt() * divide(centers, ridged((gaps * share.mT) @ gaps.mT)) @ points
        spread = (scores.square() @ share).sum(1, keepdim=True)
        return scores / spread.sqrt().clamp(min=TINY), to_numpy(spread[:, 0, 0] > _PARTED)

    def clustered(self, mixture: MixturePart, points: Tensor, within_regimes: bool) -> Tensor:
        """A block from clusters of (B, q, N) points. They come of repeated splitting, and depend on no seed."""
        n_regimes, size = mixture.dims.n_regimes, mixture.n_components
        if within_regimes:
            points = torch.cat([points, _APART * self.labels[:, None]], 1)
        first = (self.labels, n_regimes) if within_regimes else (0 * self.labels, 1)
        members = one_hot(split_clusters(points, self.weight, *first, size), size)
        weighted = members * self.weight[:, None]
        means = weighted @ self.inputs.mT / weighted.sum(2, keepdim=True).clamp(min=TINY)
        gaps, counts = self.inputs - means.mT @ members, one_hot(self.labels, n_regimes) @ weighted.mT
        block = mixture.from_clusters(means, (gaps * self._share.mT) @ gaps.mT, counts)
        return mixture.made_exclusive(block) if within_regimes else block

    def starts(self, runs: Starts, mixture: MixturePart) -> Starts:
        """These runs with a `mixture` of round components, and of slices within each regime where planes part those."""
        (family, vector, sets, origin), k = runs, mixture.dims.n_regimes
        blocks = [(self.clustered(mixture, self.standardized(), False), np.ones(len(sets), dtype=bool))]
        if mixture.by_regime and 1 < k <= mixture.n_components:
            scores, are_parted = self.across_borders(k)
            blocks += [(self.clustered(mixture, scores, True), are_parted)] if are_parted.any() else []
        finer, origin = family.with_parts(inputs=mixture), np.broadcast_to(np.asarray(origin, dtype=object), len(sets))
        return together(
            [Starts(finer, family.with_blocks(vector, inputs=own)[due], sets[due], origin[due]) for own, due in blocks]
        )
