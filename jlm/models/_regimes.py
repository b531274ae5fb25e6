"""The regimes' maps [Θ | b]."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._checks import Floats, Ints
from jlm._tensors import TINY, divide, eye, ridged, times
from jlm.data import StandardizedData
from jlm.models._options import Dimensions, ModelOptions
from jlm.models._parameters import Parameters
from jlm.models._part import Part
from jlm.models._statistics import LabelStatistics, Statistics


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
        parameters, whitening = statistics.parameters, statistics.parameters.whitening
        n_inputs, mean = self.dims.n_inputs, parameters.inputs.mean
        # The gradient times S = Cov(y | x), for the regressors t = [d - mean; 1].
        cross = times(whitening.output_root, statistics.moments[:, :, n_inputs:-1]) @ statistics.to_inputs.mT
        cross[..., :-1] -= statistics.counts * times(parameters.per_component[0], whitening.cov_given_x)
        if self.intercept and parameters.inputs.n_components == 1:  # About the mean, where no digits are lost.
            step = divide(cross, ridged(statistics.input_moments))
            step[..., -1:] -= step[..., :-1] @ mean
            return block + step
        to_terms = (eye(n_inputs + 1, mean) + pad(mean, (n_inputs, 0, 0, 1)))[..., : self.shape[2], :]
        cross, moments = cross @ to_terms.mT, to_terms @ statistics.input_moments @ to_terms.mT
        if parameters.inputs.n_components > 1:
            # Each component has its own S. Their gradients add, and the mean of S⁻¹ stands for all in the information.
            total, white = parameters.inputs.sum_by_regime, whitening.transform[:, :, n_inputs:-1, n_inputs:-1]
            precision, counts = times(white.mT, white), statistics.counts + TINY
            cross = divide(total(times(precision, cross)).mT, total(precision * counts) / total(counts)).mT
            moments = total(moments)
        return block + divide(cross, ridged(moments))
