"""The evidence of lines through the origin by quadrature, from the definition of `Prior` and using nothing of jlm."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def _grid(low, high, size):
    edges = np.linspace(low, high, size + 1)
    return (edges[1:] + edges[:-1]) / 2, (high - low) / size


def _weights(n_regimes, size):
    """Points of the simplex, with the logarithms of their masses under Dirichlet(4), by breaking a stick."""
    points, masses = np.ones((1, 1)), np.zeros(1)
    for left in range(n_regimes - 1, 0, -1):
        nodes, widths = np.polynomial.legendre.leggauss(size)
        share, mass = (nodes + 1) / 2, np.log(widths / 2) + stats.beta.logpdf((nodes + 1) / 2, 4, 4 * left)
        points = np.array([[*point[:-1], point[-1] * s, point[-1] * (1 - s)] for point in points for s in share])
        masses = np.add.outer(masses, mass).ravel()
    return points, masses


def log_evidence(x, y, n_regimes, noise_deviation=None, input_var=None, size=24):
    """log p(y | x, K) under the default prior, for K up to 3, and the posterior mean of the sorted slopes.

    The inputs are exact, or with `input_var` Gaussian about 0 and as noisy as the outputs.
    """
    x_size, y_size = np.sqrt(np.mean(x**2)), np.sqrt(np.mean(y**2))
    slope = x @ y / (x @ x)
    spread = np.std(y - slope * x)
    levels, level_step = _grid(np.log(spread) - 1.6, np.log(spread) + 0.6, size)
    centers, center_step = _grid(-1.6, 1.6, 2 * size)
    angles, angle_step = _grid(0, np.pi / 2, size)  # Gaps between the sorted slopes, as tangents.
    gaps, log_widths = np.tan(angles), np.log(angle_step / np.cos(angles) ** 2)
    unit, (weights, log_masses) = spread / x_size, _weights(n_regimes, 8)
    logs, slopes = [], []
    for steps in map(list, itertools.product(range(size), repeat=n_regimes - 1)):
        offsets = unit * np.cumsum([0, *gaps[steps]])
        # (weights, centres, K), about the weighted mean, which is what the data determine
        theta = slope + unit * centers[:, None] + (offsets - weights @ offsets[:, None])[:, None]
        mean = theta.mean(2)
        for deviation in [noise_deviation] if noise_deviation else np.exp(levels):
            trust = input_var / (input_var + deviation**2) if input_var else 1.0
            width = deviation * np.sqrt(1 + bool(input_var) * trust * theta[..., None] ** 2)
            rows = np.exp(-(((y - trust * theta[..., None] * x) / width) ** 2) / 2) / width / np.sqrt(2 * np.pi)
            value = np.log(np.einsum("wk,wckn->wcn", weights, rows) + 1e-300).sum(2) + log_masses[:, None]
            value += stats.cauchy.logpdf(mean, scale=10 * y_size / x_size) + np.log(unit * center_step)
            scale = 2 * deviation * np.sqrt(1 + bool(input_var) * mean**2) / x_size
            edges = [stats.cauchy.pdf(a - b, scale=scale) for a, b in itertools.combinations(offsets, 2)]
            if n_regimes > 1:  # Three regimes have three trees, and the slopes have K! orders.
                trees = 2 * edges[0] if n_regimes == 2 else 2 * sum(a * b for a, b in itertools.combinations(edges, 2))
                value += np.log(trees) + (log_widths[steps] + np.log(unit)).sum()
            if not noise_deviation:
                value += stats.norm.logpdf(np.log(deviation / y_size), scale=5) + np.log(level_step)
            logs.append(logsumexp(value))
            slopes.append(np.tensordot(np.exp(value - logs[-1]), theta, 2))
    return logsumexp(logs), np.exp(logs - logsumexp(logs)) @ slopes
