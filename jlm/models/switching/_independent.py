"""Independent switching: a finite mixture."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Generators, Ints, check_probabilities
from jlm._tensors import TINY, best_of, to_numpy, to_tensor
from jlm.data import Samples, StandardizedData
from jlm.models._laws import PointwiseLaw, Posterior, SwitchingLaw
from jlm.models._options import Dimensions, Trait
from jlm.models._parameters import Parameters
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models.switching._base import Switching, SwitchingPart, draw, log_shares

_LEAST_FIRST_WEIGHT = 1e-3  # of the largest
_FEWEST_GROUPS = 200  # in a subsample; otherwise it takes some rows of every group


@dataclass(frozen=True, eq=False)
class IndependentSwitching(Switching):
    """Each row draws its regime afresh, with probabilities `weights` (K,)."""

    weights: Floats

    def __post_init__(self) -> None:
        self._set(weights=check_probabilities("weights", self.weights, 1, "(K,)"))

    @property
    def n_regimes(self) -> int:
        return len(self.weights)

    def _part(self, dims: Dimensions) -> "IndependentPart":
        return IndependentPart(dims)

    def _law(self, device: torch.device) -> "IndependentLaw":
        return IndependentLaw(to_tensor(self.weights, device).log()[None])

    def _sample(self, uniform: Floats, first: np.ndarray, X: Floats | None = None) -> Ints:
        return draw(self.weights, uniform)

    def _shares(self) -> Floats:
        return self.weights

    def _transition_matrix(self) -> Floats:
        return np.tile(self.weights, (self.n_regimes, 1))


@dataclass(frozen=True, eq=False)
class IndependentLaw(PointwiseLaw):
    log_shares: Tensor  # (M, K)

    def public(self, member: int) -> IndependentSwitching:
        return IndependentSwitching(to_numpy(self.probabilities()[member]))

    def log_weights(self, rows: Samples) -> Tensor:
        return self.log_shares[..., None]

    def _of_groups(self, log_emission: Tensor, rows: Samples) -> Tensor:
        """(M, K, groups) log p(k, the group's rows)."""
        number, first = rows.grouping
        return self.log_shares[..., None].repeat(1, 1, len(first)).index_add(2, number, log_emission)

    def _on_first_rows(self, values: Tensor, rows: Samples) -> Tensor:
        """A group's evidence stands on one row, so that the rows' scores are those of independent units."""
        return values.new_zeros(len(values), rows.n_rows).index_copy(1, rows.grouping[1], values)

    def log_evidence(self, log_emission: Tensor, rows: Samples) -> Tensor:
        if rows.groups is None:
            return super().log_evidence(log_emission, rows)
        return self._on_first_rows(self._of_groups(log_emission, rows).logsumexp(1), rows)

    def infer(self, log_emission: Tensor, rows: Samples) -> Posterior:
        if rows.groups is None:
            return super().infer(log_emission, rows)
        log_evidence, resp, _ = Posterior.of_joint(self._of_groups(log_emission, rows))
        return Posterior(self._on_first_rows(log_evidence, rows), resp[..., rows.grouping[0]])

    def decode(self, log_emission: Tensor, rows: Samples) -> Tensor:
        if rows.groups is None:
            return super().decode(log_emission, rows)
        return best_of(self._of_groups(log_emission, rows), 1)[:, rows.grouping[0]]

    def probabilities(self) -> Tensor:
        return self.log_shares.exp()

    def with_probabilities(self, probabilities: Tensor) -> Self:
        return type(self)(probabilities.log())


@dataclass(frozen=True, eq=False)
class IndependentPart(SwitchingPart):
    """Logits of the weights, under a Dirichlet prior that adds `weight_prior` rows to each regime."""

    name = "independent"

    def refusals(self) -> Mapping[Trait, str]:
        return {}

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.dims.n_regimes,)

    def law(self, block: Tensor) -> IndependentLaw:
        return IndependentLaw(block.log_softmax(1))

    def initial(self, labelled: LabelStatistics) -> Tensor:
        counts = labelled.counts
        return counts.clamp(min=_LEAST_FIRST_WEIGHT * counts.amax(1, keepdim=True)).log().log_softmax(1)

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        return parameters.switching.of_kind(IndependentLaw).log_shares

    def accumulate(self, law: SwitchingLaw, posterior: Posterior, rows: Samples, n_rows: int) -> Tensor:
        resp = rows.weighted(posterior.resp)
        return (resp if rows.groups is None else resp[..., rows.grouping[1]]).sum(2)

    def subsample(self, data: StandardizedData, size: int) -> Ints:
        """Whole groups, if they are small enough to be had in numbers."""
        samples = data.samples
        if samples.groups is None or len(samples.grouping[1]) * size < _FEWEST_GROUPS * samples.n_rows:
            return super().subsample(data, size)
        number, first = samples.grouping
        chosen = data.rows(first).spread_rows(len(first) * size // samples.n_rows)
        return np.flatnonzero(np.isin(to_numpy(number), chosen))

    def bootstrap_weights(self, samples: Samples, rngs: Generators) -> Floats | None:
        if samples.groups is None:
            return super().bootstrap_weights(samples, rngs)
        number, first = samples.grouping
        weights = super().bootstrap_weights(samples.rows(first), rngs)
        return None if weights is None else weights[:, to_numpy(number)]

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        return (statistics.switching + (self.weight_prior + TINY)).log().log_softmax(1)

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        return self.weight_prior and self.weight_prior * parameters.switching.of_kind(IndependentLaw).log_shares.sum(1)

    def regroup(self, block: Tensor, source: Tensor) -> Tensor:
        return (block.gather(1, source) + log_shares(source)).log_softmax(1)
