"""Student-t noise: each row's noise is Gaussian, with its variances divided by a draw τ of Gamma(ν/2, rate ν/2).

With exact, complete inputs, y given x is multivariate t. Otherwise the integral over τ is a trapezoid rule in log τ,
good within some hundred scales of a regime. The search runs under the closed form, which has a part of the bias that
noisy inputs give, and EM finishes under the rule.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar, Self

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm._tensors import TINY, to_numpy, to_tensor
from jlm.data import Samples, StandardizedData
from jlm.models._components import Components
from jlm.models._densities import Gaussians, Mixed
from jlm.models._laws import Density, TailLaw
from jlm.models._options import Dimensions, Trait, needs_em
from jlm.models._parameters import Parameters
from jlm.models._part import NOISE_FLOOR, Part, PublicPart
from jlm.models._scores import Tally
from jlm.models._statistics import LabelStatistics, Statistics

# Below 1 a few exactly fitted rows give an unbounded likelihood. Above 1,000 the noise is Gaussian to any test.
_LOG_DOF_RANGE = 0.0, math.log(1000.0)
_MAX_DOF = 1e6  # of a model that users build; beyond it the density's gamma functions cancel
_FIRST_DOF = 4.0
_LONGEST_STEP = 4.0  # as a factor on ν
_SPACING = 0.9  # between quadrature nodes, in deviations of a row's posterior of log τ
_REACH, _REACH_NODES = 30.0, 2.0  # the last nodes reach this much further in log τ, by an e-fold in so many nodes


@dataclass(frozen=True, eq=False)
class StudentTails(PublicPart):
    """The noise of a row, on x and y together, is multivariate Student-t with `dof` degrees of freedom.

    The model's `Noise` and the rows' error bars are then squared scales. The variances are dof / (dof - 2) times those.
    """

    dof: float

    def __post_init__(self) -> None:
        if not isinstance(self.dof, Real) or not 0.5 <= float(self.dof) <= _MAX_DOF:
            raise ValueError(f"dof must lie between 0.5 and 1e6, got {self.dof!r}. For Gaussian noise use tails=None.")
        self._set(dof=float(self.dof))

    def _part(self, dims: Dimensions) -> "StudentPart":
        return StudentPart(dims)

    def _fits(self, dims: Dimensions) -> bool:
        return True

    def _law(self, device: torch.device) -> "StudentLaw":
        return StudentLaw(to_tensor([[self.dof]], device))

    def _sample(self, n_rows: int, rng: np.random.Generator) -> Floats:
        """(N, 1) factors on the rows' noise."""
        return np.sqrt(self.dof / rng.chisquare(self.dof, (n_rows, 1)))

    def _summary(self, dims: Dimensions, columns: list[str], labels: Ints) -> list[str]:
        gaussian = ", the most that is fitted: the noise looks Gaussian" * (self.dof > 999)
        return [f"Student-t noise: {self.dof:.4g} degrees of freedom{gaussian}. The deviations above are its scales."]


class _ClosedForm:
    """p(x) Gaussian and p(y | x) Student-t, which is exact where the inputs are."""

    def __init__(self, gaussians: Gaussians, dof: Tensor) -> None:
        rows, self._gaussians, self._dof = gaussians.rows, gaussians, dof[..., None]
        self._outputs, dof = slice(rows.n_inputs, -1), self._dof
        self._size = size = dof.new_tensor(rows.n_columns - rows.n_inputs)
        if rows.missing is not None:
            self._size = size = size - rows.missing[:, rows.n_inputs :].sum(1, keepdim=True)
        self._ratio = gaussians.squares(self._outputs).clamp(min=0.0) / dof
        self._log_ratio, shape = self._ratio.log1p(), (dof + size) / 2
        peak = gaussians.log_peak + (shape.lgamma() - (dof / 2).lgamma() - size / 2 * (dof / 2).log())
        self.log_density = peak - gaussians.squares(slice(rows.n_inputs)) / 2 - shape * self._log_ratio

    def tally(self, weights: Tensor) -> Tally:
        dof, size = self._dof, self._size
        tau = (1 + size / dof) / (1 + self._ratio)  # E[τ | z]
        moments, scores = self._gaussians.with_precisions(weights, tau)
        score = ((dof + size) / 2).digamma() - (dof / 2).digamma() + 1 - self._log_ratio - tau
        return Tally(moments, scores, (weights * score).sum((1, 2)) * dof[:, 0, 0] / 2)

    def expected_inputs(self) -> Tensor:
        return self._gaussians.expected_inputs()


class _Quadrature:
    """The integral over τ as a sum of Gaussians."""

    def __init__(self, gaussians: Gaussians, dof: Tensor, log_tau: Tensor, log_weights: Tensor) -> None:
        self._gaussians, self._mixed = gaussians, Mixed(gaussians, log_tau.shape[1])
        self._dof, self._log_tau, self._log_weights = dof, log_tau, log_weights
        self.log_density = self._mixed.log_density

    def tally(self, weights: Tensor) -> Tally:
        moments = self._gaussians.moments(self._mixed.share_out(weights))
        return self._summed(moments) if self._gaussians.by_row else Tally(moments, finish=self._summed)

    def _summed(self, moments: Tensor) -> Tally:
        """Over the nodes."""
        moments, scores = self._gaussians.reduced(moments)
        n_scales, tau = self._log_tau.shape[1], self._log_tau.exp()
        factor = tau.repeat(1, self.log_density.shape[1])[..., None, None]

        def total(values: Tensor) -> Tensor:
            return values.unflatten(1, (-1, n_scales)).sum(2)

        scores = scores._replace(
            regressors=scores.regressors * (1.0 if self._gaussians.by_row else factor),
            noise_seen=scores.noise_seen / factor,
            noise_expected=scores.noise_expected / factor,
        )
        score, counts = self._dof * (self._log_tau - tau) / 2, moments[..., -1, -1].unflatten(1, (-1, n_scales)).sum(1)
        score = score - (score * self._log_weights.exp()).sum(1, keepdim=True)
        return Tally(total(moments), scores.map(total), (counts * score).sum(1))

    def expected_inputs(self) -> Tensor:
        return self._mixed.expected_inputs()


def _n_nodes(n_outputs: int) -> int:
    """More outputs pin a row's τ down more closely, so that the nodes must lie closer."""
    return math.ceil(16 * math.sqrt(n_outputs + 3))


@dataclass(frozen=True, eq=False)
class StudentLaw(TailLaw):
    is_gaussian: ClassVar[bool] = False
    dof: Tensor  # (M, 1) ν
    rough: bool = False  # the closed form stands in for the quadrature, though the inputs are noisy or have gaps

    def public(self, member: int) -> StudentTails:
        return StudentTails(self.dof[member].item())

    def n_scales(self, samples: Samples, exact_inputs: Callable[[], bool]) -> int:
        complete = samples.missing is None or not samples.missing[:, : samples.n_inputs].any()
        return 1 if self.rough or (complete and exact_inputs()) else _n_nodes(samples.n_columns - samples.n_inputs)

    def _nodes(self, n_outputs: int) -> tuple[Tensor, Tensor]:
        """The trapezoid rule in log τ: (M, Q) nodes from the highest down, and the logarithms of their weights."""
        shape, rate = (self.dof + n_outputs) / 2, self.dof / 2
        index = torch.arange(_n_nodes(n_outputs), dtype=rate.dtype, device=rate.device)
        step, reach = _SPACING / shape.sqrt(), _REACH * ((index - index[-1]) / _REACH_NODES).exp()
        log_tau = ((shape + 5 * shape.sqrt() + 8) / rate).log() - step * index - reach
        log_weights = rate * (log_tau - log_tau.exp()) + (step + reach / _REACH_NODES).log()
        return log_tau, log_weights.log_softmax(1)

    def split(self, components: Components, n_scales: int) -> Components:
        if n_scales == 1:
            return components
        log_tau, log_weights = self._nodes(components.coef.shape[2])
        return components.with_noise_scales((-log_tau).exp(), log_weights)

    def density(self, gaussians: Gaussians, n_scales: int) -> Density:
        if n_scales == 1:
            return _ClosedForm(gaussians, self.dof)
        return _Quadrature(gaussians, self.dof, *self._nodes(gaussians.components.coef.shape[2]))

    def bound(self, n_outputs: int, level: float) -> Tensor:
        share = betaincinv(to_numpy(self.dof) / 2, n_outputs / 2, level)  # ν / (ν + δ) has a beta distribution.
        return self.dof * (1 / to_tensor(share, self.dof.device) - 1)

    def reported(self) -> dict[str, Tensor]:
        return {"dof": self.dof}


@dataclass(frozen=True, eq=False)
class TailsPart(Part):
    """Gaussian noise, and so an empty block."""

    name = "gaussian"
    trim: ClassVar[float] = 0.0  # the share of rows that the starts leave out, since they may lie far in the tails

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, 0

    def n_scales(self, data: StandardizedData) -> int:
        """The Gaussians that each component becomes."""
        return 1

    def law(self, block: Tensor) -> TailLaw:
        return TailLaw()

    def initial(self, labelled: LabelStatistics) -> Tensor:
        return labelled.counts.new_full((len(labelled.counts), *self.shape), math.log(_FIRST_DOF))

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        return parameters.coef[:, :0]

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        return block


@dataclass(frozen=True, eq=False)
class StudentPart(TailsPart):
    """The logarithm of ν."""

    name = "student"
    trim = 0.1
    rough: bool = False
    log_range: tuple[float, float] = _LOG_DOF_RANGE

    def unbounded(self, parameters: Parameters) -> Self:
        return replace(self, log_range=(-math.inf, math.inf))

    def refusals(self) -> Mapping[Trait, str]:
        return {Trait.HARD_LABELS: needs_em('tails="student"')}

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, 1

    def stand_in(self) -> Self:
        return replace(self, rough=True)

    def n_scales(self, data: StandardizedData) -> int:
        return self.law(data.row_unit[:, None]).n_scales(data.samples, lambda: not data.has_noisy_inputs)

    def interior(self, block: np.ndarray) -> np.ndarray:
        return (block > _LOG_DOF_RANGE[0] + 1e-6) & (block < _LOG_DOF_RANGE[1] - 1e-6)

    def law(self, block: Tensor) -> StudentLaw:
        return StudentLaw(block[:, 0].clamp(*self.log_range).exp(), self.rough)

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        return parameters.tails.of_kind(StudentLaw).dof.log()

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        """A scoring step in 1 / ν, in which the likelihood is nearly quadratic right up to the Gaussian."""
        dof, size = statistics.parameters.tails.of_kind(StudentLaw).dof[:, 0], self.dims.n_outputs
        assert statistics.tally.tail_score is not None
        both = dof + size
        information = ((dof / 2).polygamma(1) - (both / 2).polygamma(1)) / 4
        information = dof**2 * (information - size * (both + 4) / (2 * dof * both * (both + 2)))
        step = statistics.tally.tail_score / (information * statistics.counts.sum((1, 2, 3))).clamp(min=TINY)
        following = (dof / (1 - step).clamp(1 / _LONGEST_STEP, _LONGEST_STEP)).maximum(
            self._least_dof(statistics).minimum(dof)
        )
        return following.log().clamp(*_LOG_DOF_RANGE)[:, None, None]

    def _least_dof(self, statistics: Statistics) -> Tensor:
        """(M,). A scale collapses if it can fit over ν / (ν + Ny) of its rows exactly. This allows half that."""
        parameters, data = statistics.parameters, statistics.data
        rows = parameters.inputs.sum_by_regime(statistics.counts)[..., 0, 0] / data.row_unit
        rows = rows.amin(1) if parameters.noise_var.shape[1] > 1 else rows.mean(1)
        share = (2 * data.n_terms / rows.clamp(min=TINY)).clamp(max=0.5)
        return self.dims.n_outputs * share / (1 - share)

    def collapsed(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        """The scale of all regimes has shrunk onto the rows that they fit exactly, and the tails hold the others."""
        vanished = (parameters.whitening.output_root.square().sum(3) < 1e4 * NOISE_FLOOR).flatten(1).all(1)
        return (vanished & (parameters.tails.of_kind(StudentLaw).dof[:, 0] < 1 + 1e-6))[:, None]


TAILS: dict[str, type[TailsPart]] = {part.name: part for part in (TailsPart, StudentPart)}
