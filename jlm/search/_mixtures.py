"""From rough mixtures of inputs to finished fits: other numbers of regimes, the table of weights, and all rows."""

from dataclasses import replace
from enum import IntEnum

import numpy as np
from torch import Tensor

from jlm._checks import Generators
from jlm.models import ModelFamily
from jlm.refinement import HardLabels, Optima, StoppingRule, converge, em_step, maximize, tie_margin
from jlm.search._components import for_density, mixture_of, race, rough_optima
from jlm.search._family_fit import FamilyFit, aic_score, bic_score
from jlm.search._moves import merges, splits, swaps
from jlm.search._options import SearchOptions
from jlm.search._search import search

_DEAR_PASS, _THINNING = 2**25, 8  # rows × Gaussians, past which the density is learned on one row in so many
_HARD_PASSES = 20
_OTHER_OPTIMUM = 3.0  # nats; less can be the same optimum, with the components moved on a little
_NEW_REGIMES = 20.0  # nats; an order that gains more may have found regimes that serve the one below too


class Weights(IntEnum):
    """The forms of a mixture's table of weights."""

    FREE = 0
    EXCLUSIVE = 1  # each component belongs to one regime
    ALIKE = 2  # the same in every regime


def _from_pilot(pilot: FamilyFit, fit: FamilyFit, n_tables: int) -> Tensor:
    """The pilot's regimes and noise, with the components of `fit` weighted alike in every regime."""
    inputs = mixture_of(fit.family).pooled_over_regimes(fit.family.block(fit.optima.vector, "inputs"), n_tables)
    return pilot.family.with_blocks(pilot.optima[fit.sets].vector, inputs=inputs)


def with_better_regimes(
    fit: FamilyFit, pilot: ModelFamily, options: SearchOptions, rngs: Generators, settled: np.ndarray | bool = False
) -> FamilyFit:
    """Look beyond the pilot's optimum, where a regime may have gone to the shape of the inputs.

    The rivals are the best hard labels, which assume nothing of the inputs, and splits and merges. Data sets
    that are `settled` keep their regimes.
    """
    (family, _, data, optima), stopping = fit, options.stopping
    if options.init != "auto" or options.n_init or family.n_regimes == 1 or np.all(settled):
        return fit
    moves, has_hard_labels = [], data.samples.missing is None and data.background is None
    if has_hard_labels:
        hard = search(pilot, data, SearchOptions(stopping.at_most(_HARD_PASSES), optimizer=HardLabels()), rngs)
        inputs = mixture_of(family).pooled_over_regimes(family.block(optima.vector, "inputs"), family.n_regimes)
        moves.append((pilot.with_blocks(hard.vector, inputs=inputs), hard.set_index))
    if family.n_regimes > 2 or not has_hard_labels:
        moves.append(swaps(family, data, optima, rngs))
    rivals = race(family, data, moves, stopping)
    better = (
        np.logical_not(settled)
        & rivals.sound
        & ((rivals.objective > optima.objective + _OTHER_OPTIMUM) | ~optima.sound)
    )
    if not better.any():
        return fit
    rivals = maximize(family, data, rivals.vector[better], np.flatnonzero(better), "", stopping)
    return fit._replace(optima=(optima + rivals).best(tie_margin(data)))


def other_orders(
    fit: FamilyFit, pilots: dict[int, FamilyFit], stopping: StoppingRule, rngs: Generators
) -> dict[int, FamilyFit]:
    """Mixtures for every K of `pilots` with the components of `fit`, so that only the regimes tell them apart."""
    (family, sets, data, _), own = fit, fit.family.n_regimes
    at, best = {k: family.with_regimes(k) for k in pilots}, {own: fit.optima}
    for k in sorted(pilots.keys() - {own}, key=lambda k: abs(k - own)):
        moves = merges(at[k + 1], best[k + 1]) if k < own else splits(at[k - 1], data, best[k - 1], rngs)
        best[k] = rough_optima(at[k], data, [_from_pilot(pilots[k], fit, k)], stopping, moves)
    # The components have gone on improving on the way up, and that is no evidence for more regimes.
    for k in sorted((k for k in pilots if k - 1 in pilots), reverse=True):
        if (due := (best[k].objective > best[k - 1].objective + _NEW_REGIMES) | (k <= own + 1)).any():
            merged = rough_optima(at[k - 1], data, [best[k - 1].vector], stopping, merges(at[k], best[k]))
            best[k - 1] = (merged[due] + best[k - 1][~due]).best(tie_margin(data))
    return {k: FamilyFit(at[k], sets, data, best[k]) for k in pilots}


def with_weights(form: Weights, fit: FamilyFit, pilot: FamilyFit, stopping: StoppingRule) -> FamilyFit:
    """A rough mixture with free weights, fitted again with weights of this form."""
    (family, _, data, optima), mixture = fit, mixture_of(fit.family)
    if form is Weights.FREE or not mixture.locates_regimes:
        return fit
    if form is Weights.EXCLUSIVE:
        vector = family.with_blocks(optima.vector, inputs=mixture.made_exclusive(family.block(optima.vector, "inputs")))
    else:
        family, vector = family.with_parts(inputs=replace(mixture, by_regime=False)), _from_pilot(pilot, fit, 1)
    return fit._replace(family=family, optima=rough_optima(family, data, [vector], stopping))


def best_weights(fit: FamilyFit, pilot: FamilyFit, stopping: StoppingRule) -> dict[Weights, FamilyFit]:
    """The data sets, by the form of the weights that has their best AIC."""
    chasing = replace(stopping, goal=aic_score(fit))  # An objective below that is no rival, even without a penalty.
    rivals = {form: with_weights(form, fit, pilot, chasing) for form in Weights}
    winners = np.argmax([aic_score(rival) for rival in rivals.values()], 0)
    return {form: rivals[form].select(np.flatnonzero(winners == form)) for form in Weights if form in winners}


def shows_second_regime(fit: FamilyFit, pilots: dict[int, FamilyFit], stopping: StoppingRule) -> np.ndarray:
    """(B,) whether BIC prefers a mixture with two regimes to the same components with one."""
    single = fit.family.with_regimes(1)
    starts = [_from_pilot(pilots[1], fit, 1)], stopping, merges(fit.family, fit.optima)
    gain = -bic_score(fit._replace(family=single, optima=rough_optima(single, fit.data, *starts)))
    for rival in best_weights(fit, pilots[2], stopping).values():
        gain[np.searchsorted(fit.sets, rival.sets)] += bic_score(rival)
    return gain > 0


def _on_all_rows(rough: FamilyFit, family: ModelFamily, pilot: FamilyFit, stopping: StoppingRule) -> Optima:
    """Where a pass over all is dear, the density is learned on a share of them and takes a single step on all."""
    data, vector, place = pilot.data, rough.optima.vector, (rough.optima.set_index, pilot.optima.start, stopping)
    size = data.samples.n_rows // _THINNING
    is_dear = data.samples.n_rows * family.n_components > _DEAR_PASS and size > 2 * rough.data.samples.n_rows
    if not is_dear or family.noise.needs_input_shape:
        return converge(family, data, vector, *place)
    step = em_step(family, data, rough_optima(rough.family, for_density(pilot, size), [vector], stopping).vector)
    optima = maximize(family.with_parts(inputs=family.inputs.frozen()), data, step.following, *place)
    # Twice what the share's sampling error can account for: those rows were unlike the rest.
    if optima.objective[0] - float(step.objective) > family.free().sum() * _THINNING * float(data.row_unit):
        return converge(family, data, optima.vector, *place)
    return optima


def finished(rough: FamilyFit, pilot: FamilyFit, stopping: StoppingRule, may_keep_pilot: bool) -> list[FamilyFit]:
    """Carry mixtures over to all rows of the `pilot`'s data sets, and converge there."""
    own = pilot.select(rough.sets)
    family = rough.family.with_parts(switching=pilot.family.switching)  # The rough one suited a subsample.
    optima = _on_all_rows(rough, family, own, stopping)
    fit = own._replace(family=family.with_parts(inputs=family.inputs.settled()), optima=optima)
    if not may_keep_pilot or rough.data.samples.n_rows == own.data.samples.n_rows:
        return [fit]
    # A subsample can mislead. On all rows, the mixture must be no worse than what it replaces.
    kept = np.flatnonzero(aic_score(fit) > aic_score(own))
    return [fit.select(kept)] if len(kept) else []
