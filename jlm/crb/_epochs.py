"""The bound on the error of the switching epochs."""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import softmax

from jlm._checks import Seed, as_generator, check_count
from jlm._tensors import CHUNK, slices, to_numpy
from jlm.data import LEAST_WIDTH, Samples
from jlm.models import GaussianInputs, Scenario, check_model, log_densities


def switch_times(scenario: Scenario, snr_db: float, *, n_trials: int = 2_000, random_state: Seed = 0) -> float:
    """The mean distance, in rows, of the best estimate of an epoch from the truth. It is simulated.

    That estimator knows Θ, the noise, the order of the regimes and the neighbouring epochs, and takes every row
    between those as equally likely. Its estimate is then the posterior median. Set it beside the
    `switch_error` of `compare`.
    """
    if not isinstance(scenario, Scenario):
        raise TypeError(f"Pass a jlm.Scenario, not {type(scenario).__name__}.")
    labels, rng, n_trials = scenario.labels, as_generator(random_state), check_count("n_trials", n_trials)
    edges, noise = np.r_[0, np.flatnonzero(np.diff(labels)) + 1, len(labels)], scenario.noise(snr_db)
    if len(edges) == 2:
        raise ValueError("This scenario never switches, so it has no epochs. Give it labels that change.")
    if not noise.output_var:
        return 0.0
    model, total = check_model(scenario.model(snr_db)), 0.0
    # An exact input that is constant would have no density.
    cov = np.atleast_2d(np.cov(scenario.inputs.T, bias=True)) + LEAST_WIDTH**2 * np.diag(
        np.square(scenario.inputs).mean(0)
    )
    parameters = replace(model, input_model=GaussianInputs(model.input_model.mean, cov))._parameters()
    for run in slices(n_trials, len(labels) * scenario.n_regimes, 8 * CHUNK):
        X, Y = scenario._draw(noise, rng.spawn(run.stop - run.start))
        with torch.inference_mode():
            rows = Samples.from_arrays(X.reshape(1, -1, X.shape[2]), Y.reshape(1, -1, Y.shape[2]))
            table = to_numpy(log_densities(parameters, rows, standardized=False)).reshape(-1, *X.shape[:2])
        for start, epoch, end in zip(edges[:-2], edges[1:-1], edges[2:], strict=True):
            ratios = (table[labels[start], :, start : end - 1] - table[labels[epoch], :, start : end - 1]).cumsum(1)
            median = start + 1 + (softmax(ratios, 1).cumsum(1) < 0.5).sum(1)
            total += np.abs(median - epoch).sum()
    return float(total / n_trials / (len(edges) - 2))
