"""The density of the inputs. It only weighs the two sides of a border, so it is learned once, from x alone."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from jlm._checks import Floats
from jlm._silence import ignoring
from jlm.models import MixtureInputs

_MAX_ROWS = 20_000
_SIZES = (2, 4, 8, 16)
_LEAST_VARIANCE = 1e-6  # in standard units, for tied values
_MOST_NOISE = 0.9  # of a component's variance, in any direction


def one_gaussian(points: Floats) -> MixtureInputs:
    cov = np.atleast_2d(np.cov(points.T, bias=True)) + _LEAST_VARIANCE * np.eye(points.shape[1])
    return MixtureInputs(np.ones(1), points.mean(0)[None], cov[None])


def measured_densities(points: Floats) -> tuple[MixtureInputs, ...]:
    """Mixtures of Gaussians for (N, Nd) points, whose components double for as long as AIC falls."""
    found, n_inputs = [one_gaussian(points)], points.shape[1]
    # Sorted first, so that the order of the rows changes nothing.
    points = points[np.lexsort(points.T)][np.random.default_rng(0).permutation(len(points))[:_MAX_ROWS]]
    each, n_distinct = (n_inputs + 1) * (n_inputs + 2) // 2, len(np.unique(points, axis=0))
    value = found[0].log_density(points).sum() - each
    for size in (size for size in _SIZES if 5 * each * size <= len(points) and size <= n_distinct):
        with ignoring(ConvergenceWarning):
            fit = GaussianMixture(size, tol=3e-4, reg_covar=_LEAST_VARIANCE, random_state=0).fit(points)
        if (offer := fit.lower_bound_ * len(points) - each * size) <= value:
            break
        found, value = [*found, MixtureInputs(fit.weights_, fit.means_, fit.covariances_)], offer
    return tuple(found)


def deconvolved(measured: MixtureInputs, noise_var: Floats) -> MixtureInputs:
    """The density of d, from that of x and the (Nd,) variances of the noise."""
    roots = np.linalg.cholesky(measured.covs)
    white = np.linalg.inv(roots)
    shares, axes = np.linalg.eigh(white * noise_var @ white.mT)
    roots = roots @ axes * np.sqrt(1 - shares.clip(max=_MOST_NOISE))[:, None]
    return MixtureInputs(measured.weights, measured.means, roots @ roots.mT)
