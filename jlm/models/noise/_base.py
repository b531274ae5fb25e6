"""The measurement noise, and what every way of estimating it must do."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from torch import Tensor

from jlm._checks import Floats
from jlm.models._options import Dimensions, ModelOptions
from jlm.models._part import Part

# In standard units. Far below any measured noise, and still 1e7 roundings wide, so exact data has a likelihood.
NOISE_FLOOR = 1e-18


@dataclass(frozen=True, eq=False)
class NoisePart(Part):
    """It scales `noise_shape`, the variances that the data were standardised with."""

    isotropic_in_standard_units: ClassVar[bool] = False  # and not in the user's
    exact_inputs: bool = False
    common_input_noise: bool = False  # the regimes share their input noise, whatever else they do

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        return cls(dims, exact_inputs=options.noise_ratio == 0)

    def with_common_input_noise(self, common: bool) -> Self:
        return replace(self, common_input_noise=common)

    @property
    def known_variances(self) -> Floats | None:
        """(P,) in the user's units, if they are not estimated."""
        return None

    @property
    def identifies_coef(self) -> bool:
        """False where Θ trades off against the noise whatever the data are."""
        return True

    @abstractmethod
    def variances(self, block: Tensor, noise_shape: Tensor) -> Tensor:
        """(M, K or 1, P), inputs first."""

    def profile_level(self, residual_sums: Tensor, sizes: Tensor) -> Tensor:
        """For hard labels: the (..., K or 1) likeliest levels, from each regime's sum of `sizes` squares."""
        return (residual_sums.sum(-1, keepdim=True) / sizes.sum(-1, keepdim=True)).clamp(min=NOISE_FLOOR)
