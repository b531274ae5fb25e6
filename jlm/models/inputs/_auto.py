"""The default for the true inputs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from jlm.data import StandardizedData
from jlm.models._options import Dimensions, ModelOptions, Trait
from jlm.models._parameters import Parameters
from jlm.models.inputs._gaussian import PerRegimeInputsPart
from jlm.models.inputs._mixture import MixtureLaw, MixturePart


@dataclass(frozen=True, eq=False)
class AutoInputsPart(MixturePart):
    """A mixture where the data need one, and otherwise one Gaussian."""

    name = "auto"
    serves_exact_inputs: bool = False  # these may tell the regime too

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        return replace(super().from_options(dims, options), serves_exact_inputs=options.exact_inputs_may_tell)

    @property
    def is_optional(self) -> bool:
        return self.components is None

    def refusals(self) -> Mapping[Trait, str]:
        return {} if self.is_optional else super().refusals()

    def for_data(self, data: StandardizedData) -> Any:
        """Exact inputs that may not tell the regime are conditioned on, as in any mixture of regressions."""
        part = super().for_data(data)
        may_tell = self.serves_exact_inputs and data.n_inputs > 0 and data.samples.groups is None
        return part if data.has_noisy_inputs or may_tell or not self.is_optional else part.stand_in()

    def matching(self, parameters: Parameters) -> Any:
        if isinstance(parameters.inputs, MixtureLaw):
            return super().matching(parameters)
        return self.stand_in() if parameters.inputs.mean.shape[1] == 1 else PerRegimeInputsPart(self.dims)
