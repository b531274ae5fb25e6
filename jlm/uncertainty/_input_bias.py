"""The bias that comes of giving regimes one input distribution when they live in different places."""

import numpy as np
from torch import Tensor

from jlm.data import StandardizedData
from jlm.models import ModelFamily
from jlm.refinement import StoppingRule, e_step, maximize


def without_input_bias(family: ModelFamily, data: StandardizedData, vector: Tensor, stopping: StoppingRule) -> Tensor:
    """`vector` with the Θ of the nearby fit under freer inputs, if the inputs' part says that it needs them.

    A shared distribution corrects every regime for the input noise alike. If the regimes' inputs differ, that
    leaves a bias of about their relative difference times noise over signal, and it does not shrink with N.
    """
    if family.n_regimes == 1 or family.switching.conditions_on_inputs:
        return vector
    relaxed = family.inputs.relaxed(family.block(vector, "inputs"), lambda: e_step(family, data, vector)[1])
    if relaxed is None:
        return vector
    freer, start = family.with_parts(inputs=relaxed[0]), family.with_blocks(vector, inputs=relaxed[1])
    optimum = maximize(freer, data, start, np.zeros(1, dtype=int), "fit", stopping)
    return family.with_blocks(vector, regimes=freer.block(optimum.vector, "regimes")) if optimum.sound[0] else vector
