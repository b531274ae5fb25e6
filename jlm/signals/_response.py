"""What a system does with inputs. Coefficients are (K, Ny, q) and signals (N, channels), in the user's units."""

import numpy as np
from scipy.linalg.lapack import dtbtrs

from jlm._checks import Floats, Ints
from jlm.signals._projection import lower_band
from jlm.signals._structure import Structure, delayed

_DIVERGED = 1e100


def feedback(structure: Structure, coef: Floats) -> Floats:
    """(p, K, Ny, Ny) the matrices of the outputs at the lags 1 to p."""
    order = max(structure.output_lags, default=0)
    return -structure.taps(coef)[:-1, :, 1 : order + 1, structure.outputs].transpose(2, 0, 1, 3)


def companions(structure: Structure, coef: Floats) -> Floats:
    """(K, p·Ny, p·Ny) what moves the last p outputs on by a step."""
    blocks, size = feedback(structure, coef), structure.n_outputs
    matrices = np.tile(np.eye(len(blocks) * size, k=-size), (len(coef), 1, 1))
    if len(blocks):
        matrices[:, :size] = np.concatenate(blocks, 2)
    return matrices


def _driven(structure: Structure, coef: Floats, u: Floats, position: Ints) -> Floats:
    """(N, K, Ny) what the inputs and the intercept add in each regime. A sequence has no inputs before it."""
    z = np.vstack([u.T, np.zeros((structure.n_outputs, len(u))), np.ones(len(u))])
    terms = [delayed(z[channel], lag) * (position >= lag) for lag, channel in zip(*structure.terms, strict=True)]
    return (coef @ np.array(terms)).transpose(2, 0, 1)


def _recursion(matrices: Floats, forcing: Floats, position: Ints) -> Floats:
    """y[n] = forcing[n] + Σ matrices[lag - 1, n] y[n - lag] within each sequence, as a triangular system."""
    blocks = [np.zeros(matrices.shape[2:]) * np.ones((len(forcing), 1, 1))]
    blocks += [delayed(-own.T * (position >= lag), -lag).T for lag, own in enumerate(matrices, 1)]
    outputs = dtbtrs(lower_band(blocks), forcing.reshape(-1, 1), uplo="L", diag="U")[0].reshape(forcing.shape)
    if not (bounded := (np.abs(outputs) < _DIVERGED).all(1)).all():
        raise ValueError(f"The outputs diverge by step {bounded.argmin()}: the system is unstable. Run fewer steps.")
    return outputs


def response(
    structure: Structure, coef: Floats, u: Floats, labels: Ints, position: Ints, added: Floats | float = 0.0
) -> Floats:
    """(N, Ny) from rest. `added` enters the equation, and is all there is to an output whose label is -1."""
    coef = np.pad(coef, ((0, 1), (0, 0), (0, 0)))
    forcing = _driven(structure, coef, u, position)[np.arange(len(u)), labels] + added
    return _recursion(feedback(structure, coef)[:, labels], forcing, position)


def mean_response(
    structure: Structure, coef: Floats, u: Floats, position: Ints, transition: Floats, shares: Floats
) -> Floats:
    """(N, Ny) from rest, averaged over the paths of a chain with the stationary `shares`.

    The parts of the mean that fall in each regime obey a linear recursion of their own.
    """
    blocks, size = feedback(structure, coef), coef.shape[0] * coef.shape[1]
    moves = [np.linalg.matrix_power(transition, lag + 1) for lag in range(len(blocks))]
    joint = np.einsum("lkab,ljk->lkajb", blocks, np.reshape(moves, (-1, *transition.shape))).reshape(-1, 1, size, size)
    forcing = _driven(structure, coef, u, position) * shares[:, None]
    return _recursion(joint, forcing.reshape(len(u), size), position).reshape(forcing.shape).sum(1)
