"""Checks on a finished fit of one data set. Each yields what its user should be warned of."""

from collections.abc import Collection, Iterator

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from jlm._naming import column_name, either
from jlm._tensors import diagonal, divide, eigh, ridged, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.diagnostics._noise_ratio import check_noise_ratio
from jlm.models import ModelFamily, Parameters, Statistics, Tally, far_rows
from jlm.refinement import Optima, StoppingRule, e_step, maximize

_WHOLE_ROWS, _SOME_ROWS = 20_000, 2_048  # of more rows than the first, only so many are looked at
_OFFSET_SHARE = 0.15  # of a regime's residual variance: an offset that explains this much is plain
_OFFSET_LEVEL = 1e-6
_ROUNDING_SHARE = 1e-4
_FLAT_SHARE, _NO_NOISE = 0.25, 1e-12  # of the noise's variance, and a variance in standard units
_GROSS_LEVEL = 1e-15  # about eight deviations
_WIDE_SHARE, _EXPLAINED_SHARE = 0.05, 0.1  # of the background's squared scale, and of the residual variance
_FEWEST_ORDINARY = 0.1  # of the rows: some plane holds so many gross errors by chance
_LIGHT = 0.1  # a mean weight below this was hardly meant as a count
_FEW_ROWS = 5  # times the rows that a regime fits exactly
_FEW_SHARE = 0.2  # of an equal share of the rows
# Rows times squared separation, over √N. Two regimes fitted to one true one stay well below this.
_PLAINLY_APART = 25.0


def review(
    family: ModelFamily,
    data: StandardizedData,
    parameters: Parameters,
    vector: Tensor,
    maximum: Optima | None,
    chosen: Collection[str] = (),
) -> dict[str, str]:
    """Warnings by topic. `maximum` is where EM converged, if it did. `chosen` names the options that the data chose."""
    topics = {} if "noise_ratio" in chosen else {"noise ratio": check_noise_ratio(family, data, vector)}
    n_rows, some = data.samples.n_rows, data
    if n_rows > (_SOME_ROWS if maximum is None else _WHOLE_ROWS):
        some = data.rows(to_tensor(data.spread_rows(_SOME_ROWS), vector.device))
    if maximum is not None and maximum.moments is not None:
        statistics = Statistics(parameters, data, Tally(maximum.moments))
    else:
        statistics = e_step(family, some, vector)[1]
    statistics = statistics.pooled()
    if "fit_intercept" not in chosen:
        topics["offsets"] = _offsets(statistics, some)
    if data.is_complex:
        topics["circular noise"] = _flat_columns(parameters, some)
    if data.background is not None:
        topics["lost regimes"] = _lost_among_gross_errors(statistics)
    for i, part in enumerate(family.parts):
        # The intervals allow for how a chosen noise divides between inputs and outputs.
        if not (part is family.noise and not family.noise.exact_inputs and "noise_ratio" in chosen):
            topics["growth" if part is family.growth else f"part {i}"] = part.cautions(statistics.parameters)
    if float(data.samples.total_weight) < _LIGHT * n_rows and data.row_unit < _LIGHT:
        topics["weights"] = _light_weights(data)
    elif (
        maximum is not None
        and some is data
        and data.samples.labels is None
        and family.n_regimes > 1
        and family.is_exchangeable
    ):
        topics["redundancy"] = _redundant_regimes(
            family, vector, maximum.objective[0], statistics, "n_regimes" in chosen
        )
    return {topic: text for topic, messages in topics.items() if (text := " ".join(messages))}


def _light_weights(data: StandardizedData) -> Iterator[str]:
    yield (
        f"The weights sum to {float(data.samples.total_weight):.3g}, and standard errors, the choice of K and that of "
        "a mixture of inputs take that as the number of rows. Scale them to count rows."
    )


def _flat_columns(parameters: Parameters, some: StandardizedData) -> Iterator[str]:
    """Complex columns that vary less across some line than along it, and than their circular noise alone would."""
    samples = some.samples
    scatter = samples.scatter(some.full_start_weight[:, None])[0, 0]
    pairs = scatter[:-1, :-1].unflatten(1, (-1, 2)).unflatten(0, (-1, 2)).diagonal(0, 0, 2).movedim(2, 0)
    noise, n_rows = parameters.noise_var[0].amin(0)[::2], float(scatter[-1, -1] / some.row_unit[0, 0])
    across, along = eigh(pairs / scatter[-1, -1])[0].T
    share = min(_FLAT_SHARE, chdtri(n_rows - 1, 1 - _OFFSET_LEVEL) / n_rows)
    is_flat = (across < share * noise.minimum(along)) & (noise > _NO_NOISE)
    for j in is_flat.nonzero()[:1, 0].tolist():
        yield (
            f"{column_name(j, some.n_inputs // 2)} is real, or has one phase, so its noise is not circular. Give an "
            "exact input noise_ratio=0, or fit the real and imaginary parts as real columns."
        )


def _offsets(statistics: Statistics, some: StandardizedData) -> Iterator[str]:
    if not (some.intercept or some.constant_inputs) and (
        _offset_in_residuals(statistics) or _offset_hidden_by_steep_regimes(statistics, some)
    ):
        yield "The data show an offset that regimes through the origin cannot follow. Fit with fit_intercept=True."


def _offset_in_residuals(statistics: Statistics) -> bool:
    """Regress each regime's residuals on its inputs and a constant."""
    moments, n_inputs = statistics.moments[0], statistics.data.n_inputs
    terms = [*range(n_inputs), -1]
    cross, counts = moments[:, n_inputs:-1, terms], moments[:, -1, -1]
    explained = (divide(cross, ridged(moments[:, terms][..., terms])) * cross).sum((1, 2))
    # Exact data leave only rounding, far below the noise floor, and its pattern means nothing.
    share = explained / diagonal(moments)[:, n_inputs:-1].sum(1).maximum(counts * _ROUNDING_SHARE)
    significant = share * counts * statistics.data.n_outputs > chdtri(cross[0].numel(), _OFFSET_LEVEL)
    return bool((significant & (share > _OFFSET_SHARE / statistics.data.n_outputs)).any())


def _offset_hidden_by_steep_regimes(statistics: Statistics, some: StandardizedData) -> bool:
    """Nearly vertical regimes can absorb a large offset, by calling the inputs noise.

    Then one regression of all rows gains much from an intercept, and the regimes do not much better than it.
    """
    samples, n_inputs = some.samples, some.n_inputs
    counts = statistics.counts[0] * (samples.total_weight / statistics.data.samples.total_weight)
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


def far_from_regimes(parameters: Parameters, data: StandardizedData) -> str:
    """The symptom of gross errors, or nothing. It looks at all rows."""
    if data.background is not None or not len(rows := far_rows(parameters, data.samples, _GROSS_LEVEL)[0].nonzero()):
        return ""
    return (
        f"{len(rows)} of the rows (the first is row {int(rows[0])}) lie over eight deviations from every regime, and "
        "may pull the fit"
    )


def _lost_among_gross_errors(statistics: Statistics) -> Iterator[str]:
    """Where no start met the true regimes, wide ones cover the gross errors, and hardly depend on x.

    Or narrow ones hold a few rows that lie on a plane by chance.
    """
    parameters, counts = statistics.parameters, statistics.counts[0, :, 0, 0]
    whitening, background = parameters.whitening, statistics.data.background
    assert background is not None
    if not statistics.data.n_inputs:
        return
    residual = whitening.output_root[0].square().sum(2)
    explained = diagonal(parameters.coef @ whitening.input_cov @ parameters.coef.mT)[0]
    wide = residual > _WIDE_SHARE * background[0, 1, statistics.data.n_inputs :].square()
    few = counts.sum() < _FEWEST_ORDINARY * statistics.data.samples.total_weight[0]
    if few or counts[(wide & (explained < _EXPLAINED_SHARE * residual)).all(1)].sum() > counts.sum() / 2:
        yield (
            "The regimes explain almost nothing of Y. If most rows are gross errors, the starts may have missed the "
            "true ones, which takes many tries when there are many inputs. Raise n_init, or use fewer inputs."
        )


def thin_regimes(data: StandardizedData, counts: Tensor) -> Iterator[str]:
    """For the (K,) rows in each regime."""
    support = to_numpy(counts / data.row_unit[0])
    few = min(_FEW_ROWS * (data.n_terms + 1), _FEW_SHARE * support.mean())
    for k in np.flatnonzero(support < few):
        yield (
            f"Regime {k} rests on only {support[k]:.1f} rows, which may be outliers or chance. "
            f"{either('Try fewer regimes', data.background is None and 'JumpRegression with outliers=True')}."
        )


def _redundant_regimes(
    family: ModelFamily, vector: Tensor, objective: float, statistics: Statistics, chose_order: bool
) -> Iterator[str]:
    """Merge the two closest regimes, if they are close at all, and see whether the likelihood minds."""
    whitening, counts = statistics.parameters.whitening.transform[0], to_numpy(statistics.counts)
    transform, to_z = to_numpy(whitening), to_numpy(torch.linalg.inv_ex(whitening).inverse)
    # apart[i, j]: how far regime j's residuals of regime i's rows are from its own, summed over those rows.
    change = (transform[None] @ to_z[:, None] - (transform @ to_z)[:, None])[:, :, :-1]
    apart = ((change @ to_numpy(statistics.moments)[0, :, None]) * change).sum((2, 3))
    np.fill_diagonal(apart, np.inf)
    weaker, stronger = divmod(int(np.fmin(apart, np.inf).argmin()), family.n_regimes)
    if apart[weaker, stronger] > _PLAINLY_APART * counts.sum() ** 0.5:
        return
    smaller, data = family.with_regimes(family.n_regimes - 1), statistics.data
    kept = to_tensor([[k for k in range(family.n_regimes) if k != weaker]], vector.device)
    merged = maximize(smaller, data, family.regroup(vector, kept), np.zeros(1, int), "merge", StoppingRule(8, 1e-6))
    priors = family.log_prior(family.parameters(vector, data)) - smaller.log_prior(
        smaller.parameters(merged.vector, data)
    )
    gain = objective - merged.objective[0] - float(priors)
    extra = family.n_parameters(vector, data) - smaller.n_parameters(merged.vector, data)
    if 2 * gain < chdtri(max(extra, 1), 0.05):
        remedy = either("Fit fewer regimes", not chose_order and 'use n_regimes="auto"')
        yield (
            f"The data do not tell regimes {min(weaker, stronger)} and {max(weaker, stronger)} apart: merging them "
            f"costs {max(gain, 0):.2f} in log-likelihood. {remedy}."
        )
