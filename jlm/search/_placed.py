"""A second opinion on a fit, from regimes that each have a Gaussian of inputs to themselves.

Under one Gaussian for all inputs, flat bands can be likelier than the many pieces of a zigzag, and a mixture of inputs
that starts from those keeps them. See "The search" in docs/inputs.md.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix

from jlm._checks import Floats, Generators, Ints
from jlm._tensors import to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import MixturePart, ModelFamily, decode, log_evidence
from jlm.refinement import EM, Optima, e_step
from jlm.search._family_fit import FamilyFit, Orders, among, bic_score, lenient_score, of_sets, placed
from jlm.search._misfit import SHARPENED
from jlm.search._options import SearchOptions
from jlm.search._subsample import race_size, racing_family, subsample

_DECISIVE = 5.0  # nats
_AGREEMENT = 0.75  # of the labels
_STARTS = 8

_Rows = Callable[[StandardizedData], StandardizedData]  # takes a subsample
# The best runs for each K in a pilot family, and the finished fits from such runs.
Search = Callable[[ModelFamily, StandardizedData, SearchOptions, Generators], dict[int, Optima]]
Finish = Callable[[ModelFamily, dict[int, FamilyFit], SearchOptions, Generators], Orders]


def _chosen(fits: Orders, wanted: np.ndarray) -> list[FamilyFit]:
    """The fits at the best order by BIC, for the data sets that are (B,) `wanted`."""
    scores = np.full((len(fits), len(wanted)), -np.inf)
    for row, found in zip(scores, fits.values(), strict=True):
        for fit in among(found, wanted):
            row[fit.sets] = bic_score(fit)
    return [fit for at, found in enumerate(fits.values()) for fit in among(found, wanted & (scores.argmax(0) == at))]


def _of_outputs(fits: Orders, wanted: np.ndarray) -> Floats:
    """(B,) the score of y given x at the best order. Two searches differ in their densities of x by chance."""
    scores = np.full(len(wanted), -np.inf)
    for fit in _chosen(fits, wanted):
        family, sets, data, optima = fit
        parameters = family.parameters(optima.vector, data)
        of_x = data.samples.total(log_evidence(parameters, data.samples.without_outputs()))
        scores[sets] = lenient_score(fit) - to_numpy(of_x - family.inputs.n_parameters(parameters, data))
    return scores


def _in_doubt(family: ModelFamily, fits: Orders, n_sets: int) -> np.ndarray:
    """(B,) x tells of the regimes or a learned background may hold some, and no clear graph has vouched for them."""
    doubted, vouched = np.zeros((2, n_sets), dtype=bool)
    for fit in (fit for found in fits.values() for fit in found):
        has_places = fit.family.inputs.is_learned and fit.family.inputs.locates_regimes
        doubted[fit.sets] |= has_places or fit.family.outliers.own_starts != family.outliers.own_starts
        vouched[fit.sets] |= fit.optima.start == SHARPENED
    return doubted & ~vouched


def _labels(family: ModelFamily, data: StandardizedData, optima: Optima) -> Ints:
    return to_numpy(decode(family.parameters(optima.vector, data), data.samples, standardized=True).labels)


def _disagree(fits: Orders, scouts: dict[int, FamilyFit], sets: Ints, n_sets: int, rows: _Rows) -> np.ndarray:
    """For the `sets` of the scouts: whether they label the rows otherwise than the chosen fit of the same order."""
    differ = np.zeros(n_sets, dtype=bool)
    for family, own, data, optima in _chosen(fits, np.isin(np.arange(n_sets), sets)):
        scout = scouts[family.n_regimes].select(np.searchsorted(sets, own))
        pairs = _labels(family, rows(data), optima), _labels(scout.family, scout.data, scout.optima)
        for b, table in zip(own, map(contingency_matrix, *pairs), strict=True):
            differ[b] = table[linear_sum_assignment(table, maximize=True)].sum() < _AGREEMENT * table.sum()
    return differ[sets]


def _are_ahead(fits: Orders, scouts: dict[int, FamilyFit], sets: Ints, n_sets: int, rows: _Rows) -> np.ndarray:
    """Whether at their own best order they beat the likelihood of a mixture, which holds them as a special case."""
    scores, orders = np.array([lenient_score(fit) for fit in scouts.values()]), np.zeros(n_sets, dtype=np.int64)
    orders[sets], to_beat = np.array(list(scouts))[scores.argmax(0)], np.full(n_sets, np.inf)
    for family, own, data, optima in (fit for k, found in fits.items() for fit in among(found, orders == k)):
        likelihood = (
            optima.objective if (some := rows(data)) is data else to_numpy(e_step(family, some, optima.vector)[0])
        )
        to_beat[own] = np.where(optima.sound, likelihood, -np.inf)
    theirs = np.array([fit.optima.objective for fit in scouts.values()])[scores.argmax(0), np.arange(len(sets))]
    return theirs > to_beat[sets] + _DECISIVE


def with_second_opinion(
    fits: Orders,
    family: ModelFamily,
    data: StandardizedData,
    options: SearchOptions,
    rngs: Generators,
    search: Search,
    finish: Finish,
) -> Orders:
    """Where such scouts find other regimes, mixtures start from those too, and the better fit of y given x is kept."""
    n_sets, scouting = data.samples.n_sets, family.inputs.scouting()
    is_free = options.init == "auto" and not options.n_init and data.samples.labels is None
    if not is_free or not isinstance(scouting, MixturePart) or scouting is family.inputs:
        return fits
    if not (doubted := _in_doubt(family, fits, n_sets)).any():
        return fits
    # The choice of K needs a mixture for every order, since a regime's own Gaussian rewards every further one.
    target = family.with_parts(inputs=MixturePart(scouting.dims, scouting.components, first_guess=scouting.first_guess))
    pilot, options = target.pilot(), replace(options, optimizer=EM())  # The review is not to see these races.
    local = replace(options, init="neighbourhoods", n_init=_STARTS).for_racing()

    def rows(data: StandardizedData) -> StandardizedData:
        return subsample(pilot, data, race_size(pilot, data))

    def scouts(sets: Ints, on: _Rows) -> dict[int, FamilyFit]:
        some = on(own := data.sets(to_tensor(sets, data.scale.device)))
        racer = racing_family(pilot, some, own)
        found = search(racer, some, local, of_sets(rngs, sets))
        return {k: FamilyFit(racer.with_regimes(k), np.arange(len(sets)), some, best) for k, best in found.items()}

    found = scouts(sets := np.flatnonzero(doubted), rows)
    evidence = fits, found, sets, n_sets, rows
    if not len(ahead := np.flatnonzero(_disagree(*evidence) | _are_ahead(*evidence))):
        return fits
    retried = sets[ahead]
    found = {k: fit.select(ahead)._replace(sets=np.arange(len(ahead))) for k, fit in found.items()}
    if rows(data) is not data:
        found = scouts(retried, lambda data: data)
    rivals = finish(target, found, options, of_sets(rngs, retried))
    rivals = {k: placed(own, retried) for k, own in rivals.items()}
    tried = np.isin(np.arange(n_sets), retried)
    wins = _of_outputs(rivals, tried) > _of_outputs(fits, tried) + _DECISIVE
    return {k: among(fits[k], ~wins) + among(rivals[k], wins) for k in fits}
