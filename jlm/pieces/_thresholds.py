"""Moving thresholds: scans, since the likelihood has many peaks along one, and the polish of joined pieces."""

import numpy as np

from jlm._checks import Floats
from jlm.pieces._problem import Problem
from jlm.pieces._profile import Offers, Profile, SortedProfile

_MOST_ROUNDS = 100
_ZOOM = 8  # places on each side of the best, between which a scan looks again
_STRIDES = np.array([2, 1, 0.5, 0.25, 0.1, 0.02])[:, None, None]


def span(problem: Problem, border: Floats, j: int) -> tuple[float, float]:
    """Of the places that threshold j may take."""
    position = problem.x[problem.split_on]
    low, high = (position[0], position[-1]) if problem.is_sorted else (position.min(), position.max())
    return (low if j == 0 else border[j - 1]), (high if j == len(border) - 1 else border[j + 1])


def moved(border: Floats, j: int, places: Floats) -> Floats:
    return np.where(np.arange(len(border)) == j, places[:, None], border)


def between_rows(problem: Problem, low: float, high: float, size: int) -> tuple[Floats, bool]:
    """Up to `size` midpoints between neighbouring values of the split input, and whether those are all there are."""
    position = problem.x[problem.split_on] if problem.is_sorted else np.sort(problem.x[problem.split_on])
    first, last = max(int(position.searchsorted(low, "right")) - 1, 0), int(position.searchsorted(high))
    rows = np.linspace(first, min(last, len(position) - 1), min(size, last - first + 1))
    below = np.unique(position[rows.round().astype(int)])
    below = below[below < position[-1]]
    return (below + position[position.searchsorted(below, "right")]) / 2, last - first < size


def scanned(profile: Profile, best: Offers, j: int, tol: float) -> Offers:
    """With threshold j at the best of all places between its neighbours, if that gains."""
    problem = profile.problem
    low, high = span(problem, best.borders[0], j)
    is_stepwise = problem.is_sorted and not problem.joined
    while True:
        places, is_whole = between_rows(problem, low, high, 2048 if is_stepwise else 32 if problem.is_sorted else 16)
        if not len(places):
            return best
        offers = profile(moved(best.borders[0], j, places))
        place = int(offers.value.argmax())
        best = offers.best() if offers.value[place] > best.value[0] + tol else best
        if is_whole or not is_stepwise or len(places) <= 4 * _ZOOM:
            return best
        low, high = places[max(place - _ZOOM, 0)], places[min(place + _ZOOM, len(places) - 1)]


def _polished(profile: SortedProfile, best: Offers, tol: float) -> Offers:
    """Gauss-Newton (Muggeo 2003). The likelihood has a crease at each row, so a threshold may also rest on one."""
    position, alone = profile.position, np.eye(best.borders.shape[1], dtype=bool)
    for _ in range(_MOST_ROUNDS):
        border = best.borders[0]
        rows = position.searchsorted(border)
        free = np.vstack([alone, alone.any(0), position[rows.clip(max=len(position) - 1)] != border])
        sums = type(best.sums)(*(field.repeat(len(free), 0) for field in best.sums))
        steps = profile.projection.slide(sums, best.borders.repeat(len(free), 0), best.maps[0], free)
        near = position[np.add.outer(np.arange(-2, 3), rows).clip(0, len(position) - 1)] - border
        hops = np.concatenate([near, near / 16])[:, None] * alone
        offers = profile(border + np.concatenate([_STRIDES * steps, hops], None).reshape(-1, len(border)))
        if not offers.value.max() > best.value[0] + tol:
            break
        best = offers.best()
    return best


def settled(profile: SortedProfile, tol: float) -> Offers:
    """The thresholds at which no single one can gain."""
    best = profile(profile.pieces.border[None])
    for _ in range(_MOST_ROUNDS if best.borders.size else 0):
        before = best = _polished(profile, best, tol) if profile.problem.joined else best
        for j in range(best.borders.shape[1]):
            best = scanned(profile, best, j, tol)
        if best is before:
            break
    return best
