"""What a model is: it evaluates, samples and decodes. Nothing here fits."""

from jlm.models._model import Data, JumpLinearModel
from jlm.models._parts import GaussianInputs, Noise, Outliers
from jlm.models._scenario import Scenario
from jlm.models._switching import IndependentSwitching, InputSwitching, MarkovSwitching

__all__ = [
    "Data",
    "GaussianInputs",
    "IndependentSwitching",
    "InputSwitching",
    "JumpLinearModel",
    "MarkovSwitching",
    "Noise",
    "Outliers",
    "Scenario",
]
