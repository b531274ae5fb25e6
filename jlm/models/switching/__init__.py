"""How the regime of each row comes about."""

from jlm.models.switching._base import Switching, SwitchingPart, draw, log_shares
from jlm.models.switching._gate import GatePart, InputSwitching
from jlm.models.switching._independent import IndependentPart, IndependentSwitching
from jlm.models.switching._markov import MarkovPart, MarkovSwitching
from jlm.models.switching._pattern import TransitionPattern

SWITCHING_LAWS: dict[str, type[SwitchingPart]] = {part.name: part for part in (IndependentPart, MarkovPart, GatePart)}

__all__ = [
    "SWITCHING_LAWS",
    "IndependentSwitching",
    "InputSwitching",
    "MarkovPart",
    "MarkovSwitching",
    "Switching",
    "SwitchingPart",
    "TransitionPattern",
    "draw",
    "log_shares",
]
