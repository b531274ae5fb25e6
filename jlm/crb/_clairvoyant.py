"""The Cramér-Rao bound when the labels are known."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth

from jlm._checks import Floats, as_columns, check_error_cov, check_labels
from jlm._limits import MAX_INFORMATION_PARAMETERS, check_limit
from jlm.initializers import RANK_TOLERANCE
from jlm.models import JumpLinearModel, check_model


@dataclass(frozen=True, eq=False)
class Bound:
    """Least variances of unbiased estimators."""

    coef_var: Floats  # (K, Ny, Nd)
    coef_cov: Floats  # (K, Ny·Nd, Ny·Nd), for each Θ_k flattened by rows
    intercept_var: Floats  # (K, Ny), zeros for a model without intercepts


@dataclass(frozen=True, eq=False)
class ClairvoyantBound(Bound):
    input_cov: Floats  # (N, Nd, Nd), for each d_n


def _design_basis(inputs: Floats, intercept: bool, regime: int) -> tuple[Floats, Floats]:
    """An orthonormal Q and an R with D̃ R = Q, where D̃ is one regime's inputs, with ones for an intercept."""
    n_rows, n_inputs = inputs.shape
    to_terms = np.eye(n_inputs + intercept)
    if intercept and n_rows:  # Centred, so that a large offset costs no digits.
        to_terms[-1, :-1] = -inputs.mean(0)
        inputs = np.column_stack([inputs - inputs.mean(0), np.ones(n_rows)])
    norms = np.linalg.norm(inputs, axis=0)
    if n_rows >= len(to_terms) and norms.all():
        basis, values, directions = np.linalg.svd(inputs / norms, full_matrices=False)
        if values[-1] > RANK_TOLERANCE * values[0]:
            return basis, to_terms @ (directions / norms).T / values
    raise ValueError(
        f"The information matrix of regime {regime} is singular: its {n_rows} inputs do not span "
        f"{len(to_terms)} dimensions{', counting the intercept' * intercept}. Give it more varied inputs."
    )


class _RegimeBound(NamedTuple):
    coef_cov: Floats  # (Ny, Nd, Ny, Nd)
    intercept_var: Floats  # (Ny,), of the last term whatever it is
    input_cov: Floats  # (n, Nd, Nd)


def _for_equal_rows(coef: Floats, basis: Floats, to_basis: Floats, noise_root: Floats) -> _RegimeBound:
    n_outputs, n_inputs = coef.shape
    mixing, inverse = np.hstack([-coef, np.eye(n_outputs)]) @ noise_root, to_basis @ to_basis.T
    residual_cov, input_root = mixing @ mixing.T, noise_root[:n_inputs]
    # A projector in place of S⁻¹, since S is singular in the limits.
    lengths = np.sqrt(np.diag(residual_cov))
    revealed = input_root @ orth(mixing.T / np.where(lengths > 0, lengths, 1.0))
    return _RegimeBound(
        np.einsum("ij,ab->iajb", residual_cov, inverse[:n_inputs, :n_inputs]),
        np.diag(residual_cov) * inverse[-1, -1],
        input_root @ input_root.T - (1 - np.square(basis).sum(1))[:, None, None] * (revealed @ revealed.T),
    )


def _for_error_bars(coef: Floats, basis: Floats, to_basis: Floats, noise_cov: Floats) -> _RegimeBound:
    """The information is Σ S_n⁻¹ ⊗ d_n d_nᵀ, for the (n, P, P) covariances of the rows' noise."""
    (n_outputs, n_inputs), mixing = coef.shape, np.hstack([-coef, np.eye(len(coef))])
    try:
        white = np.linalg.inv(np.linalg.cholesky(mixing @ noise_cov @ mixing.T))
    except np.linalg.LinAlgError:
        raise ValueError("A row's residuals have no variance. Give every row error bars, or the model noise.") from None
    precision, outer = white.mT @ white, basis[:, :, None] * basis[:, None]
    information = np.tensordot(precision, outer, (0, 0)).swapaxes(1, 2)
    cov = np.linalg.inv(information.reshape(n_outputs * basis.shape[1], -1)).reshape(information.shape)
    gain = noise_cov[:, :n_inputs] @ mixing.T @ precision
    fitted = np.tensordot(outer, cov, ([1, 2], [1, 3]))  # the covariance of Θ d_n
    input_cov = noise_cov[:, :n_inputs, :n_inputs] - gain @ (mixing @ noise_cov @ mixing.T - fitted) @ gain.mT
    cov = np.einsum("ac,icjd,bd->iajb", to_basis, cov, to_basis, optimize=True)
    return _RegimeBound(cov[:, :n_inputs, :, :n_inputs], np.diag(cov[:, -1, :, -1]), input_cov)


def clairvoyant(model: JumpLinearModel, inputs: Any, labels: Any, *, error_cov: Any = None) -> ClairvoyantBound:
    """The paper's C-CRB, for the true `inputs` (N, Nd) and `labels` (N,). It covers σe = 0 and σw = 0.

    The bound on Θ is S ⊗ (DDᵀ)⁻¹, with S = Ψw + Θ Ψe Θᵀ. That on d_n is Ψe - (1 - h_n) Ψe Θᵀ S⁻¹ Θ Ψe, where
    h_n is the leverage of d_n in its regime. The rows' `error_cov` is added to the model's noise. Student-t tails
    multiply the noise by (ν + p + 2) / (ν + p), for p noisy columns.
    """
    n_regimes, n_outputs, n_inputs = check_model(model).coef.shape
    size = n_outputs * n_inputs
    check_limit("Coefficients in a regime", size, MAX_INFORMATION_PARAMETERS, "Bound fewer outputs at a time.")
    inputs = model._check_width("inputs", as_columns("inputs", inputs), n_inputs)
    labels, intercept = check_labels(labels, len(inputs), n_regimes), model.intercept is not None
    errors = None if error_cov is None else check_error_cov(error_cov, len(inputs), n_inputs + n_outputs)

    def inflation(variances: Floats) -> Floats:
        noisy = np.count_nonzero(variances, axis=-1)[..., None, None]
        return np.ones_like(noisy) if model.tails is None else 1 + 2 / (model.tails.dof + noisy)

    roots, bounds, input_cov = model._noise_roots(), [], np.empty((len(inputs), n_inputs, n_inputs))
    for k, coef in enumerate(model.coef):
        design, root = _design_basis(inputs[labels == k], intercept, k), roots[k % len(roots)]
        if errors is None:
            bounds.append(_for_equal_rows(coef, *design, root * np.sqrt(inflation(np.diag(root)))))
        else:
            cov = root @ root.T + errors[labels == k]
            bounds.append(_for_error_bars(coef, *design, cov * inflation(np.diagonal(cov, axis1=1, axis2=2))))
        input_cov[labels == k] = bounds[-1].input_cov
    coef_cov = np.array([bound.coef_cov.reshape(size, size) for bound in bounds])
    coef_var = np.diagonal(coef_cov, axis1=1, axis2=2).reshape(model.coef.shape)
    return ClairvoyantBound(coef_var, coef_cov, intercept * np.array([b.intercept_var for b in bounds]), input_cov)
