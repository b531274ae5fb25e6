"""What the parts estimate themselves from: an E-step, or first labels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from jlm.data import StandardizedData
from jlm.models._parameters import Parameters
from jlm.models._scores import Scores, Tally


@dataclass(frozen=True, eq=False)
class Statistics:
    """The result of an E-step."""

    parameters: Parameters
    data: StandardizedData
    tally: Tally  # of the ordinary rows
    switching: Any = None  # whatever the switching part accumulates for its M-step
    outliers: Tensor | None = None  # and likewise the outliers

    @property
    def moments(self) -> Tensor:
        """(M, C, P + 1, P + 1) Σ resp · E[[u; 1] [u; 1]ᵀ]."""
        return self.tally.moments

    @cached_property
    def counts(self) -> Tensor:
        """(M, C, 1, 1) rows in each component."""
        return self.moments[..., -1:, -1:]

    @cached_property
    def scores(self) -> Scores:
        return self.tally.scores or Scores.of_moments(self.parameters.whitening, self.moments)

    def pooled(self) -> Self:
        """The same rows' moments for `parameters.pooled()`."""
        parameters, inputs = self.parameters.pooled(), self.parameters.inputs
        if parameters is self.parameters:
            return self
        to_z = torch.linalg.inv_ex(self.parameters.whitening.transform).inverse
        change = inputs.per_component(parameters.whitening.transform) @ to_z
        moments = inputs.sum_by_regime(change @ self.moments @ change.mT)
        return replace(self, parameters=parameters, tally=Tally(moments))


class LabelStatistics(NamedTuple):
    """Total least squares on M = B·S sets of first labels, S for each data set."""

    data: StandardizedData
    labels: Tensor  # (M, N)
    counts: Tensor  # (M, K) rows in each regime
    maps: Tensor  # (M, K, Ny, Nd (+ 1)) [Θ | b]
    residual_sums: Tensor  # (M, K) of squared distances, in the metric of the noise
    degrees_of_freedom: Tensor  # (M, K) of those sums
    input_moments: Tensor  # (M, K, Nd + 1, Nd + 1) Σ t tᵀ for t = [projected input; 1]
