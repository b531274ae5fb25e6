"""Independent noise on each column, with estimated variances."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._naming import column_name
from jlm.data import StandardizedData
from jlm.models._options import Dimensions, ModelOptions, Trait, needs_em
from jlm.models._parameters import Parameters
from jlm.models._part import NOISE_FLOOR
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models.noise._levels import LOG_FLOOR, LevelledNoisePart, above_floor, log_ratio

_VANISHED = 1e-5  # of the noisiest column's variance, in standard units


@dataclass(frozen=True, eq=False)
class SharedNoisePart(LevelledNoisePart):
    """The logarithm of one factor on the noise shape. Subclasses have one for each regime or each column."""

    name = "shared"

    @property
    def _width(self) -> int:
        return 1

    @property
    def needs_input_shape(self) -> bool:
        """The ratio shows in how the residuals' variance differs between outputs, or between regimes that share it."""
        return self.estimates_ratio and self.dims.n_outputs == 1 and (self.by_regime or self.dims.n_regimes == 1)

    def interior(self, block: np.ndarray) -> np.ndarray:
        return self.free() & (block > math.log(2 * NOISE_FLOOR))

    def _levels(self, block: Tensor) -> Tensor:
        return (block[..., : self._width] if self.estimates_ratio else block).clamp(min=LOG_FLOOR)

    def _by_level(self, energy: Tensor) -> Tensor:
        """The (..., P) energies of the columns, summed over those that share a level."""
        return energy.sum(3, keepdim=True)

    def _unfloored(self, block: Tensor, data: StandardizedData) -> Tensor:
        level = self._levels(block)
        if self._ties_input_noise or self.estimates_ratio:
            sides = zip((self._input_levels(level, block), level), self.dims[1:], strict=True)
            level = torch.cat([side.expand(-1, -1, width) for side, width in sides], 2)
        return level.exp() * data.noise_shape[:, None]

    def covariance(self, block: Tensor, data: StandardizedData) -> tuple[Tensor, None]:
        variances = self._unfloored(block, data)
        if data.variance_floor is None:
            return variances, None
        return above_floor(variances, pad(data.variance_floor, (self.dims.n_inputs, 0))), None

    def initial(self, labelled: LabelStatistics) -> Tensor:
        levels = self._first_levels(labelled)
        return self._with_ratio(levels.expand(-1, -1, self._width), torch.zeros_like(levels[:, :1]))

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        factors = (parameters.noise_var / data.noise_shape[:, None]).expand(-1, self.shape[0], -1)
        # An exact column is 0 / 0. One on its floor lies above the level, which the others then show.
        alike = data.variance_floor is not None and not (self._ties_input_noise or self.estimates_ratio)
        factors = factors if alike or self.exact_outputs else factors[..., self.dims.n_inputs :]
        levels = factors.nan_to_num(torch.inf).amin(2, keepdim=True).log()
        return self._encoded(levels, levels, parameters, data)

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        """Each variance is multiplied by the energy that its noise was seen to have over what was expected.

        See "The M-steps" in docs/method.md.
        """
        data, n_inputs, energy = statistics.data, self.dims.n_inputs, self._noise_scores(statistics)[1]
        levels, lowest = self._levels(block), None
        if data.variance_floor is not None:
            floor = pad(data.variance_floor, (n_inputs, 0))[:, None]
            lowest = (floor / data.noise_shape[:, None]).nan_to_num(torch.inf)
            lowest = lowest[..., n_inputs:] if self.estimates_ratio else lowest
            lowest = (
                lowest.amin(2, keepdim=True)
                if self._width == 1
                else lowest.nan_to_num(posinf=0.0).where(floor > 0, 0.0)
            ).log()
            # A column on its floor has no say, unless it would leave it.
            energy = energy * ((self._unfloored(block, data) > (1 + 1e-9) * floor) | (energy[0] > energy[1]))
            levels = levels.maximum(lowest)
        levels = levels + log_ratio(*self._by_level(energy))
        ratio = levels  # Unused unless it is estimated.
        if self.estimates_ratio:
            ratio, shift = self._ratio_step(block, *(side.sum((2, 3)) for side in energy.tensor_split([n_inputs], 3)))
            levels = levels + shift
        levels = levels.clamp(min=LOG_FLOOR) if lowest is None else levels.maximum(lowest.clamp(min=LOG_FLOOR))
        return self._with_ratio(levels, ratio) if self.estimates_ratio else levels


@dataclass(frozen=True, eq=False)
class PerRegimeNoisePart(SharedNoisePart):
    name = "per_regime"
    by_regime = True

    def profile_level(self, residual_sums: Tensor, sizes: Tensor, least: Tensor) -> Tensor:
        pooled = super().profile_level(residual_sums, sizes, least)
        return torch.where(sizes > 0, residual_sums / sizes, pooled).maximum(least).clamp(min=NOISE_FLOOR)

    def regime_variances(self, parameters: Parameters) -> Tensor:
        # Error bars keep a regime from collapsing, however little scatter it has.
        errors = 0.0 if parameters.typical_errors is None else parameters.typical_errors[:, None]
        return (parameters.noise_var + errors)[..., [len(self.noisy) - 1 - self.noisy[::-1].index(True)]]


@dataclass(frozen=True, eq=False)
class PerChannelNoisePart(SharedNoisePart):
    name = "per_channel"
    isotropic_in_standard_units = True
    n_parts: int = 1  # of each column. The two of a complex one share the level that the first holds.

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        if options.noise_ratio.estimated:
            raise ValueError(
                'noise="per_channel" already estimates every column\'s variance, which leaves noise_ratio="auto" '
                "nothing to do. Leave it at 1, with 0 for the inputs that are exact."
            )
        return super().from_options(dims, options)

    def for_data(self, data: StandardizedData) -> Self:
        return replace(self, n_parts=data.n_parts)

    def refusals(self) -> Mapping[Trait, str]:
        return {Trait.HARD_LABELS: needs_em('noise="per_channel"')}

    def _levels(self, block: Tensor) -> Tensor:
        return super()._levels(block)[..., :: self.n_parts].repeat_interleave(self.n_parts, -1)

    def _by_level(self, energy: Tensor) -> Tensor:
        return energy.unflatten(3, (-1, self.n_parts)).sum(4).repeat_interleave(self.n_parts, 3)

    @property
    def _width(self) -> int:
        return self.dims.n_inputs + self.dims.n_outputs

    @property
    def trades_sides(self) -> bool:
        return not self.exact_inputs

    @property
    def identifies_coef(self) -> bool:
        """One regime with few outputs has more unknowns than its covariance has entries."""
        n_outputs = self.dims.n_outputs // self.n_parts
        entries = n_outputs + self.n_parts * math.comb(n_outputs, 2)
        return self.dims.n_regimes > 1 or entries >= self.free().sum()

    def free(self) -> np.ndarray:
        return np.array([self.noisy]) & (np.arange(self._width) % self.n_parts == 0)

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        return (parameters.noise_var / data.noise_shape[:, None]).nan_to_num(1.0).log()  # An exact column is 0 / 0.

    def cautions(self, parameters: Parameters) -> Iterator[str]:
        variance = parameters.noise_var[0, 0]
        if not self.identifies_coef:
            yield (
                "One regime with so few outputs does not identify how the noise divides between inputs and outputs, "
                'and Θ depends on that. Use noise="shared" with a noise_ratio, or a known Noise.'
            )
        elif not self.exact_inputs:
            vanished = (variance < _VANISHED * variance.max()).tolist()
            for column in np.flatnonzero(np.logical_and(vanished, self.noisy))[:1]:
                name = column_name(column // self.n_parts, self.dims.n_inputs // self.n_parts)
                yield (
                    f"{name} was fitted with no noise, and the standard errors take that as known. If the inputs are "
                    "exact, set noise_ratio=0; otherwise the data say little about how the noise divides."
                )
