"""Joint maximum likelihood of Θ and D, given the labels."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from jlm._checks import Floats, check_data, check_error_cov, check_flag, check_labels
from jlm._limits import MAX_INFORMATION_PARAMETERS, check_limit
from jlm._tensors import check_device, cholesky, diagonal, eye, invert_lower, to_numpy, to_tensor
from jlm.data import NoiseRatio, StandardizedData, standardize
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
    chi2: float | None = None  # Σ rᵀ S⁻¹ r, where the noise is known. Far above `dof`, the errors are understated
    dof: int | None = None  # its degrees of freedom


class _Profile(NamedTuple):
    """One regime at one [Θ | b], with D eliminated. The first axis of `precision` is 1 or n."""

    cost: float  # Σ rᵀ S⁻¹ r
    regressors: Tensor  # (n, Nd (+ 1)) the best D, and ones for an intercept
    pull: Tensor  # (n, Ny) S⁻¹ r
    precision: Tensor  # S⁻¹, S = [-Θ I] Ψ [-Θ I]ᵀ


def _row_products(rows: Tensor, matrices: Tensor) -> Tensor:
    """(n, a) rows times (1 or n, a, b) matrices."""
    return rows @ matrices[0] if len(matrices) == 1 else (rows[:, None] @ matrices)[:, 0]


def _profile(maps: Tensor, terms: Tensor, y: Tensor, noise_cov: Tensor) -> _Profile:
    n_inputs, residual = noise_cov.shape[1] - y.shape[1], y - terms @ maps.T
    mixing = torch.cat([-maps[:, :n_inputs], eye(y.shape[1], y)], 1)
    with_noise = mixing * noise_cov[:, None] if noise_cov.dim() == 2 else mixing @ noise_cov  # Cov(r, [e; w])
    white = invert_lower(cholesky(with_noise @ mixing.T))
    precision = white.mT @ white
    pull, regressors = _row_products(residual, precision), terms.clone()
    regressors[:, :n_inputs] -= _row_products(pull, with_noise[..., :n_inputs])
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


def _fit_regime(data: StandardizedData, noise_cov: Tensor) -> tuple[Tensor, _Profile, Tensor, bool]:
    z, n_inputs = data.samples.z[0].T, data.n_inputs
    start = fit_subspaces(data, (z.T @ z)[None, None])
    maps = start.maps[0, 0]
    columns = (z[:, [*range(n_inputs), -1][: data.n_terms]], z[:, n_inputs:-1], noise_cov)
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


def _covariances(noise: Noise, error_cov: Any, n_rows: int, n_inputs: int, n_outputs: int) -> Floats:
    """(1 or N, P) variances where the errors are independent, and otherwise (1 or N, P, P) covariances."""
    if error_cov is None and noise.output_corr is None:
        return noise._table(n_inputs, n_outputs, n_rows)
    errors = 0.0 if error_cov is None else check_error_cov(error_cov, n_rows, n_inputs + n_outputs)
    roots = noise._roots(n_inputs, n_outputs, n_rows)
    return roots @ roots.mT + errors


def joint_ml(
    X: Any,
    Y: Any,
    labels: Any,
    noise: Noise | None = None,
    noise_ratio: Any = 1.0,
    fit_intercept: bool = False,
    *,
    error_cov: Any = None,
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
        estimated, with σe² / σw² = `noise_ratio`: one number, or one for each input.
    error_cov : known errors of [x; y], as (N, P) variances or (N, P, P) covariances. `noise` is added if it is given.
    """
    (X, Y), device = check_data(X, Y), check_device(device)
    labels, intercept = check_labels(labels, len(X)), check_flag("fit_intercept", fit_intercept)
    if noise is not None and not isinstance(noise, Noise):
        raise TypeError(f"noise must be a jlm.Noise or None, got {noise!r}.")
    (n_rows, n_inputs), n_outputs, n_terms = X.shape, Y.shape[1], X.shape[1] + intercept
    known, ratio = noise is not None or error_cov is not None, NoiseRatio(0.0, 0.0)
    if not known:
        ratio = NoiseRatio.from_option(noise_ratio, n_inputs, n_outputs)
    noise = noise or Noise(ratio.inputs if np.ndim(noise_ratio) else np.max(ratio.inputs), ratio.outputs)
    covs = _covariances(noise, error_cov, n_rows, n_inputs, n_outputs)
    if len(covs) > 1:
        check_limit(
            "Coefficients in a regime",
            n_outputs * n_terms,
            MAX_INFORMATION_PARAMETERS,
            "Use variances that do not differ by row.",
        )
    sizes = np.bincount(labels)
    freedom = n_outputs * (n_rows - len(sizes) * n_terms)
    if sizes.min() < max(n_terms, 2) or (not known and freedom <= 0):
        raise ValueError(
            f"Too few rows: regime {sizes.argmin()} has {sizes.min()}. Each needs {max(n_terms, 2)}, and "
            "estimating the noise needs one more in all. Number the regimes from 0 without gaps, or add rows."
        )

    maps, variance = np.zeros((2, len(sizes), n_outputs, n_inputs + 1))
    inputs, cost, converged = np.empty_like(X), 0.0, True
    for k in range(len(sizes)):
        rows = labels == k
        own = covs[rows] if len(covs) > 1 else covs
        typical = own.mean(0) if own.ndim == 2 else np.diag(own.mean(0))
        try:
            data = standardize(X[None, rows], Y[None, rows], intercept=intercept, noise_var=typical, device=device)
        except ValueError as error:
            raise ValueError(f"In regime {k}: {error}") from None
        center, scale = data.center[0], data.scale[0]
        fitted, at, cov, settled = _fit_regime(
            data, to_tensor(own, device) / scale / (scale if own.ndim == 2 else scale[:, None])
        )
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
    level = 1.0 if known else cost / freedom
    stderr, noise = (
        np.sqrt(level * variance),
        noise if known else Noise(level * noise.input_var, level * noise.output_var),
    )
    estimates = maps[..., :-1], maps[..., -1], inputs, noise, stderr[..., :-1], stderr[..., -1]
    return JointFit(*estimates, converged, cost if known else None, int(freedom))
