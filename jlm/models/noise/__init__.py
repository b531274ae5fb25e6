"""The noise on the measurements."""

from jlm.models.noise._base import NOISE_FLOOR, NoisePart
from jlm.models.noise._diagonal import KnownNoisePart, Noise, PerChannelNoisePart, PerRegimeNoisePart, SharedNoisePart

NOISE_MODELS: dict[str, type[NoisePart]] = {
    part.name: part for part in (SharedNoisePart, PerRegimeNoisePart, PerChannelNoisePart)
}

__all__ = ["NOISE_FLOOR", "NOISE_MODELS", "KnownNoisePart", "Noise", "NoisePart"]
