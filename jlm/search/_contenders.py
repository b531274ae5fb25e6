"""The runs of a search that are worth taking further: to more rows, or to the finish."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jlm.models import MixturePart
from jlm.refinement import signatures
from jlm.search._loop import CONTENDING, Search
from jlm.search._pool import Line, Standings, differ

_MOST_RIVALS = 2


class _Entry(NamedTuple):
    score: float
    shelf: int
    place: int
    maps: np.ndarray


def _may_be_result(search: Search, line: Line) -> bool:
    """A user who gives the number of components gets so many."""
    wanted = search.target.inputs
    return line.has_mixture or not (isinstance(wanted, MixturePart) and wanted.is_learned and wanted.components)


def _stay_plain(search: Search) -> np.ndarray:
    """(B,) the data sets whose fits of every K are to have one Gaussian for the inputs, as their best fit has."""
    plain = search.pool.best(lambda line: line.is_plain and _may_be_result(search, line))
    is_best = plain.found & (plain.shelf == search.pool.best().shelf)
    return is_best & search.options.one_density


def _near_leader(search: Search, k: int, leader: Standings) -> dict[int, list[_Entry]]:
    """By data set, where it has more than one run: the sound ones that trail its leader by little."""
    shelves = [(s, runs) for s, runs in enumerate(search.pool.shelves) if runs.family.n_regimes == k]
    least = np.fmax(leader.score - CONTENDING, search.to_be_chosen(k))
    least = np.where(leader.sound, np.fmin(least, leader.score), np.inf)
    has_rivals = sum(np.bincount(runs.sets, minlength=search.n_sets) for _, runs in shelves) > np.ones(search.n_sets)
    near = defaultdict(list)
    for shelf, runs in shelves if has_rivals.any() else ():
        if _may_be_result(search, Line.of(runs.family)):
            maps = signatures(runs.family, runs.optima.vector)
            for i in np.flatnonzero(runs.optima.sound & (runs.score >= least[runs.sets]) & has_rivals[runs.sets]):
                near[runs.sets[i]].append(_Entry(runs.score[i], shelf, int(i), maps[i]))
    return near


def contenders(search: Search, k: int) -> list[Standings]:
    """The best run of K regimes, and then those with other regimes that are close behind it."""
    leader = search.pool.best(lambda line: line.n_regimes == k and _may_be_result(search, line))
    stay_plain = _stay_plain(search)
    if stay_plain.any():
        plain = search.pool.best(lambda line: line.n_regimes == k and line.is_plain)
        leader = Standings(*(np.where(stay_plain, *pair) for pair in zip(plain, leader, strict=True)))
    rivals = [Standings.empty(search.n_sets) for _ in range(_MOST_RIVALS)]
    for b, entries in _near_leader(search, k, leader).items():
        if stay_plain[b]:
            continue
        taken = [entry.maps for entry in entries if (entry.shelf, entry.place) == (leader.shelf[b], leader.place[b])]
        for score, shelf, place, maps in sorted(entries, key=lambda entry: -entry.score):
            if len(taken) <= _MOST_RIVALS and differ(maps, np.array(taken)).all():
                stop = search.pool.shelves[shelf].optima.stop[place]
                rivals[len(taken) - 1].enter(b, score, True, stop, shelf, place)
                taken.append(maps)
    return [leader, *(rank for rank in rivals if rank.found.any())]
