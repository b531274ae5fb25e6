"""From the optima of a search to draws from the posterior of K regimes, and its evidence.

A Student's t around each peak makes the first reference, and tempering goes from that to the posterior. The draws'
regimes are then matched to their mean. From there on only that order is sampled, and the evidence counts it K! times.
A mixture fitted to the draws is the next reference.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from jlm._checks import Generators
from jlm._tensors import to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import ModelFamily
from jlm.posterior._laplace import laplace
from jlm.posterior._prior import Prior
from jlm.posterior._target import Target
from jlm.posterior._tempering import Run, temper
from jlm.refinement import StoppingRule, maximize, signatures
from jlm.search import charge_for_held, merges, splits

_CLIMB = StoppingRule(max_iter=10, tol=1e-5)
_OUT_OF_REACH = 30.0  # a start that trails by more in log-density, and by more than its dimension, is left out
_MOST_PEAKS = 5
_PILOT = 500  # particles
_MOST_ROUNDS = 4
_GOOD_ERROR = 2.5  # over the root of the particles: then over a seventh of them count
_IRRELEVANT = 8.0  # in the log of the posterior of K, below the best: its evidence is not refined


class Sampled(NamedTuple):
    """The posterior of K regimes on one data set."""

    target: Target
    points: Tensor  # (n_draws, d), with the regimes aligned
    log_evidence: float  # log p(Y | X, K) in the user's units
    error: float  # its standard error

    def log_evidence_under(self, prior: Prior) -> float:
        """For a prior close to its own, by weighting the draws."""
        vector = self.target.vectors(self.points)
        own, other = (replace(self.target, prior=p).log_prior(self.points, vector) for p in (self.target.prior, prior))
        return self.log_evidence + float(logsumexp(to_numpy(other - own))) - math.log(len(own))


def starts(
    family: ModelFamily, data: StandardizedData, fits: Tensor, others: list[Tensor], prior: Prior, rngs: Generators
) -> list[Tensor]:
    """For each of B data sets, vectors near the peaks of its posterior, from its (n,) fit and its (S, n) other optima.

    Maximum likelihood spends a surplus regime on a few rows, where the posterior has twins. So the regime that is
    needed least also gives way to a split of each other one, and all of these climb under the prior on the weights.
    """
    if family.n_regimes == 1 or family.inputs.depends_on_regime:
        return list(fits[:, None])
    rows = prior.move_rows if family.switching.sequential else prior.weight_rows
    inputs = family.inputs if family.inputs.known else replace(family.inputs, held=True)  # type: ignore[call-arg]
    family = family.with_parts(inputs=inputs, switching=replace(family.switching, weight_prior=rows))
    everyone, smaller = np.arange(len(fits)), family.with_regimes(family.n_regimes - 1)
    smaller = smaller.with_parts(inputs=replace(inputs, dims=smaller.dims))
    own = maximize(family, data, fits, everyone, "", _CLIMB.at_most(1))
    merged = maximize(smaller, data, *merges(family, own), "", _CLIMB.at_most(3)).best(np.zeros(len(fits)))
    twins, owners = splits(smaller, data, merged, rngs)
    vector = torch.cat([own.vector, *others, twins])
    owners = np.concatenate([everyone, everyone.repeat([len(found) for found in others]), owners])
    climbed = maximize(family, data, vector, owners, "", _CLIMB).vector
    return [torch.cat([fits[[b]], climbed[to_tensor(owners == b, fits.device)]]) for b in everyone]


def _peaks(target: Target, vector: Tensor) -> Tensor:
    """The (J, d) best of some starts, with their regimes in one order."""
    if target.samples_inputs and not target(target.points(vector)).isfinite().any():
        # The fits call some input pure noise, which is the edge of the support.
        vector = target.family.with_blocks(vector, noise=target.family.block(vector, "noise") - 0.1)
    points = target.points(vector)
    values = to_numpy(target(points))
    if not np.isfinite(values).any():
        raise ValueError(f"No fit of {target.family.n_regimes} regimes has a finite posterior. Try fewer regimes.")
    order = np.argsort(-values, kind="stable")
    order = order[values[order] >= values.max() - _OUT_OF_REACH - points.shape[1]]
    maps = signatures(target.family, vector)[order]
    repeats = np.tril(np.abs(maps[:, None] - maps).max(2) < 0.1 * float(target.unit.min()), -1).any(1)
    points = points[to_tensor(order[~repeats][:_MOST_PEAKS], points.device)]
    return target.aligned(points, target.features(target.vectors(points[:1]))[0]) if target.is_symmetric else points


def _with_pivot(target: Target, points: Tensor, pivot: Tensor) -> tuple[Target, Tensor]:
    """The target on the points whose regimes are in the order closest to their mean, and the draws in that order."""
    for _ in range(3):
        pivot = target.features(target.vectors(target.aligned(points, pivot))).mean(0)
    return replace(target, pivot=pivot), target.aligned(points, pivot)


def sample(target: Target, vector: Tensor, n_draws: int, rng: np.random.Generator, to_beat: float) -> Sampled:
    """A pilot run from Gaussians at the peaks near the (S, n) starts, then runs from a mixture fitted to the last.

    They go on until the error is small, unless the log-evidence is far below `to_beat`.
    """
    family, data = target.family, target.data
    offset = -float(data.log_jacobian(slice(data.n_inputs, None))[0]) - charge_for_held(family, data, target.fit)
    reference = laplace(target, _peaks(target, vector))
    draws = _checked(temper(target, reference, _PILOT, _PILOT, rng), target).draws
    if target.is_symmetric and family.n_regimes > 1:
        highest = reference.means[reference.log_weights.argmax()][None]
        target, draws = _with_pivot(target, draws, target.features(target.vectors(highest))[0])
    n_particles = 2 * max(n_draws, _PILOT)
    for _ in range(_MOST_ROUNDS):
        reference = reference.fitted(draws, rng)
        draws, log_integral, error = _checked(temper(target, reference, n_particles, n_particles // 2, rng), target)
        if error < _GOOD_ERROR / math.sqrt(n_particles) or log_integral + offset + 3 * error < to_beat - _IRRELEVANT:
            break
    return Sampled(target, draws[:n_draws], log_integral + offset, error)


def _checked(run: Run | None, target: Target) -> Run:
    if run is None:
        raise ValueError(f"The posterior of {target.family.n_regimes} regimes could not be sampled. Try fewer regimes.")
    return run
