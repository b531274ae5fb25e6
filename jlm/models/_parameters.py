"""The parameters of a batch of M models, as tensors."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from scipy.special import chdtri
from torch import Tensor
from torch.nn.functional import pad

from jlm._tensors import cholesky, diagonal, eye, invert_lower, join, slices, times
from jlm.data import Samples, StandardizedData
from jlm.models._laws import InputLaw, OutlierLaw, SwitchingLaw

HALF_LOG_2PI = math.log(2 * math.pi) / 2


class Whitening(NamedTuple):
    """Each regime's Gaussian for z = [x; y], factored as p(x) p(y | x).

    Forming the covariance A Σ Aᵀ + noise would round the noise away at high SNR. The two factors keep it.
    """

    transform: Tensor  # (M, K, P + 1, P + 1) takes [z; 1] to [u; 1], u standard normal
    log_peak: Tensor  # (M, K, 1) the log-density at u = 0
    output_root: Tensor  # (M, K, Ny, Ny) Cholesky factor of Cov(y | x)
    gain: Tensor  # (M, K, Nd, P): E[d | z] = mean + gain @ u
    cov_given_x: Tensor  # (M, K or 1, Nd, Nd) Cov(d | x)


@dataclass(frozen=True, eq=False)
class Parameters:
    coef: Tensor  # (M, K, Ny, Nd)
    intercept: Tensor | None  # (M, K, Ny, 1)
    noise_var: Tensor  # (M, K or 1, P), inputs first
    inputs: InputLaw
    switching: SwitchingLaw
    outliers: OutlierLaw

    @cached_property
    def whitening(self) -> Whitening:
        n_members, n_regimes, n_outputs, n_inputs = self.coef.shape
        noise = torch.diag_embed(self.noise_var)
        input_noise, output_noise = noise[..., :n_inputs, :n_inputs], noise[..., n_inputs:, n_inputs:]
        input_cov = times(self.inputs.root, self.inputs.root.mT)
        x_white = invert_lower(cholesky(input_cov + input_noise))
        x_gain = times(input_cov, x_white.mT)
        cov_given_x = times(x_gain, x_white, input_noise)

        # Affine maps of [z; 1] are rows of length P + 1.
        pick = eye(n_inputs + n_outputs + 1, self.coef)
        one, mean = pick[-1:], pad(self.inputs.mean, (n_inputs + n_outputs, 0))
        u_x = times(x_white, pick[:n_inputs] - mean)
        residual = pick[n_inputs:-1] - times(self.coef, mean + times(x_gain, u_x))
        if self.intercept is not None:
            residual = residual - self.intercept * one
        spread = times(self.coef, cov_given_x)
        output_root = cholesky(times(spread, self.coef.mT) + output_noise)
        y_white = invert_lower(output_root)

        batch = (n_members, n_regimes, -1, -1)
        transform = torch.cat([u_x.expand(batch), times(y_white, residual), one.expand(batch)], 2)
        log_peak = diagonal(transform).log().sum(-1, keepdim=True) - (n_inputs + n_outputs) * HALF_LOG_2PI
        gain = torch.cat([x_gain.expand(batch), times(y_white, spread).mT], 3)
        return Whitening(transform, log_peak, output_root, gain, cov_given_x)

    def far_rows(self, samples: Samples, level: float) -> Tensor:
        """(M, N) the rows whose residuals have a tail probability below `level` in every regime.

        Rows with gaps or without weight are never among them.
        """
        residuals = self.whitening.transform[:, :, samples.n_inputs : -1]
        runs, bound = slices(samples.n_rows, residuals[..., 0].numel()), chdtri(residuals.shape[2], level)
        far = join([samples.rows(run).squared_norms(residuals).amin(1) > bound for run in runs], 1)
        if samples.missing is not None:
            far &= ~samples.missing.any(1)
        return far if samples.weight is None else far & (samples.weight > 0)

    def rescaled(self, center: Tensor, scale: Tensor) -> Self:
        """The same models for the data center + scale · z, both (M, P)."""
        n_inputs = self.coef.shape[-1]
        shift, stretch = center[:, None, :, None], scale[:, None, :, None]
        x_shift, x_stretch = shift[:, :, :n_inputs], stretch[:, :, :n_inputs]
        y_shift, y_stretch = shift[:, :, n_inputs:], stretch[:, :, n_inputs:]
        coef = self.coef * y_stretch / x_stretch.mT
        return type(self)(
            coef,
            None if self.intercept is None else y_shift + y_stretch * self.intercept - coef @ x_shift,
            self.noise_var * scale[:, None].square(),
            self.inputs.rescaled(center, scale),
            self.switching.rescaled(center, scale),
            self.outliers.rescaled(center, scale),
        )

    def in_user_units(self, data: StandardizedData) -> Self:
        return self.rescaled(data.center, data.scale)

    def in_standard_units(self, data: StandardizedData) -> Self:
        return self.rescaled(-data.center / data.scale, 1 / data.scale)
