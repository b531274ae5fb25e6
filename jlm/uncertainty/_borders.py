"""Whether the input decides the regime more sharply than the model says, and whether Θ suffers from that."""

from collections.abc import Iterator
from functools import reduce
from operator import add

import torch
from torch import Tensor

from jlm._tensors import TINY, cholesky, diagonal, divide, eye, invert_lower, ridged, to_tensor
from jlm.data import StandardizedData
from jlm.models import ModelFamily, Parameters, Statistics, spans, split_densities, within_labels

_ROWS = 8_192
_POWERS = (1.0, 1.5, 2.0, 3.0, 5.0, 8.0)  # of p(k | x), which sharpen its borders
_STEPS = 6
_CHANCE = 3.0  # nats, beyond one for each parameter: a sharper p(k | x) that gains less is no finding


def _regions(data: StandardizedData, resp: Tensor) -> Tensor:
    """(1, K, n) log p(k, x), from a Gaussian for each regime's inputs."""
    rows = data.samples.of_inputs()
    scatter = rows.scatter(rows.weighted(resp))
    counts = scatter[..., -1:, -1:].clamp(min=TINY)
    # A row of all regimes together gives each a width.
    white = invert_lower(cholesky(ridged((scatter + scatter.sum(1, True) / counts.sum(1, True)) / counts)))
    return (diagonal(white).log().sum(2, True) + counts[..., 0].log()) - rows.squared_norms(white) / 2


def _statistics(parameters: Parameters, data: StandardizedData, resp: Tensor) -> Statistics:
    tallies, done = [], 0
    for span in spans(parameters, data.samples, standardized=True):
        own, done = resp[..., done : done + span.rows.n_rows], done + span.rows.n_rows
        tallies.append(span.density.tally(span.rows.weighted(own)))
    return Statistics(parameters, data, reduce(add, tallies).finished())


def _deviations(statistics: Statistics) -> Tensor:
    """(1, K, Ny, Nd) of Θ, if the labels were known."""
    parameters, data = statistics.parameters.pooled(), statistics.data
    moments, n_inputs = statistics.pooled().scores.input_moments, data.n_inputs
    if not data.intercept:  # They are about the inputs' mean.
        to_inputs = torch.cat(
            [
                eye(n_inputs, moments).expand(*moments.shape[:2], -1, -1),
                parameters.inputs.mean.expand(*moments.shape[:2], -1, -1),
            ],
            3,
        )
        moments = to_inputs @ moments @ to_inputs.mT
    inverse = diagonal(divide(eye(moments.shape[2], moments), ridged(moments)))[..., None, :n_inputs]
    return (parameters.whitening.output_root.square().sum(3, keepdim=True) * inverse).sqrt()


def _border_bias(family: ModelFamily, data: StandardizedData, vector: Tensor) -> float:
    """How far Θ moves under the sharpest p(k | x) that y supports, in standard errors for known labels."""
    some = data.rows(to_tensor(data.spread_rows(_ROWS), vector.device))
    family, vector = family.under_stand_in_law(vector)
    family, rows = family.with_parts(tails=family.tails.stand_in()), some.samples
    outputs = rows.without(slice(rows.n_inputs))

    def tables(vector: Tensor) -> tuple[Parameters, Tensor, Tensor, Tensor | float]:
        of_y, of_x = split_densities(parameters := family.parameters(vector, some), rows)
        of_y, inlier = parameters.outliers.contaminate(of_y, outputs)
        return parameters, within_labels(of_y, rows), of_x, 1.0 if inlier is None else inlier

    def moved(gate: Tensor) -> tuple[Tensor, Statistics]:
        point = vector
        for _ in range(_STEPS):
            parameters, of_y, _, inlier = tables(point)
            statistics = _statistics(parameters, some, (gate + of_y).softmax(1) * inlier)
            point = family.with_blocks(point, regimes=family.regimes.m_step(family.block(point, "regimes"), statistics))
        return family.block(point, "regimes")[..., : data.n_inputs], statistics

    parameters, of_y, of_x, _ = tables(vector)
    own = parameters.switching.infer(of_x, rows).resp.clamp(min=TINY).log()
    base = own if family.inputs.depends_on_regime else _regions(some, (own + of_y).softmax(1))

    def likelihood(gate: Tensor) -> float:
        return float(rows.total((gate + of_y).logsumexp(1)).nan_to_num(-torch.inf))

    best = max(((power * base).log_softmax(1) for power in _POWERS), key=likelihood)
    size = 1 if base is own else (family.n_regimes - 1) * data.n_inputs * (data.n_inputs + 3) / 2
    if likelihood(best) < likelihood(own) + size + _CHANCE:
        return 0.0
    (before, statistics), (after, _) = moved(own), moved(best)
    shift = ((after - before) / _deviations(statistics)).abs().nan_to_num().max()
    return float(shift * (data.samples.total_weight / rows.total_weight).sqrt())


def blurred_borders(family: ModelFamily, data: StandardizedData, vector: Tensor, least: float) -> Iterator[str]:
    """A warning if that bias is over `least` standard errors.

    It concerns a learned mixture, whose Gaussians blur a border, and exact inputs, which say nothing of the regime.
    """
    law, has_places = family.switching, family.inputs.is_learned and family.inputs.depends_on_regime
    is_linked = (
        law.sequential or data.samples.groups is not None or (law.conditions_on_inputs and not family.is_two_stage)
    )
    ignores_places = data.n_inputs > 0 and not (data.has_noisy_inputs or family.inputs.depends_on_regime)
    if family.n_regimes == 1 or is_linked or not (has_places or ignores_places):
        return
    if (bias := _border_bias(family, data, vector)) > least:
        how = "more sharply than the mixture of inputs can say" if has_places else "here, which the model ignores"
        remedy = "Pass labels for the rows near the borders" if has_places else 'Use switching="input"'
        yield (
            f"The input decides the regime {how}. Allowing for that moves Θ by {bias:.1f} standard errors, and the "
            f"intervals leave that bias out. {remedy}."
        )
