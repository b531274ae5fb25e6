"""Noise that is correlated between the outputs. See "Correlated outputs" in docs/noise.md."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from jlm._naming import label
from jlm._tensors import TINY, cholesky, diagonal, eigh, eye
from jlm.data import StandardizedData
from jlm.models._options import Dimensions, ModelOptions, Trait, needs_em
from jlm.models._parameters import Parameters
from jlm.models._part import NOISE_FLOOR
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models.noise._levels import LOG_FLOOR, LevelledNoisePart, above_floor

# Of its variance, the least that an output's noise has to itself. Correlations closer to 1 would not factorise.
_LEAST_OWN_SHARE = 1e-10
_NO_OWN_SHARE = 1e-6  # one below this was on its way there when EM stopped


@dataclass(frozen=True, eq=False)
class FullNoisePart(LevelledNoisePart):
    """The Cholesky factor L of the outputs' covariance, flattened: log(L_ii² / shape_i), and L_ij / L_ii below that.

    The level that the inputs' noise is tied to is the mean of the outputs' variances over their shapes.
    """

    name = "full"
    correlates_outputs = True

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        if not options.noise_ratio.outputs:
            raise ValueError(
                f'noise_ratio=inf leaves the outputs no noise for noise="{cls.name}" to correlate. Give a finite '
                "noise_ratio."
            )
        return super().from_options(dims, options)

    def refusals(self) -> Mapping[Trait, str]:
        return {
            Trait.HARD_LABELS: needs_em(f'noise="{self.name}"'),
            Trait.COMPLEX: f'noise="{self.name}" does not support complex data. Use noise="per_channel", whiten Y '
            "first, or fit the real and imaginary parts as real columns.",
        }

    @property
    def _width(self) -> int:
        return self.dims.n_outputs**2

    @property
    def needs_input_shape(self) -> bool:
        """A free covariance can take up whatever the inputs' noise adds to the residuals of one regime."""
        return self.estimates_ratio and (self.by_regime or self.dims.n_regimes == 1)

    def free(self) -> np.ndarray:
        free = super().free()
        free[:, : self._width] = np.tri(self.dims.n_outputs, dtype=bool).ravel()
        return free

    def interior(self, block: np.ndarray) -> np.ndarray:
        interior, on_diagonal = self.free(), slice(0, self._width, self.dims.n_outputs + 1)
        interior[:, on_diagonal] = block[:, on_diagonal] > math.log(2 * NOISE_FLOOR)
        return interior

    def _output_shape(self, data: StandardizedData) -> Tensor:
        return data.noise_shape[:, None, self.dims.n_inputs :]

    def _root(self, block: Tensor, data: StandardizedData) -> Tensor:
        square = block[..., : self._width].unflatten(2, (self.dims.n_outputs, -1))
        own = diagonal(square).clamp(min=LOG_FLOOR).exp() * self._output_shape(data)
        below = square.tril(-1) * own.sqrt()[..., None]
        own = above_floor(own.maximum(_LEAST_OWN_SHARE * below.square().sum(3)), data.variance_floor)
        return below + torch.diag_embed(own.sqrt())

    def _entries(self, root: Tensor, data: StandardizedData) -> Tensor:
        """The inverse of `_root`."""
        own = (diagonal(root).square() / self._output_shape(data)).log().clamp(min=LOG_FLOOR)
        below = root.tril(-1) / (own.exp() * self._output_shape(data)).sqrt()[..., None]
        return (below + torch.diag_embed(own)).flatten(2)

    def _levels(self, output_var: Tensor, data: StandardizedData) -> Tensor:
        return (output_var / self._output_shape(data)).mean(2, keepdim=True).log()

    def covariance(self, block: Tensor, data: StandardizedData) -> tuple[Tensor, Tensor]:
        root = self._root(block, data)
        output_var = root.square().sum(3)
        levels = self._input_levels(self._levels(output_var, data), block)
        unit = root / output_var.sqrt()[..., None]
        return torch.cat(
            [levels.exp() * data.noise_shape[:, None, : self.dims.n_inputs], output_var], 2
        ), unit @ unit.mT

    def initial(self, labelled: LabelStatistics) -> Tensor:
        levels = self._first_levels(labelled)
        return self._with_ratio(levels * eye(self.dims.n_outputs, levels).flatten(), torch.zeros_like(levels[:, :1]))

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        cov = parameters.noise_cov[..., self.dims.n_inputs :, self.dims.n_inputs :].expand(-1, self.shape[0], -1, -1)
        return self._encoded(self._entries(cholesky(cov), data), self._levels(diagonal(cov), data), parameters, data)

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        """Where the covariance is I, it becomes expected^-½ · seen · expected^-½: the residuals' own, if x is exact."""
        data, n_inputs, (both, energy) = statistics.data, self.dims.n_inputs, self._noise_scores(statistics)
        root, shape = self._root(block, data), self._output_shape(data)
        both, of_inputs = root.mT @ both[..., n_inputs:, n_inputs:] @ root, energy[..., :n_inputs].sum(3)
        of_outputs, levels = diagonal(both).sum((2, 3)), self._levels(root.square().sum(3), data)
        # The inputs' noise follows the level, and so pulls on each output's variance.
        shares = root / (shape * levels.exp() * self.dims.n_outputs).sqrt()[..., None]
        seen, expected = both + of_inputs[..., None, None] * (shares.mT @ shares)
        values, vectors = eigh(expected)
        # Where no row informs a direction, both are zero in it, and this leaves the covariance as it is.
        idle = (_LEAST_OWN_SHARE * values[..., -1:]).clamp(min=TINY**0.5)
        white = vectors * (values.clamp(min=0.0) + idle).rsqrt()[..., None, :] @ vectors.mT
        root = root @ cholesky(white @ (seen + idle[..., None] * eye(len(shape[0, 0]), seen)) @ white)
        ratio = levels[:, :1]
        if self.estimates_ratio:
            ratio, shift = self._ratio_step(block, of_inputs.sum(2), of_outputs)
            root = root * (shift[..., None] / 2).exp()
        least = _LEAST_OWN_SHARE * root.tril(-1).square().sum(3)
        # Scaling a column keeps the regressions among the outputs, so this is the maximum above the floor.
        root = root * (above_floor(least, data.variance_floor).sqrt() / diagonal(root)).clamp(min=1.0)[..., None, :]
        return self._with_ratio(self._entries(root, data), ratio)

    def cautions(self, parameters: Parameters) -> Iterator[str]:
        shares = parameters.own_output_var / parameters.noise_var[..., self.dims.n_inputs :]
        if parameters.typical_errors is None and (dependent := (shares[0] < _NO_OWN_SHARE).all(0)).any():
            cause = "at this noise_ratio the inputs' noise leaves it none. Lower noise_ratio."
            if self.exact_inputs:
                cause = "it is a linear function of the columns before it, so the likelihood means little. Remove it."
            yield f"Column {label('Y', int(dependent.nonzero()[0]))} of Y has no noise of its own: {cause}"


@dataclass(frozen=True, eq=False)
class PerRegimeFullNoisePart(FullNoisePart):
    name = "per_regime_full"
    by_regime = True

    @property
    def spare_rows(self) -> int:
        return self.dims.n_outputs * super().spare_rows

    def regime_variances(self, parameters: Parameters) -> Tensor:
        errors = parameters.typical_errors
        return parameters.own_output_var + (0.0 if errors is None else errors[:, None, self.dims.n_inputs :])
