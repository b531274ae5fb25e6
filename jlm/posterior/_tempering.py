"""Sequential Monte Carlo from a reference to a density. It knows nothing of models. See docs/posterior.md."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm._tensors import to_numpy, to_tensor
from jlm.posterior._reference import Reference

LogDensity = Callable[[Tensor], Tensor]  # (M, d) to (M,), -inf outside its support

_KEPT, _ENOUGH = 0.4, 0.15  # of the particles: the effective size that a rise in temperature leaves, and the last
_MEMORY = 0.3  # the correlation with where they were, at which particles have moved enough
_ACCEPTED = 0.35  # the share of local moves that the step aims at
_MOST_MOVES, _MOST_TEMPERATURES = 12, 30  # Past these the run goes on as it is, and its error says so.


class Run(NamedTuple):
    draws: Tensor  # (n, d), in random order
    log_integral: float
    error: float  # the standard error of that


class _Particles:
    """Points under the density reference · ratio ** temperature, where ratio is target / reference."""

    def __init__(self, target: LogDensity, reference: Reference, size: int, rng: np.random.Generator) -> None:
        self._target, self._reference, self._rng, self._step = target, reference, rng, 0.5
        self.points, self.ancestors = reference.sample(size, rng), np.arange(size)
        self.log_ratio = self._log_ratio(self.points)

    def _log_ratio(self, points: Tensor) -> Floats:
        return np.nan_to_num(
            to_numpy(self._target(points) - self._reference.log_density(points)), nan=-np.inf, neginf=-np.inf
        )

    def resample(self, weights: Floats, size: int) -> None:
        """Systematically, and shuffled."""
        places: Ints = np.cumsum(weights).searchsorted((np.arange(size) + self._rng.random()) / size * weights.sum())
        places = self._rng.permutation(places.clip(max=np.flatnonzero(weights)[-1]))
        self.points = self.points[to_tensor(places, self.points.device)]
        self.log_ratio, self.ancestors = self.log_ratio[places], self.ancestors[places]

    def move(self, temperature: float) -> None:
        """Metropolis-Hastings, with fresh draws and local steps each as often as they have proved worth."""
        size, rng = len(self.points), self._rng
        memory, fresh_share = np.ones(size), 0.5
        for _ in range(_MOST_MOVES):
            is_fresh = rng.random(size) < fresh_share
            offer = self._reference.stepped(self.points, self._step, rng)
            offer[to_tensor(is_fresh, offer.device)] = self._reference.sample(int(is_fresh.sum()), rng)
            log_ratio = self._log_ratio(offer)
            taken = -rng.exponential(size=size) < temperature * (log_ratio - self.log_ratio)
            self.points = offer.where(to_tensor(taken[:, None], offer.device), self.points)
            self.log_ratio, kept = np.where(taken, log_ratio, self.log_ratio), math.sqrt(1 - self._step)
            memory[taken] *= np.where(is_fresh, 0.0, kept)[taken]
            if memory.mean() < _MEMORY:
                break
            of_fresh, of_local = ((1 + taken[kind].sum()) / (2 + kind.sum()) for kind in (is_fresh, ~is_fresh))
            fresh_share = float(np.clip(of_fresh / (of_fresh + of_local * (1 - kept)), 0.1, 0.9))
            self._step = min(0.9, self._step * math.exp(4 * (of_local - _ACCEPTED)))


def _rise(log_ratio: Floats, room: float) -> float:
    """The largest rise in temperature, up to `room`, that leaves enough of the particles that have any weight."""
    finite = log_ratio[np.isfinite(log_ratio)]
    finite = finite - finite.max()

    def effective(log_rise: float) -> float:
        weights = np.exp(math.exp(log_rise) * finite)
        return weights.sum() ** 2 / (weights @ weights)

    if effective(math.log(room)) >= min(_KEPT * len(finite), _ENOUGH * len(log_ratio)):
        return room
    least = math.log(1e-3 / (1 - finite.min()))
    return math.exp(brentq(lambda rise: effective(rise) - _KEPT * len(finite), least, math.log(room), xtol=0.02))


def temper(
    target: LogDensity, reference: Reference, n_particles: int, n_draws: int, rng: np.random.Generator
) -> Run | None:
    """Draws from `target` and the logarithm of its integral, or None if no draw of the reference is in its support."""
    particles = _Particles(target, reference, n_particles, rng)
    if not np.isfinite(particles.log_ratio).any():
        return None
    room, log_integral, least_variance = 1.0, 0.0, 0.0
    for stage in range(1, _MOST_TEMPERATURES + 1):
        rise = _rise(particles.log_ratio, room) if stage < _MOST_TEMPERATURES else room
        log_weights, room = rise * particles.log_ratio, room - rise
        weights, log_integral = softmax(log_weights), log_integral + logsumexp(log_weights) - math.log(n_particles)
        least_variance += weights @ weights - 1 / n_particles
        if room <= 0:
            break
        particles.resample(weights, n_particles)
        particles.move(1 - room)
    # The fewer of the first particles the weight descends from, the larger the error, however well the moves mixed
    # (Chan and Lai 2013). Perfect mixing would give the least variance.
    families = np.bincount(particles.ancestors, weights)
    variance = max(least_variance, float(families @ families) - 1 / n_particles, 0.0)
    particles.resample(weights, n_draws)
    particles.move(1.0)
    return Run(particles.points, float(log_integral), math.sqrt(variance))
