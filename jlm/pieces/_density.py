"""The density of the inputs. It only weighs the two sides of a border, so it is learned once, from x alone."""

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from jlm._checks import Floats
from jlm._silence import ignoring
from jlm.models import MixtureInputs

_MAX_ROWS = 20_000
_SIZES = (2, 4, 8, 16)
_LEAST_VARIANCE = 1e-6  # in standard units, for tied values
_WIDENING = 6.0  # of a cluster's covariance: neighbouring components of a flat density then add up to a flat one
_PRICE = 1.5  # of a parameter, in log-likelihood: AIC's, and half again for what EM finds by chance
_TOL, _FINEST_ROWS = 0.1, 4_000  # EM stops at this gain on all rows, or on so many
_FEWEST_ROWS = 10  # for each component and input
_VALLEY = 5.0  # the ratio of densities between a peak and a gap
_MOST_NOISE = 0.99  # of a component's variance, in any direction


def one_gaussian(points: Floats) -> MixtureInputs:
    cov = np.atleast_2d(np.cov(points.T, bias=True)) + _LEAST_VARIANCE * np.eye(points.shape[1])
    return MixtureInputs(np.ones(1), points.mean(0)[None], cov[None])


def _some(points: Floats) -> Floats:
    """Sorted first, so that the order of the rows changes nothing."""
    return points[np.lexsort(points.T)][np.random.default_rng(0).permutation(len(points))[:_MAX_ROWS]]


def _mixture(points: Floats, size: int) -> MixtureInputs:
    """From components far wider than their clusters. Narrow ones leave ripples, and a ripple's slope moves a border."""
    options = {"tol": _TOL / min(len(points), _FINEST_ROWS), "reg_covar": _LEAST_VARIANCE, "random_state": 0}
    with ignoring(ConvergenceWarning):
        labels = KMeans(size, n_init=1, random_state=0).fit_predict(points)
        clusters = [points[labels == g] for g in range(size)]
        gaussians = [one_gaussian(own if len(own) > points.shape[1] else points) for own in clusters]
        fit = GaussianMixture(
            size,
            init_params="random_from_data",
            weights_init=(np.bincount(labels, minlength=size) + 1) / (len(points) + size),
            means_init=np.concatenate([own.means for own in gaussians]),
            precisions_init=np.linalg.inv(_WIDENING * np.concatenate([own.covs for own in gaussians])),
            **options,
        ).fit(points)
    return MixtureInputs(fit.weights_, fit.means_, fit.covariances_)


def measured_densities(points: Floats) -> tuple[MixtureInputs, ...]:
    """Mixtures of Gaussians for (N, Nd) points, whose components double for as long as they pay their price."""
    found, points, n_inputs = [one_gaussian(points)], _some(points), points.shape[1]
    price, n_distinct = _PRICE * (n_inputs + 1) * (n_inputs + 2) / 2, len(np.unique(points, axis=0))
    value = found[0].log_density(points).sum() - price
    for size in (size for size in _SIZES if size <= min(n_distinct, len(points) / (n_inputs + 1) / _FEWEST_ROWS)):
        finer = _mixture(points, size)
        if (offer := finer.log_density(points).sum() - price * size) <= value:
            break
        found, value = [*found, finer], offer
    return tuple(found)


def other_density(points: Floats, size: int) -> MixtureInputs:
    """A rival to a mixture of `size` components: one of twice as many, or of half if the points allow no more."""
    is_finest = size == _SIZES[-1] or 2 * size > len(points) / (points.shape[1] + 1) / _FEWEST_ROWS
    return _mixture(_some(points), max(size // 2, 1) if is_finest else 2 * size)


def deconvolved(measured: MixtureInputs, noise_var: Floats) -> MixtureInputs:
    """The density of d, from that of x and the (Nd,) variances of the noise."""
    roots = np.linalg.cholesky(measured.covs)
    white = np.linalg.inv(roots)
    shares, axes = np.linalg.eigh(white * noise_var @ white.mT)
    roots = roots @ axes * np.sqrt(1 - shares.clip(max=_MOST_NOISE))[:, None]
    return MixtureInputs(measured.weights, measured.means, roots @ roots.mT)


def gap_around(density: MixtureInputs, column: int, place: float) -> tuple[float, float]:
    """If `place` lies in a deep valley of one input's density, the nearest peaks on both sides. Otherwise itself."""
    means, deviations = density.means[:, column], np.sqrt(density.covs[:, column, column])
    points = np.r_[place, means]
    heights = np.exp(-np.square((points[:, None] - means) / deviations) / 2) @ (density.weights / deviations)
    peaks = means[heights[1:] > _VALLEY * heights[0]]
    below, above = peaks[peaks < place], peaks[peaks > place]
    is_empty = _VALLEY * heights[0] < density.cov[column, column] ** -0.5
    return (below.max(), above.min()) if is_empty and len(below) and len(above) else (place, place)
