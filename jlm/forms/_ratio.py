"""Which noise on the inputs is plausible, and what it would do to Θ. See "An unstated noise ratio" in docs/forms.md.

If the true inputs are Gaussian, the rows show only their mean and covariance. Moving a part of the inputs' variance
between signal and noise then changes Θ and the outputs' noise, and nothing that can be seen.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._checks import Floats
from jlm._tensors import TINY, diagonal, divide, eye, to_numpy, to_tensor
from jlm.data import SignalSizes, StandardizedData
from jlm.models import Growth, Parameters

MOST_NOISE = 0.2  # of an input's variance: the most that is plausible
_MOST_WITHIN = 0.5  # of its variance within one regime and given the other inputs, where Θ would diverge at 1
_MOST_SINGLE_INPUTS = 30  # with more, they are only made noisy all together


def _typical(parameters: Parameters, data: StandardizedData) -> Parameters:
    """With one Gaussian for each regime's inputs, and the noise of a row of typical size."""
    pooled = parameters.pooled()
    return pooled if data.signal_sizes is None else pooled.in_units_of(SignalSizes.of(data.signal_sizes).typical)


def _input_variances(parameters: Parameters) -> Tensor:
    """(M, Nd) of the measured inputs, over all regimes."""
    n_inputs, inputs = parameters.coef.shape[3], parameters.inputs
    within = inputs.root.square().sum(3).mean(1) + parameters.noise_var[..., :n_inputs].mean(1)
    return within + inputs.mean[..., 0].var(1, correction=0)


def _room_for(parameters: Parameters, variances: Tensor, n_columns: int) -> Tensor:
    """(M, K) the largest multiple of noise with these (M, P) variances that the first columns' covariance can hold."""
    white = parameters.whitening.transform[..., :n_columns, :-1] * variances.sqrt()[:, None, None]
    return torch.linalg.matrix_norm(white.nan_to_num(), 2).square().clamp(min=TINY).reciprocal()


def noise_share(parameters: Parameters, data: StandardizedData, measured: tuple[bool, ...]) -> Floats:
    """(M,) the largest share of noise in an input's variance within a regime.

    For exact inputs it is the share that equal noise on the `measured` inputs and the outputs would have.
    """
    typical, n_inputs = _typical(parameters, data), data.n_inputs
    noise = typical.noise_var
    variances = typical.inputs.root.square().sum(3) + noise[..., :n_inputs]
    if parameters.has_exact_inputs:
        is_noisy = to_tensor(np.r_[np.repeat(measured, data.n_parts), np.ones(data.n_outputs)], noise.device)
        equal = is_noisy / data.scale.square()
        if typical.growth is not None:  # Equal noise is that at true values of 1.
            growth = Growth.of(typical.growth[:, 0])
            equal = equal * (growth.unit * data.scale) ** (2 * growth.power)
        level = _room_for(typical, equal, data.samples.n_columns)
        noise = equal[:, None] * (level if noise.shape[1] > 1 else level.mean(1, keepdim=True))[..., None]
    return to_numpy((noise[..., :n_inputs] / variances.clamp(min=TINY)).amax((1, 2)))


def _noisiest(parameters: Parameters, noisy: Tensor, most_noise: float) -> Tensor:
    """(S, K or 1, Nd) for one model, the largest variances of noise on each of the (S, Nd) sets of inputs."""
    n_outputs, n_inputs = parameters.coef.shape[2:]
    whole = noisy * _input_variances(parameters)
    of_residuals = _room_for(parameters, pad(whole, (0, n_outputs)), n_inputs + n_outputs)
    of_inputs = max(_MOST_WITHIN, most_noise) * _room_for(parameters, pad(whole, (0, n_outputs)), n_inputs)
    share = torch.minimum(of_residuals, of_inputs).clamp(max=most_noise)
    if parameters.noise_var.shape[1] == 1:  # The regimes share their noise, so each of them limits it.
        share = share.amin(1, keepdim=True)
    return share[..., None] * whole[:, None]


def shifts_over_ratios(
    parameters: Parameters, data: StandardizedData, measured: tuple[bool, ...], most_noise: float = MOST_NOISE
) -> Floats:
    """(S, K, Ny, Nd + 1) how one model's [Θ | b] would move, in the user's units, under other noise on its inputs.

    The first has exact inputs. In the second all `measured` ones have as much noise as the residuals leave room for, up
    to `most_noise` of their variance. In any further ones a single input has.
    """
    typical, n_inputs = _typical(parameters, data), data.n_inputs
    sets = [np.array(measured)]
    if 1 < sum(measured) <= _MOST_SINGLE_INPUTS:
        sets += list(np.eye(len(measured), dtype=bool)[list(measured)])
    noisiest = _noisiest(typical, to_tensor(np.repeat(sets, data.n_parts, 1), data.scale.device), most_noise)
    other_noise = pad(noisiest, (0, 0, 0, 0, 1, 0))

    mean, root = typical.inputs.mean, typical.inputs.root
    moments = root @ root.mT if data.intercept else root @ root.mT + mean @ mean.mT
    to_signal = torch.diag_embed(typical.noise_var[..., :n_inputs] - other_noise)
    moments = moments + 1e-12 * diagonal(moments)[..., None] * eye(n_inputs, moments)
    slopes = -divide(*torch.broadcast_tensors(to_signal, moments + to_signal)).nan_to_num()
    change = typical.coef @ slopes
    offsets = -change @ mean if data.intercept else torch.zeros_like(change[..., :1])

    moved = replace(typical, coef=change, intercept=offsets)
    center = pad(data.center[:, :n_inputs], (0, data.n_outputs))  # A shift does not move with the outputs' origin.
    moved = moved.rescaled(center, data.scale)
    assert moved.intercept is not None
    return to_numpy(torch.cat([moved.coef, moved.intercept], 3))
