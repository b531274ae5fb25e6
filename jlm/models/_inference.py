"""What a batch of models says about rows: evidence, regimes and true values."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from jlm._tensors import CHUNK, join, one_hot, slices
from jlm.data import Samples
from jlm.models._densities import Piecewise, Products, Residuals, row_cost
from jlm.models._laws import Density
from jlm.models._parameters import Parameters, Whitening

_RULED_OUT = -1e100  # a log-probability that stays finite under sums and derivatives


@dataclass(frozen=True, eq=False)
class Span:
    """Rows that the law must see together, with their emissions."""

    rows: Samples
    density: Density
    log_emission: Tensor  # (M, K, n) log p(z_n | k), gross errors included
    inlier: Tensor | None  # (M, K, n) the probability that a row in regime k is no gross error

    def of_inliers(self, resp: Tensor) -> Tensor:
        return resp if self.inlier is None else resp * self.inlier


def _span(parameters: Parameters, rows: Samples, density: Density) -> Span:
    log_density = density.log_density
    if parameters.switching.conditions_on_inputs:
        log_density = parameters.inputs.without_evidence_of_x(log_density, lambda: parameters.log_density_of_x(rows))
    log_emission, inlier = parameters.outliers.contaminate(log_density, rows)
    if rows.labels is not None:
        allowed = (one_hot(rows.labels, log_emission.shape[1]) > 0) | (rows.labels[:, None] < 0)
        log_emission = torch.where(allowed, log_emission, _RULED_OUT)
    return Span(rows, density, log_emission, inlier)


def _density_kind(whitening: Whitening, samples: Samples, standardized: bool) -> type[Products | Residuals]:
    return Products if standardized and Products.suits(whitening, samples) else Residuals


def spans(parameters: Parameters, samples: Samples, standardized: bool = False) -> Iterator[Span]:
    """Walk through the rows in cache-sized runs, or all at once under a sequential law."""
    whitening, law = parameters.whitening, parameters.switching
    n_members, n_components = whitening.transform.shape[:2]
    kind = _density_kind(whitening, samples, standardized)
    cost = n_members * (row_cost(n_components, samples, kind is Products) + law.row_cost)

    def density(rows: Samples) -> Density:
        return parameters.inputs.mix(kind(whitening, rows))

    if law.sequential and cost * samples.n_rows > CHUNK:
        yield _span(parameters, samples, Piecewise(density, samples, cost))
        return
    for run in slices(samples.n_rows, cost):
        rows = samples.rows(run)
        yield _span(parameters, rows, density(rows))


def log_emissions(parameters: Parameters, samples: Samples) -> Tensor:
    """(M, K, N) log p(z_n | k)."""
    return join([span.log_emission for span in spans(parameters, samples)], 2)


def log_evidence(parameters: Parameters, samples: Samples, standardized: bool = False) -> Tensor:
    """(M, N) log p(z_n | earlier rows). Differentiable."""
    runs = spans(parameters, samples, standardized)
    return join([parameters.switching.log_evidence(span.log_emission, span.rows) for span in runs], 1)


def responsibilities(parameters: Parameters, samples: Samples, standardized: bool = False) -> Tensor:
    """(M, K, N). What a row lacks of 1 is its probability of being a gross error."""
    law, runs = parameters.switching, spans(parameters, samples, standardized)
    return join([span.of_inliers(law.infer(span.log_emission, span.rows).resp) for span in runs], 2)


class Decoded(NamedTuple):
    labels: Tensor  # (M, N), -1 for a gross error
    values: Tensor  # (M, N, Nd) expected true inputs, or (M, N, P) with the true outputs after them


def decode(parameters: Parameters, samples: Samples, outputs: bool = False, standardized: bool = False) -> Decoded:
    law, whitening = parameters.switching, parameters.whitening
    (coef, intercept, _), kind = parameters.per_component, _density_kind(whitening, samples, standardized)
    n_members, n_components = coef.shape[:2]
    from_u = torch.cat([whitening.gain, parameters.inputs.mean.expand(n_members, n_components, -1, -1)], 3)
    if outputs:
        to_y = coef @ from_u
        if intercept is not None:
            to_y[..., -1:] += intercept
        from_u = torch.cat([from_u, to_y], 2)
    from_z, width = (from_u @ whitening.transform).flatten(1, 2), from_u.shape[2]

    labels = samples.z.new_empty(n_members, samples.n_rows, dtype=torch.int64)
    values = samples.z.new_empty(n_members, samples.n_rows, width)
    done = 0
    for span in spans(parameters, samples, standardized):
        here = slice(done, done + span.rows.n_rows)
        resp = law.infer(span.log_emission, span.rows).resp
        ordinary = span.of_inliers(resp)
        labels[:, here] = law.decode(span.log_emission, span.rows)
        if span.inlier is not None:
            labels[:, here].masked_fill_(ordinary.sum(1) < 0.5, -1)
        for run in slices(span.rows.n_rows, n_members * n_components * width):
            rows = span.rows.rows(run)
            if rows.missing is None:
                means = (from_z @ rows.z).unflatten(1, (n_components, width))
            else:
                means = from_u @ Residuals(whitening, rows).u
            weights = parameters.inputs.component_weights(ordinary[..., run], partial(kind, whitening, rows))
            mean = means.mul_(weights[:, :, None]).sum(1)
            if span.inlier is not None:
                gross = (resp[..., run] - ordinary[..., run]).sum(1, keepdim=True)
                mean += gross * parameters.outliers.true_values(rows)[:, :width]
            values[:, here][:, run] = mean.mT
        done = here.stop
    return Decoded(labels, values)
