"""Slopes that the data do not determine, because the true inputs may not vary at all in some direction.

No bounded interval for such a slope keeps its level (Fieller; Gleser and Hwang), yet the curvature at the estimate
is finite. So each regime is tested for a combination of its noisy inputs that is noise alone: one that varies no more
than the noise does, and is uncorrelated with the other columns. The level is approximate where the noise is estimated
from the same rows.

Without an intercept the spread is that about the origin. What exact inputs explain is removed first. Regimes that
share a coefficient are tested together, and a coefficient that is zero or tied to another input or output is not.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor
from torch.nn.functional import pad

from jlm._checks import Floats
from jlm._tensors import TINY, cholesky, circular, diagonal, invert_lower, ridged, selectors, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import ModelFamily, Parameters, row_noise

_LEVEL = 0.01  # of the test, whose null hypothesis is the one that is warned of
_LEAST_COMPLETE = 0.5  # of a regime's rows: with fewer, the complete ones cannot speak for it
_LEAST_NOISE = 1e-6  # of the mean variance: a row with exact inputs weighs as if it had this
_LEAST_SPARE_DOF = 0.5  # Under Cauchy tails the noise has no variance, and no spread of the inputs would be enough.
_RIDGE = 1e-12  # of a column's own scatter, so that rows without noise leave a matrix that can be inverted


class _Sums(NamedTuple):
    """Over each regime's complete rows, of t = [x; y; 1]."""

    scatter: Floats  # (K, P + 1, P + 1) Σ t tᵀ
    noise: Floats  # (K, P + 1, P + 1) what the noise alone would add to that
    rows: Floats  # (K,)
    all_rows: Floats  # (K,) with those that have gaps


class _Slopes(NamedTuple):
    """Coefficients that can grow together while all others stay. Columns are those of t."""

    regimes: tuple[int, ...]
    inputs: tuple[int, ...]  # the noisy ones that they multiply
    own: tuple[int, ...]  # exact columns for which each of the regimes has a coefficient of its own
    common: tuple[int, ...]  # and those for which they share one


def undetermined_slopes(
    family: ModelFamily, data: StandardizedData, parameters: Parameters, resp: Tensor
) -> Iterator[str]:
    """A warning if some regimes' true inputs do not vary significantly in every direction.

    `parameters` are one model's, in the standard units of `data`. `resp` (K, N) holds the rows' probabilities of each
    regime, or indicators of their labels, without the rows' weights.
    """
    if parameters.has_exact_inputs:
        return
    sums = _sums(data, parameters, resp)
    noisy = sums.noise.diagonal(0, 1, 2)[:, : data.n_inputs] > 0
    groups = _slopes(family, noisy, data.n_parts)
    doubtful = sorted({k for slopes in groups if _may_be_noise(sums, slopes, data.n_parts) for k in slopes.regimes})
    if doubtful:
        yield (
            f"The slopes of regimes {doubtful} are not determined: in some direction their inputs vary no more than "
            f"the input noise explains (a test at {_LEVEL:.0%}), as on a vertical wall or in one cluster. Take their "
            "intervals as unbounded, whatever the standard errors say. Add rows at other inputs, exchange an input "
            "with an output, or set noise_ratio=0 if the inputs are exact."
        )


def _sums(data: StandardizedData, parameters: Parameters, resp: Tensor) -> _Sums:
    """Each row is measured against the size of its own noise, so that all count alike."""
    samples, noise = data.samples, parameters.noise_cov[0]
    weight = samples.weighted(resp[None])[0]  # As large as the data, so it is copied only where it changes.
    all_rows = weight.sum(1)
    if samples.missing is not None:
        weight = weight * ~samples.missing[0].any(0)
    rows, precision = weight.sum(1), weight.new_ones(())
    if data.rows_differ:
        noise = row_noise(parameters, samples)[0]
        variances = diagonal(noise)[..., : data.n_inputs]
        relative = (variances / variances.mean(1, keepdim=True)).nanmean(2).nan_to_num(1.0)
        precision = 1 / relative.clamp(min=_LEAST_NOISE)
        weight = weight * precision
    total = torch.einsum("kn,knij->kij", weight, noise) if data.rows_differ else weight.sum(1)[:, None, None] * noise
    if (dof := parameters.tails.reported().get("dof")) is not None:
        white, shape = _to_residuals(parameters, total / rows.clamp(min=TINY)[:, None, None]), dof + data.n_outputs
        weight = weight * shape / (dof + samples.squared_norms(white[None])[0] * precision)  # E[τ | residual]
        # Under that weight the noise that the residuals show has its scale for a variance, and the rest has more.
        shown = white[..., :-1] @ total
        shown = shown.mT @ shown / rows.clamp(min=TINY)[:, None, None]
        total = shown + (total - shown) * shape / (shape - 2).clamp(min=_LEAST_SPARE_DOF)
    sums = samples.scatter(weight[None])[0], pad(total, (0, 1, 0, 1)), rows, all_rows
    return _Sums(*(to_numpy(each / data.row_unit[0, 0]) for each in sums))


def _to_residuals(parameters: Parameters, noise: Tensor) -> Tensor:
    """(K, Ny, P + 1) maps from t to y - Θ x - b, whitened for the (K, P, P) noise."""
    coef = parameters.coef[0]
    x, y, one = selectors(coef.shape[2], coef.shape[1], coef)
    residual = y - coef @ x - (0.0 if parameters.intercept is None else parameters.intercept[0] * one)
    return invert_lower(cholesky(ridged(residual[..., :-1] @ noise @ residual[..., :-1].mT))) @ residual


def _slopes(family: ModelFamily, noisy: np.ndarray, n_parts: int) -> set[_Slopes]:
    """`noisy` (K, Nd) flags the inputs that are not exact."""
    (n_regimes, n_inputs, n_outputs), constraints = family.dims, family.regimes.constraints
    columns = [*range(n_inputs), n_inputs + n_outputs][: family.regimes.shape[2]]
    # Without constraints every output is alike, and the first stands for all.
    owner = np.arange(n_regimes * len(columns)).reshape(n_regimes, 1, -1) if constraints is None else constraints.owner
    owner = owner[:, ::n_parts]  # The real part of a complex output has each parameter once.
    uses, found = np.bincount(owner.ravel() + 1)[1:].tolist(), set()
    for table in owner.transpose(1, 2, 0).tolist():
        # For each column, the sets of regimes that have one coefficient for it which serves nothing else.
        sharing: dict[int, set[tuple[int, ...]]] = {}
        for column, numbers in zip(columns, table, strict=True):
            users = {number: tuple(k for k, n in enumerate(numbers) if n == number) for number in numbers}
            sharing[column] = {ks for number, ks in users.items() if number >= 0 and len(ks) == uses[number]}
        for regimes in set().union(*sharing.values()):
            exact = [c for c in columns if c >= n_inputs or not noisy[regimes, c].any()]
            own = tuple(c for c in exact if all((k,) in sharing[c] for k in regimes))
            common = tuple(c for c in exact if c not in own and regimes in sharing[c])
            if inputs := tuple(c for c in columns if c not in exact and regimes in sharing[c]):
                found.add(_Slopes(regimes, inputs, own, common))
    return found


def _beyond(scatter: Floats, columns: tuple[int, ...]) -> Floats:
    """The scatter of the residuals of a regression on some columns."""
    least = _RIDGE * scatter.diagonal()
    for c in columns:
        if scatter[c, c] > least[c]:
            scatter = scatter - np.outer(scatter[c], scatter[c] / scatter[c, c])
    return scatter


def _may_be_noise(sums: _Sums, slopes: _Slopes, n_parts: int) -> bool:
    """The likelihood-ratio test that some v·x is noise alone, against any Gaussian, does not reject.

    With noise of variance 1, such a v·x has the variance s = 1 and no correlation R with the other columns. The
    statistic is n (s - 1 - log s - log(1 - R²)). The variance alone would miss what the outputs tell of weak inputs,
    and the correlation alone could not tell a flat line from a wall. For complex data v is complex, and the
    statistic twice that.
    """
    regimes, x, removed = list(slopes.regimes), list(slopes.inputs), slopes.own + slopes.common
    width = len(sums.noise[0])
    others = [c for c in range(width - (n_parts == 2)) if c not in slopes.inputs + removed]
    rows = sums.rows[regimes].sum()
    spare = rows - len(regimes) * len(slopes.own) - len(slopes.common) - (len(x) - 1)
    if not np.isfinite(sums.scatter[regimes]).all():  # The fit has failed, and says so itself.
        return False
    if spare <= len(others) or rows < _LEAST_COMPLETE * sums.all_rows[regimes].sum():
        return False
    scatter = _beyond(np.sum([_beyond(sums.scatter[k], slopes.own) for k in regimes], 0), slopes.common)
    if n_parts == 2:
        scatter[:-1, :-1] = to_numpy(circular(to_tensor(scatter[:-1, :-1])))
    noise, critical = sums.noise[regimes].sum(0), chdtri(len(others) + 1, _LEVEL) / spare / n_parts

    root = np.linalg.cholesky(noise[np.ix_(x, x)] + _RIDGE * np.diag(noise.diagonal()[x]))
    white = np.linalg.inv(root)
    spreads, axes = np.linalg.eigh(white @ scatter[np.ix_(x, x)] @ white.T)
    if _excess(spreads[0]) > critical:  # in every direction, whatever R is
        return False
    if spreads[0] <= _RIDGE * max(spreads[-1], 1.0):  # constant or collinear to the last digits
        return True

    # To the inputs' axes, and to the other columns less the noise that they share with the inputs. A spread below
    # the noise's is no evidence of true inputs, and is raised to it.
    to_new = np.zeros((len(x) + len(others), width))
    to_new[: len(x), x] = axes.T @ white / np.sqrt(spreads.clip(max=1.0))[:, None]
    to_new[len(x) :, others] = np.eye(len(others))
    to_new[len(x) :, x] = -noise[np.ix_(others, x)] @ white.T @ white
    moments = to_new @ scatter @ to_new.T
    ridge = np.diag(_RIDGE * np.abs(moments.diagonal()) + TINY**0.25)
    spread, precision = (matrix[: len(x), : len(x)] for matrix in (moments, np.linalg.inv(moments + ridge)))
    # 1 / (s (1 - R²)) = vᵀ precision v. This v minimises the statistic with its logarithm made linear at 1.
    v = np.linalg.eigh(spread + precision)[1][:, 0]
    return bool(v @ spread @ v - 1 + np.log(v @ precision @ v) <= critical)


def _excess(spread: float) -> float:
    return spread - 1 - np.log(spread) if spread > 1 else 0.0
