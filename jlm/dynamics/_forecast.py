"""Forecasts, as sums over the paths that the regimes can take.

Without feedback of earlier outputs they are exact, though under Student-t tails with noisy inputs the intervals are
only close to it. With feedback, Gaussian noise and regimes that are independent of x, the paths are summed. With a
gate, Student-t tails, or inputs other than one Gaussian, they are simulated from a fixed seed. An unknown input that
is not fed back is integrated out under the distribution of the inputs.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, softmax, stdtr, stdtrit

from jlm._checks import Floats, Ints, check_fraction, sequence_starts
from jlm.dynamics._future import Future, future_rows
from jlm.models import JumpLinearModel, covariance_root

_MOST_PATHS = 1_024  # past this, paths that end alike are merged, which keeps the means and variances exact
_PARTICLES = 4_096  # where the next regime depends on a past output
_NEGLIGIBLE = 1e-14  # a weight


class _Mixture(NamedTuple):
    """The outputs of one step, as n components."""

    weights: Floats  # (n,)
    means: Floats  # (n, Ny)
    scales: Floats  # (n, Ny)

    def quantile(self, level: float, dof: float | None) -> list[float]:
        """Of each output. It lies between the components' own."""
        cdf, own = (ndtr, ndtri(level)) if dof is None else (partial(stdtr, dof), stdtrit(dof, level))

        def solve(means: Floats, scales: Floats) -> float:
            low, high = np.min(ends := means + own * scales), np.max(ends)
            margin = 1e-6 * scales.min() + 4 * np.spacing(np.abs(ends).max())
            return brentq(
                lambda y: self.weights @ cdf((y - means) / scales) - level,
                low - margin,
                high + margin,
                xtol=1e-4 * margin,
            )

        return list(map(solve, self.means.T, self.scales.T.clip(min=1e-150)))


@dataclass(frozen=True, eq=False)
class Forecast:
    """What an estimator's `forecast` expects of the rows to come, if they are no gross errors."""

    mean: Floats  # (steps, Ny), or (steps,) if Y was a vector
    probabilities: Floats  # (steps, K) of the regimes
    _mixtures: list[_Mixture] = field(repr=False)
    _dof: float | None = field(repr=False)

    @classmethod
    def _of_regimes(cls, probabilities: Floats, means: Floats, deviations: Floats, vector: bool) -> Self:
        """With a Gaussian for each step and regime: `means` and `deviations` are (steps, K, Ny)."""
        mean = np.einsum("tk,tki->ti", probabilities, means)
        return cls(
            mean[:, 0] if vector else mean, probabilities, list(map(_Mixture, probabilities, means, deviations)), None
        )

    def interval(self, level: float = 0.95) -> Floats:
        """Equal-tailed intervals for the measured outputs: `mean`'s shape, and then the lower and the upper end.

        They count the noise and the unknown regimes, and take the fitted parameters as true.
        """
        tail = (1 - check_fraction("level", level)) / 2
        ends = [[mixture.quantile(level, self._dof) for level in (tail, 1 - tail)] for mixture in self._mixtures]
        return np.array(ends).mT.reshape(*self.mean.shape, 2)


class _Paths(NamedTuple):
    """n ways that the regimes may have gone, each with a Gaussian for the last outputs."""

    weights: Floats  # (n,)
    regimes: Floats  # (n, K) the probabilities of the latest
    history: Ints  # (n,) the latest regimes, as the last digits of a number in base K
    means: Floats  # (n, q)
    covs: Floats  # (n, q, q)

    def merged(self, n_histories: int) -> "_Paths":
        """Those whose last digits agree become one, with their mean and covariance."""
        history, owner = np.unique(self.history % n_histories, return_inverse=True)
        weights = np.bincount(owner, self.weights).astype(float)

        def mean(values: Floats) -> Floats:
            total = np.zeros((len(weights), *values.shape[1:]))
            np.add.at(total, owner, (values.T * (self.weights / weights[owner])).T)
            return total

        means = mean(self.means)
        gaps = self.means - means[owner]
        return _Paths(weights, mean(self.regimes), history, means, mean(self.covs + gaps[:, :, None] * gaps[:, None]))

    def sampled(self, model: JumpLinearModel, n_outputs: int, rng: np.random.Generator) -> "_Paths":
        """Particles without spread. Only the latest outputs have any, since these came from particles too."""
        strata = (np.arange(_PARTICLES) + rng.random(_PARTICLES)) / _PARTICLES
        chosen = np.searchsorted(self.weights.cumsum()[:-1], strata)
        shocks = rng.standard_normal((_PARTICLES // 2, 1, n_outputs)) * np.array([[1], [-1]])
        if model.tails is not None:
            shocks *= model.tails._sample(len(shocks), rng)[:, None]
        means, roots = self.means[chosen], covariance_root(self.covs[chosen, :n_outputs, :n_outputs])
        means[:, :n_outputs] += (roots @ shocks.reshape(-1, n_outputs, 1))[..., 0]
        uniform = np.full(_PARTICLES, 1 / _PARTICLES)
        return _Paths(uniform, self.regimes[chosen], self.history[chosen], means, 0 * self.covs[chosen])


class _Regressions(NamedTuple):
    """y given the inputs that are seen, in each of C pairs of a regime and a component of its inputs."""

    regime: Ints  # (C,)
    slopes: Floats  # (C, Ny, seen)
    offsets: Floats  # (C, Ny)
    covs: Floats  # (C, Ny, Ny) before the outputs' noise
    noise: Floats  # (C, Ny, Ny) of the outputs, before it grows
    log_shares: Floats  # (C,) within the regime
    x_means: Floats  # (C, seen)
    x_whites: Floats  # (C, seen, seen)

    @classmethod
    def of(cls, model: JumpLinearModel, seen: np.ndarray) -> "_Regressions":
        inputs = model.input_model._for_new_inputs()
        noise = model.noise._coefficient_roots(*model._dims[1:], model.n_regimes)
        if model.noise.power and noise[:, : model.n_inputs].any():
            raise ValueError(
                "A forecast cannot take inputs whose noise grows with the signal. Use noise_ratio=0, or predict."
            )
        shares = inputs._component_shares(model.n_regimes)
        regime, component = np.nonzero(shares > _NEGLIGIBLE)
        means, roots = (each[component] for each in inputs._stacked())
        coef, noise, n_inputs = model.coef[regime], (noise @ noise.mT)[regime % len(noise)], model.n_inputs
        cov, input_noise = roots @ roots.mT, noise[:, :n_inputs, :n_inputs][:, seen][..., seen]
        white = np.linalg.inv(np.linalg.cholesky(cov[:, seen][..., seen] + input_noise))
        gain = cov[..., seen] @ white.mT @ white
        gain[:, seen] = np.eye(seen.sum()) - input_noise @ white.mT @ white  # Exact where the inputs are.
        slopes, left = coef @ gain, coef - coef @ gain @ np.eye(n_inputs)[seen]
        offsets = (left @ means[..., None])[..., 0] + (0.0 if model.intercept is None else model.intercept[regime])
        covs = left @ cov @ left.mT + slopes @ input_noise @ slopes.mT
        log_shares, output_noise = np.log(shares[regime, component]), noise[:, n_inputs:, n_inputs:]
        return cls(regime, slopes, offsets, covs, output_noise, log_shares, means[:, seen], white)

    def log_densities(self, x: Floats) -> Floats:
        """(n, C) log p(x, component | regime), up to a constant."""
        whitened = self.x_whites @ (x.T - self.x_means[..., None])
        peak = np.log(np.diagonal(self.x_whites, axis1=1, axis2=2)).sum(1) + self.log_shares
        return peak - np.square(whitened).sum(1).T / 2


def _branch_weights(model: JumpLinearModel, paths: _Paths, pairs: _Regressions, x: Floats, stays: bool) -> Floats:
    """(n, C) the probabilities of each path going on in each pair."""
    log_density = pairs.log_densities(x)
    if model._family.switching.conditions_on_inputs:
        if x.shape[1] < model.n_inputs:
            raise ValueError("A gate needs every input, and X_future contains NaN. Give the coming inputs.")
        odds = model.switching._given_inputs(x)
        for k in range(model.n_regimes):
            log_density[:, pairs.regime == k] = np.log(softmax(log_density[:, pairs.regime == k], 1).clip(min=1e-300))
    else:
        odds = paths.regimes if stays else paths.regimes @ model.switching._transition_matrix()
    log_joint = log_density + np.log(odds.clip(min=1e-300))[:, pairs.regime]
    if paths.means.shape[1]:  # An input that the path itself made is no evidence for that path.
        return paths.weights[:, None] * softmax(log_joint, 1)
    return softmax(log_joint + np.log(paths.weights)[:, None])


def _steps(
    model: JumpLinearModel, paths: _Paths, future: Future, stays: bool, seed: int
) -> Iterator[tuple[_Mixture, Any]]:
    """For each step, its `_Mixture` and the regimes' probabilities."""
    (n_regimes, n_outputs, _), size, family = model.coef.shape, len(future.state), model._family
    linear = not (family.switching.conditions_on_inputs or family.inputs.is_learned or family.inputs.depends_on_regime)
    n_histories = (
        n_regimes ** max(1, int(np.log(_MOST_PATHS) / np.log(max(n_regimes, 2)) + 1e-9)) if size else n_regimes
    )
    rng = np.random.default_rng(seed)
    for row, feedback in zip(future.rows, future.feedback, strict=True):
        pairs, feedback = _Regressions.of(model, seen := ~np.isnan(row)), feedback[~np.isnan(row)]
        x = row[seen] + paths.means @ feedback.T
        weights = _branch_weights(model, paths, pairs, x, stays)
        path, pair = np.nonzero(weights > _NEGLIGIBLE)
        weights, regime, gain = weights[path, pair], pairs.regime[pair], (pairs.slopes @ feedback)[pair]
        means = pairs.offsets[pair] + (pairs.slopes[pair] @ x[path, :, None])[..., 0]
        cross = gain @ paths.covs[path]
        covs = pairs.covs[pair] + cross @ gain.mT
        sizes = np.hypot(means, np.sqrt(np.diagonal(covs, axis1=1, axis2=2).clip(min=0.0)))
        growth = np.hypot(sizes, model.noise._floors(*model._dims[1:])[model.n_inputs :]) ** model.noise.power
        covs += pairs.noise[pair] * growth[:, None] * growth[..., None]
        if not np.abs(covs).max() < 1e200 or not np.abs(means).max() < 1e100:
            raise ValueError("The forecast diverges: the model is unstable. Forecast fewer steps.")
        scales = np.sqrt(np.diagonal(covs, axis1=1, axis2=2).clip(min=0.0))
        yield _Mixture(weights / weights.sum(), means, scales), np.bincount(regime, weights, n_regimes)

        state = np.hstack([means, paths.means[path]])[:, :size]
        state_cov = np.block([[covs, cross], [cross.mT, paths.covs[path]]])[:, :size, :size]
        paths = _Paths(weights, np.eye(n_regimes)[regime], paths.history[path] * n_regimes + regime, state, state_cov)
        exact = not size or (linear and model.tails is None and not model.noise.power)
        paths = paths.merged(n_histories) if exact else paths._replace(history=regime).sampled(model, n_outputs, rng)


def forecast(
    model: JumpLinearModel, X: Floats, Y: Floats, X_future: Any, steps: Any, vector: bool, seed: int, **where: Any
) -> Forecast:
    """`where` holds the keywords of the model's methods. With groups, the rows to come join that of the last row."""
    future = future_rows(X, Y, sequence_starts(where["lengths"], len(X)), X_future, steps)
    last = model._last_regime(X, Y, **where)
    size = len(future.state)
    start = _Paths(np.ones(1), last[None], np.zeros(1, dtype=np.int64), future.state[None], np.zeros((1, size, size)))
    mixtures, probabilities = zip(*_steps(model, start, future, where["groups"] is not None, seed), strict=True)
    mean = np.array([mixture.weights @ mixture.means for mixture in mixtures])
    dof = None if model.tails is None else model.tails.dof
    return Forecast(mean[:, 0] if vector else mean, np.array(probabilities), list(mixtures), dof)
