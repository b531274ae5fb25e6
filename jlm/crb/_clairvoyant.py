"""The Cramér-Rao bound when the labels are known."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth

from jlm._checks import Floats, as_columns, check_error_cov, check_labels
from jlm._complex import Numbers
from jlm._limits import MAX_INFORMATION_PARAMETERS, check_limit
from jlm._naming import header
from jlm.initializers import RANK_TOLERANCE
from jlm.models import Constraints, JumpLinearModel, check_model


@dataclass(frozen=True, eq=False)
class Bound:
    """Least variances of unbiased estimators."""

    coef_var: Floats  # (K, Ny, Nd)
    coef_cov: Floats  # (K, Ny·Nd, Ny·Nd), for each Θ_k flattened by rows
    intercept_var: Floats  # (K, Ny), zeros for a model without intercepts


@dataclass(frozen=True, eq=False)
class ClairvoyantBound(Bound):
    """A `Bound` for known labels, with the bound on each true input too."""

    input_cov: Floats  # (N, Nd, Nd), for each d_n


def _adjoint(matrices: Numbers) -> Numbers:
    return matrices.mT.conj()


def _design_basis(inputs: Floats, intercept: bool, regime: int) -> tuple[Floats, Floats]:
    """An orthonormal Q and an R with D̃ R = Q, where D̃ is one regime's inputs, with ones for an intercept."""
    n_rows, n_inputs = inputs.shape
    to_terms = np.eye(n_inputs + intercept, dtype=inputs.dtype)
    if intercept and n_rows:  # Centred, so that a large offset costs no digits.
        to_terms[-1, :-1] = -inputs.mean(0)
        inputs = np.column_stack([inputs - inputs.mean(0), np.ones(n_rows)])
    norms = np.linalg.norm(inputs, axis=0)
    if n_rows >= len(to_terms) and norms.all():
        basis, values, directions = np.linalg.svd(inputs / norms, full_matrices=False)
        if values[-1] > RANK_TOLERANCE * values[0]:
            return basis, to_terms @ _adjoint(directions / norms) / values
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
    mixing, inverse = np.hstack([-coef, np.eye(n_outputs)]) @ noise_root, to_basis @ _adjoint(to_basis)
    residual_cov, input_root = mixing @ _adjoint(mixing), noise_root[:n_inputs]
    # A projector in place of S⁻¹, since S is singular in the limits.
    lengths = np.sqrt(np.diag(residual_cov).real)
    revealed = input_root @ orth(_adjoint(mixing) / np.where(lengths > 0, lengths, 1.0))
    return _RegimeBound(
        np.einsum("ij,ab->iajb", residual_cov, inverse[:n_inputs, :n_inputs]),
        np.diag(residual_cov) * inverse[-1, -1],
        input_root @ input_root.T
        - (1 - np.square(np.abs(basis)).sum(1))[:, None, None] * (revealed @ _adjoint(revealed)),
    )


class _Rows(NamedTuple):
    """One regime's rows, where they differ in their noise or constraints link it to others."""

    coef: Floats
    terms: Floats  # (n, q) in any basis
    noise_cov: Floats  # (n or 1, P, P)

    def _residuals(self) -> tuple[Floats, Floats]:
        """Cov(e, r) and S⁻¹."""
        mixing = np.hstack([-self.coef, np.eye(len(self.coef))])
        try:
            white = np.linalg.inv(np.linalg.cholesky(mixing @ self.noise_cov @ _adjoint(mixing)))
        except np.linalg.LinAlgError:
            raise ValueError("With error_cov or constraints, the bound needs noise in every row's residuals.") from None
        return self.noise_cov[:, : self.coef.shape[1]] @ _adjoint(mixing), _adjoint(white) @ white

    def information(self) -> Floats:
        """Σ S_n⁻¹ ⊗ t_n t_nᵀ."""
        precision, terms = self._residuals()[1], self.terms
        if len(precision) == 1:
            return np.kron(precision[0], _adjoint(terms) @ terms)
        information = np.tensordot(precision, terms[:, :, None].conj() * terms[:, None], (0, 0)).swapaxes(1, 2)
        return information.reshape(len(self.coef) * terms.shape[1], -1)

    def bound(self, cov: Floats, to_basis: Floats) -> _RegimeBound:
        """From the covariance of the coefficients of `terms`, which are [d; 1]ᵀ `to_basis`."""
        (cross, precision), (n_outputs, n_inputs) = self._residuals(), self.coef.shape
        cov, gain = cov.reshape(n_outputs, len(to_basis), n_outputs, -1), cross @ precision
        fitted = np.einsum("na,iajb,nb->nij", self.terms, cov, self.terms.conj(), optimize=True)  # of Θ d_n
        input_cov = self.noise_cov[:, :n_inputs, :n_inputs] - gain @ _adjoint(cross) + gain @ fitted @ _adjoint(gain)
        cov = np.einsum("ac,icjd,bd->iajb", to_basis, cov, to_basis.conj(), optimize=True)
        return _RegimeBound(cov[:, :n_inputs, :, :n_inputs], np.diag(cov[:, -1, :, -1]), input_cov)


def _within(constraints: Constraints, regimes: list[_Rows], to_bases: list[Floats]) -> list[Floats]:
    """Each regime's covariance under the constraints, in its own basis."""
    members = constraints.owner[..., None] == np.arange(constraints.size)
    designs = [
        np.linalg.solve(basis, own).reshape(-1, constraints.size) for basis, own in zip(to_bases, members, strict=True)
    ]
    roots = [
        _adjoint(np.linalg.cholesky(rows.information())) @ design for rows, design in zip(regimes, designs, strict=True)
    ]
    to_parameters = np.linalg.inv(np.linalg.qr(np.vstack(roots), mode="r"))
    return [(design @ to_parameters) @ _adjoint(design @ to_parameters) for design in designs]


def clairvoyant(
    model: JumpLinearModel,
    inputs: Any,
    labels: Any,
    *,
    error_cov: Any = None,
    shared_coef: Any = None,
    coef_pattern: Any = None,
) -> ClairvoyantBound:
    """The paper's C-CRB, for the true `inputs` (N, Nd) and `labels` (N,). It covers σe = 0 and σw = 0.

    The bound on Θ is S ⊗ (DDᵀ)⁻¹, with S = Ψw + Θ Ψe Θᵀ. That on d_n is Ψe - (1 - h_n) Ψe Θᵀ S⁻¹ Θ Ψe, where
    h_n is the leverage of d_n in its regime. The rows' `error_cov` is added to the model's noise. Student-t tails
    multiply the noise by (ν + p + 2) / (ν + p), for p noisy columns. `shared_coef` and `coef_pattern` are constraints
    that the estimator knows, as in `JumpRegression`. For a complex model, a variance is E|error|² and the covariances
    are Hermitian.
    """
    n_regimes, n_outputs, n_inputs = check_model(model, may_be_complex=True).coef.shape
    size = n_outputs * n_inputs
    check_limit("Coefficients in a regime", size, MAX_INFORMATION_PARAMETERS, "Bound fewer outputs at a time.")
    names = header(inputs)
    inputs = model._check_width(
        "inputs", as_columns("inputs", inputs, no_columns=not n_inputs, dtype=model._dtype), n_inputs
    )
    labels, intercept = check_labels(labels, len(inputs), n_regimes), model.intercept is not None
    errors = (
        None if error_cov is None else check_error_cov(error_cov, len(inputs), n_inputs + n_outputs, dtype=model._dtype)
    )

    def inflation(matrices: Floats) -> Floats:
        noisy = np.count_nonzero(np.diagonal(matrices, axis1=1, axis2=2), axis=1)[:, None, None]
        noisy *= 1 + (model._dtype is complex)
        return np.ones_like(noisy) if model.tails is None else 1 + 2 / (model.tails.dof + noisy)

    shape = (n_regimes, n_outputs, n_inputs + intercept)
    constraints, roots = (
        Constraints.from_options(shape, intercept, shared_coef, coef_pattern, names),
        model._noise_roots(),
    )
    bases, to_bases = zip(*(_design_basis(inputs[labels == k], intercept, k) for k in range(n_regimes)), strict=True)
    roots = np.broadcast_to(roots, (n_regimes, *roots.shape[1:]))
    if errors is None and constraints is None:
        bounds = list(map(_for_equal_rows, model.coef, bases, to_bases, roots * np.sqrt(inflation(roots))))
    else:
        noise = [
            root @ root.T + (np.zeros((1, 1, 1)) if errors is None else errors[labels == k])
            for k, root in enumerate(roots)
        ]
        regimes = list(map(_Rows, model.coef, bases, [cov * inflation(cov) for cov in noise]))
        covs: list[Any] = (
            _within(constraints, regimes, list(to_bases))
            if constraints
            else [np.linalg.inv(r.information()) for r in regimes]
        )
        bounds = list(map(_Rows.bound, regimes, covs, to_bases))

    input_cov = np.empty((len(inputs), n_inputs, n_inputs), model.coef.dtype)
    for k, bound in enumerate(bounds):
        input_cov[labels == k] = bound.input_cov
    coef_cov = np.array([bound.coef_cov.reshape(size, size) for bound in bounds])
    coef_var = np.diagonal(coef_cov, axis1=1, axis2=2).real.reshape(model.coef.shape)
    return ClairvoyantBound(coef_var, coef_cov, intercept * np.array([b.intercept_var.real for b in bounds]), input_cov)
