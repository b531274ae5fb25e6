"""Joint maximum likelihood of Θ and D, given the labels."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning

from jlm._checks import Floats, Ints, check_data, check_error_cov, check_flag, check_labels
from jlm._complex import Numbers, from_real_form, real_covariance, real_form, total_variances
from jlm._limits import MAX_INFORMATION_PARAMETERS, check_limit
from jlm._naming import header
from jlm._tensors import check_device, diagonal, eye, to_numpy, to_tensor
from jlm.data import NoiseRatio, StandardizedData, standardize
from jlm.initializers import fit_subspaces, label_scatter
from jlm.models import Constraints, Noise
from jlm.refinement._gauss_newton import RegimeRows, descend


@dataclass(frozen=True, eq=False)
class JointFit:
    """The result of `joint_ml`."""

    coef: Numbers  # (K, Ny, Nd)
    intercept: Numbers  # (K, Ny), zeros if none were fitted
    inputs: Numbers  # (N, Nd) the estimate of D
    noise: Noise  # as given, or estimated with the degrees of freedom that D and Θ leave
    coef_stderr: Floats  # (K, Ny, Nd)
    intercept_stderr: Floats  # (K, Ny)
    converged: bool
    chi2: float | None = None  # Σ rᵀ S⁻¹ r, where the noise is known. Far above `dof`, the errors are understated
    dof: int | None = None  # its degrees of freedom


class _Solution(NamedTuple):
    """Of some regimes and their n rows, in the user's units."""

    maps: Floats  # (K, Ny, Nd + 1)
    variances: Floats  # of those
    inputs: Floats  # (n, Nd)
    cost: float
    converged: bool


def _solve(data: StandardizedData, labels: Ints, covs: Floats, constraints: Constraints | None) -> _Solution:
    n_inputs, device, center, scale = data.n_inputs, data.scale.device, data.center[0], data.scale[0]
    members = [np.flatnonzero(labels == k) for k in range(labels.max() + 1)]
    regimes = [
        RegimeRows.of(data.rows(to_tensor(rows, device)), covs[rows] if len(covs) > 1 else covs) for rows in members
    ]
    scatter = label_scatter(data, to_tensor(labels, device)[None, None], len(members))
    maps = fit_subspaces(data, scatter, total=constraints is None).maps[0]
    if constraints is not None:  # Least squares within them.
        outputs = eye(data.n_outputs, maps)
        information = torch.stack([torch.kron(outputs, own.terms.T @ own.terms) for own in regimes])
        gradient = torch.stack([own.y.T @ own.terms for own in regimes])
        maps = constraints.step(gradient[None], information[None], data.coef_units)[0]
    maps, at, cov, converged = descend(regimes, maps, constraints, data.coef_units)

    # [Θ | b] in the user's units is scale_y · maps · to_raw, plus the outputs' centre.
    to_raw = eye(n_inputs + 1, scale).clone()
    to_raw[:-1] /= scale[:n_inputs, None]
    to_raw[:-1, -1] = -center[:n_inputs] / scale[:n_inputs]
    to_raw, y_scale = to_raw[: data.n_terms], scale[n_inputs:, None]
    maps = y_scale * maps @ to_raw
    maps[..., -1] += center[n_inputs:]
    inputs = np.empty((len(labels), n_inputs))
    for rows, own in zip(members, at, strict=True):
        inputs[rows] = to_numpy(center[:n_inputs] + scale[:n_inputs] * own.regressors[:, :n_inputs])
    variances = y_scale.square() * diagonal(to_raw.T @ cov @ to_raw)
    return _Solution(to_numpy(maps), to_numpy(variances), inputs, sum(own.cost for own in at), converged)


def _covariances(noise: Noise, error_cov: Any, n_rows: int, n_inputs: int, n_outputs: int, dtype: type) -> Floats:
    """Of the real form: (1 or N, P) variances where the errors are independent, or else (1 or N, P, P) covariances."""
    if error_cov is None and noise.output_corr is None:
        variances = noise._table(n_inputs, n_outputs, n_rows)
        return variances.repeat(2, 1) / 2 if dtype is complex else variances
    errors = 0.0 if error_cov is None else check_error_cov(error_cov, n_rows, n_inputs + n_outputs, dtype=dtype)
    roots = noise._roots(n_inputs, n_outputs, n_rows)
    return real_covariance(roots @ roots.mT + errors) if dtype is complex else roots @ roots.mT + errors


def _solve_each(
    X: Floats,
    Y: Floats,
    labels: Ints,
    covs: Floats,
    intercept: bool,
    constraints: Constraints | None,
    **settings: Any,
) -> _Solution:
    """Regimes that no constraint links are fitted one by one, each in its own units. `settings` are `standardize`'s."""
    inputs, found = np.empty_like(X), []
    for k in range(labels.max() + 1) if constraints is None else [None]:
        rows, where = (labels >= 0, "The model") if k is None else (labels == k, f"Regime {k}")
        own = covs[rows] if len(covs) > 1 else covs
        typical = own.mean(0) if own.ndim == 2 else np.diag(own.mean(0))
        centred = constraints is None or not constraints.binds_last_term
        try:
            data = standardize(
                X[None, rows], Y[None, rows], intercept=intercept, centred=centred, noise_var=typical, **settings
            )
        except ValueError as error:
            raise ValueError(f"In {where.lower()}: {error}") from None
        found.append(solution := _solve(data, labels[rows] - (k or 0), own, constraints))
        if not np.isfinite(solution.variances).all():
            raise ValueError(
                f"{where} has no maximum-likelihood Θ: its residuals have no variance in some direction, or "
                "its best subspace is vertical. Give the outputs a positive variance, or lower noise_ratio."
            )
        inputs[rows] = solution.inputs
    maps, variances, _, costs, converged = zip(*found, strict=True)
    return _Solution(np.concatenate(maps), np.concatenate(variances), inputs, sum(costs), all(converged))


def joint_ml(
    X: Any,
    Y: Any,
    labels: Any,
    noise: Noise | None = None,
    noise_ratio: Any = 1.0,
    fit_intercept: bool = False,
    *,
    error_cov: Any = None,
    shared_coef: Any = None,
    coef_pattern: Any = None,
    device: Any = None,
) -> JointFit:
    """Estimate Θ and the true inputs D together, for rows whose regimes are known.

    With equal variances this is total least squares. With variances that differ by row it is York's fit: D is
    eliminated in closed form, and Θ is found by Gauss-Newton steps.

    Parameters
    ----------
    X, Y : (N, Nd) and (N, Ny) measurements. Complex ones have circular noise, and give complex estimates.
    labels : (N,) regimes, numbered from 0.
    noise : known variances: scalars, one for each channel, or (N, channels). If None, their level is
        estimated, with σe² / σw² = `noise_ratio`: one number, or one for each input.
    error_cov : known errors of [x; y], as (N, P) variances or (N, P, P) covariances. `noise` is added if it is given.
    shared_coef, coef_pattern : constraints, as in `JumpRegression`.
    """
    names, (X, Y), device = header(X), check_data(X, Y, dtype=None), check_device(device)
    labels, intercept = check_labels(labels, len(X)), check_flag("fit_intercept", fit_intercept)
    if noise is not None and not isinstance(noise, Noise):
        raise TypeError(f"noise must be a jlm.Noise or None, got {noise!r}.")
    (n_rows, n_inputs), n_outputs, n_terms, sizes = X.shape, Y.shape[1], X.shape[1] + intercept, np.bincount(labels)
    known = noise is not None or error_cov is not None
    ratio = NoiseRatio(0.0, 0.0)
    if not known:
        ratio = NoiseRatio.from_option(noise_ratio, n_inputs, n_outputs, names=names).for_inputs(X[None])
    noise = noise or Noise(ratio.inputs if np.ptp(ratio.inputs) else np.max(ratio.inputs), ratio.outputs)
    is_complex = np.iscomplexobj(X)
    covs = _covariances(noise, error_cov, n_rows, n_inputs, n_outputs, complex if is_complex else float)
    if len(covs) > 1:
        remedy = "Use variances that do not differ by row."
        check_limit("Coefficients in a regime", n_outputs * n_terms, MAX_INFORMATION_PARAMETERS, remedy)
    constraints = Constraints.from_options(
        (len(sizes), n_outputs, n_terms), intercept, shared_coef, coef_pattern, names, is_complex=is_complex
    )
    X, Y = (real_form(X), real_form(Y)) if is_complex else (X, Y)
    freedom = Y.size - (len(sizes) * n_outputs * n_terms if constraints is None else constraints.size)
    if sizes.min() < max(n_terms, 2) or (not known and freedom <= 0):
        raise ValueError(
            f"Too few rows: regime {sizes.argmin()} has {sizes.min()}. Each needs {max(n_terms, 2)}, and "
            "estimating the noise needs one more in all. Number the regimes from 0 without gaps, or add rows."
        )

    maps, variances, inputs, cost, converged = _solve_each(
        X, Y, labels, covs, intercept, constraints, is_complex=is_complex, device=device
    )
    if is_complex:  # An even column of [Θ | b] holds a coefficient's real part above its imaginary part.
        maps, inputs = from_real_form(maps[..., ::2].mT).mT, from_real_form(inputs)
        variances = total_variances(variances[..., ::2].mT).mT
    if not converged:
        warnings.warn("joint_ml did not converge; the inputs may be mostly noise.", ConvergenceWarning, stacklevel=2)
    level = 1.0 if known else cost / freedom
    stderr = np.sqrt(level * variances)
    noise = noise if known else Noise(level * noise.input_var, level * noise.output_var)
    estimates = maps[..., :-1], maps[..., -1], inputs, noise, stderr[..., :-1], stderr[..., -1]
    return JointFit(*estimates, converged, cost if known else None, int(freedom))
