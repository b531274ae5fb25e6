"""Noisy inputs that are smooth in time, under a chain. "Smooth inputs" in docs/switching.md gives the reasons."""

from dataclasses import replace

import torch
from scipy.special import chdtri
from torch import Tensor

from jlm._tensors import diagonal
from jlm.data import Samples
from jlm.models._inference import split_densities, within_labels
from jlm.models._parameters import Parameters
from jlm.models.inputs import GaussianLaw

_VAGUE = 30.0  # times the inputs' deviation: a density so wide assumes nothing
_LAGS, _LEVEL = 4, 1e-4  # of the Box-Pierce test


def inputs_are_autocorrelated(samples: Samples) -> Tensor:
    """(B,) some input is correlated with its own values in the rows before."""
    n_inputs = samples.n_inputs
    seen = 1.0 if samples.missing is None else ~samples.missing[:, :n_inputs]
    x = (samples.x - samples.x.mean(2, keepdim=True)) * seen
    sums = torch.stack([(x[..., lag:] * x[..., :-lag]).sum(2) for lag in range(1, _LAGS + 1)], 2)
    statistic = samples.n_rows * (sums / x.square().sum(2, keepdim=True)).nan_to_num().square().sum((1, 2))
    return statistic > chdtri(_LAGS * n_inputs, _LEVEL)


def are_smooth(parameters: Parameters, samples: Samples) -> Tensor:
    """(M,) the inputs are autocorrelated, under a chain.

    Never with exact inputs, which need no density, nor with exact outputs, from which no row has a distance.
    """
    noise = parameters.noise_var
    if not parameters.switching.sequential or parameters.has_exact_inputs:
        return torch.zeros_like(noise[:, 0, 0], dtype=torch.bool)
    errors = 0.0 if parameters.typical_errors is None else parameters.typical_errors[:, None]
    return inputs_are_autocorrelated(samples) & ((noise + errors)[..., samples.n_inputs :] > 0).flatten(1).all(1)


def with_vague_inputs(parameters: Parameters) -> Parameters:
    """Under such wide inputs the residual of y given x is y - Θx - b, whatever the true inputs are like."""
    inputs, n_inputs = parameters.inputs.pooled(), parameters.coef.shape[3]
    width = (inputs.root.square().sum(3) + parameters.noise_var[..., :n_inputs]).mean(1, keepdim=True).sqrt()
    return replace(parameters, inputs=GaussianLaw(inputs.mean.mean(1, keepdim=True), torch.diag_embed(_VAGUE * width)))


def profiled(parameters: Parameters, rows: Samples, standardized: bool = True) -> tuple[Tensor, Tensor | None]:
    """(M, K, n) log-emissions with each true input at its best value, and the probability of no gross error.

    That is y given x under very wide inputs, with the volume of the outputs' own noise in place of the residuals'.
    Rows with gaps say nothing.
    """
    vague = with_vague_inputs(parameters)
    own, flat = (
        diagonal(p.whitening.output_root).log().sum(2, True) for p in (vague, replace(vague, coef=0 * vague.coef))
    )
    table = split_densities(vague, rows, standardized)[0] + (own - flat)
    table, inlier = parameters.outliers.contaminate(table, rows.without(slice(rows.n_inputs)))
    return within_labels(table if rows.missing is None else table * ~rows.missing.any(1, keepdim=True), rows), inlier
