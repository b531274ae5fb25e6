"""The bias that comes of too plain a distribution for the inputs, when regimes live in different places."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from jlm._checks import Floats
from jlm._limits import MAX_INPUT_COMPONENTS
from jlm._tensors import TINY, to_numpy
from jlm.data import StandardizedData
from jlm.models import MixturePart, ModelFamily
from jlm.refinement import StoppingRule, e_step, maximize
from jlm.search import affordable, subsample
from jlm.uncertainty._information import reported

_FEW_ROWS = 8_192  # up to here the search itself has tried finer components on all rows
_ROWS, _PASSES = 2**14, 25  # of the trial with finer components
_HARMFUL_BIAS = 1.5  # standard errors: a bias of this size takes a 95% interval down to 68%


def without_input_bias(family: ModelFamily, data: StandardizedData, vector: Tensor, stopping: StoppingRule) -> Tensor:
    """`vector` with the Θ of the nearby fit under freer inputs, if the inputs' part says that it needs them.

    A shared distribution corrects every regime for the input noise alike. If the regimes' inputs differ, that
    leaves a bias of about their relative difference times noise over signal, and it does not shrink with N.
    """
    if family.n_regimes == 1 or family.inputs.known or family.switching.conditions_on_inputs:
        return vector
    relaxed = family.inputs.relaxed(family.block(vector, "inputs"), lambda: e_step(family, data, vector)[1])
    if relaxed is None:
        return vector
    freer, start = family.with_parts(inputs=relaxed[0]), family.with_blocks(vector, inputs=relaxed[1])
    optimum = maximize(freer, data, start, np.zeros(1, dtype=int), "fit", stopping)
    return family.with_blocks(vector, regimes=freer.block(optimum.vector, "regimes")) if optimum.sound[0] else vector


def coarse_density(
    family: ModelFamily, data: StandardizedData, vector: Tensor, stopping: StoppingRule, coef_errors: Floats
) -> Iterator[str]:
    """A warning if Θ moves by more than its standard errors allow when every component of a mixture is cut in two.

    Components blur a border between regimes. The bias from that stays as rows are added, while the errors shrink.
    """
    mixture = family.inputs
    if (
        not isinstance(mixture, MixturePart)
        or not mixture.locates_regimes
        or mixture.known
        or data.samples.n_rows <= _FEW_ROWS
    ):
        return
    some, size = subsample(family, data, affordable(data, _ROWS)), 2 * mixture.n_components
    coarse = family.with_parts(
        inputs=mixture.unsettled(), switching=family.switching.frozen(), tails=family.tails.stand_in()
    )
    fine = coarse.with_parts(inputs=replace(mixture.unsettled(), components=size))

    def climbed(own: ModelFamily, start: Tensor) -> Tensor:
        return maximize(own, some, start, np.zeros(1, dtype=int), "fit", stopping.at_most(_PASSES)).vector

    before = climbed(coarse, vector)  # On the same rows, so that their sampling error cancels.
    after = climbed(fine, coarse.with_blocks(before, inputs=mixture.halved(coarse.block(before, "inputs"), some)))
    moved = to_numpy(reported(fine, data, after)["coef"] - reported(coarse, data, before)["coef"])[0]
    shift = np.abs(moved[coef_errors > TINY] / coef_errors[coef_errors > TINY]).max(initial=0.0)
    if shift > _HARMFUL_BIAS:
        remedy = f'input_model="mixture", n_input_components={size}' if size <= MAX_INPUT_COMPONENTS else "known labels"
        yield (
            f"The mixture of inputs is too coarse for so many rows: twice its components move Θ by {shift:.1f} "
            f"standard errors, which leave that bias out. Take the intervals as too narrow, or fit with {remedy}."
        )
