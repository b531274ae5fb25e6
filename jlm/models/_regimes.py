"""The regimes' maps [Θ | b]."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm._tensors import TINY, divide, eye, ridged, selectors
from jlm.data import StandardizedData
from jlm.models._constraints import Constraints, kronecker
from jlm.models._options import Dimensions, ModelOptions, Trait
from jlm.models._parameters import Parameters
from jlm.models._part import Part
from jlm.models._statistics import LabelStatistics, Statistics

_NO_ROWS = 1e-100  # the precision of a regime or an output that no row informs


def apply_regimes(coef: Floats, intercept: Floats | None, inputs: Floats, labels: Ints) -> Floats:
    """Θ_k d_n + b_k for each row, as (N, Ny)."""
    outputs = np.zeros((len(inputs), coef.shape[1]), np.result_type(coef, float))
    for k, matrix in enumerate(coef):
        rows = labels == k
        outputs[rows] = inputs[rows] @ matrix.T + (0.0 if intercept is None else intercept[k])
    return outputs


@dataclass(frozen=True, eq=False)
class RegimesPart(Part):
    proposals = ("neighbouring orders", "split-merge", "past vertical", "unexplained rows")
    intercept: bool
    constraints: Constraints | None = None
    held: bool = False  # the M-step leaves them as they are

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        return cls(dims, options.fit_intercept, options.constraints)

    def refusals(self) -> Mapping[Trait, str]:
        reason = 'method="hard" fits each regime alone, and cannot hold shared_coef or coef_pattern. Use method="em".'
        return {Trait.HARD_LABELS: reason} if self.constraints is not None and self.constraints.are_asked else {}

    def with_regimes(self, n_regimes: int) -> Self:
        constraints = self.constraints and self.constraints.with_regimes(n_regimes)
        return replace(super().with_regimes(n_regimes), constraints=constraints, held=False)

    @property
    def are_exchangeable(self) -> bool:
        """No regime has constraints of its own, so that they can be reordered, split and merged."""
        return self.constraints is None or self.constraints.prototype is not None

    @property
    def are_all_tied(self) -> bool:
        return self.constraints is not None and bool((self.constraints.owner == self.constraints.owner[0]).all())

    @property
    def allows_centring(self) -> bool:
        """An intercept that is constrained is so at the user's origin."""
        return self.constraints is None or not self.constraints.binds_last_term

    def free(self) -> np.ndarray:
        return super().free() if self.constraints is None else self.constraints.leads

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dims.n_regimes, self.dims.n_outputs, self.dims.n_inputs + self.intercept

    def enforced(self, block: Tensor, data: StandardizedData) -> Tensor:
        return block if self.constraints is None else self.constraints.enforced(block, data.coef_units)

    def maps(self, block: Tensor) -> tuple[Tensor, Tensor | None]:
        """Θ (M, K, Ny, Nd) and b (M, K, Ny, 1)."""
        n_inputs = self.dims.n_inputs
        return (block[..., :n_inputs], block[..., n_inputs:]) if self.intercept else (block, None)

    def initial(self, labelled: LabelStatistics) -> Tensor:
        if self.constraints is None or not self.constraints.are_asked:
            return labelled.maps
        # The constrained maps that come closest to the free ones on each regime's rows.
        data, maps, terms = labelled.data, labelled.maps, slice(self.shape[2])
        n_starts, regressors = len(maps) // len(data.scale), labelled.input_moments[..., terms, terms]
        shape = data.noise_shape[:, data.n_inputs :].repeat_interleave(n_starts, 0)
        precision = torch.diag_embed(shape.where(shape > 0, 1.0).reciprocal())[:, None]
        units = data.coef_units.repeat_interleave(n_starts, 0)
        return self.constraints.step(precision @ maps @ regressors, kronecker(precision, regressors), units)

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        coef, intercept = parameters.coef, parameters.intercept
        return coef if intercept is None else torch.cat([coef, intercept], 3)

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        """A scoring step: plain EM with d as missing data crawls. See "The M-steps" in docs/method.md."""
        if self.held:
            return block
        inputs, scores, n_inputs = statistics.parameters.inputs, statistics.scores, self.dims.n_inputs
        gradient, precision, regressors = scores.gradient, scores.precision, scores.regressors
        about_mean = (
            self.intercept and inputs.n_components == 1 and self.constraints is None
        )  # where no digits are lost
        precision = inputs.sum_by_regime(precision) / inputs.sum_by_regime(regressors[..., -1:, -1:]).clamp(min=TINY)
        if not about_mean:
            to_inputs, _, one = selectors(n_inputs, 0, block)
            to_terms = torch.addcmul(to_inputs, inputs.mean, one)
            if self.intercept:
                to_terms = torch.cat([to_terms, one.expand(*to_terms.shape[:2], -1, -1)], 2)
            from_terms = to_terms.mT
            gradient, regressors = map(
                inputs.sum_by_regime, (gradient @ from_terms, to_terms @ regressors @ from_terms)
            )
        if self.constraints is not None:
            step = self.constraints.step(gradient, kronecker(precision, regressors), statistics.data.coef_units)
            return self.enforced(block, statistics.data) + step
        precision = torch.add(precision, eye(self.dims.n_outputs, block), alpha=_NO_ROWS)
        step = divide(divide(gradient.mT, precision).mT, ridged(regressors))
        if about_mean:
            step[..., -1:] -= step[..., :-1] @ inputs.mean
        return block + step
