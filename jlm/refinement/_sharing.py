"""The bias that comes of giving regimes one input distribution when they live in different places."""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from jlm.initializers._problem import Problem
from jlm.refinement._em import Budget, maximize
from jlm.refinement._structure import Structure

_LEVEL = 1e-3


def without_sharing(structure: Structure, problem: Problem, vector: Tensor, budget: Budget) -> Tensor:
    """`vector` with the Θ of the nearby fit in which each regime has its own input distribution.

    A shared one corrects every regime for the input noise alike. If the regimes' inputs differ, that leaves a
    bias of about their relative difference times noise over signal, and it does not shrink with N. `vector` is
    returned as it is unless the inputs plainly differ.
    """
    if structure.input_model != "shared" or structure.n_regimes == 1 or structure.gate is not None:
        return vector
    statistics = structure.expect(vector, problem)[1]
    counts, moments = statistics.counts.flatten(), statistics.input_moments[0]
    own, pooled = torch.logdet(moments / counts[:, None, None]), torch.logdet(moments.sum(0) / counts.sum())
    freedom = (structure.n_regimes - 1) * structure.n_inputs * (structure.n_inputs + 3) // 2
    if not counts @ (pooled - own) > chdtri(freedom, _LEVEL):
        return vector
    separate, (regimes, noise, inputs, *rest) = replace(structure, input_model="per_regime"), structure.split(vector)
    start = separate.join([regimes, noise, inputs.expand(-1, structure.n_regimes, -1, -1), *rest])
    run = maximize(separate, problem, start, np.zeros(1, dtype=int), "fit", budget)
    return structure.join([separate.split(run.vector)[0], noise, inputs, *rest]) if run.sound[0] else vector
