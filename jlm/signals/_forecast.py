"""Forecasts from the true signals at the end of a record."""

import numpy as np

from jlm._checks import Floats
from jlm.dynamics import Forecast
from jlm.signals._em import Pass
from jlm.signals._projection import Projection


def forecast(seen: Pass, u_future: Floats, exact_inputs: bool, vector: bool) -> Forecast:
    """Each regime carries a Gaussian for the last samples. Merging the paths into it keeps two moments exact."""
    record, (coef, variance, transition) = seen.problem.record, seen.system
    structure, fit = record.structure, Projection(record, coef, seen.labels)
    length, outputs, inputs = structure.depth + 1, structure.outputs, slice(structure.n_inputs)
    size, (lags, channels) = length * structure.n_channels, structure.terms

    # A step shifts the samples, enters the new inputs and any noise in the equation, and then adds Θx to the outputs.
    shift, update = np.eye(size, k=-structure.n_channels), np.tile(np.eye(size), (len(coef), 1, 1))
    update[:, outputs, lags * structure.n_channels + channels] = coef
    entering, entering_var = np.zeros((len(u_future), size)), np.zeros(size)
    entering[:, inputs] = (u_future - record.center[inputs]) / record.scale[inputs]
    entering[:, outputs.stop : structure.n_channels] = 1.0
    entering_var[inputs] = variance * record.noisy[inputs] * (not exact_inputs)
    entering_var[outputs] = variance * (structure.noise_at == "equation")

    weights = seen.responsibilities[-1]
    means = np.tile(fit.signals[:, : -length - 1 : -1].T.ravel(), (len(coef), 1))
    covs, steps = np.tile(variance * fit.last_covariance(length), (len(coef), 1, 1)), []
    for new in entering:
        origins = transition.T * weights
        weights = origins.sum(1)
        origins /= weights[:, None]
        gaps = means - (origins @ means)[:, None]
        covs = np.tensordot(origins, covs, 1) + (gaps.mT * origins[:, None]) @ gaps
        means = (update @ (origins @ means @ shift.T + new)[..., None])[..., 0]
        covs = update @ (shift @ covs @ shift.T + np.diag(entering_var)) @ update.mT
        if not np.abs(covs).max() < 1e200:
            raise ValueError("The forecast diverges: the system is unstable. Forecast fewer steps.")
        measured = np.diagonal(covs, axis1=1, axis2=2)[:, outputs] + variance - entering_var[outputs]
        steps.append((weights, means[:, outputs], np.sqrt(measured)))
    probabilities, means, deviations = map(np.array, zip(*steps, strict=True))
    scale = record.scale[outputs]
    return Forecast._of_regimes(probabilities, means * scale + record.center[outputs], deviations * scale, vector)
