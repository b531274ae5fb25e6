"""Gross errors: a background of independent Cauchy columns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from scipy.special import logit
from torch import Tensor
from torch.nn.functional import logsigmoid

from jlm._checks import Floats, Ints, as_floats, check_fraction, frozen
from jlm._tensors import diagonal, log_sum, to_numpy, to_tensor
from jlm.data import Samples, StandardizedData
from jlm.models._laws import OutlierLaw
from jlm.models._options import Dimensions, Trait, needs_em
from jlm.models._parameters import Parameters
from jlm.models._part import COLLAPSED, LOG_NEVER, Part, PublicPart
from jlm.models._statistics import LabelStatistics, Statistics

_MIN_LOG_ODDS = -25.0
_FIRST_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Outliers(PublicPart):
    """A `fraction` of rows are gross errors, whose Nd + Ny columns are Cauchy with this centre and scale."""

    fraction: float
    center: Floats
    scale: Floats

    def __post_init__(self) -> None:
        center = frozen("center", self.center, (1,), "(Nd + Ny,)")
        if as_floats("scale", self.scale).shape != center.shape or np.min(self.scale) <= 0:
            raise ValueError(f"scale must hold {len(center)} positive numbers, one for each entry of center.")
        self._set(
            fraction=check_fraction("fraction", self.fraction),
            center=center,
            scale=frozen("scale", self.scale, (1,), "(Nd + Ny,)"),
        )

    def _part(self, dims: Dimensions) -> "CauchyPart":
        return CauchyPart(dims)

    def _fits(self, dims: Dimensions) -> bool:
        return len(self.center) == dims.n_inputs + dims.n_outputs

    def _law(self, device: torch.device) -> "CauchyLaw":
        return CauchyLaw(*(to_tensor(a, device)[None] for a in ([logit(self.fraction)], self.center, self.scale)))

    def _contaminate(self, z: Floats, labels: Ints, rng: np.random.Generator) -> Ints:
        """Turn some of the (N, P) rows into gross errors, in place. Returns the labels, with -1 for those."""
        gross = rng.random(len(z)) < self.fraction
        z[gross] = self.center + self.scale * rng.standard_cauchy(z[gross].shape)
        return np.where(gross, -1, labels)

    def _summary(self, dims: Dimensions, columns: list[str], labels: Ints) -> list[str]:
        return [f"Outliers: {np.sum(labels < 0)} rows, fraction {self.fraction:.3g}"]


@dataclass(frozen=True, eq=False)
class CauchyLaw(OutlierLaw):
    log_odds: Tensor  # (M, 1) that a row is a gross error
    center: Tensor  # (M or 1, P)
    scale: Tensor  # (M or 1, P)

    def public(self, member: int) -> Outliers:
        return Outliers(
            self.log_odds[member].sigmoid().item(), *map(to_numpy, (self.center[member], self.scale[member]))
        )

    def rescaled(self, center: Tensor, scale: Tensor) -> Self:
        return replace(self, center=center + scale * self.center, scale=scale * self.scale)

    def contaminate(self, log_density: Tensor, rows: Samples) -> tuple[Tensor, Tensor]:
        scale = self.scale[..., None]
        cells = -((rows.z[:, :-1] - self.center[..., None]) / scale).square().log1p() - (math.pi * scale).log()
        if rows.missing is not None:
            cells = cells.masked_fill(rows.missing, 0.0)
        ordinary = log_density + logsigmoid(-self.log_odds)[..., None]
        gross = cells.sum(1, keepdim=True) + logsigmoid(self.log_odds)[..., None]
        return log_sum([ordinary, gross.expand_as(ordinary)]), (ordinary - gross).sigmoid()

    def true_values(self, rows: Samples) -> Tensor:
        """No regime explains a gross error, so its cells stand as measured."""
        measured = rows.z[:, :-1]
        return measured if rows.missing is None else torch.where(rows.missing, self.center[..., None], measured)


@dataclass(frozen=True, eq=False)
class OutliersPart(Part):
    """No gross errors, and so an empty block."""

    trim: ClassVar[float] = 0.0  # the share of rows that may be gross errors without spoiling a start

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, 0

    def law(self, block: Tensor, data: StandardizedData) -> OutlierLaw:
        return OutlierLaw()

    def initial(self, labelled: LabelStatistics) -> Tensor:
        return labelled.counts.new_full((len(labelled.counts), *self.shape), _FIRST_SHARE).logit()

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        return parameters.coef[:, :0]

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        return block


@dataclass(frozen=True, eq=False)
class CauchyPart(OutliersPart):
    """The log-odds of a gross error. The background's centre and scale are constants of the data."""

    trim = 0.25

    def refusals(self) -> Mapping[Trait, str]:
        return {Trait.HARD_LABELS: needs_em("outliers=True")}

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, 1

    def interior(self, block: np.ndarray) -> np.ndarray:
        return block > LOG_NEVER

    def law(self, block: Tensor, data: StandardizedData) -> CauchyLaw:
        assert data.background is not None
        return CauchyLaw(block[:, 0].clamp(_MIN_LOG_ODDS, -_MIN_LOG_ODDS), *data.background.unbind(1))

    def restore(self, data: StandardizedData, parameters: Parameters) -> StandardizedData:
        law = parameters.outliers.of_kind(CauchyLaw)
        return replace(data, background=torch.stack([law.center, law.scale], 1))

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        return parameters.outliers.of_kind(CauchyLaw).log_odds

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        share = 1 - statistics.counts.sum((1, 2, 3)) / statistics.data.samples.total_weight
        return share.logit(eps=math.exp(_MIN_LOG_ODDS))[:, None, None]

    def collapsed(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        """The inputs have shrunk onto one value, and every other row passes for a gross error."""
        n_inputs, width = self.dims.n_inputs, parameters.outliers.of_kind(CauchyLaw).scale
        spread = diagonal(parameters.inputs.pooled().root).square() + parameters.noise_var[..., :n_inputs]
        return ~(spread > COLLAPSED * width[:, None, :n_inputs].square()).all(2)
