"""Whether the input decides the regime more sharply than the model says, and whether Θ suffers from that."""

from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import NamedTuple

import torch
from torch import Tensor

from jlm._tensors import TINY, cholesky, diagonal, divide, eye, invert_lower, ridged, to_tensor
from jlm.data import Samples, StandardizedData
from jlm.models import ModelFamily, Parameters, Statistics, spans, split_densities, within_labels
from jlm.search import affordable

_ROWS = 8_192
_POWERS = (1.0, 1.5, 2.0, 3.0, 5.0, 8.0)  # of p(k | x), which sharpen its borders
_STEPS = 8
_RIDGE = 1e-3  # on the planes, in standard units: labels that they separate fully would send them to infinity
_HARMFUL, _GROSS = 2.0, 10.0  # in standard errors for known labels, which are smaller than those reported
_CHANCE = 3.0  # nats, beyond one for each parameter: a sharper p(k | x) that gains less is no finding


def gaussian_regions(data: StandardizedData, resp: Tensor) -> Tensor:
    """(1, K, n) log p(k, x), from a Gaussian for each regime's inputs."""
    rows = data.samples.of_inputs()
    scatter = rows.scatter(rows.weighted(resp))
    counts = scatter[..., -1:, -1:].clamp(min=TINY)
    # A row of all regimes together gives each a width.
    white = invert_lower(cholesky(ridged((scatter + scatter.sum(1, True) / counts.sum(1, True)) / counts)))
    return (diagonal(white).log().sum(2, True) + counts[..., 0].log()) - rows.squared_norms(white) / 2


def _towards_planes(planes: Tensor, rows: Samples, resp: Tensor) -> Tensor:
    """A Newton step of the logistic regression of (1, K, n) labels on [x; 1], from its (K, Nd + 1) coefficients."""
    terms, weight = rows.z[0], rows.weighted(resp.sum(1, keepdim=True))[0]
    shares = (planes @ terms).softmax(0)
    gradient = (rows.weighted(resp)[0] - weight * shares) @ terms.T - _RIDGE * planes
    each = (shares[:, None] * terms).flatten(0, 1)
    curvature = torch.block_diag(*(each * weight).unflatten(0, planes.shape) @ terms.T) - (each * weight) @ each.T
    return planes + divide(gradient.view(1, -1), curvature + _RIDGE * eye(len(each), each)).view_as(planes)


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


class _Gated:
    """A fit on some of its rows, with its p(k | x) open to change. A gate is a (1, K, n) table of log p(k | x)."""

    def __init__(self, family: ModelFamily, data: StandardizedData, vector: Tensor) -> None:
        self.family, self.data, self.vector, self.rows = family, data, vector, data.samples
        self.parameters = family.parameters(vector, data)
        of_y, self.of_x = split_densities(self.parameters, self.rows)
        of_y, self._inlier = self.parameters.outliers.contaminate(of_y, self.rows.without(slice(data.n_inputs)))
        self.of_y = within_labels(of_y, self.rows)

    def likelihood(self, gate: Tensor) -> float:
        return float(self.rows.total((gate + self.of_y).logsumexp(1)).nan_to_num(-torch.inf))

    def resp(self, gate: Tensor) -> Tensor:
        return (gate + self.of_y).softmax(1) * (1.0 if self._inlier is None else self._inlier)

    def best_power(self, logits: Tensor) -> float:
        return max(_POWERS, key=lambda power: self.likelihood((power * logits).log_softmax(1)))

    def stepped(self, gate: Tensor) -> "_Gated":
        """After a step of Θ."""
        block, statistics = (
            self.family.block(self.vector, "regimes"),
            _statistics(self.parameters, self.data, self.resp(gate)),
        )
        vector = self.family.with_blocks(self.vector, regimes=self.family.regimes.m_step(block, statistics))
        return _Gated(self.family, self.data, vector)

    def under(self, gate: Tensor) -> "_Gated":
        return reduce(_Gated.stepped, [gate] * _STEPS, self)

    def under_planes(self, gate: Tensor) -> tuple["_Gated", Tensor]:
        """With plane borders fitted along with Θ, from the labels that `gate` gives. And the gate of those planes."""
        fit, inputs, resp = self, self.rows.of_inputs(), self.resp(gate)
        planes = resp.new_zeros(resp.shape[1], inputs.n_inputs + 1)
        for _ in range(3):
            planes = _towards_planes(planes, inputs, resp)
        for _ in range(2 * _STEPS):
            planes = planes * fit.best_power(planes @ inputs.z)
            fit = fit.stepped(gate := (planes @ inputs.z).log_softmax(1))
            offer = _towards_planes(planes, inputs, fit.resp(gate))
            planes = offer if fit.likelihood((offer @ inputs.z).log_softmax(1)) > fit.likelihood(gate) else planes
        return fit, (planes @ inputs.z).log_softmax(1)


class Blur(NamedTuple):
    """How a fit moves under other borders that y supports."""

    change: Tensor  # (1, K, Ny, terms) in [Θ | b], under the borders that move it most
    size: float  # of that move, in standard errors for known labels

    @property
    def is_harmful(self) -> bool:
        """To intervals. The other borders have errors of their own, which account for less."""
        return self.size > _HARMFUL

    @classmethod
    def none(cls, family: ModelFamily, vector: Tensor) -> "Blur":
        return cls(0 * family.block(vector, "regimes"), 0.0)


def _blur(family: ModelFamily, vector: Tensor, data: StandardizedData, with_planes: bool) -> Blur:
    """The borders are the fit's own made sharper, and planes, which Gaussians draw badly among many inputs."""
    some = data.rows(to_tensor(data.spread_rows(affordable(data, _ROWS)), vector.device))
    fit = _Gated(family.with_parts(tails=family.tails.stand_in()), some, vector)
    own = fit.parameters.switching.infer(fit.of_x, fit.rows).resp.clamp(min=TINY).log()
    base = own if family.inputs.depends_on_regime else gaussian_regions(some, fit.resp(own))
    size = 1 if base is own else (family.n_regimes - 1) * data.n_inputs * (data.n_inputs + 3) / 2
    sharper = (fit.best_power(base) * base).log_softmax(1)
    is_sharper = fit.likelihood(sharper) > fit.likelihood(own) + size + _CHANCE
    others = [fit.under(sharper)] if is_sharper else []
    if with_planes and (data.n_inputs > 1 or base is not own):  # Along one input a mixture draws any border.
        planar, gate = fit.under_planes(sharper)
        # A mixture gains about half a nat by chance for each of its parameters. Without one, the planes must pay.
        to_gain = -float(family.inputs.n_parameters(fit.parameters, data)) / 2
        to_gain = to_gain if base is own else (family.n_regimes - 1) * data.n_inputs + _CHANCE
        others += [planar] * (planar.likelihood(gate) > fit.likelihood(own) + to_gain)
    if not others:
        return Blur.none(family, vector)
    before = fit.under(own)  # On the same rows, so that their sampling error cancels.
    unit = _deviations(_statistics(before.parameters, some, before.resp(own)))
    unit = unit * (fit.rows.total_weight / data.samples.total_weight).sqrt()

    def towards(other: _Gated) -> Blur:
        size = ((other.parameters.coef - before.parameters.coef) / unit).abs().nan_to_num().max()
        return Blur(family.block(other.vector - before.vector, "regimes").nan_to_num(), float(size))

    return max(map(towards, others), key=lambda blur: blur.size)


def border_blur(family: ModelFamily, data: StandardizedData, vector: Tensor, with_planes: bool) -> Blur:
    """Of a learned mixture, whose Gaussians blur a border, or with exact inputs, which say nothing of the regime."""
    law = family.switching
    is_linked = (
        law.sequential or data.samples.groups is not None or (law.conditions_on_inputs and not family.is_two_stage)
    )
    ignores_places = data.n_inputs > 0 and not (data.has_noisy_inputs or family.inputs.depends_on_regime)
    if family.n_regimes == 1 or is_linked or not (has_places(family) or ignores_places):
        return Blur.none(family, vector)
    return _blur(*family.under_stand_in_law(vector), data, with_planes)


def has_places(family: ModelFamily) -> bool:
    """A learned mixture says where each regime lives."""
    return family.inputs.is_learned and family.inputs.depends_on_regime


def blur_warning(family: ModelFamily, blur: Blur, for_intervals: bool) -> Iterator[str]:
    """If the bias spoils the fit. With exact inputs, whose intervals leave it out, also if it spoils those."""
    is_learned = has_places(family)
    if blur.size > _GROSS or (for_intervals and blur.is_harmful and not is_learned):
        how = "more sharply than the mixture of inputs can say" if is_learned else "here, which the model ignores"
        other = "pass labels for the rows near the borders" if is_learned else 'switching="input"'
        yield (
            f"The input decides the regime {how}. Allowing for that moves Θ by {blur.size:.1f} standard errors, so the "
            f"estimate is biased. Use PiecewiseRegression, or {other}."
        )
