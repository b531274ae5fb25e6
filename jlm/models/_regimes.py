"""The regimes' maps [Θ | b]."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm._tensors import TINY, diagonal, divide, eye, ridged, selectors
from jlm.data import StandardizedData
from jlm.models._constraints import Constraints, kronecker
from jlm.models._laws import InputLaw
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
        inputs, scores, is_free = statistics.parameters.inputs, statistics.scores, self.constraints is None
        if not is_free or scores.information is not None:
            return self.enforced(block, statistics.data) + self._joint_step(block, statistics)
        gradient, regressors = scores.gradient, scores.regressors
        about_mean = self.intercept and inputs.n_components == 1  # where no digits are lost
        if not about_mean:
            from_terms = (to_terms := self._to_terms(block, inputs)).mT
            gradient, regressors = map(
                inputs.sum_by_regime, (gradient @ from_terms, to_terms @ regressors @ from_terms)
            )
        precision = torch.add(_mean_precision(statistics), eye(self.dims.n_outputs, block), alpha=_NO_ROWS)
        step = divide(divide(gradient.mT, precision).mT, ridged(regressors))
        if about_mean:
            step[..., -1:] -= step[..., :-1] @ inputs.mean
        return block + step

    def _to_terms(self, block: Tensor, inputs: InputLaw) -> Tensor:
        """(M, C or 1, terms, Nd + 1) from [d - mean; 1] to the regressors of the block."""
        to_inputs, _, one = selectors(self.dims.n_inputs, 0, block)
        to_terms = torch.addcmul(to_inputs, inputs.mean, one)
        return torch.cat([to_terms, one.expand(*to_terms.shape[:2], -1, -1)], 2) if self.intercept else to_terms

    def _joint_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        """In all of a regime's coefficients together, where constraints or the rows' weights couple the outputs."""
        inputs, scores, (_, n_outputs, n_terms) = statistics.parameters.inputs, statistics.scores, self.shape
        to_terms = self._to_terms(block, inputs)
        gradient = inputs.sum_by_regime(scores.gradient @ to_terms.mT)
        if scores.information is None:
            regressors = inputs.sum_by_regime(to_terms @ scores.regressors @ to_terms.mT)
            information = kronecker(_mean_precision(statistics), regressors)
        else:
            pairs = inputs.sum_by_regime(scores.information @ kronecker(to_terms, to_terms).mT)
            pairs = pairs.view(*pairs.shape[:2], n_outputs, n_outputs, n_terms, n_terms)
            information = pairs.transpose(3, 4).flatten(4).flatten(2, 3)
        if self.constraints is not None:
            return self.constraints.step(gradient, information, statistics.data.coef_units)
        unit = diagonal(information).clamp(min=_NO_ROWS).rsqrt()[..., None, :]
        return (divide(gradient.flatten(2)[..., None, :] * unit, ridged(information * unit * unit.mT)) * unit).view_as(
            block
        )


def _mean_precision(statistics: Statistics) -> Tensor:
    """(M, K, Ny, Ny) of the residuals."""
    total, scores = statistics.parameters.inputs.sum_by_regime, statistics.scores
    return total(scores.precision) / total(scores.regressors[..., -1:, -1:]).clamp(min=TINY)
