"""The probability that a Gaussian lies on one side of some borders."""

import math

import torch
from torch import Tensor

_TAIL = 25.0  # deviations; erfc underflows soon after
_FARTHEST = 1e50  # likewise for a square
_LEAST_VARIANCE = 1e-200  # stands for an exact input
_TIE = 1e-90  # an exact input that lies on a border is on its positive side


def deviation(variance: Tensor) -> Tensor:
    return variance.clamp(min=_LEAST_VARIANCE).sqrt()


def standard_margin(margin: Tensor, spread: Tensor) -> Tensor:
    return ((margin + _TIE) / spread).clamp(-_FARTHEST, _FARTHEST)


def log_cdf(margin: Tensor) -> Tensor:
    """log Φ. Unlike `log_ndtr` it has a finite gradient everywhere, at the price of a lower term far in the tail."""
    near = margin.clamp(min=-_TAIL)
    return (torch.erfc(near * -math.sqrt(0.5)) / 2).log() + (near - margin) * (near + margin) / 2


def log_between(low: Tensor, high: Tensor) -> Tensor:
    """log (Φ(high) - Φ(low))."""
    is_flipped = low + high > 0  # Only the lower tail has the digits.
    upper, lower = log_cdf(high.where(~is_flipped, -low)), log_cdf(low.where(~is_flipped, -high))
    return upper + (-(lower - upper).clamp(max=-1e-30).expm1()).log()


def log_orthant(margins: Tensor, cov: Tensor) -> Tensor:
    """(..., n) log P(all J are positive), for Gaussians of (..., J, n) means and (..., J, J, n or 1) covariance.

    After each one the rest are taken for Gaussian again, with their new moments (Mendell and Elston 1974).
    """
    total = margins.new_zeros(*margins.shape[:-2], margins.shape[-1])
    while margins.shape[-2]:
        spread = deviation(cov[..., 0, :1, :])
        first = standard_margin(margins[..., :1, :], spread)
        total, margins = total + log_cdf(first[..., 0, :]), margins[..., 1:, :]
        if margins.shape[-2]:
            near, loading = first.clamp(-_TAIL, _TAIL), cov[..., 1:, 0, :] / spread
            hazard = math.sqrt(2 / math.pi) * (-near.square() / 2).exp() / torch.erfc(near * -math.sqrt(0.5))
            margins = margins + loading * (hazard + (near - first).clamp(min=0.0))
            cov = cov[..., 1:, 1:, :] - loading[..., None, :] * (loading * hazard * (hazard + near))[..., None, :, :]
    return total


def without_skew(mean: Tensor, variance: Tensor, third_cumulant: Tensor) -> Tensor:
    """The mean of a Gaussian of this variance that is positive as often as a quadratic form with these cumulants.

    It takes the form for mean + σ (Z + κ (Z² - 1)), and solves for Z.
    """
    spread = deviation(variance)
    bend = third_cumulant / variance.clamp(min=_LEAST_VARIANCE**0.5) / 6  # σ κ
    discriminant = 1 - 4 * (bend / spread) * standard_margin(mean - bend, spread)
    return 2 * (mean - bend) / (1 + discriminant.clamp(min=0.01).sqrt())
