"""The search for the best optimum: which starts to run, on which rows, and when to stop looking."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
import torch

from jlm._checks import Generators, Ints
from jlm._tensors import to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.initializers import least_squares, vector_from_labels
from jlm.models import ModelFamily
from jlm.refinement import Optima, Stop, maximize, tie_margin
from jlm.search._episodes import EPISODE, with_episodes
from jlm.search._first_labels import count_starts, given_start, other_starts, scs_start, uses_scs
from jlm.search._misfit import SHARPENED, with_geometry
from jlm.search._moves import joined, past_vertical, swaps, transpositions
from jlm.search._options import SearchOptions
from jlm.search._persistent import CLUSTERED, UNCLEAR, from_window_clusters, windows_serve
from jlm.search._subsample import has_strays, race_rows, racing_family, rare_regime_subsamples


def improved(best: Optima, rivals: Optima, data: StandardizedData) -> tuple[Optima, Ints]:
    """The winners of one run for each of some data sets, in order, and its rivals, and the data sets that gained."""
    winners = (best + rivals).best(tie_margin(data))
    gained = (winners.objective > best.objective + tie_margin(data)[best.set_index]) | (winners.sound & ~best.sound)
    return winners, best.set_index[gained]


def _race(family: ModelFamily, data: StandardizedData, options: SearchOptions, rngs: Generators) -> Optima:
    """SCS first; where that leaves doubt, the other starts; and then splits and merges while they help."""
    optimizer, stopping, margin = options.optimizer, options.stopping, tie_margin(data)
    doubtful, best, n_starts = np.arange(data.samples.n_sets), None, count_starts(family, data, options)
    if uses_scs(family, data, options):
        start, clear = scs_start(family, data, options, rngs)
        best, n_starts = optimizer.from_labels(family, data, [start], stopping).best(margin), n_starts - 1
        if options.n_init is None and data.background is None and family.regimes.are_exchangeable:
            doubtful = np.flatnonzero(~(clear & best.sound & (best.stop == Stop.CONVERGED)))
        if options.init == "scs" or not n_starts or not len(doubtful):
            return best
    rivals = optimizer.from_labels(
        family, data, other_starts(family, data, options, n_starts, doubtful, rngs), stopping
    )
    best = (rivals if best is None else best + rivals).best(margin)
    if optimizer.takes_vectors and options.init == "auto" and options.n_init is None and family.n_regimes > 1:
        for _ in range(2 * family.n_regimes):
            moves = swaps(family, data, best[doubtful], rngs)
            if not family.regimes.are_exchangeable:
                moves = joined(moves, transpositions(family, best[doubtful], rngs))
            best, doubtful = improved(best, maximize(family, data, *moves, "split-merge", stopping), data)
            if not len(doubtful):
                break
    return best


def _least_squares(family: ModelFamily, data: StandardizedData, options: SearchOptions) -> Optima:
    """Θ and the inputs have closed forms, which EM's normal equations could only blur. It finds the noise alone."""
    labels = torch.zeros_like(data.samples.z[:, :1], dtype=torch.int64)
    vector = vector_from_labels(family, data, labels, least_squares(data))
    held = family.with_parts(regimes=replace(family.regimes, held=True), inputs=family.inputs.frozen())
    return maximize(held, data, vector, np.arange(len(vector)), "least squares", options.stopping)


def _from_race(family: ModelFamily, data: StandardizedData, options: SearchOptions, rngs: Generators) -> Optima:
    """The race on a subsample, what that may have missed, and then all rows."""
    optimizer, stopping, subsample = options.optimizer, options.stopping, race_rows(family, data)
    racing = options if subsample is data else options.for_racing()
    racer = racing_family(family, subsample, data)
    raced = with_geometry(racer, subsample, _race(racer, subsample, racing, rngs), racing)
    best = with_episodes(family, data, raced, options)
    if subsample is data and best is raced:
        return best
    best = optimizer.resume(family, data, best, subsample, stopping)
    for index, wider in () if subsample is data else rare_regime_subsamples(family, data, raced):
        if best.start[index] in (SHARPENED, EPISODE):  # The strays are its tails, or have their regime.
            continue
        again = _race(racing_family(family, wider, data), wider, options.for_racing(), [rngs[index]]).of(index)
        best = improved(best, optimizer.resume(family, data, again, wider, stopping), data)[0]
    return best


def _beyond_clusters(
    family: ModelFamily, data: StandardizedData, clustered: Optima, options: SearchOptions, rngs: Generators
) -> Optima:
    """For one data set. Clear clusters that leave no row unexplained need no race, and others are its rival."""
    is_clear = clustered.start[0] == CLUSTERED and clustered.sound[0] and clustered.stop[0] != Stop.EMPTIED
    if is_clear and not has_strays(family, data, clustered):
        best = with_episodes(family, data, clustered, options)
        is_finished = best is clustered
    else:
        raced = _from_race(family, data, options, rngs)
        best, gained = improved(raced, replace(clustered, start=np.array([UNCLEAR], dtype=object)), data)
        if not len(gained) or raced.start[0] == SHARPENED:
            return raced
        is_finished = best.stop[0] == Stop.CONVERGED
    return best if is_finished else options.optimizer.resume(family, data, best, data, options.stopping)


def _search_once(family: ModelFamily, data: StandardizedData, options: SearchOptions, rngs: Generators) -> Optima:
    if (
        family.is_least_squares
        and data.samples.missing is None
        and data.samples.errors is None
        and options.optimizer.takes_vectors
    ):
        return _least_squares(family, data, options)
    if given := given_start(family, data, options):
        return options.optimizer.from_labels(family, data, [given], options.stopping)
    if not windows_serve(family, data, options):
        return _from_race(family, data, options, rngs)
    found = []
    for b in range(data.samples.n_sets):
        own = data.sets(slice(b, b + 1))
        if (clustered := from_window_clusters(family, own, options)) is None:
            found.append(_from_race(family, own, options, [rngs[b]]).of(b))
        else:
            found.append(_beyond_clusters(family, own, clustered, options, [rngs[b]]).of(b))
    return reduce(add, found)


def search(family: ModelFamily, data: StandardizedData, options: SearchOptions, rngs: Generators) -> Optima:
    """The best run for each data set, in order."""
    best = _search_once(family, data, options, rngs)
    if data.background is not None:
        # The rows kept from the starts for lying far from the median may be a regime, so look with them too.
        whole = data.with_extreme_rows()
        sets = np.flatnonzero(to_numpy((whole.full_start_weight != data.full_start_weight).any(1)))
        if len(sets):
            index = to_tensor(sets, data.scale.device)
            rivals = _search_once(family, whole.sets(index), options.sets(index), [rngs[b] for b in sets.tolist()])
            best = improved(best, rivals.of(sets), data)[0]
    return unstuck(family, data, best, options)


def unstuck(family: ModelFamily, data: StandardizedData, best: Optima, options: SearchOptions) -> Optima:
    """Winners of a race, taken on where they have stopped for a reason other than an optimum."""
    for _ in range(family.n_regimes if options.optimizer.takes_vectors else 0):
        if not len((moves := past_vertical(family, data, best))[1]):
            break
        names = best.start[np.searchsorted(best.set_index, moves[1])]
        best, gained = improved(best, maximize(family, data, *moves, names, options.stopping), data)
        if not len(gained):
            break
    # A run that was dropped from a race wins if all those that went on have collapsed.
    if (pruned := best.stop == Stop.PRUNED).any():
        resumed = options.optimizer.resume(family, data, best[pruned], data, options.stopping)
        best = (best[~pruned] + resumed).best(tie_margin(data))
    return best
