"""A batch's fits come in groups, since each data set may end in a family of its own."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Generators, Ints
from jlm._tensors import to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import ModelFamily, placeless_evidence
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


Orders = dict[int, list[FamilyFit]]  # by K


def among(fits: list[FamilyFit], wanted: np.ndarray) -> list[FamilyFit]:
    """The fits of the data sets that are (B,) `wanted`."""
    return [fit.select(np.flatnonzero(wanted[fit.sets])) for fit in fits if wanted[fit.sets].any()]


def placed(fits: list[FamilyFit], sets: Ints) -> list[FamilyFit]:
    """Fits of the data sets `sets`, under their numbers in the whole batch."""
    return [fit._replace(sets=sets[fit.sets]) for fit in fits]


def of_sets(rngs: Generators, sets: Ints) -> Generators:
    return rngs if len(sets) == len(rngs) else [rngs[b] for b in sets]


def _penalized(fit: FamilyFit, cost: Tensor | float) -> Floats:
    family, _, data, optima = fit
    parameters = family.parameters(optima.vector, data)
    penalty = family.log_prior(parameters) + cost * sum(part.n_parameters(parameters, data) for part in family.parts)
    penalty = torch.as_tensor(penalty, device=optima.vector.device)
    return np.where(optima.sound, optima.objective - to_numpy(penalty), -np.inf)


def aic_score(fit: FamilyFit) -> Floats:
    """(B,) -AIC / 2 in standard units, or -inf where unsound."""
    return _penalized(fit, 1.0)


def bic_score(fit: FamilyFit) -> Floats:
    """(B,) -BIC / 2 in standard units, or -inf where unsound."""
    return _penalized(fit, fit.data.samples.total_weight.log() / 2)


def lenient_score(fit: FamilyFit) -> Floats:
    """`bic_score`, with the densities of the inputs and of the gross errors charged by AIC, which chose them."""
    family, _, data, optima = fit
    parameters, cost = family.parameters(optima.vector, data), data.samples.total_weight.log() / 2
    size = family.inputs.n_parameters(parameters, data) + family.outliers.n_parameters(parameters, data)
    return bic_score(fit) + to_numpy((cost - 1) * size)


def placeless_score(family: ModelFamily, data: StandardizedData, vector: Tensor) -> Floats | None:
    """(B,) -BIC / 2 of y given x, where x says nothing of the regime. None where that is no test of the regimes.

    Among gross errors, each further regime can gain by claiming a place of its own, or a slight bend. It must do more.
    """
    if data.background is None or family.switching.conditions_on_inputs:
        return None
    parameters, samples = family.parameters(vector, data), data.samples
    size = sum(part.n_parameters(parameters, data) for part in (family.regimes, family.noise, family.switching))
    size += family.n_regimes * data.n_inputs * (data.n_inputs + 3) / 2  # Its place still chose each regime's rows.
    return to_numpy(samples.total(placeless_evidence(parameters, samples)) - size * samples.total_weight.log() / 2)


def gains_on_all_before(scores: Floats) -> np.ndarray:
    """For scores in ascending K along the first axis."""
    scores = np.nan_to_num(scores, nan=-np.inf, neginf=-np.inf)
    return scores >= np.maximum.accumulate(scores)


def likeliest_order(fits: dict[int, FamilyFit]) -> Ints:
    """(B,) the best K by BIC."""
    scores = np.array([bic_score(fit) for fit in fits.values()])
    if len(fits) > 1 and any(fit.family.inputs.depends_on_regime for fit in fits.values()):
        placeless: Any = [placeless_score(fit.family, fit.data, fit.optima.vector) for fit in fits.values()]
        if placeless[0] is not None:
            scores[~gains_on_all_before(np.where(scores > -np.inf, placeless, -np.inf))] = -np.inf
    return np.array(list(fits))[scores.argmax(0)]
