"""Checks on a finished fit of one data set. Each yields what its user should be warned of."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from jlm._checks import FitWarning
from jlm._tensors import diagonal, divide, to_numpy, to_tensor
from jlm.initializers._problem import Problem, column_name
from jlm.refinement._em import Budget, maximize
from jlm.refinement._parts import Statistics, ridged
from jlm.refinement._structure import Structure

_WHOLE_ROWS, _SOME_ROWS = 20_000, 2_048  # of more rows than the first, only so many are looked at
_OFFSET_SHARE = 0.15  # of a regime's residual variance: an offset that explains this much is plain
_OFFSET_LEVEL = 1e-6
_ROUNDING_SHARE = 1e-4
_GROSS_LEVEL = 1e-15  # about eight deviations
_VANISHED = 1e-5  # of the noisiest column's variance, in standard units
_LIGHT = 0.1  # a mean weight below this was hardly meant as a count
_FEW_ROWS = 5  # times the rows that a regime fits exactly
_FEW_SHARE = 0.2  # of an equal share of the rows
# Rows times squared separation, over √N. Two regimes fitted to one true one stay well below this.
_PLAINLY_APART = 25.0


def warn(messages: Iterable[str], category: type[Warning] = FitWarning) -> None:
    """Warn at the first frame outside jlm."""
    package, frame, level = str(Path(__file__).parents[1]), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, category, stacklevel=level)


def review(structure: Structure, problem: Problem, vector: Tensor, soft: bool) -> Iterator[str]:
    """`soft` says that `vector` maximises the mixture's likelihood, which some checks presume."""
    part = problem
    if problem.samples.n_rows > (_WHOLE_ROWS if soft else _SOME_ROWS):
        rows = np.arange(_SOME_ROWS) if structure.markov else problem.spread_rows(_SOME_ROWS)
        part = problem.rows(to_tensor(rows, vector.device))
    log_likelihood, statistics = structure.expect(vector, part)
    if not structure.intercept and (
        _offset_in_residuals(structure, statistics) or _offset_hidden_by_steep_regimes(structure, statistics)
    ):
        yield "The data show an offset that regimes through the origin cannot follow. Fit with fit_intercept=True."
    if not structure.outliers:
        yield from _gross_errors(problem, statistics)
    yield from _doubtful_noise(structure, statistics)
    if (total := float(problem.samples.total_weight)) < _LIGHT * problem.samples.n_rows and problem.row_unit < _LIGHT:
        yield (
            f"The weights sum to {total:.3g}, and standard errors and the choice of K take that as the number of rows. "
            "Scale them to count rows."
        )
    elif soft and structure.n_regimes > 1 and part is problem and problem.samples.labels is None:
        yield from _redundant_regimes(structure, problem, vector, float(log_likelihood), statistics)


def _offset_in_residuals(structure: Structure, statistics: Statistics) -> bool:
    """Regress each regime's residuals on its inputs and a constant."""
    moments, n_inputs = statistics.moments[0], structure.n_inputs
    terms = [*range(n_inputs), -1]
    cross, counts = moments[:, n_inputs:-1, terms], moments[:, -1, -1]
    explained = (divide(cross, ridged(moments[:, terms][..., terms])) * cross).sum((1, 2))
    # Exact data leave only rounding, far below the noise floor, and its pattern means nothing.
    share = explained / diagonal(moments)[:, n_inputs:-1].sum(1).maximum(counts * _ROUNDING_SHARE)
    significant = share * counts * structure.n_outputs > chdtri(cross[0].numel(), _OFFSET_LEVEL)
    return bool((significant & (share > _OFFSET_SHARE / structure.n_outputs)).any())


def _offset_hidden_by_steep_regimes(structure: Structure, statistics: Statistics) -> bool:
    """Nearly vertical regimes can absorb a large offset, by calling the inputs noise.

    Then one regression of all rows gains much from an intercept, and the regimes do not much better than it.
    """
    samples, counts, n_inputs = statistics.samples, statistics.counts[0], structure.n_inputs
    if samples.missing is not None or samples.n_rows < 10 * n_inputs:
        return False
    scatter = to_numpy(samples.scatter(samples.weighted(samples.z[:, -1:]))[0, 0])
    energy = scatter.diagonal()[n_inputs:-1]

    def left_over(terms: list[int]) -> np.ndarray:
        cross = scatter[terms, n_inputs:-1]
        return energy - (np.linalg.lstsq(scatter[terms][:, terms], cross)[0] * cross).sum(0)

    through_origin, offset = left_over([*range(n_inputs)]), left_over([*range(n_inputs), -1])
    ours = to_numpy((counts * statistics.parameters.whitening.output_root[0].square()).sum((0, 2)))
    return bool(
        ((through_origin > 2 * offset) & (through_origin > _ROUNDING_SHARE * energy) & (ours > offset / 4)).any()
    )


def _doubtful_noise(structure: Structure, statistics: Statistics) -> Iterator[str]:
    variance = statistics.parameters.noise_var[0, 0]
    if structure.lacks_noise_ratio:
        yield (
            "One regime with so few outputs does not identify how the noise divides between inputs and outputs, "
            'and Θ depends on that. Use noise="shared" with a noise_ratio, or a known Noise.'
        )
    elif structure.noise == "per_channel" and not structure.exact_inputs:
        for column in (variance < _VANISHED * variance.max()).nonzero()[:1, 0].tolist():
            yield (
                f"{column_name(column, structure.n_inputs)} was fitted with no noise, and the standard errors take "
                "that as known. If the inputs are exact, set noise_ratio=0; otherwise the data say little about how "
                "the noise divides."
            )


def _gross_errors(problem: Problem, statistics: Statistics) -> Iterator[str]:
    far = statistics.parameters.far_rows(problem.samples, _GROSS_LEVEL)[0]
    if far.any():
        rows = far.nonzero()[:, 0].tolist()
        yield (
            f"{len(rows)} of the rows (the first is row {rows[0]}) lie over eight deviations from every regime, and "
            "may pull the fit. Use JumpRegression with outliers=True, or with more regimes."
        )


def thin_regimes(structure: Structure, problem: Problem, counts: Tensor) -> Iterator[str]:
    """For the (K,) rows in each regime."""
    support = to_numpy(counts / problem.row_unit[0])
    few = min(_FEW_ROWS * (problem.n_terms + 1), _FEW_SHARE * support.mean())
    for k in np.flatnonzero(support < few):
        yield (
            f"Regime {k} rests on only {support[k]:.1f} rows, which may be outliers or chance. "
            "Try fewer regimes, or JumpRegression with outliers=True."
        )


def _redundant_regimes(
    structure: Structure, problem: Problem, vector: Tensor, log_likelihood: float, statistics: Statistics
) -> Iterator[str]:
    """Merge the two closest regimes, if they are close at all, and see whether the likelihood minds."""
    transform, counts = statistics.parameters.whitening.transform[0], statistics.counts[0, :, 0, 0]
    to_z = torch.linalg.inv_ex(transform).inverse
    # apart[i, j]: how far regime j's residuals of regime i's rows are from its own, summed over those rows.
    change = (transform[None] @ to_z[:, None] - (transform @ to_z)[:, None])[:, :, :-1]
    apart = ((change @ statistics.moments[0, :, None]) * change).sum((2, 3)).fill_diagonal_(torch.inf)
    weaker, stronger = divmod(int(apart.nan_to_num(torch.inf).argmin()), structure.n_regimes)
    if apart[weaker, stronger] > _PLAINLY_APART * counts.sum().sqrt():
        return
    smaller = structure.with_regimes(structure.n_regimes - 1)
    kept = to_tensor([[k for k in range(structure.n_regimes) if k != weaker]], vector.device)
    merged = maximize(smaller, problem, structure.regroup(vector, kept), np.zeros(1, int), "merge", Budget(8, 1e-6))
    gain = log_likelihood - float(smaller.expect(merged.vector, problem)[0])
    extra = structure.n_parameters(vector, problem) - smaller.n_parameters(merged.vector, problem)
    if 2 * gain < chdtri(max(extra, 1), 0.05):
        yield (
            f"The data do not tell regimes {min(weaker, stronger)} and {max(weaker, stronger)} apart: merging them "
            f'costs {max(gain, 0):.2f} in log-likelihood. Fit fewer regimes, or use n_regimes="auto".'
        )
