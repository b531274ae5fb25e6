"""The cheapest way to cut a record into segments, by dynamic programming. docs/epochs.md says when it is exact."""

from collections.abc import Iterator

import numpy as np

from jlm._checks import Floats, Ints
from jlm.epochs._costs import Costs

_BLOCK = 64  # ends whose costs are one array
_EXACT_ROWS = {True: 5_000, False: 1_500}  # by whether the cost has a closed form
_GRID_STEP = 16
_BEAM = 96  # on a grid, so many of the best earlier starts stay open, and as many of the latest
_GRID_POINTS = 1_000  # where the number of changes is given, and nothing can be pruned


def is_exact(costs: Costs) -> bool:
    return costs.n_rows <= _EXACT_ROWS[costs.is_closed_form]


def _blocks(places: Ints) -> Iterator[Ints]:
    return (np.arange(first, min(first + _BLOCK, len(places))) for first in range(1, len(places), _BLOCK))


def _table(costs: Costs, starts: Ints, ends: Ints, min_length: int) -> Floats:
    return np.where(ends[:, None] - starts >= min_length, costs(starts, ends[:, None]), np.inf)


def _with_ends(costs: Costs, epochs: Ints) -> Ints:
    return np.union1d(epochs.clip(0, costs.n_rows), [0, costs.n_rows])


def penalised_among(costs: Costs, candidates: Ints, penalty: float, min_length: int, beam: bool = False) -> Ints:
    """The best epochs among `candidates`, at `penalty` for each. It is PELT (Killick, Fearnhead and Eckley 2012)."""
    places = _with_ends(costs, candidates)
    best, previous, live = np.zeros(len(places)), np.zeros(len(places), dtype=int), np.zeros(1, dtype=int)
    for block in _blocks(places):
        # A start that lost to a cut by more than the penalty never wins again, once a segment fits after that cut.
        cut = places.searchsorted(places[block[0]] - min_length, "right") - 1
        if cut > 0 and np.isfinite(best[cut]):
            excess = np.where(live < cut, best[live] + costs(places[live], places[[cut]]) - best[cut], -np.inf)
            kept = excess <= 0
            if beam and kept.sum() > 2 * _BEAM:
                n_older = max(0, np.count_nonzero(live < cut) - _BEAM)
                kept[np.argsort(excess[:n_older])[_BEAM:]] = False
            live = live[kept]
        live, best[block] = np.concatenate([live, block]), np.inf
        table = _table(costs, places[live], places[block], min_length) + penalty
        for _ in block:  # The block's own ends are starts too. Nearly always the second round changes nothing.
            totals = table + best[live]
            if np.array_equal(best[block], lowest := totals.min(1)):
                break
            best[block] = lowest
        previous[block] = live[totals.argmin(1)]
    epochs, place = [], previous[-1]
    while place:
        epochs.append(places[place])
        place = previous[place]
    return np.array(epochs[::-1], dtype=np.int64)


def counted_among(costs: Costs, candidates: Ints, n_changes: int, min_length: int) -> Ints:
    """The best `n_changes` epochs among `candidates` (Bai and Perron 2003)."""
    places = _with_ends(costs, candidates)
    best, previous = np.full((n_changes + 2, len(places)), np.inf), np.zeros((n_changes + 2, len(places)), dtype=int)
    best[0, 0] = 0.0  # by the number of segments so far
    for block in _blocks(places):
        table = _table(costs, places[: block[-1]], places[block], min_length)
        for count in range(1, min(n_changes + 1, block[-1]) + 1):
            totals = table + best[count - 1, : block[-1]]
            previous[count, block] = starts = totals.argmin(1)
            best[count, block] = totals[np.arange(len(block)), starts]
    epochs, place = [], len(places) - 1
    for count in range(n_changes + 1, 1, -1):
        epochs.append(places[place := previous[count, place]])
    return np.array(epochs[::-1], dtype=np.int64)


def _rescanned(costs: Costs, epochs: Ints, min_length: int) -> Ints:
    """Each epoch in turn at its best row between its neighbours."""
    edges = _with_ends(costs, epochs)
    for j in range(1, len(edges) - 1):
        places, values = costs.of_splits(edges[j - 1], edges[j + 1], min_length)
        edges[j] = places[values.argmin()]
    return edges[1:-1]


def penalised(costs: Costs, penalty: float, min_length: int) -> Ints:
    """The epochs that minimise the cost plus `penalty` for each."""
    if is_exact(costs):
        return penalised_among(costs, np.arange(costs.n_rows), penalty, min_length)
    coarse = penalised_among(costs, np.arange(0, costs.n_rows, _GRID_STEP), penalty, min_length, beam=True)
    # A change between two points of the grid may have been given both, so their number is chosen again.
    near = np.add.outer(_rescanned(costs, coarse, min_length), np.arange(-_GRID_STEP, _GRID_STEP + 1))
    return _rescanned(costs, penalised_among(costs, near.ravel(), penalty, min_length, beam=True), min_length)


def counted(costs: Costs, n_changes: int, min_length: int, likely: Ints) -> Ints:
    """The `n_changes` epochs that minimise the cost. On a long record they start from a grid and the `likely` ones."""
    if n_changes <= 1 or is_exact(costs):
        every = np.arange(costs.n_rows) if n_changes > 1 else np.arange(n_changes) + min_length
        return _rescanned(costs, counted_among(costs, every, n_changes, min_length), min_length)
    grids = [np.arange(size) * costs.n_rows // size for size in (_GRID_POINTS, n_changes + 1)]
    coarse = counted_among(costs, np.concatenate([*grids, likely]), n_changes, min_length)
    return _rescanned(costs, _rescanned(costs, coarse, min_length), min_length)
