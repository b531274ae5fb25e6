"""Bounds for an observer who does not know the labels."""

from typing import Any

import numpy as np
import torch

from jlm._checks import Seed, as_columns, as_generator, check_count, check_labels
from jlm._tensors import to_numpy
from jlm.crb._clairvoyant import Bound
from jlm.crb._quadrature import quadrature
from jlm.data import standardize
from jlm.models import JumpLinearModel, check_model
from jlm.uncertainty import estimate_covariance, information


def label_blind(model: JumpLinearModel, n_samples: int, *, n_points: int = 2**15) -> Bound:
    """The Cramér-Rao bound for `n_samples` rows whose labels are unknown.

    The weights, transitions or borders, the input distribution and the noise level are unknown too, as they are to
    `JumpRegression`. The information is integrated over `n_points` quasi-random points for each regime, or under
    Markov switching averaged over one simulated sequence of as many rows. A mixture of inputs gets a quarter of
    the points, since each of its many parameters costs a pass over them.

    For a scenario, pass `scenario.model(snr_db, input_model="mixture")`, which keeps the shape of its design.
    Its components blur a sharp border between regions, so the bound is then that of a slightly harder design. To avoid
    that, give the scenario its borders as `switching`. The bound does not know that pieces are joined.
    """
    (n_regimes, n_outputs, n_inputs), family = check_model(model).coef.shape, model._family
    if family.switching.conditions_on_inputs or model.outliers or model.tails:
        raise ValueError(
            "label_blind covers weights, chains and borders, with Gaussian noise alone; it does not apply to "
            f"{type(model.outliers or model.tails or model.switching).__name__}. The clairvoyant bound still holds."
        )
    variance, n_samples, n_points = (
        model._noise_table(),
        check_count("n_samples", n_samples),
        check_count("n_points", n_points),
    )
    if variance[:, n_inputs:].min() == 0:
        raise ValueError("label_blind needs a positive output_var. Without noise, use the clairvoyant bound.")
    n_points = -(-n_points // 4) if family.inputs.is_learned else n_points
    singular = np.flatnonzero(model.switching._shares() == 0)
    if not len(singular):
        if family.switching.sequential:
            # The scores of p(z_n | earlier rows) are uncorrelated, so their outer products add up to the information.
            drawn = model.sample(n_points * n_regimes, 0)
            X, Y, weight = drawn.X, drawn.Y, np.full(len(drawn.X), 1 / len(drawn.X))
        else:
            X, Y, weight = quadrature(model, n_points)
        with torch.inference_mode(False):
            intercept = model.intercept is not None
            data = standardize(X[None], Y[None], intercept=intercept, noise_var=variance[0], weight=weight * n_samples)
            parameters = model._parameters().in_standard_units(data)
            family = family.with_switching(family.switching.matching(parameters))
            vector = family.encode(parameters, data)
            if not family.parameters(vector, data).noise_var.allclose(parameters.noise_var, atol=0):
                raise ValueError("label_blind needs the regimes' noise variances to be multiples of one another.")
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
