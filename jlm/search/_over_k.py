"""The joint search over K: neighbouring orders start from each other."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
import torch

from jlm._checks import Floats, Generators, Ints
from jlm._tensors import to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import ModelFamily
from jlm.refinement import EM, Optima, StoppingRule, first_vectors, maximize, tie_margin
from jlm.search._episodes import with_episodes
from jlm.search._first_labels import other_starts, scs_start, uses_scs
from jlm.search._moves import Moves, duplicate, merges, splits
from jlm.search._options import SearchOptions
from jlm.search._search import improved, search, unstuck
from jlm.search._subsample import race_rows, rare_regime_subsamples

_COPY = "copy"
_FRESH_STARTS = 8  # for each order; the splits and merges of its neighbours do most of the searching
_PROBE_PASSES = 10
_PROBE_SHARE = 0.5  # of the gain that BIC asks for: a short run that gets no further would not get there
_RACE_PASSES = 25  # after which the leader goes on alone
_RACE_NATS = 0.01  # a pass that adds less ends a run of the race
_FAR_BEHIND = 2.0  # nats for each row
_SLIGHT_GAIN = 0.5  # nats: an order that gains no more can hold nothing of note for the one below


def afresh(
    family: ModelFamily,
    data: StandardizedData,
    sets: Ints,
    moves: Moves | None,
    options: SearchOptions,
    rngs: Generators,
) -> Optima:
    """For the data sets `sets`: new starts and `moves` in one race, since a pass costs little more for more runs."""
    options = replace(options, n_init=(n_starts := options.n_init or _FRESH_STARTS))
    assert isinstance(options.optimizer, EM)
    own, own_rngs, starts = data.sets(to_tensor(sets, data.scale.device)), [rngs[b] for b in sets.tolist()], []
    if data.background is not None:  # Gross errors need the whole of the usual search.
        found = search(family, own, options, own_rngs).of(sets)
        return (
            found
            if moves is None
            else improved(found, maximize(family, data, *moves, "split", options.stopping), data)[0]
        )
    if uses_scs(family, data, options):
        starts.append(scs_start(family, own, options, own_rngs)[0]._replace(sets=sets))
    if n_starts > len(starts):
        starts += other_starts(family, data, options, n_starts - len(starts), sets, rngs)
    vector, set_index, names = first_vectors(family, starts)
    if moves is not None:
        vector, set_index = torch.cat([vector, moves[0]]), np.concatenate([set_index, moves[1]])
        names += ["split"] * len(moves[1])
    found = options.optimizer.race(family, data, vector, set_index, names, options.stopping)
    return unstuck(family, data, found.best(tie_margin(data)), options)


class _Orders:
    """The leaders of each order on one set of rows. An order lacks the data sets for which it was passed over."""

    def __init__(
        self, at: dict[int, ModelFamily], data: StandardizedData, options: SearchOptions, rngs: Generators
    ) -> None:
        self._at, self._data, self._rngs = at, data, rngs
        self._options = options = options.for_racing(_RACE_NATS / data.samples.n_rows)
        if options.only_for_bic and data.background is None:
            self._options = replace(options, stopping=options.stopping.at_most(_RACE_PASSES))
        self.best = {min(at): search(at[min(at)], data, self._options, rngs)}

    def _penalty(self, k: int) -> Floats:
        return self._at[k].free().sum() * to_numpy(self._data.samples.total_weight.log()).clip(min=0.0) / 2

    def _needed(self, k: int) -> Floats:
        """(B,) the objective with which order k would have the best BIC so far."""
        scores = np.full((len(self.best) + 1, self._data.samples.n_sets), -np.inf)
        for row, (j, optima) in zip(scores, self.best.items(), strict=False):
            if j < k:
                row[optima.set_index] = (
                    np.where(optima.sound, optima.objective, -np.inf) - self._penalty(j)[optima.set_index]
                )
        return scores.max(0) + self._penalty(k)

    def _may_win(self, k: int) -> Ints:
        """The data sets for which an order from k on could. The highest order's likelihood bounds all of theirs."""
        below, top = self.best[k - 1], max(self._at)
        if not self._options.only_for_bic or self._data.background is not None or top == k:
            return below.set_index
        rejected = below[(below.objective < self._needed(k - 1)[below.set_index]) & below.sound]
        if not len(sets := rejected.set_index):
            return below.set_index
        brief = replace(self._options, stopping=self._options.stopping.at_most(_PROBE_PASSES))
        gain = afresh(self._at[top], self._data, sets, None, brief, self._rngs).objective - rejected.objective
        return np.setdiff1d(below.set_index, sets[gain < _PROBE_SHARE * (self._needed(k)[sets] - rejected.objective)])

    def _challenge(self, k: int, moves: Moves, name: str) -> Ints:
        """The data sets in which order k gains from these."""
        rivals = maximize(self._at[k], self._data, *moves, name, self._options.stopping)
        self.best[k], gained = improved(self.best[k], rivals, self._data)
        return gained

    def _splits(self, k: int, sets: Ints) -> Moves:
        return splits(self._at[k - 1], self._data, self.best[k - 1].on(sets), self._rngs)

    def race(self) -> dict[int, Optima]:
        """Up the orders by splitting, down by merging, and up again from whatever that improved."""
        for k in list(self._at)[1:]:
            if not len(sets := self._may_win(k)):
                break
            self.best[k] = afresh(self._at[k], self._data, sets, self._splits(k, sets), self._options, self._rngs)
        higher, changed, gained = list(self.best)[1:], {}, np.arange(0)
        for k in reversed(higher):
            above, below = self.best[k], self.best[k - 1].on(self.best[k].set_index)
            if self._options.only_for_bic:
                above = above[(above.objective > below.objective + _SLIGHT_GAIN) | ~below.sound]
            if len(above.set_index) and (k > 2 or self._data.trim):  # Otherwise one regime has one optimum.
                changed[k - 1] = self._challenge(k - 1, merges(self._at[k], above), "merge")
        for k in higher:
            sets = np.intersect1d(np.union1d(gained, changed.get(k - 1, gained)), self.best[k].set_index)
            gained = self._challenge(k, self._splits(k, sets), "split") if len(sets) else sets
        return self.best


def copies(fewer: ModelFamily, data: StandardizedData, optima: Optima, stopping: StoppingRule) -> Optima:
    return maximize(fewer.with_regimes(fewer.n_regimes + 1), data, *duplicate(fewer, optima), _COPY, stopping)


def _passed_over(raced: dict[int, Optima], k: int, data: StandardizedData) -> Ints:
    return np.setdiff1d(np.arange(data.samples.n_sets), raced[k].set_index if k in raced else [])


def _far_behind(raced: dict[int, Optima], k: int, data: StandardizedData) -> np.ndarray:
    """The leaders of order k that a higher order leaves behind by far more than any penalty."""
    ahead = np.full(data.samples.n_sets, -np.inf)
    for optima in (optima[optima.sound] for j, optima in raced.items() if j > k):
        np.maximum.at(ahead, optima.set_index, optima.objective)
    return (ahead - _FAR_BEHIND * to_numpy(data.samples.total_weight))[raced[k].set_index] > raced[k].objective


def _highest(
    at: dict[int, ModelFamily], data: StandardizedData, raced: dict[int, Optima], stopping: StoppingRule
) -> Optima:
    """Every data set's leader of the highest order, with copies of a regime where that was passed over."""
    leaders = raced[min(at)]
    for k in list(at)[1:]:
        if not len(rest := _passed_over(raced, k, data)):
            leaders = raced[k]
            continue
        twins = copies(at[k - 1], data, leaders.on(rest), stopping.at_most(1))
        leaders = (raced[k] + twins).best(tie_margin(data)) if k in raced else twins
    return leaders


def search_over_k(
    family: ModelFamily, data: StandardizedData, orders: range, options: SearchOptions, rngs: Generators
) -> dict[int, Optima]:
    """The best run of each data set for each K in `orders`. The likelihood never falls as K grows."""
    at, top, stopping = {k: family.with_regimes(k) for k in orders}, orders[-1], options.stopping
    subsample, resume = race_rows(at[top], data), options.optimizer.resume
    # Surplus regimes crawl along ridges, so only each order's winner is run to the end.
    raced = _Orders(at, subsample, options, rngs).race()
    best: dict[int, Optima] = {}
    for k in orders:
        found = []
        if k in raced:
            fewer = best[k - 1].on(raced[k].set_index) if k - 1 in best else None
            leaders = with_episodes(at[k], data, raced[k], options, fewer)
            may_hurry = options.only_for_bic and subsample is not data
            hopeless = _far_behind(raced, k, subsample) & may_hurry
            for some, own in ((~hopeless, stopping), (hopeless, stopping.at_most(_PROBE_PASSES))):
                found += [resume(at[k], data, leaders[some], subsample, own)] if some.any() else []
        if len(rest := _passed_over(raced, k, data)):
            twins = copies(at[k - 1], data, fewer := best[k - 1].on(rest), stopping)
            leaders = with_episodes(at[k], data, twins, options, fewer)
            found.append(twins if leaders is twins else resume(at[k], data, leaders, data, stopping))
        best[k] = found[0] if len(found) == 1 else reduce(add, found).best(tie_margin(data))
    if subsample is not data:
        for set_index, wider in rare_regime_subsamples(at[top], data, _highest(at, subsample, raced, stopping)):
            for k, optima in _Orders(at, wider, options, [rngs[set_index]]).race().items():
                best[k] = improved(best[k], resume(at[k], data, optima.of(set_index), wider, stopping), data)[0]
    for k in orders[1:]:
        behind = (best[k].objective < best[k - 1].objective) | ~best[k].sound
        if behind.any():
            best[k] = (best[k] + copies(at[k - 1], data, best[k - 1][behind], stopping)).best(0 * tie_margin(data))
    return best
