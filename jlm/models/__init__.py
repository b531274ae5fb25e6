"""What a model is: its parts, how it evaluates, samples and decodes, and how each part estimates itself."""

from jlm.models._components import Components
from jlm.models._conditional import Conditional, given_inputs, log_conditional
from jlm.models._constraints import Constraints, shared_terms, toeplitz_pattern
from jlm.models._decoding import decide, decode, switch_probabilities
from jlm.models._design_density import design_density
from jlm.models._family import ModelFamily
from jlm.models._growth import Growth
from jlm.models._inference import (
    component_log_densities,
    far_rows,
    input_posteriors,
    log_densities,
    log_emissions,
    log_evidence,
    output_residuals,
    responsibilities,
    row_noise,
    spans,
    split_densities,
    within_labels,
)
from jlm.models._laws import OutlierLaw, PointwiseLaw, Posterior, SwitchingLaw, TailLaw
from jlm.models._model import Data, JumpLinearModel, check_model
from jlm.models._options import Dimensions, ModelOptions, Trait, check_combination, needs_em
from jlm.models._outliers import Outliers
from jlm.models._parameters import Parameters
from jlm.models._part import NOISE_FLOOR, Immutable
from jlm.models._regimes import apply_regimes
from jlm.models._sampling import regime_rule
from jlm.models._scenario import Scenario
from jlm.models._scores import Tally
from jlm.models._smooth_inputs import are_smooth, inputs_are_autocorrelated, profiled, with_vague_inputs
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models._tails import StudentTails
from jlm.models.inputs import (
    Alphabet,
    GaussianInputs,
    GaussianLaw,
    Inputs,
    InputsPart,
    MixtureInputs,
    MixturePart,
    SharedInputsPart,
    covariance_root,
)
from jlm.models.noise import KnownNoisePart, Noise
from jlm.models.switching import (
    BorderLaw,
    BorderSwitching,
    IndependentSwitching,
    InputSwitching,
    MarkovPart,
    MarkovSwitching,
    RegionLaw,
    RegionSwitching,
    Switching,
    ThresholdLaw,
    ThresholdSwitching,
    TransitionPattern,
    draw,
    region_terms,
)

__all__ = [
    "NOISE_FLOOR",
    "Alphabet",
    "BorderLaw",
    "BorderSwitching",
    "Components",
    "Conditional",
    "Constraints",
    "Data",
    "Dimensions",
    "GaussianInputs",
    "GaussianLaw",
    "Growth",
    "Immutable",
    "IndependentSwitching",
    "InputSwitching",
    "Inputs",
    "InputsPart",
    "JumpLinearModel",
    "KnownNoisePart",
    "LabelStatistics",
    "MarkovPart",
    "MarkovSwitching",
    "MixtureInputs",
    "MixturePart",
    "ModelFamily",
    "ModelOptions",
    "Noise",
    "OutlierLaw",
    "Outliers",
    "Parameters",
    "PointwiseLaw",
    "Posterior",
    "RegionLaw",
    "RegionSwitching",
    "Scenario",
    "SharedInputsPart",
    "Statistics",
    "StudentTails",
    "Switching",
    "SwitchingLaw",
    "TailLaw",
    "Tally",
    "ThresholdLaw",
    "ThresholdSwitching",
    "Trait",
    "TransitionPattern",
    "apply_regimes",
    "are_smooth",
    "check_combination",
    "check_model",
    "component_log_densities",
    "covariance_root",
    "decide",
    "decode",
    "design_density",
    "draw",
    "far_rows",
    "given_inputs",
    "input_posteriors",
    "inputs_are_autocorrelated",
    "log_conditional",
    "log_densities",
    "log_emissions",
    "log_evidence",
    "needs_em",
    "output_residuals",
    "profiled",
    "regime_rule",
    "region_terms",
    "responsibilities",
    "row_noise",
    "shared_terms",
    "spans",
    "split_densities",
    "switch_probabilities",
    "toeplitz_pattern",
    "with_vague_inputs",
    "within_labels",
]
