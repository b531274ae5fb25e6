"""Many rows: the same search on a share of them proposes the starts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from jlm._checks import Ints
from jlm._tensors import to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import ModelFamily, far_rows
from jlm.refinement import em_step
from jlm.search._contenders import contenders
from jlm.search._loop import Search
from jlm.search._pool import Starts

_ROWS = 2_048  # random starts race on this many at least,
_ROWS_PER_TERM = 64  # and on this many for each coefficient of each regime's first output
_GROWTH = 8  # from one subsample to the next
_WIDENING = 4
MOST_DENSITY_ROWS = 2**15  # with more in all, mixtures of inputs are tried on a subsample alone
_DEAR_PASS = 2**25  # rows × Gaussians × their cost
_COST_OF_GROWTH = 4  # over that of error bars: the true values are found first, and differentiated
_ROUGH_TOL = 1e-6  # per row, for runs that will go on to more rows
_UNEXPLAINED_LEVEL = 1e-3  # the chance that any row passes for unexplained when none is


def cost_of_gaussian(data: StandardizedData) -> int:
    """On one row, relative to that on complete rows without error bars."""
    samples = data.samples
    if data.rows_differ:
        return samples.n_columns**2 * (1 if data.signal_sizes is None else _COST_OF_GROWTH)
    return 1 if samples.missing is None else samples.n_columns


def affordable(data: StandardizedData, n_rows: int) -> int:
    """Fewer where each has a noise of its own."""
    return n_rows // 4 if data.rows_differ else n_rows


def race_size(family: ModelFamily, data: StandardizedData) -> int:
    return max(affordable(data, _ROWS), _ROWS_PER_TERM * family.n_regimes * data.n_terms)


def has_many_rows(search: Search) -> bool:
    """Too many for races of random starts and moves, which run on a subsample instead."""
    limit = search.memory.get("most rows", 2 * race_size(search.family(search.orders[-1]), search.data))
    return search.data.samples.n_rows > limit


def subsample_with(
    family: ModelFamily, data: StandardizedData, size: int, extra: Ints
) -> tuple[StandardizedData, Ints]:
    """About `size` rows and the `extra` ones, with their places; or all, if there are no more than twice as many."""
    samples, device = data.samples, data.scale.device
    if samples.n_rows <= 2 * size:
        return data, np.arange(samples.n_rows)
    taken = np.zeros(samples.n_rows, dtype=bool)
    taken[family.switching.subsample(data, size)] = taken[extra] = True
    rows = np.flatnonzero(taken)
    part = data.rows(to_tensor(rows, device))
    first = part.samples.first | to_tensor(np.diff(rows, prepend=-2) != 1, device)
    return replace(part, samples=replace(part.samples, first=first).with_products()), rows


def _thinned(data: StandardizedData, size: int, *extra: Ints) -> Ints:
    """The rows with known labels and each group of `extra` ones, thinned if they are many."""
    labels = data.samples.labels
    known = np.arange(0) if labels is None else np.flatnonzero(to_numpy(labels[0]) >= 0)
    return np.concatenate([group[:: 1 + _WIDENING * len(group) // size] for group in (*extra, known)])


def subsample(family: ModelFamily, data: StandardizedData, size: int, *extra: Ints) -> StandardizedData:
    """About `size` rows, alike for every data set, or `data` itself if it has no more than twice as many.

    Some of the rows with known labels, and of each group of `extra` ones, join them.
    """
    return subsample_with(family, data, size, _thinned(data, size, *extra))[0]


def on_subsample(family: ModelFamily) -> ModelFamily:
    return family.with_parts(switching=family.switching.for_subsample())


def _smaller(search: Search, some: StandardizedData, rows: Ints | None = None, **changes: Any) -> Search:
    """On `some` of the rows. If their places are given, the labels that start the search go along."""
    options, labels, carried = search.options, None, []
    if rows is not None:
        index = to_tensor(rows, some.scale.device)
        labels = None if options.labels is None else options.labels[:, index]
        carried = [start._replace(labels=start.labels[:, index]) for start in options.carried]
    stopping = options.stopping.no_finer_than(_ROUGH_TOL)
    options = replace(options, labels=labels, stopping=stopping, carried=carried, to_beat=None)
    all_rows = search.all_rows or search.data.samples.n_rows
    return search.on(some, target=on_subsample(search.target), options=options, all_rows=all_rows, **changes)


def _holds_density(search: Search, family: ModelFamily) -> bool:
    """A learned density takes one step on all rows and is then held, where passes are dear or Θ hardly rests on it."""
    n_rows, inputs = search.data.samples.n_rows, family.inputs
    if not inputs.is_learned or family.noise.needs_input_shape or search.all_rows is not None:
        return False
    is_dear = n_rows * family.n_components * cost_of_gaussian(search.data) > _DEAR_PASS
    return is_dear or (n_rows > MOST_DENSITY_ROWS and not inputs.depends_on_regime)


def promoted(search: Search, smaller: Search, k: int, sets: Ints, wanted: np.ndarray | bool) -> Iterator[Starts]:
    """The contenders of a `smaller` search on the data sets `sets`, each once."""
    for rank, standings in enumerate(contenders(smaller, k)):
        for runs in smaller.improved(("promoted", k, rank), standings, wanted):
            family = runs.family.with_parts(switching=search.family(k).switching.stand_in())
            vector, own_sets = runs.optima.vector, sets[runs.sets]
            if _holds_density(search, family):
                vector = em_step(family, search.own_data(own_sets), vector).following
                family = family.with_parts(inputs=family.inputs.settled())
            yield Starts(family, vector, own_sets, runs.optima.start)


def smaller_search(search: Search) -> Search:
    """On an eighth of the rows."""
    if "smaller" not in search.memory:
        family = search.family(search.orders[-1])
        size = max(race_size(family, search.data), search.data.samples.n_rows // _GROWTH)
        some, rows = subsample_with(family, search.data, size, _thinned(search.data, size))
        search.memory["smaller"] = _smaller(search, some, rows)
    return search.memory["smaller"]


def from_fewer_rows(search: Search, k: int) -> Iterator[Starts]:
    """The contenders of the same search on an eighth of the rows."""
    wanted = ~search.is_clear[k] | (search.round > 0)
    if not has_many_rows(search) or not wanted.any():
        return
    smaller = smaller_search(search)
    if len(search.first_time("smaller", True)):
        smaller.round = search.round
        smaller.run()
    may_win = search.is_open(k) | (smaller.pool.orders(smaller.pool.best()) >= k)
    yield from promoted(search, smaller, k, np.arange(search.n_sets), wanted & may_win)


def unexplained(family: ModelFamily, data: StandardizedData, vector: Tensor) -> np.ndarray:
    """(B, N) the rows that are far from every regime, where they are enough for another."""
    parameters = family.parameters(vector, data)
    far = to_numpy(far_rows(parameters, data.samples, _UNEXPLAINED_LEVEL / data.samples.n_rows))
    return far & (far.sum(1, keepdims=True) > data.n_terms)


def around_unexplained_rows(search: Search, k: int) -> Iterator[Starts]:
    """A subsample may miss a rare regime. So the rows that the leader leaves unexplained join a second one."""
    if k != search.orders[-1] or k == 1 or "smaller" not in search.memory or search.options.init != "auto":
        return
    due = search.mask(search.first_time("unexplained", search.round == 0))
    for runs in search.pool.runs(search.pool.best(), due):
        far = unexplained(runs.family, search.own_data(runs.sets), runs.optima.vector)
        for b, rows in zip(runs.sets[far.any(1)].tolist(), far[far.any(1)], strict=True):
            own, family = search.data.sets(slice(b, b + 1)), search.family(k)
            size = min(2 * race_size(family, own), (own.samples.n_rows - 1) // 2)
            some = subsample(family, own, size, np.flatnonzero(rows))
            memory = {"most rows": some.samples.n_rows}
            wider = _smaller(
                search, some, seed_of=lambda _, b=b: search.seed_of(b), memory=memory, proposals=search.proposals[:2]
            ).run()
            for order in search.orders:
                yield from promoted(search, wider, order, np.array([b]), True)
