"""The distribution of the true inputs."""

from jlm.models.inputs._alphabet import Alphabet
from jlm.models.inputs._auto import AutoInputsPart
from jlm.models.inputs._base import Inputs, InputsPart, covariance_root
from jlm.models.inputs._gaussian import GaussianInputs, GaussianLaw, PerRegimeInputsPart, SharedInputsPart
from jlm.models.inputs._mixture import MixtureInputs, MixturePart

INPUT_MODELS: dict[str, type[InputsPart]] = {
    part.name: part for part in (AutoInputsPart, MixturePart, SharedInputsPart, PerRegimeInputsPart)
}

__all__ = [
    "INPUT_MODELS",
    "Alphabet",
    "GaussianInputs",
    "GaussianLaw",
    "Inputs",
    "InputsPart",
    "MixtureInputs",
    "MixturePart",
    "SharedInputsPart",
    "covariance_root",
]
