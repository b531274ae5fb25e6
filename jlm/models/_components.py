"""The Gaussians that a batch of models is made of, and the maps that whiten them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._tensors import cholesky, diagonal, eye, invert_lower, rows_adjacent, selectors, times, times_each
from jlm.data import Samples

HALF_LOG_2PI = math.log(2 * math.pi) / 2
_OWN = ("coef", "intercept", "mean", "root", "noise", "log_weight", "growth")  # the fields that each component has


class Whitening(NamedTuple):
    """Each component's Gaussian for z = [x; y], factored as p(x) p(y | x).

    Forming the covariance A Σ Aᵀ + noise would round the noise away at high SNR. The two factors keep it.
    Under error bars or growing noise every row has its own, on a further axis after C.
    """

    transform: Tensor  # (M, C, P + 1, P + 1) takes [z; 1] to [u; 1], u standard normal
    log_peak: Tensor  # (M, C, 1) the log-density at u = 0, with the component's weight in its regime
    output_root: Tensor  # (M, C, Ny, Ny) Cholesky factor of Cov(y | x)
    gain: Tensor  # (M, C, Nd, P): E[d | z] = mean + gain @ u
    input_cov: Tensor  # (M, C or 1, Nd, Nd) Σ_d


@dataclass(frozen=True, eq=False)
class Components:
    """C Gaussians for each of M models. Any tensor may have 1 in place of C."""

    coef: Tensor  # (M, C, Ny, Nd)
    intercept: Tensor | None  # (M, C, Ny, 1)
    mean: Tensor  # (M, C, Nd, 1) of the true inputs
    root: Tensor  # (M, C, Nd, Nd) of their covariance
    noise: Tensor  # (M, C, P, P) covariance
    log_weight: Tensor | None  # (M, C, 1) within the regime
    typical_errors: Tensor | None = None  # (M or 1, P) variances that stand for the rows' error bars in `whitening`
    error_factor: Tensor | None = None  # (M, C, 1, 1) on the covariance of those error bars
    growth: Tensor | None = None  # (M, C, 5, P) the table of a `Growth`, whose factors `whitening` leaves out

    def with_noise_scales(self, factors: Tensor, log_weights: Tensor) -> Self:
        """Component c·Q + q is component c with all its errors' variances times the (M, Q) factors[:, q]."""
        n_members, n_components = self.coef.shape[:2]

        def each(values: Tensor) -> Tensor:
            return values.expand(n_members, n_components, *values.shape[2:]).repeat_interleave(factors.shape[1], 1)

        factor, log_weight = factors.repeat(1, n_components)[..., None, None], log_weights.repeat(1, n_components)
        return type(self)(
            each(self.coef),
            None if self.intercept is None else each(self.intercept),
            each(self.mean),
            each(self.root),
            each(self.noise) * factor,
            log_weight[..., None] + (0.0 if self.log_weight is None else each(self.log_weight)),
            self.typical_errors,
            factor,
            None if self.growth is None else each(self.growth),
        )

    def at(self, places: Tensor) -> Self:
        """The (M, c) `places` among each model's components."""
        members = torch.arange(len(places), device=places.device)[:, None]

        def each(values: Any) -> Any:
            if values is None or values.shape[1] == 1:
                return values
            return values.expand(len(places), *values.shape[1:])[members, places]

        return replace(self, **{name: each(getattr(self, name)) for name in _OWN})

    def side_by_side(self, n_members: int) -> Self:
        """The components of each M / `n_members` consecutive models, as those of one model."""

        def each(values: Any) -> Any:
            if values is None:
                return None
            return values.expand(*self.coef.shape[:2], *values.shape[2:]).unflatten(0, (n_members, -1)).flatten(1, 2)

        return type(self)(**{name: each(getattr(self, name)) for name in _OWN})

    def with_errors(self, errors: Tensor | None, log_factors: Tensor | None = None) -> Tensor:
        """The (M, C, n, P, P) covariance of the noise and of (B, n, P, P) error bars together.

        The noise's variances are multiplied by the (M, C, n, P) factors.
        """
        noise = self.noise[:, :, None]
        if log_factors is not None:
            deviations = (log_factors / 2).exp()
            noise = noise * deviations[..., None] * deviations[..., None, :]
        factor = 1.0 if self.error_factor is None else self.error_factor[:, :, None]
        return noise if errors is None else noise + errors[:, None] * factor

    @cached_property
    def whitening(self) -> Whitening:
        coef, noise = self.coef, self.noise
        n_members, n_components, n_outputs, n_inputs = coef.shape
        if self.typical_errors is not None:
            noise = self.with_errors(torch.diag_embed(self.typical_errors)[:, None])[:, :, 0]
        input_noise, output_noise = noise[..., :n_inputs, :n_inputs], noise[..., n_inputs:, n_inputs:]
        input_cov = times(self.root, self.root.mT)
        x_white = invert_lower(cholesky(input_cov + input_noise))
        from_u = x_white.mT
        x_gain = times(input_cov, from_u)

        # Affine maps of [z; 1] are rows of length P + 1.
        x, y, one = selectors(n_inputs, n_outputs, coef)
        u_x = times(x_white, torch.addcmul(x, self.mean, one, value=-1.0))
        # E[d | x] as x less its expected noise, which loses nothing to ill-conditioned inputs that are exact.
        to_noise = times(input_noise, from_u)
        residual = y - times(coef, x - times(to_noise, u_x))
        if self.intercept is not None:
            residual = torch.addcmul(residual, self.intercept, one, value=-1.0)
        spread = times(coef, times(x_gain, to_noise.mT))  # Θ Cov(d | x)
        output_root = cholesky(times(spread, coef.mT) + output_noise)
        y_white = invert_lower(output_root)

        batch = (n_members, n_components, -1, -1)
        transform = torch.cat([u_x.expand(batch), times(y_white, residual), one.expand(batch)], 2)
        log_peak = diagonal(transform).log().sum(-1, keepdim=True) - (n_inputs + n_outputs) * HALF_LOG_2PI
        gain = torch.cat([x_gain.expand(batch), times(y_white, spread).mT], 3)
        return Whitening(transform, self._weighed(log_peak), output_root, gain, input_cov)

    def _weighed(self, log_peak: Tensor) -> Tensor:
        return log_peak if self.log_weight is None else log_peak + self.log_weight

    def row_whitening(self, rows: Samples, noise: Tensor) -> Whitening:
        """For rows with an (M, C, n, P, P) `noise` each, which may tie that of x to that of y. `log_peak` is (M, C, n).

        A missing cell has a row and a column of zeros in the transform. With E the noise, the regression of y on x is
        B = (Θ Σ + E_yx) (Σ + E_xx)⁻¹, and its residual has the covariance (Θ - B) Σ (Θ - B)ᵀ + [-B, I] E [-B, I]ᵀ.
        """
        n_inputs = rows.n_inputs
        coef, mean, cov = (part[:, :, None] for part in (self.coef, self.mean, times(self.root, self.root.mT)))
        x, y = slice(n_inputs), slice(n_inputs, rows.n_columns)
        seen = None if rows.missing is None else (~rows.missing).double().mT[:, None, ..., None]

        _, x_white, x_peak = _whiten_seen(cov + noise[..., x, x], seen, x)
        x_gain = times_each(cov, x_white.mT)
        slope = times_each(times_each(coef, x_gain) + times_each(noise[..., y, x], x_white.mT), x_white)  # of y on x
        # The residual of that regression, as a sum of two independent terms, so that no variance is a difference.
        gap, mixing = coef - slope, eye(rows.n_columns, coef)[y] - pad(slope, (0, coef.shape[-2]))
        spread = times_each(gap, cov)
        residual_cov = times_each(spread, gap.mT) + times_each(times_each(mixing, noise), mixing.mT)
        output_root, y_white, y_peak = _whiten_seen(residual_cov, seen, y)

        batch = (*y_white.shape[:3], -1, -1)
        white = torch.cat([pad(x_white, (0, coef.shape[-2])).expand(batch), times_each(y_white, mixing)], 3)
        y_mean = times_each(coef, mean) + (0.0 if self.intercept is None else self.intercept[:, :, None])
        offset = -times_each(white, torch.cat([mean.expand(*y_mean.shape[:3], -1, -1), y_mean], 3))
        transform = torch.cat([torch.cat([white, offset], 4), eye(rows.n_columns + 1, coef)[-1:].expand(batch)], 3)
        gain = torch.cat([x_gain.expand(batch), times_each(y_white, spread).mT], 4)
        return Whitening(rows_adjacent(transform), self._weighed(x_peak + y_peak), output_root, gain, cov)


def _whiten_seen(cov: Tensor, seen: Tensor | None, side: slice) -> tuple[Tensor, Tensor, Tensor]:
    """Of the observed part of a covariance: its Cholesky factor, that factor's inverse, and the log-density at 0."""
    if seen is not None:
        seen = seen[..., side, :]
        cov = cov * seen * seen.mT + (1 - seen) * eye(cov.shape[-1], cov)
    root = cholesky(cov)
    white, size = invert_lower(root), cov.shape[-1] if seen is None else seen.sum((-2, -1))
    return root, white if seen is None else white * seen, -diagonal(root).log().sum(-1) - size * HALF_LOG_2PI
