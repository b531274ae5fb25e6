"""A whole fit: the proposals that a model's parts bring, the search with those, and its results."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from jlm._checks import Generators, Ints
from jlm.data import StandardizedData
from jlm.models import ModelFamily
from jlm.refinement import EM, Optima
from jlm.search._episodes import episodes
from jlm.search._finer_inputs import exclusive_inputs, finer_inputs, other_regimes
from jlm.search._finish import finish
from jlm.search._first_starts import carried, fresh, from_window_clusters, given, rounds
from jlm.search._loop import Proposal, Search
from jlm.search._moves import from_neighbouring_orders, past_vertical, plain_background, split_merge
from jlm.search._options import SearchOptions
from jlm.search._plane_cuts import plane_cuts
from jlm.search._pool import Candidates
from jlm.search._subsample import around_unexplained_rows, from_fewer_rows

# In the order in which they are asked. A part names those that it brings, and the others serve every model.
_PROPOSALS: dict[str, Proposal] = {
    "given": given,
    "clustered windows": from_window_clusters,
    "fewer rows": from_fewer_rows,
    "fresh": fresh,
    "neighbouring orders": from_neighbouring_orders,
    "split-merge": split_merge,
    "past vertical": past_vertical,
    "plain background": plain_background,
    "episodes": episodes,
    "unexplained rows": around_unexplained_rows,
}
# These are dear, and wait until the others have nothing new under one Gaussian.
_FOR_DENSITIES: dict[str, Proposal] = {
    "finer inputs": finer_inputs,
    "exclusive inputs": exclusive_inputs,
    "other regimes": other_regimes,
    "plane cuts": plane_cuts,
}
_FOR_ALL = {"given", "fewer rows", "fresh"}
_FOR_CARRIED = {"fewer rows", "finer inputs"}
# A trial only has to show whether its form wins. It ends when a pass adds less to the likelihood, or after so many.
_TRIAL_NATS, _TRIAL_PASSES = 0.01, 60


class FamilyFit(NamedTuple):
    """Those data sets of a batch whose fits are in the same family."""

    family: ModelFamily
    sets: Ints  # their places in the batch
    data: StandardizedData  # those data sets alone
    optima: Optima  # one for each, in order


class Found(NamedTuple):
    fits: dict[int, list[FamilyFit]]  # by K
    leaders: dict[int, list[FamilyFit]]  # likewise, under the stand-ins with which the search ran
    finished: list[Candidates]  # the fits, and the contenders that they beat
    others: list[Candidates]  # every run on all rows that stayed in its race


def _proposals(target: ModelFamily, only_carried: bool) -> list[list[Proposal]]:
    names = _FOR_ALL.union(*(part.proposals for part in target.parts))
    if only_carried:
        names &= _FOR_CARRIED
    first, later = ([table[name] for name in table if name in names] for table in (_PROPOSALS, _FOR_DENSITIES))
    # The carried starts of every K come first, since they are likely to lead and so to spare other work.
    return [[carried], first, later + first] if later and target.inputs.is_learned else [[carried], first]


def _new_search(
    target: ModelFamily, data: StandardizedData, orders: range, options: SearchOptions, rngs: Generators
) -> Search:
    if not isinstance(options.optimizer, EM):
        target = target.stand_in()
    if target.inputs.is_learned:
        data = data.with_input_resolution()
    floored = None
    if options.below_floor and data.variance_floor is not None:
        floored, data = data, replace(data, variance_floor=None)
    seed_of = cache(lambda b: int(rngs[b].integers(2**63)))
    return Search(target, data, orders, options, _proposals(target, options.only_carried), seed_of, floored)


def _family_fits(search: Search, k: int) -> Iterator[FamilyFit]:
    for family, optima in search.pool.runs(search.pool.of_order(k)):
        sets = optima.set_index
        yield FamilyFit(family, sets, search.own_data(sets), optima.of(np.arange(len(sets))))


def _best_fits(search: Search) -> dict[int, list[FamilyFit]]:
    return {k: list(_family_fits(search, k)) for k in search.orders}


def fit_orders(
    target: ModelFamily, data: StandardizedData, orders: range, options: SearchOptions, rngs: Generators
) -> Found:
    """The best fit of every data set for every K in `orders`, where there is a finite one."""
    search = _new_search(target, data, orders, options, rngs)
    final = search.on(search.data, proposals=())
    for number in range(len(rounds(options))):
        search.round = number
        search.run()
        for k in orders:
            finish(search, final, k)
    return Found(_best_fits(final), _best_fits(search), final.pool.shelves, search.pool.shelves)


def try_orders(
    target: ModelFamily, data: StandardizedData, orders: range, options: SearchOptions, rngs: Generators
) -> dict[int, list[FamilyFit]]:
    """By K, the best fits that the `carried` starts alone lead to. They compare with the `leaders` of a search."""
    stopping = options.stopping.no_finer_than(_TRIAL_NATS / data.samples.n_rows).at_most(_TRIAL_PASSES)
    options = replace(options, stopping=stopping, only_carried=True)
    return _best_fits(_new_search(target, data, orders, options, rngs).run())
