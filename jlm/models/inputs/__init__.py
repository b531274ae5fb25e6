"""The distribution of the true inputs."""

from jlm.models.inputs._base import Inputs, InputsPart, covariance_root
from jlm.models.inputs._gaussian import GaussianInputs, PerRegimeInputsPart, SharedInputsPart

INPUT_MODELS: dict[str, type[InputsPart]] = {part.name: part for part in (SharedInputsPart, PerRegimeInputsPart)}

__all__ = ["INPUT_MODELS", "GaussianInputs", "Inputs", "InputsPart", "covariance_root"]
