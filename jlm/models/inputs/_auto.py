"""The default for the true inputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jlm.data import StandardizedData
from jlm.models._options import Trait
from jlm.models._parameters import Parameters
from jlm.models.inputs._gaussian import PerRegimeInputsPart
from jlm.models.inputs._mixture import MixtureLaw, MixturePart


@dataclass(frozen=True, eq=False)
class AutoInputsPart(MixturePart):
    """A mixture where the data need one, and otherwise one Gaussian."""

    name = "auto"

    @property
    def is_optional(self) -> bool:
        return self.components is None

    def refusals(self) -> Mapping[Trait, str]:
        return {} if self.is_optional else super().refusals()

    def for_data(self, data: StandardizedData) -> Any:
        """Exact inputs are conditioned on, as in any mixture of regressions."""
        part, noisy = super().for_data(data), data.has_noisy_inputs
        return part if noisy or not self.is_optional else part.stand_in()

    def matching(self, parameters: Parameters) -> Any:
        if isinstance(parameters.inputs, MixtureLaw):
            return super().matching(parameters)
        return self.stand_in() if parameters.inputs.mean.shape[1] == 1 else PerRegimeInputsPart(self.dims)
