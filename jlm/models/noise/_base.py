"""What every way of estimating the measurement noise must do."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from torch import Tensor

from jlm._checks import Floats
from jlm.data import StandardizedData
from jlm.models._options import Dimensions, ModelOptions, Trait, needs_em
from jlm.models._parameters import Parameters
from jlm.models._part import NOISE_FLOOR, Part


@dataclass(frozen=True, eq=False)
class NoisePart(Part):
    """It scales `noise_shape`, the variances that the data were standardised with."""

    isotropic_in_standard_units: ClassVar[bool] = False  # and not in the user's
    is_estimated: ClassVar[bool] = True
    by_regime: ClassVar[bool] = False
    correlates_outputs: ClassVar[bool] = False

    noisy: tuple[bool, ...] = ()  # for each column, that it is not exact
    estimates_ratio: bool = False  # the last column of the block is the logarithm of a factor on the inputs' noise
    holds_ratio: bool = False  # and the M-step leaves that where it is
    common_input_noise: bool = False  # the regimes share their input noise, whatever else they do

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        ratio = options.noise_ratio
        return cls(dims, tuple(ratio.variances(dims.n_inputs, dims.n_outputs) > 0), ratio.estimated)

    def refusals(self) -> Mapping[Trait, str]:
        return {Trait.HARD_LABELS: needs_em('noise_ratio="auto"')} if self.estimates_ratio else {}

    def with_common_input_noise(self, common: bool) -> Self:
        return replace(self, common_input_noise=common)

    def restore(self, data: StandardizedData, parameters: Parameters) -> StandardizedData:
        """A fit that went below the floor was released from it."""
        floor = data.variance_floor
        below = floor is not None and (parameters.own_output_var < (1 - 1e-6) * floor[:, None]).any()
        return replace(data, variance_floor=None) if below else data

    @property
    def exact_inputs(self) -> bool:
        return not any(self.noisy[: self.dims.n_inputs])

    @property
    def exact_outputs(self) -> bool:
        return not self.noisy[-1]

    @property
    def known_variances(self) -> Floats | None:
        """(P,) in the user's units, if they are not estimated."""
        return None

    @property
    def assumes_ratio(self) -> bool:
        """Some inputs are noisy, and their noise is a given multiple of the outputs'."""
        return self.is_estimated and not (self.exact_inputs or self.exact_outputs or self.trades_sides)

    @property
    def identifies_coef(self) -> bool:
        """False where Θ trades off against the noise whatever the data are."""
        return True

    @property
    def needs_input_shape(self) -> bool:
        """Only inputs that are not Gaussian can identify the ratio that it estimates."""
        return False

    @property
    def trades_sides(self) -> bool:
        """The inputs' noise can take the place of the outputs', so that the latter's size is a finding of the fit."""
        return self.estimates_ratio

    @abstractmethod
    def covariance(self, block: Tensor, data: StandardizedData) -> tuple[Tensor, Tensor | None]:
        """The (M, K or 1, P) variances, inputs first, and the outputs' correlations if they have any."""

    def profile_level(self, residual_sums: Tensor, sizes: Tensor, least: Tensor) -> Tensor:
        """For hard labels: the (..., K or 1) likeliest levels, from each regime's sum of `sizes` squares."""
        level = residual_sums.sum(-1, keepdim=True) / sizes.sum(-1, keepdim=True)
        return level.maximum(least.amin(-1, keepdim=True)).clamp(min=NOISE_FLOOR)
