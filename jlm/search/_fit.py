"""A whole fit: the search in the pilot family, and then the parts that are chosen for each data set."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jlm._checks import Generators, Ints
from jlm.data import StandardizedData
from jlm.models import ModelFamily, log_emissions
from jlm.refinement import Optima, StoppingRule, maximize
from jlm.search._components import choose_components, mixture_of
from jlm.search._family_fit import FamilyFit, Orders, among, bic_score, likeliest_order, of_sets, placed
from jlm.search._input_screen import screen_inputs
from jlm.search._misfit import SHARPENED
from jlm.search._mixtures import (
    best_weights,
    finished,
    other_orders,
    shows_second_regime,
    with_better_regimes,
    with_weights,
)
from jlm.search._options import SearchOptions
from jlm.search._over_k import copies, search_over_k
from jlm.search._persistent import CLUSTERED, is_large_chain
from jlm.search._pilots import search_pilots
from jlm.search._placed import Finish, Search, with_second_opinion
from jlm.search._release import released
from jlm.search._search import search
from jlm.search._subsample import subsample

_Pilots = dict[int, FamilyFit]  # by K

_GLANCE = 2**15  # rows: where these already call for a mixture, the rest need no screen


def _with_switching(target: ModelFamily, fit: FamilyFit, member: int, options: SearchOptions) -> FamilyFit:
    """Replace the pilot's switching law by the target's, tuned to one data set, and climb on from there."""
    _, sets, data, optimum = fit.select(np.array([member]))
    switching, block = target.switching.tuned(
        data, lambda rows: log_emissions(fit.family.parameters(optimum.vector, rows), rows.samples)
    )
    family, vector = fit.family.with_switching(switching), fit.family.with_blocks(optimum.vector, switching=block)
    optimum = maximize(family, data, vector, optimum.set_index, optimum.start, options.stopping)
    return FamilyFit(family, sets, data, optimum)


def _with_tails(target: ModelFamily, fit: FamilyFit, options: SearchOptions) -> FamilyFit:
    """Replace the pilot's tails by the target's, and climb on if that changes the density."""
    family, _, data, optima = fit = fit._replace(family=fit.family.with_parts(tails=target.tails))
    if target.tails.n_scales(data) == target.tails.pilot().n_scales(data):
        return fit
    return fit._replace(optima=maximize(family, data, optima.vector, optima.set_index, optima.start, options.stopping))


def _completed(target: ModelFamily, fits: list[FamilyFit], options: SearchOptions) -> list[FamilyFit]:
    fits = [_with_tails(target, fit, options) for fit in fits]
    if target.switching.pilot() is not target.switching:
        fits = [_with_switching(target, fit, member, options) for fit in fits for member in range(len(fit.sets))]
    return [released(fit, options) for fit in fits]


def _wants_mixture(target: ModelFamily, fit: FamilyFit, options: SearchOptions) -> Ints:
    """The members of a pilot's fit for which mixtures are to be tried."""
    if not target.inputs.may_keep_pilot:
        return np.arange(len(fit.sets))
    if target.inputs.pilot() is target.inputs or not options.optimizer.takes_vectors:
        return np.arange(0)
    if fit.family.noise.needs_input_shape:
        return np.arange(len(fit.sets))
    if fit.family.n_regimes == 1:
        return np.arange(0)
    parameters, some = fit.family.parameters(fit.optima.vector, fit.data), subsample(fit.family, fit.data, _GLANCE)
    if some is not fit.data and screen_inputs(parameters, some).needs_mixture.all():
        return np.arange(len(fit.sets))
    return np.flatnonzero(screen_inputs(parameters, fit.data).needs_mixture)


def _with_the_rest(fits: list[FamilyFit], pilot: FamilyFit) -> list[FamilyFit]:
    """`fits`, and the pilot's for the data sets that they leave out."""
    rest = np.setdiff1d(pilot.sets, np.concatenate([fit.sets for fit in fits])) if fits else pilot.sets
    return [*fits, pilot.select(rest)] if len(rest) else fits


def _mixture_searches(target: ModelFamily, pilot: FamilyFit) -> Iterator[tuple[ModelFamily, FamilyFit, bool]]:
    """Groups of data sets, each after the family in which to look for its mixture, and whether its regimes stay.

    Many regimes that time tells apart owe nothing to the inputs' shape, so they and their chain can stay. If x says
    nothing of them they also need no components of their own, which would cost K² Gaussians a row.
    """
    family, sets, data, optima = pilot
    alike = np.zeros(len(sets), dtype=bool)
    if is_large_chain(family) and target.inputs.may_keep_pilot and not family.noise.needs_input_shape:
        alike = ~screen_inputs(family.parameters(optima.vector, data), data).may_locate_regimes
    stay = alike | (optima.start == CLUSTERED)
    one_table = target.with_parts(inputs=replace(mixture_of(target), by_regime=False))
    for members, own_target in ((~stay, target), (stay & ~alike, target), (alike, one_table)):
        if members.any():
            yield own_target, pilot.select(np.flatnonzero(members)), bool(stay[members][0])


def _from_pilot(family: ModelFamily, pilot: FamilyFit, options: SearchOptions, rngs: Generators) -> list[FamilyFit]:
    mixtures: list[FamilyFit] = []
    stopping, optional = options.stopping, family.inputs.may_keep_pilot
    members = _wants_mixture(family, pilot, options)
    for target, group, regimes_stay in _mixture_searches(family, pilot.select(members)) if len(members) else ():
        wanting = start = group.with_input_resolution()
        if regimes_stay:
            start = wanting._replace(family=pilot.family.with_parts(switching=pilot.family.switching.frozen()))
        for fit in choose_components(target, start, stopping):
            own_rngs = [rngs[b] for b in wanting.sets[fit.sets]]
            settled = regimes_stay | (wanting.optima.start[fit.sets] == SHARPENED)
            better = with_better_regimes(fit, pilot.family, options, own_rngs, settled)
            for rough in best_weights(better, wanting, stopping).values():
                mixtures += finished(rough, wanting, stopping, optional)
    return _completed(family, _with_the_rest(mixtures, pilot), options)


def _every_order(
    anchor: FamilyFit, pilots: _Pilots, stopping: StoppingRule, rngs: Generators
) -> Iterator[tuple[int, FamilyFit]]:
    """Every K gets the anchor's form of weights. A plainer form would win BIC for a K that deserves nothing."""
    forms = best_weights(anchor, pilots[anchor.family.n_regimes], stopping)
    for k, fit in other_orders(anchor, pilots, stopping, rngs).items():
        for form, those in forms.items():
            yield k, with_weights(form, fit.select(np.searchsorted(fit.sets, those.sets)), pilots[k], stopping)


def _from_pilots(family: ModelFamily, pilots: _Pilots, options: SearchOptions, rngs: Generators) -> Orders:
    orders = list(pilots)
    mixtures: Orders = {k: [] for k in orders}
    likeliest = likeliest_order(pilots)
    stopping, optional = options.stopping, family.inputs.may_keep_pilot
    for order in np.unique(likeliest).tolist():
        # One regime needs a mixture only to tell the noise ratio, but a mixture may reveal a second.
        own = order if pilots[order].family.noise.needs_input_shape else min(max(order, 2), orders[-1])
        sets = np.flatnonzero(likeliest == order)
        sets = sets[_wants_mixture(family, pilots[own].select(sets), options)]
        if not len(sets):
            continue
        wanting = {k: pilot.select(sets).with_input_resolution() for k, pilot in pilots.items()}
        for chosen in choose_components(family.with_regimes(own), wanting[own], stopping):
            if own > order and optional:
                if not (shown := shows_second_regime(chosen, wanting, stopping)).any():
                    continue
                chosen = chosen.select(np.flatnonzero(shown))
            own_rngs = [rngs[b] for b in sets[chosen.sets]]
            anchor = with_better_regimes(chosen, wanting[own].family, options, own_rngs)
            for k, rough in _every_order(anchor, wanting, stopping, own_rngs):
                mixtures[k] += finished(rough, wanting[k], stopping, optional)
    return {k: _completed(family.with_regimes(k), _with_the_rest(mixtures[k], pilots[k]), options) for k in orders}


def _copied(fit: FamilyFit, stopping: StoppingRule) -> FamilyFit:
    """The same density with one more regime."""
    family = fit.family.with_regimes(fit.family.n_regimes + 1)
    return fit._replace(family=family, optima=copies(fit.family, fit.data, fit.optima, stopping.at_most(1)))


def _up_to(
    top: int, family: ModelFamily, pilots: _Pilots, options: SearchOptions, rngs: Generators
) -> tuple[Orders, np.ndarray]:
    """Mixtures and gates up to the order `top`, and copies above. Also which data sets may need more than that."""
    fits = _from_pilots(family, {k: pilot for k, pilot in pilots.items() if k <= top}, options, rngs)
    is_dear, scores = np.zeros(len(rngs), dtype=bool), np.full((top + 1, len(rngs)), -np.inf)
    for fit in fits[top] if top < max(pilots) else ():
        is_dear[fit.sets] = fit.family.inputs.is_learned or fit.family.switching.conditions_on_inputs
    for k, found in fits.items():
        for fit in among(found, is_dear):
            scores[k, fit.sets] = bic_score(fit)
    last = among(fits[top], is_dear)
    for k in range(top + 1, max(pilots) + 1):
        last = [_copied(fit, options.stopping) for fit in last]
        fits[k] = last + _completed(family.with_regimes(k), among([pilots[k]], ~is_dear), options)
    return fits, is_dear & (scores.argmax(0) == top)


def _for_bic(family: ModelFamily, pilots: _Pilots, options: SearchOptions, rngs: Generators) -> Orders:
    """Mixtures and gates are dear, so they go one order past the pilot's choice, and further only if that one wins."""
    tops = np.minimum(np.maximum(likeliest_order(pilots), 2) + 1, max(pilots))
    found: Orders = {k: [] for k in pilots}
    for top in range(min(pilots), max(pilots) + 1):
        if len(sets := np.flatnonzero(tops == top)):
            own = {k: pilot.select(sets)._replace(sets=np.arange(len(sets))) for k, pilot in pilots.items()}
            fits, unsettled = _up_to(top, family, own, options, of_sets(rngs, sets))
            tops[sets[unsettled]] = max(pilots)
            found = {k: found[k] + placed(among(fits[k], ~unsettled), sets) for k in pilots}
    return found


def _fit(
    family: ModelFamily,
    data: StandardizedData,
    options: SearchOptions,
    rngs: Generators,
    search: Search,
    finish: Finish,
) -> Orders:
    fits: Orders = defaultdict(list)
    for target, sets, pilots in search_pilots(family, data, options, lambda pilot: search(pilot, data, options, rngs)):
        for k, found in finish(target, pilots, options, of_sets(rngs, sets)).items():
            fits[k] += placed(found, sets)
    return with_second_opinion(dict(fits), family, data, options, rngs, search, finish)


def fit_regimes(
    family: ModelFamily, data: StandardizedData, options: SearchOptions, rngs: Generators
) -> list[FamilyFit]:
    k = family.n_regimes

    def finish(target: ModelFamily, pilots: _Pilots, options: SearchOptions, rngs: Generators) -> Orders:
        return {k: _from_pilot(target, pilots[k], options, rngs)}

    return _fit(family, data, options, rngs, lambda *given: {k: search(*given)}, finish)[k]


def fit_orders(
    family: ModelFamily, data: StandardizedData, orders: range, options: SearchOptions, rngs: Generators
) -> Orders:
    def over_k(
        pilot: ModelFamily, data: StandardizedData, options: SearchOptions, rngs: Generators
    ) -> dict[int, Optima]:
        return search_over_k(pilot, data, orders, options, rngs)

    return _fit(family, data, options, rngs, over_k, _for_bic if options.only_for_bic else _from_pilots)
