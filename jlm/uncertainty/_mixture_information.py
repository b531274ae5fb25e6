"""The information of a mixture, assembled from the derivatives of its components."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from jlm._tensors import CHUNK, join, slices
from jlm.data import Samples, StandardizedData
from jlm.models import MarkovSwitching, ModelFamily, Parameters, spans
from jlm.uncertainty._component_derivatives import ComponentDerivatives
from jlm.uncertainty._information import chosen, copies_along, curvature_of, information
from jlm.uncertainty._links import Chain, Groups, Links, Unlinked

_RUN = 16 * CHUNK  # elements in a run's table of gradients: every run pays again for the components' own matrices


class _Emissions(NamedTuple):
    """Each (1, K, n)."""

    log_density: Tensor  # log p(z | regime)
    log_emission: Tensor  # with gross errors and known labels
    inlier: Tensor  # the probability of being no gross error


def _emissions(parameters: Parameters, rows: Samples) -> _Emissions:
    tables = (
        (span.density.log_density, span.log_emission, span.of_inliers(torch.ones_like(span.log_emission)))
        for span in spans(parameters, rows, standardized=True)
    )
    return _Emissions(*(join(list(runs), 2) for runs in zip(*tables, strict=True)))


def _links(parameters: Parameters, rows: Samples, log_emission: Tensor, resp: Tensor, size: int) -> Links:
    law = parameters.switching
    if not law.sequential:
        return (Unlinked if rows.groups is None else Groups)(rows, resp, size)
    transition = law.probabilities()
    assert transition is not None
    return Chain(rows, resp, size, transition[0], law.filter(log_emission, rows, None)[0])


def _law_derivatives(
    family: ModelFamily, data: StandardizedData, vector: Tensor, of_laws: Tensor, emissions: _Emissions
) -> list[Tensor]:
    """For the m entries `of_laws`: the (m, m) Hessian, the (m, K, n) one with the log-densities, and (m, n) scores."""
    rows, size = data.samples, int(of_laws.sum())
    results = [vector.new_empty(size, *shape) for shape in ((size,), emissions.inlier.shape[1:], (rows.n_rows,))]
    weight = rows.z[:, -1] if rows.weight is None else rows.weight
    for group, copies, directions in copies_along(vector, of_laws, rows.n_rows * 4 * family.n_regimes**2):
        parameters = family.parameters(copies, data)
        log_density = emissions.log_density.repeat(len(copies), 1, 1).requires_grad_()
        probe = weight.repeat(len(copies), 1).requires_grad_()
        contaminated = parameters.outliers.contaminate(log_density, rows)[0]
        log_emission = emissions.log_emission + (contaminated - contaminated.detach())  # Known labels stay in force.
        evidence = parameters.switching.log_evidence(log_emission, rows)
        (gradient,) = torch.autograd.grad((evidence * probe).sum(), copies, create_graph=True)
        own, mixed, scores = torch.autograd.grad((gradient * directions).sum(), [copies, log_density, probe])
        results[0][group], results[1][group], results[2][group] = own[:, of_laws], mixed, scores
    return results


def _independent_blocks(family: ModelFamily, data: StandardizedData, cost: int) -> Iterator[StandardizedData]:
    if family.switching.sequential or data.samples.groups is not None:
        return iter([data])
    return map(data.rows, slices(data.samples.n_rows, cost, _RUN))


@torch.enable_grad()
def mixture_information(
    family: ModelFamily, data: StandardizedData, vector: Tensor, only: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Minus the log-likelihood's Hessian, and the sum of the rows' scores' outer products.

    These are the matrices of `information`, without the prior, at a cost that hardly grows with the components.
    """
    free, parameters = chosen(family, vector, only), family.parameters(vector, data)
    law = parameters.switching
    is_own_chain = law.sequential and not isinstance(law.public(0), MarkovSwitching)
    if is_own_chain or law.confines or (law.conditions_on_inputs and family.inputs.locates_regimes):
        # Only autograd knows how such a law links the rows, or changes the components.
        curvature, outer = information(family, data, vector, scores=True, only=only)
        return curvature - curvature_of(family.log_prior, family, data, vector, free), outer

    of_laws = torch.zeros_like(vector, dtype=torch.bool)
    for name in ("switching", "outliers"):
        family.block(of_laws, name).fill_(True)
    of_laws, size = of_laws[0] & free, int(free.sum())
    components, laws = ComponentDerivatives(family, data, vector, free), of_laws[free]
    hessian, outer = vector.new_zeros(2, size, size)
    law_rows = vector.new_zeros(int(laws.sum()), size)
    cost = max(family.n_regimes * size, family.n_components)
    for block in _independent_blocks(family, data, cost):
        rows, emissions = block.samples, _emissions(parameters, block.samples)
        resp, inlier = parameters.switching.infer(emissions.log_emission, rows).resp[0], emissions.inlier[0]
        links = _links(parameters, rows, emissions.log_emission, resp, size)
        own, mixed, scores = _law_derivatives(family, block, vector, of_laws, emissions)
        law_rows[:, laws] += own
        for run in slices(rows.n_rows, cost, _RUN):
            ordinary = inlier[:, run]
            weight, relevance = resp[:, run] * ordinary * links.weight[run], links.relevance[:, run] * ordinary
            slopes = components.add(rows.rows(run), weight, relevance)
            law_rows += (mixed[..., run].transpose(0, 1) @ slopes).sum(0)
            law_scores = torch.zeros_like(slopes[0])
            law_scores[:, laws] = scores[:, run].T
            links.add(run, slopes.mul_(ordinary[..., None]), law_scores)
        rest, products = links.totals()
        hessian += rest
        outer += products
    hessian += components.second_moments()
    hessian[laws], hessian[:, laws] = law_rows, law_rows.T
    return (hessian + hessian.T) / -2, outer


def assembled_information(
    family: ModelFamily, data: StandardizedData, vector: Tensor, *, scores: bool = False
) -> list[Tensor]:
    """The same as `information`, which is the quicker only for one component."""
    hessian, outer = mixture_information(family, data, vector)
    prior = curvature_of(family.log_prior, family, data, vector, chosen(family, vector, None))
    return [hessian + prior, outer][: 1 + scores]
