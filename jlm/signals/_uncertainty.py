"""The covariance of a fit.

The true signals are as many as the rows, so the inverse Hessian H⁻¹ is too small. The gradient's variance is that of
the denoised regressors, which exceeds H by the noise that is left in them. The covariance is the sandwich of the two.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from jlm._checks import Floats
from jlm.signals._curvature import Curvature
from jlm.signals._em import Pass, System
from jlm.signals._search import Solution, label_moves
from jlm.uncertainty import StandardErrors, errors_of_maps

_DIFFERENCE = 1e-2  # in standard errors
_SELDOM = 0.01  # expected moves; a rarer transition is on its way to zero, and is held


def _moves(fit: Solution, seen: Pass | None) -> Floats:
    """(K, K) under a chain, and otherwise (1, K) the regimes' rows."""
    if fit.problem.markov:
        return label_moves(fit.problem, fit.labels, fit.n_regimes) if seen is None else seen.chain.moves
    return (fit.projection.counts if seen is None else seen.responsibilities.sum(0))[None].astype(float)


def _information(fit: Solution, free: np.ndarray, complete: Floats) -> Floats:
    """Of Θ, the log-variance and the `free` logits: differences of EM's gradient, so it counts the doubt in labels."""
    problem, (coef, variance, transition) = fit.problem, fit.system

    def gradient(step: Floats) -> Floats:
        odds = transition[: len(free)].copy()
        odds[free] *= np.exp(step[coef.size + 1 :])
        odds /= odds.sum(1, keepdims=True)
        moved = coef + step[: coef.size].reshape(coef.shape), variance * np.exp(step[coef.size])
        seen = Pass(problem, System(*moved, np.broadcast_to(odds, transition.shape)), fit.memory)
        moves, n_residuals = _moves(fit, seen), len(problem.record.rows) * coef.shape[1]
        of_noise = (n_residuals - seen.cost(seen.chain.smoothed) / moved[1]) / 2
        return np.r_[seen.gradient.ravel() / moved[1], of_noise, (moves.sum(1, keepdims=True) * odds - moves)[free]]

    steps = np.diag(_DIFFERENCE / np.sqrt(np.maximum(complete.diagonal(), 1.0)))
    slopes = np.array([(gradient(step) - gradient(-step)) / (2 * step.sum()) for step in steps])
    return (slopes + slopes.T) / 2


def standard_errors(fit: Solution) -> StandardErrors:
    problem, (coef, variance, transition), exact = fit.problem, fit.system, fit.projection.curvature
    record, moves, size = problem.record, _moves(fit, fit.last), coef.size
    odds, n_residuals = transition[: len(moves)], len(record.rows) * coef.shape[1]
    free = (moves > _SELDOM) & (np.arange(len(coef)) != odds.argmax(1)[:, None])
    by_logits = block_diag(*(np.diag(own) - np.outer(own, own) for own in odds))[:, free.ravel()]
    of_logits = (by_logits * moves.sum(1).repeat(len(coef))[:, None])[free.ravel()]
    complete = block_diag(exact.gram / variance, n_residuals / 2, of_logits)
    excess = np.pad((exact.gram - exact.hessian) / variance, (0, len(complete) - size))
    hessian = complete - excess if fit.last is None else _information(fit, free, complete)
    if problem.variance is not None:
        complete[size] = complete[:, size] = 0.0
    inverse = Curvature(hessian, complete).solve(np.eye(len(complete)), 1e-12)
    cov = inverse + inverse @ excess @ inverse if fit.last else inverse @ complete @ inverse

    to_user, structure = record.to_user_maps(len(coef)), record.structure
    of_maps, unsure = (to_user @ cov[:size, :size] @ to_user.T).reshape(coef.shape * 2), fit.projection.undetermined
    of_maps[unsure] = of_maps[:, :, :, unsure] = np.inf
    of_maps = np.pad(of_maps, ((0, 0), (0, 0), (0, 1 - structure.intercept)) * 2)
    of_odds = np.sqrt(np.abs(np.einsum("ia,ab,ib->i", by_logits, cov[size + 1 :, size + 1 :], by_logits)))
    of_noise = record.user_variances(variance)[None] * np.sqrt(abs(cov[size, size]))
    spare = np.full(len(coef), np.inf if problem.variance else max(n_residuals - size, 1))
    return replace(
        errors_of_maps(of_maps, of_noise, spare, 1 + size / spare),
        input_var=of_noise[:, : structure.n_inputs],
        output_var=of_noise[:, structure.outputs],
        switching=of_odds.reshape(odds.shape) if problem.markov else of_odds,
        method="sandwich",
    )
