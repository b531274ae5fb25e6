"""Whether a fit can be believed: tests of its residuals, of its assumptions, and of its optimum."""

from jlm.diagnostics._assumptions import (
    copied_input,
    implausible_noise_ratio,
    look_like_inverse_variances,
    switches_from_smooth_inputs,
)
from jlm.diagnostics._checks import Check, likeliest_first
from jlm.diagnostics._diagnosis import diagnosis, drawn_residuals
from jlm.diagnostics._gains import gain_of_trend
from jlm.diagnostics._lagged_rows import shared_noise
from jlm.diagnostics._regions import separate_regions
from jlm.diagnostics._residuals import Residuals
from jlm.diagnostics._review import far_from_regimes, review, thin_regimes
from jlm.diagnostics._rivals import collapsed_but_better, optima_table, other_optimum
from jlm.diagnostics._score_test import score_test
from jlm.diagnostics._screening import Screening

__all__ = [
    "Check",
    "Residuals",
    "Screening",
    "collapsed_but_better",
    "copied_input",
    "diagnosis",
    "drawn_residuals",
    "far_from_regimes",
    "gain_of_trend",
    "implausible_noise_ratio",
    "likeliest_first",
    "look_like_inverse_variances",
    "optima_table",
    "other_optimum",
    "review",
    "score_test",
    "separate_regions",
    "shared_noise",
    "switches_from_smooth_inputs",
    "thin_regimes",
]
