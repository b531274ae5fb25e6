"""Whether the data identify a noise ratio that was estimated."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtri
from torch import Tensor

from jlm.data import StandardizedData
from jlm.models import ModelFamily
from jlm.refinement import StoppingRule, maximize

_END = math.exp(-10.0)  # of one side's noise over the other's, in standard units: as good as none
_LEVEL = 1e-3
_STOPPING = StoppingRule(300, 1e-7)


def _profile_range(family: ModelFamily, data: StandardizedData, vector: Tensor) -> float:
    """How far the log-likelihood falls with exact inputs or with exact outputs, whichever is worse."""
    family, vector = family.under_stand_in_law(vector)
    noise = replace(family.noise, holds_ratio=True)
    family = family.with_parts(noise=noise, inputs=family.inputs.unsettled(), tails=family.tails.stand_in())
    parameters, shape, starts = family.parameters(vector, data), data.noise_shape[:, None], [vector]
    level = (parameters.noise_var / shape).nan_to_num(0.0).amax(2, keepdim=True)
    for side in (slice(data.n_inputs), slice(data.n_inputs, None)):
        variances = level * shape
        variances[..., side] *= _END
        starts.append(family.with_blocks(vector, noise=noise.encode(replace(parameters, noise_var=variances), data)))
    return float(np.ptp([maximize(family, data, start, np.zeros(1, int), "", _STOPPING).objective for start in starts]))


def check_noise_ratio(family: ModelFamily, data: StandardizedData, vector: Tensor) -> Iterator[str]:
    """Refuses a fit whose Θ could be anything that the ratio allows, and warns where more rows would settle it."""
    if not family.noise.estimates_ratio or 2 * _profile_range(family, data, vector) > chdtri(1, _LEVEL):
        return
    if family.noise.needs_input_shape:
        raise ValueError(
            'These data do not identify noise_ratio="auto": exact inputs and exact outputs fit them about equally '
            "well. It takes regimes that share their noise, several outputs with independent noise, or inputs that "
            'are plainly not Gaussian under input_model="auto". Give noise_ratio as a number.'
        )
    yield (
        "The data say little about the noise ratio: exact inputs and exact outputs fit them about equally well, so "
        "its estimate is mostly chance. Give noise_ratio as a number if you know it."
    )
