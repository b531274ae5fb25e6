"""How the regime of each row comes about."""

from jlm.models.switching._base import Switching, SwitchingPart, draw, log_shares
from jlm.models.switching._borders import BorderLaw, BorderSwitching
from jlm.models.switching._gate import GatePart, InputSwitching
from jlm.models.switching._independent import IndependentPart, IndependentSwitching
from jlm.models.switching._markov import MarkovPart, MarkovSwitching
from jlm.models.switching._pattern import TransitionPattern
from jlm.models.switching._regions import RegionLaw, RegionSwitching, region_terms
from jlm.models.switching._thresholds import ThresholdLaw, ThresholdSwitching

SWITCHING_LAWS: dict[str, type[SwitchingPart]] = {part.name: part for part in (IndependentPart, MarkovPart, GatePart)}

__all__ = [
    "SWITCHING_LAWS",
    "BorderLaw",
    "BorderSwitching",
    "IndependentSwitching",
    "InputSwitching",
    "MarkovPart",
    "MarkovSwitching",
    "RegionLaw",
    "RegionSwitching",
    "Switching",
    "SwitchingPart",
    "ThresholdLaw",
    "ThresholdSwitching",
    "TransitionPattern",
    "draw",
    "log_shares",
    "region_terms",
]
