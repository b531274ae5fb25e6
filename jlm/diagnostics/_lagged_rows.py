"""Inputs that repeat earlier measurements, and so share their noise with other rows."""

from collections.abc import Iterator

import numpy as np

from jlm._checks import Ints
from jlm._naming import by_input, label
from jlm._tensors import to_numpy
from jlm.data import StandardizedData, lagged_copies
from jlm.diagnostics._screening import SCREENED_ROWS, some_rows
from jlm.models import ModelFamily, Parameters

_LEAST_ECHO, _ECHO_ERRORS = 0.1, 4.0  # an autocorrelation, and its size in standard errors


def _echo(parameters: Parameters, data: StandardizedData, labels: Ints, j: int, output: int, lag: int) -> float:
    """The residuals' autocorrelation at the lag of input j, if it is clear and against the sign of its coefficient.

    A sensor's error adds to one residual, and is taken from a later one times that coefficient.
    """
    rows, z = some_rows(data)
    coef, own = to_numpy(parameters.coef[0, :, output])[labels[rows]], labels[rows] >= 0
    offset = 0.0 if parameters.intercept is None else to_numpy(parameters.intercept[0, :, output, 0])[labels[rows]]
    residuals = (z[data.n_inputs + output] - np.einsum("na,an->n", coef, z[: data.n_inputs]) - offset) * own
    products = (np.sign(coef[:, j]) * residuals)[lag:] * residuals[:-lag] * (rows[lag:] - rows[:-lag] == lag)
    is_clear = products.sum() < -_ECHO_ERRORS * np.linalg.norm(products)
    return float(products.sum() / (residuals @ residuals)) if is_clear else 0.0


def shared_noise(family: ModelFamily, data: StandardizedData, parameters: Parameters, labels: Ints) -> Iterator[str]:
    """Lagged rows hold one measurement several times, and the likelihood takes each copy's noise as new."""
    recent = data.samples.z[0, :-1, -SCREENED_ROWS:] * data.scale.T + data.center.T
    copies, n_inputs, noisy = lagged_copies(to_numpy(recent), data.n_inputs), data.n_inputs, family.noise.noisy
    of_outputs = {j: (source - n_inputs, lag) for j, (source, lag) in copies.items() if source >= n_inputs}
    dynamic = "DynamicJumpRegression" + " on the real and imaginary parts" * data.is_complex
    if of_noisy := [j for j in of_outputs if noisy[j]]:
        ratios = [int(noisy[j] and j not in of_outputs) for j in range(0, n_inputs, data.n_parts)]
        yield (
            f"Column {label('X', of_noisy[0] // data.n_parts)} of X is a lagged output, so neighbouring rows share "
            "their noise, which can pass for regimes. For noise in the equation, as in ARX, it is exact: use "
            f"noise_ratio={by_input(ratios)}. For noise at the sensor of y, that would bias the poles: use {dynamic}."
        )
    elif echoes := [j for j, place in of_outputs.items() if _echo(parameters, data, labels, j, *place) < -_LEAST_ECHO]:
        yield (
            f"Column {label('X', echoes[0] // data.n_parts)} of X is a lagged output that is taken as exact, as for "
            "noise in the equation. But the residuals echo as noise at the sensor of y would, which biases the poles. "
            f"Use {dynamic}."
        )
    elif of_inputs := [j for j in copies if noisy[j]]:
        yield (
            f"Column {label('X', of_inputs[0] // data.n_parts)} of X is a lagged copy of a noisy input, so "
            f"neighbouring rows share their noise. The errors and the choice of K are rough: use {dynamic}, or "
            "noise_ratio=0 if it is exact."
        )
