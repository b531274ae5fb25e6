"""What a model is: its parts, how it evaluates, samples and decodes, and how each part estimates itself."""

from jlm.models._conditional import Conditional, given_inputs, log_conditional
from jlm.models._constraints import Constraints, shared_terms, toeplitz_pattern
from jlm.models._decoding import decode, switch_probabilities
from jlm.models._densities import component_log_densities
from jlm.models._design_density import design_density
from jlm.models._family import ModelFamily
from jlm.models._inference import (
    far_rows,
    log_densities,
    log_emissions,
    log_evidence,
    output_residuals,
    responsibilities,
    spans,
    split_densities,
    within_labels,
)
from jlm.models._laws import PointwiseLaw, Posterior, SwitchingLaw, TailLaw
from jlm.models._model import Data, JumpLinearModel, check_model
from jlm.models._options import Dimensions, ModelOptions, Trait, check_combination, needs_em
from jlm.models._outliers import Outliers
from jlm.models._parameters import Parameters
from jlm.models._part import NOISE_FLOOR, Immutable
from jlm.models._sampling import regime_rule
from jlm.models._scenario import Scenario
from jlm.models._scores import Tally
from jlm.models._smooth_inputs import are_smooth, profiled
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models._tails import StudentTails
from jlm.models.inputs import GaussianInputs, InputsPart, MixtureInputs, MixturePart, SharedInputsPart, covariance_root
from jlm.models.noise import Noise
from jlm.models.switching import (
    IndependentSwitching,
    InputSwitching,
    MarkovPart,
    MarkovSwitching,
    TransitionPattern,
    draw,
)

__all__ = [
    "NOISE_FLOOR",
    "Conditional",
    "Constraints",
    "Data",
    "Dimensions",
    "GaussianInputs",
    "Immutable",
    "IndependentSwitching",
    "InputSwitching",
    "InputsPart",
    "JumpLinearModel",
    "LabelStatistics",
    "MarkovPart",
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
    "SharedInputsPart",
    "Statistics",
    "StudentTails",
    "SwitchingLaw",
    "TailLaw",
    "Tally",
    "Trait",
    "TransitionPattern",
    "are_smooth",
    "check_combination",
    "check_model",
    "component_log_densities",
    "covariance_root",
    "decode",
    "design_density",
    "draw",
    "far_rows",
    "given_inputs",
    "log_conditional",
    "log_densities",
    "log_emissions",
    "log_evidence",
    "needs_em",
    "output_residuals",
    "profiled",
    "regime_rule",
    "responsibilities",
    "shared_terms",
    "spans",
    "split_densities",
    "switch_probabilities",
    "toeplitz_pattern",
    "within_labels",
]
