"""The Cramér-Rao bound when the labels are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import orth

from jlm._checks import Floats, as_columns, check_labels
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


def _design_inverse(inputs: Floats, intercept: bool, regime: int) -> tuple[Floats, Floats]:
    """(D̃ᵀD̃)⁻¹ and the leverages, where D̃ is one regime's inputs and, for an intercept, a column of ones."""
    n_rows, n_inputs = inputs.shape
    to_terms = np.eye(n_inputs + intercept)
    if intercept and n_rows:  # Centred, so that a large offset costs no digits.
        to_terms[-1, :-1] = -inputs.mean(0)
        inputs = np.column_stack([inputs - inputs.mean(0), np.ones(n_rows)])
    norms = np.linalg.norm(inputs, axis=0)
    if n_rows >= len(to_terms) and norms.all():
        basis, values, directions = np.linalg.svd(inputs / norms, full_matrices=False)
        if values[-1] > RANK_TOLERANCE * values[0]:
            root = to_terms @ (directions / norms).T / values
            return root @ root.T, np.square(basis).sum(1)
    raise ValueError(
        f"The information matrix of regime {regime} is singular: its {n_rows} inputs do not span "
        f"{len(to_terms)} dimensions{', counting the intercept' * intercept}. Give it more varied inputs."
    )


def clairvoyant(model: JumpLinearModel, inputs: Any, labels: Any) -> ClairvoyantBound:
    """The paper's C-CRB, for the true `inputs` (N, Nd) and `labels` (N,). It covers σe = 0 and σw = 0.

    The bound on Θ is S ⊗ (DDᵀ)⁻¹, with S = Ψw + Θ Ψe Θᵀ. That on d_n is Ψe - (1 - h_n) Ψe Θᵀ S⁻¹ Θ Ψe, where
    h_n is the leverage of d_n in its regime.
    """
    n_regimes, n_outputs, n_inputs = check_model(model).coef.shape
    check_limit(
        "Coefficients in a regime",
        n_outputs * n_inputs,
        MAX_INFORMATION_PARAMETERS,
        "Bound fewer outputs at a time.",
    )
    inputs = model._check_width("inputs", as_columns("inputs", inputs), n_inputs)
    labels, intercept = check_labels(labels, len(inputs), n_regimes), model.intercept is not None
    deviations = np.broadcast_to(np.sqrt(model._noise_table()), (n_regimes, n_inputs + n_outputs))
    coef_cov, intercept_var = [], np.zeros((n_regimes, n_outputs))
    input_cov = np.empty((len(inputs), n_inputs, n_inputs))
    for k, (coef, deviation) in enumerate(zip(model.coef, deviations, strict=True)):
        inverse, leverage = _design_inverse(inputs[labels == k], intercept, k)
        mixing = np.hstack([-coef, np.eye(n_outputs)]) * deviation
        residual_cov = mixing @ mixing.T
        coef_cov.append(np.kron(residual_cov, inverse[:n_inputs, :n_inputs]))
        intercept_var[k] = intercept * np.diag(residual_cov) * inverse[-1, -1]
        # A projector in place of S⁻¹, since S is singular in the limits.
        lengths = np.sqrt(np.diag(residual_cov))
        revealed = orth(mixing.T / np.where(lengths > 0, lengths, 1.0))[:n_inputs] * deviation[:n_inputs, None]
        input_cov[labels == k] = np.diag(deviation[:n_inputs] ** 2) - (1 - leverage[:, None, None]) * (
            revealed @ revealed.T
        )
    coef_var = np.diagonal(np.array(coef_cov), axis1=1, axis2=2).reshape(model.coef.shape)
    return ClairvoyantBound(coef_var, np.array(coef_cov), intercept_var, input_cov)
