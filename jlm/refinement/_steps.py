"""One pass of EM. docs/method.md has its equations."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from jlm._tensors import diagonal
from jlm.data import StandardizedData
from jlm.models import ModelFamily, Statistics, spans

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
    parameters, samples = family.parameters(vector, data), data.samples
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


def m_step(family: ModelFamily, vector: Tensor, statistics: Statistics) -> Tensor:
    blocks = zip(family.parts, family.split(vector), strict=True)
    return family.join(part.m_step(block, statistics) if family.estimates(part) else block for part, block in blocks)


def em_step(family: ModelFamily, data: StandardizedData, vector: Tensor) -> Pass:
    log_likelihood, statistics = e_step(family, data, vector)
    return Pass(
        vector,
        log_likelihood + family.log_prior(statistics.parameters),
        statistics.moments,
        m_step(family, vector, statistics),
        _EPSILON * diagonal(statistics.parameters.whitening.transform).amax((1, 2)),
    )
