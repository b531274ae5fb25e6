"""The parameters of a batch of M models, as tensors."""

import math
from dataclasses import dataclass, replace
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
    """Each component's Gaussian for z = [x; y], factored as p(x) p(y | x).

    Forming the covariance A Σ Aᵀ + noise would round the noise away at high SNR. The two factors keep it.
    """

    transform: Tensor  # (M, C, P + 1, P + 1) takes [z; 1] to [u; 1], u standard normal
    log_peak: Tensor  # (M, C, 1) the log-density at u = 0, with the component's weight in its regime
    output_root: Tensor  # (M, C, Ny, Ny) Cholesky factor of Cov(y | x)
    gain: Tensor  # (M, C, Nd, P): E[d | z] = mean + gain @ u
    cov_given_x: Tensor  # (M, C or 1, Nd, Nd) Cov(d | x)


@dataclass(frozen=True, eq=False)
class Parameters:
    coef: Tensor  # (M, K, Ny, Nd)
    intercept: Tensor | None  # (M, K, Ny, 1)
    noise_var: Tensor  # (M, K or 1, P), inputs first
    inputs: InputLaw
    switching: SwitchingLaw
    outliers: OutlierLaw

    @cached_property
    def per_component(self) -> tuple[Tensor, Tensor | None, Tensor]:
        """`coef`, `intercept` and `noise_var` for each Gaussian component."""
        repeat = self.inputs.per_component
        return repeat(self.coef), None if self.intercept is None else repeat(self.intercept), repeat(self.noise_var)

    def pooled(self) -> Self:
        """With one Gaussian for each regime, for work that needs only their extent."""
        inputs = self.inputs.pooled()
        return self if inputs is self.inputs else replace(self, inputs=inputs)

    @cached_property
    def whitening(self) -> Whitening:
        coef, intercept, noise_var = self.per_component
        n_members, n_components, n_outputs, n_inputs = coef.shape
        noise = torch.diag_embed(noise_var)
        input_noise, output_noise = noise[..., :n_inputs, :n_inputs], noise[..., n_inputs:, n_inputs:]
        input_cov = times(self.inputs.root, self.inputs.root.mT)
        x_white = invert_lower(cholesky(input_cov + input_noise))
        x_gain = times(input_cov, x_white.mT)
        cov_given_x = times(x_gain, x_white, input_noise)

        # Affine maps of [z; 1] are rows of length P + 1.
        pick = eye(n_inputs + n_outputs + 1, coef)
        one, mean = pick[-1:], pad(self.inputs.mean, (n_inputs + n_outputs, 0))
        u_x = times(x_white, pick[:n_inputs] - mean)
        residual = pick[n_inputs:-1] - times(coef, mean + times(x_gain, u_x))
        if intercept is not None:
            residual = residual - intercept * one
        spread = times(coef, cov_given_x)
        output_root = cholesky(times(spread, coef.mT) + output_noise)
        y_white = invert_lower(output_root)

        batch = (n_members, n_components, -1, -1)
        transform = torch.cat([u_x.expand(batch), times(y_white, residual), one.expand(batch)], 2)
        log_peak = diagonal(transform).log().sum(-1, keepdim=True) - (n_inputs + n_outputs) * HALF_LOG_2PI
        gain = torch.cat([x_gain.expand(batch), times(y_white, spread).mT], 3)
        return Whitening(transform, self.inputs.weigh(log_peak), output_root, gain, cov_given_x)

    def log_density_of_x(self, rows: Samples) -> Tensor:
        """(M, C, n) each component's weighed log p(x), for rows that have every input."""
        to_u = self.whitening.transform[:, :, : rows.n_inputs]
        log_peak = diagonal(to_u).log().sum(-1, keepdim=True) - rows.n_inputs * HALF_LOG_2PI
        return self.inputs.weigh(log_peak) - rows.squared_norms(to_u) / 2

    def far_rows(self, samples: Samples, level: float) -> Tensor:
        """(M, N) the rows whose residuals have a tail probability below `level` in every regime.

        Rows with gaps or without weight are never among them.
        """
        residuals = self.pooled().whitening.transform[:, :, samples.n_inputs : -1]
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
