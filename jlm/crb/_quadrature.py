"""Weighted rows that stand for a model's distribution."""

import math

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from jlm._checks import Floats
from jlm.models import BorderSwitching, JumpLinearModel, apply_regimes

_NEGLIGIBLE = 1e-9  # of its regime's weight: such a component gets no quadrature points


def _normal_points(n_points: int, n_dimensions: int) -> Floats:
    """A fixed quadrature rule for the standard normal: at least `n_points` Sobol points, exact in two moments."""
    exponent = math.ceil(math.log2(max(n_points, 8 * n_dimensions)))
    points = ndtri(qmc.Sobol(n_dimensions, rng=0).random_base2(exponent).clip(2.0**-31))
    points -= points.mean(0)
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / len(points)), points.T).T


def quadrature(model: JumpLinearModel, n_points: int) -> tuple[Floats, Floats, Floats]:
    """X, Y and weights that sum to 1: rows that stand for independent ones, `n_points` for each regime."""
    (means, roots), noise = model.input_model._stacked(), model._noise_roots()
    law, joint = model.switching, model.input_model._component_shares(model.n_regimes)
    # Under borders the first regime stands for all, and each point's true inputs give its own.
    joint = joint[:1] if isinstance(law, BorderSwitching) else joint * law._transition_matrix()[0, :, None]
    pairs = np.argwhere(joint > _NEGLIGIBLE * joint.sum(1, keepdims=True))
    points = _normal_points(-(-n_points * model.n_regimes // len(pairs)), 2 * model.n_inputs + model.n_outputs)
    rows = []
    for k, g in pairs:
        inputs = means[g] + points[:, : model.n_inputs] @ roots[g].T
        labels = law.regimes(inputs) if isinstance(law, BorderSwitching) else np.full(len(inputs), k)
        signal = np.hstack([inputs, apply_regimes(model.coef, model.intercept, inputs, labels)])
        rows.append(signal + apply_regimes(noise, None, points[:, model.n_inputs :], labels % len(noise)))
    X, Y = np.split(np.vstack(rows), [model.n_inputs], axis=1)
    return X, Y, (joint[*pairs.T] / len(points)).repeat(len(points))
