"""A batch's fits come in groups, since each data set may end in a family of its own."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm._tensors import to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import ModelFamily
from jlm.refinement import Optima


class FamilyFit(NamedTuple):
    """Those data sets of a batch whose fits are in the same family."""

    family: ModelFamily
    sets: Ints  # their places in the batch
    data: StandardizedData  # those data sets alone
    optima: Optima  # one for each, in order

    def with_input_resolution(self) -> Self:
        return self._replace(data=self.data.with_input_resolution())

    def select(self, members: Ints) -> Self:
        """Some of them, in ascending order."""
        if len(members) == len(self.sets):
            return self
        data = self.data.sets(to_tensor(members, self.data.scale.device))
        return type(self)(self.family, self.sets[members], data, self.optima[members].of(np.arange(len(members))))


def _penalized(fit: FamilyFit, cost: Tensor | float) -> Floats:
    family, _, data, optima = fit
    parameters = family.parameters(optima.vector, data)
    penalty = family.log_prior(parameters) + cost * sum(part.n_parameters(parameters, data) for part in family.parts)
    return np.where(optima.sound, optima.objective - to_numpy(torch.as_tensor(penalty)), -np.inf)


def aic_score(fit: FamilyFit) -> Floats:
    """(B,) -AIC / 2 in standard units, or -inf where unsound."""
    return _penalized(fit, 1.0)


def bic_score(fit: FamilyFit) -> Floats:
    """(B,) -BIC / 2 in standard units, or -inf where unsound."""
    return _penalized(fit, fit.data.samples.total_weight.log() / 2)
