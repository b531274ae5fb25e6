"""Independent Gaussian noise on each column, with known or estimated variances."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints, frozen
from jlm._tensors import TINY, to_numpy
from jlm._text import align
from jlm.data import StandardizedData, column_name
from jlm.models._options import Dimensions, ModelOptions, Trait, needs_em
from jlm.models._parameters import Parameters
from jlm.models._part import PublicPart
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models.noise._base import NOISE_FLOOR, NoisePart

_LOG_FLOOR = math.log(NOISE_FLOOR)
_VANISHED = 1e-5  # of the noisiest column's variance, in standard units


@dataclass(frozen=True, eq=False)
class Noise(PublicPart):
    """Variances of the measurement noise: σe² on the inputs and σw² on the outputs.

    Each is a scalar, one value per channel, or a 2D array of channel values: one row per regime in a model,
    one row per sample for `joint_ml`.
    """

    input_var: Any
    output_var: Any

    def __post_init__(self) -> None:
        for name, value in self._values().items():
            array = frozen(name, value, (0, 1, 2), "(), (channels,) or (rows, channels)")
            if array.min() < 0:
                raise ValueError(f"{name} is a variance and must not be negative, got {array.min()}.")
            self._set(**{name: array if array.ndim else float(array)})

    @classmethod
    def _from_parameters(cls, parameters: Parameters, member: int) -> Self:
        """Variances that are equal across channels come back as scalars."""
        variance = to_numpy(parameters.noise_var[member])
        sides = np.split(variance[0] if len(variance) == 1 else variance, [parameters.coef.shape[3]], axis=-1)
        return cls(*(s.mean() if s.ndim == 1 and np.ptp(s) <= 1e-12 * s.max() else s for s in sides))

    def _table(self, n_inputs: int, n_outputs: int, n_rows: int = 1) -> Floats:
        """All variances as (1 or n_rows, Nd + Ny)."""
        sides = []
        for (name, value), width in zip(self._values().items(), (n_inputs, n_outputs), strict=True):
            if np.shape(value) not in ((), (width,), (n_rows, width)):
                rows = f" or ({n_rows}, {width})" if n_rows > 1 else ""
                raise ValueError(f"{name} must be a scalar or have shape ({width},){rows}, got {np.shape(value)}.")
            sides.append(np.atleast_2d(value * np.ones(width)))
        height = max(len(side) for side in sides)
        return np.hstack([np.broadcast_to(side, (height, side.shape[1])) for side in sides])

    def _part(self, dims: Dimensions) -> NoisePart:
        kind = PerRegimeNoisePart if 2 in map(np.ndim, self._values().values()) else SharedNoisePart
        return kind(dims, exact_inputs=not np.any(self.input_var))

    def _fits(self, dims: Dimensions) -> bool:
        return True  # `_table` refuses other shapes, and says which would do.

    def _summary(self, dims: Dimensions, columns: list[str], labels: Ints) -> list[str]:
        deviation = np.sqrt(self._table(dims.n_inputs, dims.n_outputs, dims.n_regimes))
        heads = ["all regimes"] if len(deviation) == 1 else [f"regime {k}" for k in range(len(deviation))]
        return ["Noise deviation", align([["column", *heads], *zip(columns, *deviation, strict=True)], "  ")]


@dataclass(frozen=True, eq=False)
class SharedNoisePart(NoisePart):
    """The logarithm of one factor on the noise shape. Subclasses have one for each regime or each column."""

    name = "shared"

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, 1

    @property
    def _ties_input_noise(self) -> bool:
        return self.common_input_noise and self.shape[0] > 1

    def interior(self, block: np.ndarray) -> np.ndarray:
        return self.free() & (block > math.log(2 * NOISE_FLOOR))

    def variances(self, block: Tensor, noise_shape: Tensor) -> Tensor:
        level = block.clamp(min=_LOG_FLOOR)
        if self._ties_input_noise:
            common = level.mean(1, keepdim=True).expand(-1, self.shape[0], self.dims.n_inputs)
            level = torch.cat([common, level.expand(-1, -1, self.dims.n_outputs)], 2)
        return level.exp() * noise_shape[:, None]

    def initial(self, labelled: LabelStatistics) -> Tensor:
        sums, freedom = labelled.residual_sums, labelled.degrees_of_freedom
        level = sums.sum(1, keepdim=True) / freedom.sum(1, keepdim=True).clamp(min=1.0)
        if self.shape[0] > 1:  # One pooled degree of freedom keeps a small regime from starting collapsed.
            level = (sums + level) / (freedom + 1.0)
        return level.clamp(min=NOISE_FLOOR).log()[..., None].expand(-1, *self.shape)

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        n_groups, n_channels = self.shape
        factors = (parameters.noise_var / data.noise_shape[:, None]).nan_to_num(1.0)  # An exact channel is 0 / 0.
        return factors.expand(-1, n_groups, -1)[..., factors.shape[2] - n_channels :].log()

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        """Each variance is multiplied by the energy that its noise was seen to have over what was expected.

        See "The M-steps" in docs/method.md.
        """
        parameters, n_inputs = statistics.parameters, self.dims.n_inputs
        white = parameters.whitening.transform[:, :, :-1, :-1]
        images = torch.stack([statistics.moments[:, :, :-1, :-1] @ white, statistics.counts * white])
        energy = parameters.inputs.sum_by_regime((images * white).sum(3), 2) * parameters.noise_var
        if self._ties_input_noise:
            energy[..., :n_inputs] = energy[..., :n_inputs].mean(2, keepdim=True)
        tied = [axis for axis, size in zip((2, 3), self.shape, strict=True) if size == 1]
        seen, expected = (energy.sum(tied, keepdim=True) if tied else energy).clamp(min=TINY).log()
        return (block.clamp(min=_LOG_FLOOR) + (seen - expected)).clamp(min=_LOG_FLOOR)


@dataclass(frozen=True, eq=False)
class PerRegimeNoisePart(SharedNoisePart):
    name = "per_regime"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dims.n_regimes, 1

    def profile_level(self, residual_sums: Tensor, sizes: Tensor) -> Tensor:
        pooled = super().profile_level(residual_sums, sizes)
        return torch.where(sizes > 0, residual_sums / sizes, pooled).clamp(min=NOISE_FLOOR)

    def regime_variances(self, parameters: Parameters) -> Tensor:
        return parameters.noise_var[..., -1:]


@dataclass(frozen=True, eq=False)
class PerChannelNoisePart(SharedNoisePart):
    name = "per_channel"
    isotropic_in_standard_units = True

    def refusals(self) -> Mapping[Trait, str]:
        return {Trait.HARD_LABELS: needs_em('noise="per_channel"')}

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, self.dims.n_inputs + self.dims.n_outputs

    @property
    def identifies_coef(self) -> bool:
        """One regime with few outputs has more unknowns than its covariance has entries."""
        n_regimes, n_inputs, n_outputs = self.dims
        return self.exact_inputs or n_regimes > 1 or n_outputs * (n_outputs - 1) // 2 >= n_inputs

    def free(self) -> np.ndarray:
        free = super().free()
        free[:, : self.dims.n_inputs] = not self.exact_inputs
        return free

    def cautions(self, parameters: Parameters) -> Iterator[str]:
        variance = parameters.noise_var[0, 0]
        if not self.identifies_coef:
            yield (
                "One regime with so few outputs does not identify how the noise divides between inputs and outputs, "
                'and Θ depends on that. Use noise="shared" with a noise_ratio, or a known Noise.'
            )
        elif not self.exact_inputs:
            for column in (variance < _VANISHED * variance.max()).nonzero()[:1, 0].tolist():
                yield (
                    f"{column_name(column, self.dims.n_inputs)} was fitted with no noise, and the standard errors "
                    "take that as known. If the inputs are exact, set noise_ratio=0; otherwise the data say little "
                    "about how the noise divides."
                )


@dataclass(frozen=True, eq=False)
class KnownNoisePart(NoisePart):
    """The noise shape itself, and so an empty block."""

    known: Floats | None = None

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        (known,) = options.noise._table(dims.n_inputs, dims.n_outputs)
        if known[dims.n_inputs :].min() == 0:
            raise ValueError("A known output_var must be positive, or the likelihood has no maximum.")
        return cls(dims, exact_inputs=not known[: dims.n_inputs].any(), known=known)

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, 0

    @property
    def known_variances(self) -> Floats | None:
        return self.known

    def variances(self, block: Tensor, noise_shape: Tensor) -> Tensor:
        return noise_shape.expand(len(block), -1)[:, None]

    def profile_level(self, residual_sums: Tensor, sizes: Tensor) -> Tensor:
        return torch.ones_like(sizes[..., :1])

    def initial(self, labelled: LabelStatistics) -> Tensor:
        return labelled.counts[:, :0]

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        return parameters.coef[:, :0]

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        return block
