"""One pass of EM. docs/method.md has its main equations."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from jlm._tensors import diagonal
from jlm.data import StandardizedData
from jlm.models import ModelFamily, Parameters, Statistics, spans

_EPSILON = torch.finfo(torch.float64).eps


class Pass(NamedTuple):
    """What a pass finds at M vectors."""

    vector: Tensor  # (M, n)
    objective: Tensor  # (M,)
    moments: Tensor  # of the E-step
    following: Tensor  # where the M-step leads
    rounding_error: Tensor  # (M,) of a row's log-density


def e_step(family: ModelFamily, data: StandardizedData, vector: Tensor) -> tuple[Tensor, Statistics]:
    """(M,) log-likelihoods in standard units, and the statistics that the parts estimate themselves from."""
    return _e_step(family, data, family.parameters(vector, data))


def _e_step(family: ModelFamily, data: StandardizedData, parameters: Parameters) -> tuple[Tensor, Statistics]:
    samples = data.samples
    totals: list[Any] = []
    for span in spans(parameters, samples, standardized=True):
        rows, posterior = span.rows, parameters.switching.infer(span.log_emission, span.rows)
        ordinary = span.of_inliers(posterior.resp)
        found = [
            rows.total(posterior.log_evidence),
            span.density.tally(rows.weighted(ordinary)),
            family.switching.accumulate(parameters.switching, posterior, rows, samples.n_rows),
            parameters.outliers.accumulate(rows, ordinary),
        ]
        totals = [a if a is None else a + b for a, b in zip(totals, found, strict=True)] if totals else found
    return totals[0], Statistics(parameters, data, totals[1].finished(), *totals[2:])


def _m_step(family: ModelFamily, blocks: list[Tensor], statistics: Statistics) -> Tensor:
    pairs = (pair for pair, size in zip(zip(family.parts, blocks, strict=True), family.sizes, strict=True) if size)
    return family.join(part.m_step(block, statistics) if family.estimates(part) else block for part, block in pairs)


def em_step(family: ModelFamily, data: StandardizedData, vector: Tensor) -> Pass:
    blocks = family.split(vector)
    log_likelihood, statistics = _e_step(family, data, family.parameters_of(blocks, data))
    prior = family.log_prior(statistics.parameters)
    return Pass(
        vector,
        log_likelihood + prior if isinstance(prior, Tensor) else log_likelihood,
        statistics.moments,
        _m_step(family, blocks, statistics),
        _EPSILON * diagonal(statistics.parameters.whitening.transform).amax((1, 2)),
    )
