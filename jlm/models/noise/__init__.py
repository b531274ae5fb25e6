"""The noise on the measurements."""

from jlm.models.noise._base import NoisePart
from jlm.models.noise._diagonal import PerChannelNoisePart, PerRegimeNoisePart, SharedNoisePart
from jlm.models.noise._full import FullNoisePart, PerRegimeFullNoisePart
from jlm.models.noise._growing import GrowthPart, growth_part
from jlm.models.noise._known import KnownNoisePart, NoNoisePart
from jlm.models.noise._noise import Noise

NOISE_MODELS: dict[str, type[NoisePart]] = {
    part.name: part
    for part in (
        SharedNoisePart,
        PerRegimeNoisePart,
        PerChannelNoisePart,
        FullNoisePart,
        PerRegimeFullNoisePart,
        NoNoisePart,
    )
}

__all__ = ["NOISE_MODELS", "GrowthPart", "KnownNoisePart", "Noise", "NoisePart", "growth_part"]
