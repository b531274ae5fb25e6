"""What a model is: its parts, how it evaluates, samples and decodes, and how each part estimates itself."""

from jlm.models._constraints import Constraints, toeplitz_pattern
from jlm.models._densities import component_log_densities
from jlm.models._design_density import design_density
from jlm.models._family import ModelFamily
from jlm.models._inference import (
    decode,
    far_rows,
    log_emissions,
    log_evidence,
    output_residuals,
    placeless_evidence,
    responsibilities,
    spans,
)
from jlm.models._laws import PointwiseLaw, Posterior, SwitchingLaw
from jlm.models._model import Data, JumpLinearModel, check_model
from jlm.models._options import Dimensions, ModelOptions, Trait, check_combination, needs_em
from jlm.models._outliers import Outliers
from jlm.models._parameters import Parameters
from jlm.models._part import NOISE_FLOOR
from jlm.models._sampling import regime_rule
from jlm.models._scenario import Scenario
from jlm.models._scores import Tally
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models._tails import StudentTails
from jlm.models.inputs import GaussianInputs, MixtureInputs, MixturePart, covariance_root
from jlm.models.noise import Noise
from jlm.models.switching import IndependentSwitching, InputSwitching, MarkovSwitching, draw

__all__ = [
    "NOISE_FLOOR",
    "Constraints",
    "Data",
    "Dimensions",
    "GaussianInputs",
    "IndependentSwitching",
    "InputSwitching",
    "JumpLinearModel",
    "LabelStatistics",
    "MarkovSwitching",
    "MixtureInputs",
    "MixturePart",
    "ModelFamily",
    "ModelOptions",
    "Noise",
    "Outliers",
    "Parameters",
    "PointwiseLaw",
    "Posterior",
    "Scenario",
    "Statistics",
    "StudentTails",
    "SwitchingLaw",
    "Tally",
    "Trait",
    "check_combination",
    "check_model",
    "component_log_densities",
    "covariance_root",
    "decode",
    "design_density",
    "draw",
    "far_rows",
    "log_emissions",
    "log_evidence",
    "needs_em",
    "output_residuals",
    "placeless_evidence",
    "regime_rule",
    "responsibilities",
    "spans",
    "toeplitz_pattern",
]
