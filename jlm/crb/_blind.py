"""Bounds for an observer who does not know the labels."""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc

from jlm._checks import Floats, Seed, as_columns, as_generator, check_count, check_labels
from jlm._tensors import to_numpy
from jlm.crb._clairvoyant import Bound
from jlm.data import standardize
from jlm.models import IndependentSwitching, JumpLinearModel, check_model
from jlm.uncertainty import estimate_covariance, information


def normal_points(n_points: int, n_dimensions: int) -> Floats:
    """A fixed quadrature rule for the standard normal: at least `n_points` Sobol points, exact in two moments."""
    exponent = math.ceil(math.log2(max(n_points, 8 * n_dimensions)))
    points = ndtri(qmc.Sobol(n_dimensions, rng=0).random_base2(exponent).clip(2.0**-31))
    points -= points.mean(0)
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / len(points)), points.T).T


def label_blind(model: JumpLinearModel, n_samples: int, *, n_points: int = 2**15) -> Bound:
    """The Cramér-Rao bound of the mixture, for `n_samples` independent rows with unknown labels.

    The weights, the Gaussian input distribution and the noise level are unknown too, as they are to
    `JumpRegression`. The information is integrated over `n_points` quasi-random points for each regime.
    """
    n_regimes, n_outputs, n_inputs = check_model(model).coef.shape
    if not isinstance(model.switching, IndependentSwitching) or model.outliers is not None:
        raise ValueError(
            "label_blind covers independent switching without outliers; it does not apply to "
            f"{type(model.outliers or model.switching).__name__}. The clairvoyant bound still holds."
        )
    variance, weights = model._noise_table(), model.switching.weights
    if variance[:, n_inputs:].min() == 0:
        raise ValueError("label_blind needs a positive output_var. Without noise, use the clairvoyant bound.")
    if not np.allclose(variance / variance[:, -1:], variance[0] / variance[0, -1], atol=0):
        raise ValueError("label_blind needs the regimes' noise variances to be multiples of one another.")
    points = normal_points(check_count("n_points", n_points), 2 * n_inputs + n_outputs)
    means, roots = model.input_model._stacked()
    rows = []
    for k, coef in enumerate(model.coef):
        inputs = means[k % len(means)] + points[:, :n_inputs] @ roots[k % len(roots)].T
        outputs = inputs @ coef.T + (0.0 if model.intercept is None else model.intercept[k])
        rows.append(np.hstack([inputs, outputs]) + points[:, n_inputs:] * np.sqrt(variance[k % len(variance)]))
    X, Y = np.split(np.vstack(rows)[None], [n_inputs], axis=2)
    weight = (weights * check_count("n_samples", n_samples) / len(points)).repeat(len(points))

    family = model._family
    singular = np.flatnonzero(weights == 0)
    if not len(singular):
        with torch.inference_mode(False):
            data = standardize(X, Y, intercept=model.intercept is not None, noise_var=variance[0], weight=weight)
            vector = family.encode(model._parameters().in_standard_units(data), data)
            found = estimate_covariance(
                family, data, vector, *information(family, data, vector, hessian=False, scores=True)
            )
        singular = np.flatnonzero(np.isinf(found.deviations()["coef"]).any((1, 2)))
    if len(singular):
        raise ValueError(
            f"The information matrix is singular in regime {singular[0]}: it has no weight, its inputs do not "
            "vary, or it cannot be told from another regime at this noise."
        )
    deviation, size = found.deviations(), n_outputs * n_inputs
    blocks = to_numpy(found.cov[: n_regimes * size, : n_regimes * size]).reshape(n_regimes, size, n_regimes, size)
    return Bound(deviation["coef"] ** 2, np.einsum("kikj->kij", blocks).copy(), deviation["intercept"] ** 2)


def misclassification(
    model: JumpLinearModel,
    inputs: Any = None,
    labels: Any = None,
    *,
    n_draws: int = 200_000,
    random_state: Seed = 0,
) -> float:
    """The share of rows that the best classifier gets wrong when it knows `model`, under any switching law.

    With the true `inputs` and `labels` of a fixed design, it is that classifier's error on the design. The
    expectation is taken over about `n_draws` simulated rows.
    """
    n_draws, lengths = check_count("n_draws", n_draws), None
    if (inputs is None) != (labels is None):
        raise ValueError("A fixed design has both inputs and labels. Pass both, or neither.")
    if check_model(model).outliers is not None:
        raise ValueError("misclassification does not apply to a model with outliers, which have no regime.")
    if inputs is not None:
        inputs = as_columns("inputs", inputs)
        labels = check_labels(labels, len(inputs), model.n_regimes)
        lengths = [len(inputs)] * -(-n_draws // len(inputs))
        inputs, labels, n_draws = (
            np.tile(inputs, (len(lengths), 1)),
            np.tile(labels, len(lengths)),
            sum(lengths),
        )
    data = model.sample(n_draws, as_generator(random_state), inputs=inputs, labels=labels)
    resp = model.responsibilities(data.X, data.Y, lengths=lengths)
    # Under the model itself the posterior is each row's chance of being right, which beats counting errors.
    return float(1 - resp.max(1).mean() if inputs is None else np.mean(resp.argmax(1) != labels))
