"""Where a threshold may lie: its likelihood with the pieces fitted again, and a prior against narrow pieces."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator, make_interp_spline
from scipy.special import softmax

from jlm._checks import Floats
from jlm._tensors import TINY
from jlm.pieces._problem import Pieces
from jlm.pieces._profile import Profile, SoftProfile
from jlm.pieces._thresholds import between_rows, moved, span

_NEAR_ROWS = 2_000  # on each side of an exact threshold, between all of which it is tried
_FIRST_PLACES = 16
_NEGLIGIBLE = 8.0  # in log-likelihood, below the peak
_STEEP = 2.0  # a fall between neighbouring places, which are then given another between them
_SETTLED = 0.05  # the gain at which the pieces at a place are taken as fitted
_MOST_ROUNDS = 40
_MOST_STEPS = 8
_CELLS = 8  # between two places


class Places(NamedTuple):
    """The posterior, in C cells."""

    edges: Floats  # (C + 1,)
    value: Floats  # (C,) log-likelihoods, up to a constant
    maps: Floats  # (C, K, Ny, T) the pieces that go with each

    @property
    def mass(self) -> Floats:
        """The prior goes with the product of both pieces' widths (Green 1995)."""
        low, high = self.edges[:-1], self.edges[1:]
        widths = np.maximum((low + high - 2 * low[0]) * (2 * high[-1] - low - high), TINY)
        return softmax(self.value + np.log(widths) + np.log(high - low))

    @property
    def mean(self) -> float:
        return float(self.mass @ (self.edges[1:] + self.edges[:-1]) / 2)

    def is_likely(self, place: float, margin: float) -> bool:
        return bool(self.value[self.edges[1:-1].searchsorted(place)] > self.value.max() - margin)


def refitted(profile: Profile, pieces: Pieces, tol: float, max_iter: int) -> tuple[float, Pieces]:
    """The log-likelihood and the pieces, after further steps with the border held."""
    for _ in range(max_iter):
        offer = SoftProfile(profile.problem, pieces)(pieces.border[None])
        if not np.isfinite(offer.value[0]):
            break
        pieces = offer.pieces(0)
        if offer.value[0] - offer.before[0] < tol:
            break
    return offer.value[0], pieces


def values_at(profile: Profile, j: int, places: Floats, peak: float = -np.inf) -> tuple[Floats, Floats]:
    """The log-likelihoods and the maps with threshold j at these places. Those far below the peak get one step only."""
    offers = profile(moved(profile.pieces.border, j, places))
    value, maps = offers.value, offers.maps
    if not profile.problem.is_sorted:
        gains = np.where(np.isfinite(value), value - np.nan_to_num(offers.before), 0.0)
        for i in np.flatnonzero(
            (gains > _SETTLED) & (value + gains > max(peak, value.max()) - 2 * _NEGLIGIBLE)
        ).tolist():
            value[i], pieces = refitted(profile, offers.pieces(i), _SETTLED, _MOST_STEPS)
            maps[i] = pieces.maps
    return value, np.nan_to_num(maps)


def _stepwise(profile: Profile, j: int, heat: float) -> Places:
    """At a jump in an exact input the likelihood is flat between rows."""
    problem, border = profile.problem, profile.pieces.border
    position, ends = problem.x[problem.split_on], span(problem, border, j)
    row = position.searchsorted(border[j])
    edges = np.r_[position[max(row - _NEAR_ROWS, 0) : row + _NEAR_ROWS], position[:: 1 + len(position) // _NEAR_ROWS]]
    edges = np.unique(np.r_[edges, ends].clip(*ends))
    value, maps = values_at(profile, j, (edges[1:] + edges[:-1]) / 2)
    return Places(edges, value / heat, maps)


def posterior(profile: Profile, j: int, heat: float = 1.0) -> Places:
    """Of threshold j, between its neighbours. The log-likelihood is divided by `heat`."""
    problem, border = profile.problem, profile.pieces.border
    if problem.is_sorted and not problem.joined:
        return _stepwise(profile, j, heat)
    ends = span(problem, border, j)
    first = between_rows(problem, *ends, _FIRST_PLACES * (10 if problem.is_sorted else 1))[0]
    new = np.unique(np.r_[ends, border[j], first].clip(*ends))
    places, value, maps = np.zeros(0), np.zeros(0), np.zeros((0, *profile.pieces.maps.shape))
    for _ in range(_MOST_ROUNDS):
        more = values_at(profile, j, new, value.max(initial=-np.inf))
        order = np.argsort(np.r_[places, new])
        places, value, maps = np.r_[places, new][order], np.r_[value, more[0]][order], np.r_[maps, more[1]][order]
        heights = np.maximum((value - value.max()) / heat, -3 * _NEGLIGIBLE)
        is_steep = (np.abs(np.diff(heights)) > _STEEP) & (np.maximum(heights[1:], heights[:-1]) > -_NEGLIGIBLE)
        # Where a piece becomes too small the likelihood ends abruptly, and no finer look helps.
        is_steep &= np.isfinite(value[1:] + value[:-1]) | (np.diff(places) > np.ptp(ends) / problem.n_rows)
        if not len(new := np.setdiff1d(((places[1:] + places[:-1]) / 2)[is_steep], places)):
            break
    edges = np.unique(np.linspace(places[:-1], places[1:], _CELLS + 1))
    middles = (edges[1:] + edges[:-1]) / 2
    is_sound = np.isfinite(value)
    maps = np.where(is_sound[:, None, None, None], maps, profile.pieces.maps)
    return Places(edges, PchipInterpolator(places, heights)(middles), make_interp_spline(places, maps, k=1)(middles))


def centred(profile: Profile, margin: float, tol: float, max_iter: int) -> Pieces:
    """With each threshold at its posterior mean, unless that lies in a valley more than `margin` below the peak."""
    pieces = profile.pieces
    for j in range(len(pieces.border)):
        if (found := posterior(profile, j)).is_likely(found.mean, margin):
            pieces = pieces._replace(border=moved(pieces.border, j, np.array([found.mean]))[0])
    value, pieces = refitted(profile, pieces, tol, max_iter)
    return pieces if np.isfinite(value) else profile.pieces
