"""Noise that is not estimated, and so an empty block."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from jlm._checks import Floats
from jlm._tensors import to_tensor
from jlm.data import StandardizedData
from jlm.models._options import Dimensions, ModelOptions, Trait, needs_em
from jlm.models._part import EmptyBlock
from jlm.models.noise._base import NoisePart


@dataclass(frozen=True, eq=False)
class _FixedNoisePart(EmptyBlock, NoisePart):
    is_estimated = False


@dataclass(frozen=True, eq=False)
class KnownNoisePart(_FixedNoisePart):
    """The noise shape itself."""

    name = "known"

    variances: Floats | None = None
    correlation: Floats | None = None

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        (known,) = options.noise._coefficients(dims.n_inputs, dims.n_outputs)
        if options.noise_ratio.estimated:
            raise ValueError('A known Noise leaves noise_ratio="auto" nothing to estimate. Use noise="shared".')
        if known[dims.n_inputs :].min() == 0:
            raise ValueError("A known output_var must be positive, or the likelihood has no maximum.")
        return cls(dims, tuple(known > 0), variances=known, correlation=options.noise.output_corr)

    def refusals(self) -> Mapping[Trait, str]:
        return {} if self.correlation is None else {Trait.HARD_LABELS: needs_em("Correlated noise")}

    @property
    def known_variances(self) -> Floats | None:
        return self.variances

    def covariance(self, block: Tensor, data: StandardizedData) -> tuple[Tensor, Tensor | None]:
        variances = data.noise_shape.expand(len(block), -1)[:, None]
        if self.correlation is None:
            return variances, None
        return variances, to_tensor(self.correlation, block.device).expand(len(block), 1, -1, -1)

    def profile_level(self, residual_sums: Tensor, sizes: Tensor, least: Tensor) -> Tensor:
        return torch.ones_like(sizes[..., :1])


@dataclass(frozen=True, eq=False)
class NoNoisePart(_FixedNoisePart):
    """The rows' error bars are all the noise there is."""

    name = "none"

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        if not options.error_bars:
            raise ValueError('noise="none" leaves all the noise to the rows\' error bars. Pass them as error_cov.')
        return super().from_options(dims, options)

    def for_data(self, data: StandardizedData) -> Self:
        samples = data.samples
        assert samples.errors is not None
        noisy, needed = (samples.errors[0].diagonal() > 0).sum(1), self.dims.n_outputs
        if samples.missing is not None:
            noisy = noisy + samples.missing[0].sum(0)
        if (exact := noisy < needed).any():
            raise ValueError(
                f'With noise="none", row {int(exact.nonzero()[0])} has too few errors to explain its residuals, since '
                'error_cov is zero there. Give it error bars, or allow intrinsic scatter with noise="shared".'
            )
        return self

    def covariance(self, block: Tensor, data: StandardizedData) -> tuple[Tensor, None]:
        return block.new_zeros(len(block), 1, data.samples.n_columns), None
