"""The regimes' maps [Θ | b]."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._checks import Floats, Ints
from jlm._tensors import TINY, divide, eye, ridged
from jlm.data import StandardizedData
from jlm.models._options import Dimensions, ModelOptions
from jlm.models._parameters import Parameters
from jlm.models._part import Part
from jlm.models._statistics import LabelStatistics, Statistics

_NO_ROWS = 1e-100  # the precision of a regime or an output that no row informs


def apply_regimes(coef: Floats, intercept: Floats | None, inputs: Floats, labels: Ints) -> Floats:
    """Θ_k d_n + b_k for each row, as (N, Ny)."""
    outputs = np.zeros((len(inputs), coef.shape[1]))
    for k, matrix in enumerate(coef):
        rows = labels == k
        outputs[rows] = inputs[rows] @ matrix.T + (0.0 if intercept is None else intercept[k])
    return outputs


@dataclass(frozen=True, eq=False)
class RegimesPart(Part):
    intercept: bool

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        return cls(dims, options.fit_intercept)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dims.n_regimes, self.dims.n_outputs, self.dims.n_inputs + self.intercept

    def maps(self, block: Tensor) -> tuple[Tensor, Tensor | None]:
        """Θ (M, K, Ny, Nd) and b (M, K, Ny, 1)."""
        n_inputs = self.dims.n_inputs
        return block[..., :n_inputs], block[..., n_inputs:] if self.intercept else None

    def initial(self, labelled: LabelStatistics) -> Tensor:
        return labelled.maps

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        coef, intercept = parameters.coef, parameters.intercept
        return coef if intercept is None else torch.cat([coef, intercept], 3)

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        """A scoring step: plain EM with d as missing data crawls. See "The M-steps" in docs/method.md."""
        inputs, scores, n_inputs = statistics.parameters.inputs, statistics.scores, self.dims.n_inputs
        gradient, precision, regressors = scores.gradient, scores.precision, scores.regressors
        about_mean = self.intercept and inputs.n_components == 1  # where no digits are lost
        precision = inputs.sum_by_regime(precision) / inputs.sum_by_regime(regressors[..., -1:, -1:]).clamp(min=TINY)
        if not about_mean:
            to_terms = (eye(n_inputs + 1, block) + pad(inputs.mean, (n_inputs, 0, 0, 1)))[..., : self.shape[2], :]
            gradient, regressors = map(
                inputs.sum_by_regime, (gradient @ to_terms.mT, to_terms @ regressors @ to_terms.mT)
            )
        step = divide(
            divide(gradient.mT, precision + _NO_ROWS * eye(self.dims.n_outputs, block)).mT, ridged(regressors)
        )
        if about_mean:
            step[..., -1:] -= step[..., :-1] @ inputs.mean
        return block + step
