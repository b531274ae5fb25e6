"""From a start to the nearest optimum: the borders and the pieces take turns."""

from collections import deque
from typing import NamedTuple

import numpy as np

from jlm._checks import Floats, Ints
from jlm.pieces._problem import Pieces, Problem
from jlm.pieces._profile import Offers, Slopes, SoftProfile, SortedProfile
from jlm.pieces._thresholds import scanned, settled

FIRST_BLUR = 0.2  # in standard units. Sharp regions give no gradient, so they are blurred at first.
_SHARPENING = 0.5
_SETTLED = 0.5  # in log-likelihood: a step that gains less lets the blur shrink
_DAMPING = 1e-4  # of the border's mean curvature
_LONGEST = 0.5  # of a step, in standard units or relative to the regions' coefficients
_MOST_TRIES = 4
_MEMORY = 12


class Optimum(NamedTuple):
    pieces: Pieces
    score: float  # log p(y | x) less the price of the parameters, up to a constant; -inf if a piece is too small
    labels: Ints  # of the problem's rows
    converged: bool
    n_iter: int


def normalized(coef: Floats) -> Floats:
    """A common term, or a common factor, changes no region."""
    coef = coef - coef.mean(0)
    return coef / (np.linalg.norm(coef[:, 1:]) or 1.0)


class _Steering:
    """Where the border goes next. Joined pieces take a Gauss-Newton step.

    Other borders take one of L-BFGS, whose first guess at the curvature is the sum of the rows' outer products.
    """

    def __init__(self) -> None:
        self._past = deque[tuple[Floats, Floats]](maxlen=_MEMORY)

    def _direction(self, profile: SoftProfile, slopes: Slopes) -> Floats:
        offer, border = slopes.offer, profile.pieces.border
        if profile.problem.joined:
            free = np.ones((1, len(border)), dtype=bool)
            return profile.projection.slide(offer.sums, offer.borders, offer.maps[0], free)[0]
        self._past.append((border.ravel(), slopes.gradient))
        curvature = (scores := slopes.scores) @ scores.T
        damping = _DAMPING * np.trace(curvature) / len(curvature) + 1e-12
        inverse = np.linalg.inv(curvature + damping * np.eye(len(curvature)))
        pairs = [(s, y) for s, y in np.diff(self._past, axis=0) * [[1], [-1]] if s @ y > 0]
        if pairs:
            inverse *= np.clip(np.dot(*pairs[-1]) / (pairs[-1][1] @ inverse @ pairs[-1][1]), 0.01, 100)
        for step, fall in pairs:
            change = np.eye(len(step)) - np.outer(step, fall) / (step @ fall)
            inverse = change @ inverse @ change.T + np.outer(step, step) / (step @ fall)
        return (inverse @ slopes.gradient).reshape(border.shape)

    def step(self, profile: SoftProfile, slopes: Slopes) -> Offers:
        """The first border along that direction that gains."""
        step, here = self._direction(profile, slopes), slopes.offer
        stride = _LONGEST / max(float(np.linalg.norm(step)), _LONGEST)
        for _ in range(_MOST_TRIES):
            if (offer := profile(here.borders + stride * step)).value[0] >= here.value[0]:
                return offer
            stride /= 5
        self._past.clear()
        return here


def _soft(problem: Problem, pieces: Pieces, tol: float, max_iter: int, blur: float, scan: bool) -> Optimum:
    steering, converged, n_iter = _Steering(), False, 0
    likeliest = -np.inf, pieces
    while not converged and n_iter < max_iter:
        profile, n_iter = SoftProfile(problem, pieces, blur), n_iter + 1
        slopes = profile.slopes()
        if not np.isfinite(slopes.offer.value[0]):  # A piece has faded or gone vertical.
            break
        likeliest = max(likeliest, (slopes.offer.before[0], pieces), key=lambda pair: pair[0])
        offer = steering.step(profile, slopes) if slopes.pulls.any() else slopes.offer
        if scan and offer.value[0] < slopes.offer.before[0] + _SETTLED:
            local, steering = offer, _Steering()
            for j in range(len(pieces.border)):
                offer = scanned(profile, offer, j, tol)
            scan = offer.value[0] > local.value[0] + _SETTLED
        gain = offer.value[0] - slopes.offer.before[0]
        pieces, converged = offer.pieces(0), not blur and not scan and gain < tol
        if blur and gain < _SETTLED:
            noise, steering = np.sqrt(problem.input_noise(pieces.level.min()).min()), _Steering()
            blur = _SHARPENING * blur * (blur > max(noise / 2, 0.1 / problem.n_rows))
    if problem.split_on is None:
        pieces = pieces._replace(border=normalized(pieces.border))
    if not np.isfinite((found := assessed(problem, pieces)).score):
        found, converged = assessed(problem, likeliest[1]), False
    return found._replace(converged=converged, n_iter=n_iter)


def assessed(problem: Problem, pieces: Pieces) -> Optimum:
    """Without a further step."""
    profile = SoftProfile(problem, pieces)
    offer, resp = profile.here()
    score = offer.before[0] - profile.of_inputs() if np.isfinite(offer.value[0]) else -np.inf
    return Optimum(pieces, score, resp.argmax(0), False, 0)


def _sorted(problem: Problem, pieces: Pieces, tol: float, max_iter: int) -> Optimum:
    converged, n_iter = False, 0
    while not converged and n_iter < max_iter:
        profile, n_iter = SortedProfile(problem, pieces), n_iter + 1
        before, offer = profile(pieces.border[None]).before[0], settled(profile, tol)
        if not np.isfinite(offer.value[0]):
            break
        pieces, converged = offer.pieces(0), bool(abs(offer.value[0] - before) < tol)
    return Optimum(pieces, offer.value[0], pieces.border.searchsorted(profile.position), converged, n_iter)


def climb(problem: Problem, pieces: Pieces, tol: float, max_iter: int, blur: float, scan: bool = False) -> Optimum:
    """It has converged once a turn gains less than `tol`. With `scan`, noisy thresholds may leap to a higher peak."""
    if problem.is_sorted:
        found = _sorted(problem, pieces, tol**2, max_iter)  # Its steps are exact, so further digits are cheap.
    elif problem.split_on is None:
        found = _soft(problem, pieces, tol, max_iter, blur * (len(pieces.maps) > 1), False)
    else:
        found = _soft(problem, pieces, tol, max_iter, 0.0, scan)
    return found._replace(score=found.score - problem.price(len(pieces.maps)))
