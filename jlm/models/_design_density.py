"""The distribution of a design's inputs, learned from the true inputs and labels."""

import numpy as np
from scipy.linalg import block_diag
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from jlm._checks import Floats, Ints
from jlm._silence import ignoring
from jlm.models.inputs import MixtureInputs

_MAX_ROWS = 8_192
_SIZES = (1, 2, 4, 8, 16, 32)
_ROWS_PER_COMPONENT = 10
_PLAINLY_BETTER = 10.0  # in BIC; a difference by chance would tell a bound where the regimes live
_LEAST_VARIANCE = 1e-8  # of an input's


def _best_mixture(points: Floats, fewest: int = 1) -> tuple[float, GaussianMixture]:
    """The lowest BIC, and the mixture that has it."""
    points = points.repeat(2, 0) if len(points) == 1 else points
    most = max(1, min(len(points) // _ROWS_PER_COMPONENT, len(np.unique(points, axis=0))))
    with ignoring(ConvergenceWarning):  # A rough density serves.
        fits = [
            GaussianMixture(size, reg_covar=_LEAST_VARIANCE, random_state=0).fit(points)
            for size in _SIZES
            if size <= most and (size >= fewest or 2 * size > most)
        ]
    return min(((fit.bic(points), fit) for fit in fits), key=lambda pair: pair[0])


def design_density(inputs: Floats, labels: Ints, n_regimes: int, fewest: int = 1) -> MixtureInputs:
    """One mixture for all regimes, of `fewest` components if the rows allow, or one for each if BIC prefers that."""
    center, scale = inputs.mean(0), np.where(inputs.std(0) > 0, inputs.std(0), 1.0)
    rows = np.random.default_rng(0).permutation(len(inputs))
    # Each regime keeps as many of its rows as the largest, so that a rare one has a density too.
    groups = [rows[labels[rows] == k][: _MAX_ROWS // n_regimes] for k in range(n_regimes)]
    points = (inputs[np.concatenate(groups)] - center) / scale
    pooled_bic, pooled = _best_mixture(points)
    pooled = pooled if pooled.n_components >= fewest else _best_mixture(points, fewest)[1]
    weights, fits = pooled.weights_, [pooled]
    if n_regimes > 1 and all(map(len, groups)):
        bics, own = zip(*(_best_mixture((inputs[group] - center) / scale) for group in groups), strict=True)
        if sum(bics) < pooled_bic - _PLAINLY_BETTER:
            shares = np.bincount(labels) / len(labels)
            weights, fits = block_diag(*(fit.weights_ for fit in own)) * shares[:, None], list(own)
    means, covs = (np.concatenate([getattr(fit, name) for fit in fits]) for name in ("means_", "covariances_"))
    return MixtureInputs(weights, center + scale * means, scale[:, None] * covs * scale)
