"""What a fit's residuals promise for other forms. These guesses only save time: the score decides."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats
from jlm._tensors import TINY, diagonal, divide, eye, ridged, slices, to_numpy
from jlm.data import Samples, StandardizedData
from jlm.models import Parameters, output_residuals, responsibilities, with_vague_inputs

_GENEROSITY = 3.0  # A guess holds the labels and Θ, and understates the gain where regimes overlap.
_BLUR = 1e-3  # for each row: a learned density blurs its borders, and so leaves about this misfit under any form
_FAR_INPUT = 3.0  # deviations, at which an input is cut off before it is cubed
_LEAST_SIZE = 0.1  # of an output's typical size, where its logarithm levels off


class Hint(NamedTuple):
    gain: Floats  # (B,) in the log-likelihood, as a score test would estimate it
    n_parameters: int

    @property
    def excess(self) -> Floats:
        """Beyond what chance gives."""
        return (self.gain - (self.n_parameters - 1) / 2).clip(min=0.0)

    @property
    def at_best(self) -> Floats:
        return _GENEROSITY * self.excess


class Hints(NamedTuple):
    offsets: Hint
    curvature: Hint
    growth: Hint
    input_growth: Hint
    tails: Hint
    noise: dict[str, Hint]  # by the kind of noise


class _Sums(NamedTuple):
    """Over each regime's rows, for whitened residuals r."""

    residuals: Tensor  # (B, K, Ny, Ny) r rᵀ
    kurtosis: Tensor  # (B, K) the score for Student-t tails, at infinite degrees of freedom
    powers: Tensor  # (B, K, Nd, 4, 4 + Ny) t [t; r]ᵀ, where t holds the powers 0 to 3 of an input
    sizes: Tensor  # (B, K, Ny, 3, 3) t tᵀ, where t = [1; log of the signal's size; r²]
    input_sizes: Tensor  # likewise, for the size of the inputs' terms in the signal
    means: Tensor  # (B, K, Ny) r


def _residuals_and_inputs(parameters: Parameters, rows: Samples) -> tuple[Tensor, Tensor]:
    """The (B, K, Ny, n) whitened y - Θx - b, and the (B, K, Nd, n) inputs projected onto each regime's subspace.

    Under the model the two are independent, whatever the distribution of the true inputs is.
    """
    vague, outputs = with_vague_inputs(parameters), slice(rows.n_inputs, -1)
    residuals = output_residuals(vague, rows)
    noise = (
        parameters.noise_var
        if parameters.typical_errors is None
        else parameters.noise_var + parameters.typical_errors[:, None]
    )
    pull = noise[..., : rows.n_inputs, None] * (vague.whitening.transform[:, :, outputs, outputs] @ parameters.coef).mT
    return residuals, rows.x[:, None] + pull @ residuals


def _sums(parameters: Parameters, rows: Samples, weight: Tensor, origin: Tensor) -> _Sums:
    """For (B, K, n) weights, and the user's (B, P) origin in standard units."""
    residuals, projected = _residuals_and_inputs(parameters, rows)
    n_outputs, squares = residuals.shape[2], residuals.square().sum(2)
    kurtosis = (squares.square() - 2 * (n_outputs + 2) * squares + n_outputs * (n_outputs + 2)) / 4
    if dof := parameters.tails.reported():  # As in EM, a row far in the tails counts for little.
        residuals = (
            residuals * ((dof["dof"][..., None] + n_outputs) / (dof["dof"][..., None] + squares))[:, :, None].sqrt()
        )
    weighted = weight[:, :, None] * residuals

    inputs = parameters.inputs
    x = (projected - inputs.mean) / inputs.root.norm(dim=3, keepdim=True).clamp(min=TINY)
    x = x.clamp(-_FAR_INPUT, _FAR_INPUT)
    powers = torch.stack([torch.ones_like(x), x, x * x, x * x * x], 3)
    by_power = powers * weight[:, :, None, None]

    signal = parameters.coef @ projected - origin[:, None, rows.n_inputs :, None]
    signal = signal if parameters.intercept is None else signal + parameters.intercept
    terms = parameters.coef.square() @ (projected - origin[:, None, : rows.n_inputs, None]).square()

    def by_size(squared_sizes: Tensor) -> Tensor:
        log_size = (squared_sizes + _LEAST_SIZE**2).log()
        table = torch.stack([torch.ones_like(log_size), log_size, residuals.square()], 3)
        return (table * weight[:, :, None, None]) @ table.mT

    return _Sums(
        weighted @ residuals.mT,
        (weight * kurtosis).sum(2),
        torch.cat([by_power @ powers.mT, by_power @ residuals[:, :, None].mT], 4),
        by_size(signal.square()),
        by_size(terms),
        weighted.sum(3),
    )


def _total(parameters: Parameters, data: StandardizedData) -> _Sums:
    samples, pooled = data.samples, parameters.pooled()
    weight = samples.weighted(responsibilities(parameters, samples, standardized=True))
    if samples.missing is not None:
        weight = weight * ~samples.missing.any(1, keepdim=True)
    filled = Samples(samples.z, samples.n_inputs, samples.first, errors=samples.errors)
    origin = -data.center / data.scale
    runs = slices(samples.n_rows, weight.shape[1] * samples.n_columns)
    sums = [_sums(pooled, filled.rows(run), weight[..., run], origin) for run in runs]
    return _Sums(*(sum(field[1:], field[0]) for field in zip(*sums, strict=True)))


def _of_noise(scatter: Tensor, counts: Tensor) -> dict[str, Hint]:
    """From the (B, K, Ny, Ny) scatter of the residuals of each regime's (B, K) rows."""
    n_regimes, n_outputs = scatter.shape[1:3]
    identity, rows = eye(n_outputs, scatter), counts[..., None, None]
    # One row of the fitted noise keeps each covariance regular.
    by_regime = (scatter + identity) / (rows + 1)
    pooled = (scatter.sum(1, keepdim=True) + identity) / (rows.sum(1, keepdim=True) + 1)

    def gain(cov: Tensor) -> Floats:
        divergence = diagonal(cov).sum(2) - torch.linalg.slogdet(cov).logabsdet - n_outputs
        return to_numpy((counts * divergence).sum(1) / 2)

    n_entries = n_outputs * (n_outputs + 1) // 2
    return {
        "per_regime": Hint(gain(diagonal(by_regime).mean(2)[..., None, None] * identity), max(n_regimes - 1, 1)),
        "per_channel": Hint(gain(pooled * identity), max(n_outputs - 1, 1)),
        "full": Hint(gain(pooled), max(n_entries - 1, 1)),
        "per_regime_full": Hint(gain(by_regime), max(n_regimes * n_entries - 1, 1)),
    }


def _of_curvature(powers: Tensor) -> Hint:
    def explained(n_terms: int) -> Tensor:
        cross = powers[..., :n_terms, 4:].mT
        return (divide(cross, ridged(powers[..., :n_terms, :n_terms])) * cross).sum((1, 2, 3, 4))

    return Hint(to_numpy(explained(4) - explained(2)) / 2, max(2 * powers[0, ..., 0, 4:].numel(), 1))


def _of_growth(sizes: Tensor) -> Hint:
    """The score test for a variance that rises with the signal's size, within each regime and output."""
    centred = sizes[..., 1, :] - sizes[..., 0, 1:2] * sizes[..., 0, :] / sizes[..., 0, :1].clamp(min=TINY)
    spread, slope = centred[..., 1].sum((1, 2)), centred[..., 2].sum((1, 2))
    return Hint(to_numpy(slope.clamp(min=0.0).square() / (4 * spread).clamp(min=TINY)), 1)


def hints(parameters: Parameters, data: StandardizedData, has_learned_density: bool) -> Hints:
    """For one model on each data set."""
    sums, n_outputs = _total(parameters, data), data.n_outputs
    counts = sums.sizes[:, :, 0, 0, 0].clamp(min=TINY)
    offsets = (sums.means.square().sum(2) / counts).sum(1) / 2
    tails = sums.kurtosis.sum(1).clamp(min=0.0).square() / (counts.sum(1) * n_outputs * (n_outputs + 2))
    blur = _BLUR * has_learned_density * to_numpy(counts.sum(1))

    def net(hint: Hint) -> Hint:
        return hint._replace(gain=np.nan_to_num(hint.gain) - blur)

    return Hints(
        net(Hint(to_numpy(offsets), sums.means[0].numel())),
        net(_of_curvature(sums.powers)),
        net(_of_growth(sums.sizes)),
        net(_of_growth(sums.input_sizes)),
        net(Hint(to_numpy(tails), 1)),
        {kind: net(hint) for kind, hint in _of_noise(sums.residuals, counts).items()},
    )
