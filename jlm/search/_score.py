"""The one score by which fits are compared. "The score" in docs/searching.md says why it rests on y given x.

It is Σ log p(y | x) less five penalties:

- BIC's, for the parameters of the regimes, the noise, the tails, the switching and the outliers, with the term by
  which AICc allows for few rows.
- AIC's, for a density of the inputs or a gate. These are there to predict, and BIC would keep them too coarse for Θ.
- The attenuation of Θ under one density for regimes whose inputs differ. Flattened slopes predict y as well as true
  ones, so y given x cannot show that bias.
- What regimes capture by chance among gross errors. A plane passes through as many of those as it has coefficients,
  wherever they lie.
- A prior against two regimes with one Θ, under a pattern of transitions that would reward them.
"""

import math

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm._tensors import CHUNK, TINY, cholesky, diagonal, divide, ridged, slices, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import Conditional, MixturePart, ModelFamily, Parameters, are_smooth, given_inputs
from jlm.search._twins import distinctness, may_have_twins

FIRST_COMPONENTS = 4  # for each regime if they depend on it: fewer can do worse than one, and stop the search
_DENSITY_AS_RESULT = 0.1  # the weight of log p(x), where the user asks for a density or for clusters
_TWINS = 10.0  # the charge for two regimes that the data tell apart by less than this. It falls to 0 at twice that.


def regime_penalty(family: ModelFamily, data: StandardizedData) -> Floats:
    """(B,) BIC's charge for the parameters that say how y follows from x, but for those of a gate."""
    parts = (part for part in family.parts if part is not family.inputs and not part.known)
    size = sum(part.free().sum() for part in parts if not getattr(part, "conditions_on_inputs", False))
    if family.inputs.depends_on_regime and not family.inputs.known:
        # Where a regime lives counts as a plane between it and the rest.
        size += (family.n_regimes - 1) * data.n_inputs
    n_rows = to_numpy(data.samples.total_weight)
    n_spare = to_numpy(data.samples.total_weight / data.row_unit[:, 0]) * data.n_outputs - size - 1
    return size * np.log(n_rows).clip(min=0.0) / 2 + size * (size + 1) / n_spare.clip(min=1.0)


def _input_noise(parameters: Parameters, data: StandardizedData) -> Tensor:
    """(M, Nd) variances."""
    errors = 0.0 if data.typical_errors is None else data.typical_errors
    return (parameters.noise_var.mean(1) + errors)[:, : data.n_inputs]


def _nuisance_penalty(family: ModelFamily, parameters: Parameters, data: StandardizedData, sums: Conditional) -> Tensor:
    """(M,) what densities and gates gain by chance: as in AIC, 1 for each parameter that y determines.

    y determines a mixture's table of regimes. Its Gaussians rest on x, except as far as y reveals the labels, as x is
    noise, or as they have too few rows. Finer borders lower a bias of Θ that y given x hardly shows, so components
    beyond the first ones pay only the 1/2 that they gain by chance.
    """
    n_rows, penalty, inputs = data.samples.total_weight, torch.zeros_like(sums.of_outputs), family.inputs
    if not inputs.known and (inputs.is_learned or inputs.depends_on_regime):
        of_one_gaussian = data.n_inputs * (data.n_inputs + 3) / 2
        size = (penalty + inputs.n_parameters(parameters, data) - of_one_gaussian).clamp(min=0.0)
        table = inputs.size_of_table(parameters) if isinstance(inputs, MixturePart) else 0.0
        noise = _input_noise(parameters, data).sum(1) / max(data.n_inputs, 1)  # In standard units it is x's share.
        share = (size.maximum(sums.from_outputs) / n_rows).maximum(noise).clamp(max=1.0)
        first = min(1.0, FIRST_COMPONENTS * family.n_regimes / inputs.n_components) if inputs.locates_regimes else 1.0
        penalty += (table + (size - table).clamp(min=0.0) * share) * (1 + first) / 2
    if family.switching.conditions_on_inputs and not family.switching.known:
        penalty += family.switching.n_parameters(parameters, data)
    if not family.outliers.known:  # The bins of a histogram, in the outputs' columns.
        penalty += (~family.outliers.free()).sum() * data.n_outputs / data.samples.n_columns
    return penalty


def charge_for_held(family: ModelFamily, data: StandardizedData, vector: Tensor) -> float:
    """What the score of one fit charges for its inputs, and for the regimes' shares if the inputs depend on those."""
    inputs, by_regime = family.inputs, family.inputs.depends_on_regime and family.n_regimes > 1
    if inputs.known or not (inputs.is_learned or by_regime):
        return 0.0
    parameters = family.parameters(vector, data)
    nuisance = _nuisance_penalty(family, parameters, data, given_inputs(parameters, data.samples, by_regime, False))
    size = by_regime * ((family.n_regimes - 1) * data.n_inputs + family.switching.free().sum())
    return float(nuisance + size * data.samples.total_weight.log().clamp(min=0.0) / 2)


def _attenuation(parameters: Parameters, data: StandardizedData, scatter: Tensor) -> Tensor:
    """(M,) about half the squared bias of Θ, in standard errors, from one density for regimes whose inputs differ.

    That is the divergence of each regime's x from that of all rows, times the share of its variance that is noise.
    """
    noise = _input_noise(parameters, data)
    noisy = (noise > 0).any(0).nonzero()[:, 0].tolist()
    if not noisy:
        return noise.new_zeros(len(noise))
    noise, terms = torch.diag_embed(noise[:, None, noisy]), [*noisy, -1]
    scatter = torch.cat([scatter, scatter.sum(1, keepdim=True)], 1)[:, :, terms][..., terms]
    rows = scatter[..., -1, -1].clamp(min=TINY)
    mean = scatter[..., :-1, -1:] / rows[..., None, None]
    # With the noise added once more, so that a regime of few rows or of one value has a width.
    cov = ridged(scatter[..., :-1, :-1] / rows[..., None, None] - mean * mean.mT + noise)
    gap, log_width = mean - mean[:, -1:], diagonal(cholesky(cov)).log().sum(2)
    spread = diagonal(divide(cov + gap * gap.mT, cov[:, -1:])).sum(2) - len(noisy)
    divergence = rows * (spread / 2 - log_width + log_width[:, -1:])
    return (divergence * diagonal(divide(noise, cov)).mean(2))[:, :-1].sum(1)


def _captured_by_chance(parameters: Parameters, data: StandardizedData, counts: Tensor) -> Tensor:
    """(M,) what the regimes could gain among gross errors alone: each passes through any `n_terms` of them.

    A regime is charged as far as its (M, K) rows could be gross errors at all.
    """
    assert data.background is not None
    deviation = diagonal(parameters.pooled().whitening.output_root)
    # The ratio of the peaks of a Gaussian and of the Cauchy background.
    ratio = (math.pi / 2) ** 0.5 * data.background[:, None, 1, data.n_inputs :] / deviation
    n_gross = (data.samples.total_weight - counts.sum(1)).clamp(min=0.0)
    share = (n_gross[:, None] / counts.clamp(min=TINY)).clamp(max=1.0)
    return data.n_terms * (share * ratio.log().clamp(min=0.0).sum(2)).sum(1)


def _tells_regime(family: ModelFamily) -> bool:
    """The density of x does."""
    return family.inputs.depends_on_regime and family.n_regimes > 1 and not family.switching.conditions_on_inputs


def _score(target: ModelFamily, family: ModelFamily, data: StandardizedData, vector: Tensor, is_smooth: bool) -> Floats:
    parameters, by_regime = family.parameters(vector, data), _tells_regime(family)
    sums = given_inputs(parameters, data.samples, by_regime, is_smooth, target.inputs.is_result)
    value = sums.of_outputs - _nuisance_penalty(family, parameters, data, sums)
    wanted = target.inputs
    if wanted.is_learned and family.n_regimes > 1 and not by_regime and not target.switching.known:
        value -= _attenuation(parameters, data, sums.scatter)
    if data.background is not None:
        value -= _captured_by_chance(parameters, data, sums.scatter[..., -1, -1])
    if may_have_twins(family):
        value -= (2 * _TWINS - distinctness(parameters, sums.scatter[..., -1, -1])).clamp(0.0, _TWINS)
    if wanted.is_result:
        value += _DENSITY_AS_RESULT * (sums.of_inputs - family.inputs.n_parameters(parameters, data))
    return to_numpy(value) - regime_penalty(family, data) - data.log_jacobian(slice(data.n_inputs, None))


def score(target: ModelFamily, family: ModelFamily, data: StandardizedData, vector: Tensor, set_index: Ints) -> Floats:
    """(M,) for models of `family` on the data sets `set_index`, in a search for the `target`. -inf where they fail."""
    if family.is_two_stage:  # The gate then only describes the mixture's regions again.
        family, vector = family.under_stand_in_law(vector)
    owners = to_tensor(set_index, vector.device)
    values, smooth = np.empty(len(vector)), np.zeros(len(vector), dtype=bool)
    # A fit could gain on the smooth inputs' score by moving noise from y to x, where it is free to.
    if family.switching.sequential and not family.noise.trades_sides:
        any_model = family.parameters(vector[:1], data.sets(owners[:1]))
        smooth = to_numpy(are_smooth(any_model, data.samples))[set_index]
    for is_smooth in set(smooth.tolist()):
        runs = np.flatnonzero(smooth == is_smooth)
        for group in slices(len(runs), data.samples.n_rows * family.row_cost(data), 2 * CHUNK):
            some = group if len(runs) == len(vector) else to_tensor(runs[group], vector.device)
            values[runs[group]] = _score(target, family, data.sets(owners[some]), vector[some], is_smooth)
    return np.where(np.isfinite(values), values, -np.inf)
