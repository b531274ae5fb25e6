"""Joint maximum likelihood of Θ and D, given the labels."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from jlm._checks import Floats, check_data, check_flag, check_labels, check_nonnegative
from jlm._limits import MAX_INFORMATION_PARAMETERS, check_limit
from jlm._tensors import check_device, cholesky, diagonal, eye, invert_lower, to_numpy, to_tensor
from jlm.data import StandardizedData, standardize
from jlm.initializers import fit_subspaces
from jlm.models import Noise

_MAX_STEPS = 500
_STEP_TOLERANCE = 1e-13  # in standard units
_HALVINGS = 30


@dataclass(frozen=True, eq=False)
class JointFit:
    """The result of `joint_ml`."""

    coef: Floats  # (K, Ny, Nd)
    intercept: Floats  # (K, Ny), zeros if none were fitted
    inputs: Floats  # (N, Nd) the estimate of D
    noise: Noise  # as given, or estimated with the degrees of freedom that D and Θ leave
    coef_stderr: Floats  # (K, Ny, Nd)
    intercept_stderr: Floats  # (K, Ny)
    converged: bool


class _Profile(NamedTuple):
    """One regime at one [Θ | b], with D eliminated. The first axis of `precision` is 1 or n."""

    cost: float  # Σ rᵀ S⁻¹ r
    regressors: Tensor  # (n, Nd (+ 1)) the best D, and ones for an intercept
    pull: Tensor  # (n, Ny) S⁻¹ r
    precision: Tensor  # S⁻¹, S = Ψw + Θ Ψe Θᵀ


def _profile(maps: Tensor, terms: Tensor, y: Tensor, variance: Tensor) -> _Profile:
    n_inputs = variance.shape[1] - y.shape[1]
    coef, residual = maps[:, :n_inputs], y - terms @ maps.T
    white = invert_lower(
        cholesky(torch.diag_embed(variance[:, n_inputs:]) + coef * variance[:, None, :n_inputs] @ coef.T)
    )
    precision = white.mT @ white
    pull = residual @ precision[0] if len(precision) == 1 else (residual[:, None] @ precision)[:, 0]
    regressors = terms.clone()
    regressors[:, :n_inputs] += variance[:, :n_inputs] * (pull @ coef)
    return _Profile(float((pull * residual).sum()), regressors, pull, precision)


def _inverse(matrix: Tensor) -> Tensor:
    white = invert_lower(cholesky(matrix))
    return white.mT @ white


def _gauss_newton(at: _Profile) -> tuple[Tensor, Tensor]:
    """The step, and the (Ny, q, q) diagonal blocks of the inverse of the information Σ S⁻¹ ⊗ d dᵀ."""
    gradient, d = at.pull.T @ at.regressors, at.regressors
    if len(at.precision) == 1:
        cov, spread = _inverse(at.precision[0]), _inverse(d.T @ d)
        return cov @ gradient @ spread, diagonal(cov)[:, None, None] * spread
    information = torch.einsum("nij,nab->iajb", at.precision, d[:, :, None] * d[:, None])
    cov = _inverse(information.flatten(0, 1).flatten(1))
    return (cov @ gradient.flatten()).view_as(gradient), cov.view_as(information).diagonal(0, 0, 2).movedim(2, 0)


def _fit_regime(data: StandardizedData, variance: Tensor) -> tuple[Tensor, _Profile, Tensor, bool]:
    z, n_inputs = data.samples.z[0].T, data.n_inputs
    start = fit_subspaces(data, (z.T @ z)[None, None])
    maps = start.maps[0, 0]
    columns = (z[:, [*range(n_inputs), -1][: data.n_terms]], z[:, n_inputs:-1], variance)
    at, last = _profile(maps, *columns), torch.inf
    for _ in range(_MAX_STEPS):
        step, cov = _gauss_newton(at)
        size = float(step.abs().max() / (1 + maps.abs().max()))
        # Tiny steps change the cost by less than its rounding, so they are judged by whether they shrink.
        tiny = size < _STEP_TOLERANCE**0.5
        if not size > _STEP_TOLERANCE or (tiny and size >= last):
            return maps, at, cov, True
        for _ in range(_HALVINGS):
            if (offer := _profile(maps + step, *columns)).cost < at.cost or tiny:
                break
            step = step / 2
        else:
            break
        maps, at, last = maps + step, offer, size
    return maps, at, cov, False


def joint_ml(
    X: Any,
    Y: Any,
    labels: Any,
    noise: Noise | None = None,
    noise_ratio: float = 1.0,
    fit_intercept: bool = False,
    *,
    device: Any = None,
) -> JointFit:
    """Estimate Θ and the true inputs D together, for rows whose regimes are known.

    With equal variances this is total least squares. With variances that differ by row it is York's fit: D is
    eliminated in closed form, and Θ is found by Gauss-Newton steps.

    Parameters
    ----------
    X, Y : (N, Nd) and (N, Ny) measurements.
    labels : (N,) regimes, numbered from 0.
    noise : known variances: scalars, one for each channel, or (N, channels). If None, their level is
        estimated, with σe² / σw² = `noise_ratio`.
    """
    (X, Y), device = check_data(X, Y), check_device(device)
    labels, intercept = check_labels(labels, len(X)), check_flag("fit_intercept", fit_intercept)
    if noise is not None and not isinstance(noise, Noise):
        raise TypeError(f"noise must be a jlm.Noise or None, got {noise!r}.")
    (n_rows, n_inputs), n_outputs, n_terms = X.shape, Y.shape[1], X.shape[1] + intercept
    variances = (noise or Noise(check_nonnegative("noise_ratio", noise_ratio), 1.0))._table(n_inputs, n_outputs, n_rows)
    if len(variances) > 1:
        check_limit(
            "Coefficients in a regime",
            n_outputs * n_terms,
            MAX_INFORMATION_PARAMETERS,
            "Use variances that do not differ by row.",
        )
    sizes = np.bincount(labels)
    freedom = n_outputs * (n_rows - len(sizes) * n_terms)
    if sizes.min() < max(n_terms, 2) or (noise is None and freedom <= 0):
        raise ValueError(
            f"Too few rows: regime {sizes.argmin()} has {sizes.min()}. Each needs {max(n_terms, 2)}, and "
            "estimating the noise needs one more in all. Number the regimes from 0 without gaps, or add rows."
        )

    maps, variance = np.zeros((2, len(sizes), n_outputs, n_inputs + 1))
    inputs, cost, converged = np.empty_like(X), 0.0, True
    for k in range(len(sizes)):
        rows = labels == k
        own = variances[rows] if len(variances) > 1 else variances
        try:
            data = standardize(X[None, rows], Y[None, rows], intercept=intercept, noise_var=own.mean(0), device=device)
        except ValueError as error:
            raise ValueError(f"In regime {k}: {error}") from None
        center, scale = data.center[0], data.scale[0]
        fitted, at, cov, settled = _fit_regime(data, to_tensor(own, device) / scale.square())
        if not cov.isfinite().all():
            raise ValueError(
                f"Regime {k} has no maximum-likelihood Θ: its residuals have no variance in some direction, or "
                "its best subspace is vertical. Give the outputs a positive variance, or lower noise_ratio."
            )
        # [Θ | b] in the user's units is scale_y · fitted · to_raw, plus the outputs' centre.
        to_raw = eye(n_inputs + 1, scale).clone()
        to_raw[:-1] /= scale[:n_inputs, None]
        to_raw[:-1, -1] = -center[:n_inputs] / scale[:n_inputs]
        to_raw, y_scale = to_raw[:n_terms], scale[n_inputs:, None]
        maps[k] = to_numpy(y_scale * fitted @ to_raw)
        maps[k, :, -1] += to_numpy(center[n_inputs:])
        variance[k] = to_numpy(y_scale.square() * diagonal(to_raw.T @ cov @ to_raw))
        inputs[rows] = to_numpy(center[:n_inputs] + scale[:n_inputs] * at.regressors[:, :n_inputs])
        cost, converged = cost + at.cost, converged and settled
    if not converged:
        warnings.warn("joint_ml did not converge; the inputs may be mostly noise.", ConvergenceWarning, stacklevel=2)
    level = cost / freedom if noise is None else 1.0
    stderr = np.sqrt(level * variance)
    noise = noise or Noise(level * noise_ratio, level)
    return JointFit(maps[..., :-1], maps[..., -1], inputs, noise, stderr[..., :-1], stderr[..., -1], converged)
