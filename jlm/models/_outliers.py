"""Gross errors: a background of independent columns, each Cauchy or reshaped by a histogram."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from scipy.special import logit
from torch import Tensor
from torch.nn.functional import logsigmoid

from jlm._checks import Floats, Ints, as_floats, check_fraction, check_probabilities, frozen
from jlm._tensors import diagonal, log_sum, to_numpy, to_tensor
from jlm.data import Samples, StandardizedData
from jlm.models._laws import OutlierLaw
from jlm.models._options import Dimensions, Trait, needs_em
from jlm.models._parameters import Parameters
from jlm.models._part import COLLAPSED, LOG_NEVER, Part, PublicPart
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models.switching import draw

_MIN_LOG_ODDS = -25.0
_FIRST_SHARE = 0.1
_BINS = 16  # so few that a regime is always finer than the background
_WIDEST = 0.15  # of the background's scale: a regime's deviation, where the narrowest bin has π / 16
_PRIOR_ROWS = 0.1  # added to each bin, so that no new row is impossible


@dataclass(frozen=True, eq=False)
class Outliers(PublicPart):
    """A `fraction` of rows are gross errors, whose Nd + Ny columns are Cauchy with this centre and scale.

    A `histogram` (Nd + Ny, B) reshapes each column. It holds the probabilities of the B intervals to which the Cauchy
    distribution gives 1 / B each.
    """

    fraction: float
    center: Floats
    scale: Floats
    histogram: Floats | None = None

    def __post_init__(self) -> None:
        center = frozen("center", self.center, (1,), "(Nd + Ny,)")
        if as_floats("scale", self.scale).shape != center.shape or np.min(self.scale) <= 0:
            raise ValueError(f"scale must hold {len(center)} positive numbers, one for each entry of center.")
        self._set(
            fraction=check_fraction("fraction", self.fraction),
            center=center,
            scale=frozen("scale", self.scale, (1,), "(Nd + Ny,)"),
        )
        if self.histogram is not None:
            histogram = check_probabilities("histogram", self.histogram, 2, "(Nd + Ny, B)")
            if len(histogram) != len(center) or histogram.min() == 0:
                raise ValueError(
                    f"histogram must have {len(center)} rows of positive probabilities, one for each column."
                )
            self._set(histogram=histogram)

    def _part(self, dims: Dimensions) -> "CauchyPart":
        return CauchyPart(dims, 0 if self.histogram is None else self.histogram.shape[1])

    def _fits(self, dims: Dimensions) -> bool:
        return len(self.center) == dims.n_inputs + dims.n_outputs

    def _law(self, device: torch.device) -> "CauchyLaw":
        log_odds, center, scale = (
            to_tensor(a, device)[None] for a in ([logit(self.fraction)], self.center, self.scale)
        )
        log_bins = None if self.histogram is None else to_tensor(self.histogram, device).log()[None]
        return CauchyLaw(log_odds, center, scale, log_bins)

    def _contaminate(self, z: Floats, labels: Ints, rng: np.random.Generator) -> Ints:
        """Turn some of the (N, P) rows into gross errors, in place. Returns the labels, with -1 for those."""
        gross = rng.random(len(z)) < self.fraction
        if self.histogram is None:
            draws = rng.standard_cauchy(z[gross].shape)
        else:
            bins = draw(self.histogram, rng.random(z[gross].shape))
            draws = np.tan(np.pi * ((bins + rng.random(bins.shape)) / self.histogram.shape[1] - 0.5))
        z[gross] = self.center + self.scale * draws
        return np.where(gross, -1, labels)

    def _summary(self, dims: Dimensions, columns: list[str], labels: Ints) -> list[str]:
        return [f"Outliers: {np.sum(labels < 0)} rows, fraction {self.fraction:.3g}"]


@dataclass(frozen=True, eq=False)
class CauchyLaw(OutlierLaw):
    is_present: ClassVar[bool] = True
    log_odds: Tensor  # (M, 1) that a row is a gross error
    center: Tensor  # (M or 1, P)
    scale: Tensor  # (M or 1, P)
    log_bins: Tensor | None = None  # (M, P, B) logarithms of the histogram

    def public(self, member: int) -> Outliers:
        center, scale = to_numpy(self.center[member]), to_numpy(self.scale[member])
        histogram = None if self.log_bins is None else to_numpy(self.log_bins[member].exp())
        return Outliers(self.log_odds[member].sigmoid().item(), center, scale, histogram)

    def rescaled(self, center: Tensor, scale: Tensor) -> Self:
        return replace(self, center=center + scale * self.center, scale=scale * self.scale)

    def _deviations(self, rows: Samples) -> Tensor:
        return (rows.z[:, :-1] - self.center[..., None]) / self.scale[..., None]

    def _bins(self, deviations: Tensor) -> Tensor:
        """(M, P, n). The centre is a row's own value, and lies on an edge: the nudge keeps rounding from moving it."""
        assert self.log_bins is not None
        n_members, _, n_bins = self.log_bins.shape
        bins = ((deviations.atan() / math.pi + 0.5) * n_bins + 1e-6).long().clamp(0, n_bins - 1)
        return bins.expand(n_members, -1, -1)

    def accumulate(self, rows: Samples, resp: Tensor) -> Tensor | None:
        """(M, P, B) the gross errors in each bin."""
        if self.log_bins is None:
            return None
        gross, bins = rows.weighted(1 - resp.sum(1, keepdim=True)).clamp(min=0.0), self._bins(self._deviations(rows))
        gross = gross.expand_as(bins) if rows.missing is None else gross * ~rows.missing
        return torch.zeros_like(self.log_bins).scatter_add_(2, bins, gross)

    def log_density(self, rows: Samples) -> Tensor:
        deviations = self._deviations(rows)
        cells = -deviations.square().log1p() - (math.pi * self.scale[..., None]).log()
        if self.log_bins is not None:
            cells = cells + (self.log_bins + math.log(self.log_bins.shape[2])).gather(2, self._bins(deviations))
        return (cells if rows.missing is None else cells.masked_fill(rows.missing, 0.0)).sum(1)

    def contaminate(self, log_density: Tensor, rows: Samples) -> tuple[Tensor, Tensor]:
        ordinary = log_density + logsigmoid(-self.log_odds)[..., None]
        gross = self.log_density(rows)[:, None] + logsigmoid(self.log_odds)[..., None]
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
    """The log-odds of a gross error, and then the histogram's logits. Centre and scale are constants of the data."""

    trim = 0.25
    proposals = ("plain background",)
    n_bins: int = 0

    def refusals(self) -> Mapping[Trait, str]:
        return {Trait.HARD_LABELS: needs_em("outliers=True")}

    def matching(self, parameters: Parameters) -> Self:
        log_bins = parameters.outliers.of_kind(CauchyLaw).log_bins
        return replace(self, n_bins=0 if log_bins is None else log_bins.shape[2])

    def alternatives(self) -> list[Self]:
        """Where gross errors are most of the rows, a wide regime fits them better than a Cauchy background does."""
        return [] if self.known else [replace(self, n_bins=_BINS)]

    def first_labels(self, usual: list[str]) -> list[str]:
        return ["consensus", "consensus", "clusters"] if self.n_bins else usual

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, 1 + sum(self.dims[1:]) * self.n_bins

    def free(self) -> np.ndarray:
        return np.arange(self.shape[1])[None] == 0  # The histogram is a density estimate, and is taken as known.

    def interior(self, block: np.ndarray) -> np.ndarray:
        return self.free() & (block > LOG_NEVER)

    def n_parameters(self, parameters: Parameters, data: StandardizedData) -> Tensor | float:
        """The effective number: a bin of n gross errors counts n / (n + 1)."""
        law = parameters.outliers.of_kind(CauchyLaw)
        if law.log_bins is None:
            return 1
        rows = (law.log_odds.sigmoid() * data.samples.total_weight[:, None])[..., None] * law.log_bins.exp()
        return 1 + ((rows / (rows + 1)).sum(2) - 1).clamp(min=0.0).sum(1)

    def law(self, block: Tensor, data: StandardizedData) -> CauchyLaw:
        assert data.background is not None
        log_bins = block[:, 0, 1:].unflatten(1, (-1, self.n_bins)).log_softmax(2) if self.n_bins else None
        center, scale = data.background.unbind(1)
        if self.n_bins and data.narrowest_bin is not None:
            scale = scale.maximum(data.narrowest_bin * self.n_bins / math.pi)
        return CauchyLaw(block[:, 0, :1].clamp(_MIN_LOG_ODDS, -_MIN_LOG_ODDS), center, scale, log_bins)

    def restore(self, data: StandardizedData, parameters: Parameters) -> StandardizedData:
        law = parameters.outliers.of_kind(CauchyLaw)
        return replace(data, background=torch.stack([law.center, law.scale], 1), narrowest_bin=None)

    def _block(self, log_odds: Tensor, counts: Tensor | None) -> Tensor:
        """From (M, 1) log-odds and the (M, P, B) gross errors in each bin."""
        logits = [] if counts is None else [(counts + _PRIOR_ROWS).log().log_softmax(2).flatten(1)]
        return torch.cat([log_odds, *logits], 1)[:, None]

    def initial(self, labelled: LabelStatistics) -> Tensor:
        block = super().initial(labelled)
        if not self.n_bins:
            return block
        data, n_sets = labelled.data, labelled.data.samples.n_sets
        data = data.sets(torch.arange(n_sets, device=block.device).repeat_interleave(len(block) // n_sets))
        share = (1 - labelled.counts.sum(1) / data.samples.total_weight).clamp(_FIRST_SHARE, 1 - _FIRST_SHARE)
        ordinary = (labelled.labels >= 0).double()[:, None]
        return self._block(share.logit()[:, None], self.law(block, data).accumulate(data.samples, ordinary))

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        law = parameters.outliers.of_kind(CauchyLaw)
        return law.log_odds if law.log_bins is None else torch.cat([law.log_odds, law.log_bins.flatten(1)], 1)

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        share = 1 - statistics.counts.sum((1, 2, 3)) / statistics.data.samples.total_weight
        return self._block(share.logit(eps=math.exp(_MIN_LOG_ODDS))[:, None], statistics.outliers)

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        log_bins = parameters.outliers.of_kind(CauchyLaw).log_bins
        return 0.0 if log_bins is None else _PRIOR_ROWS * (log_bins + math.log(self.n_bins)).sum((1, 2))

    @property
    def spare_rows(self) -> int:
        """Among many gross errors a few rows always lie on some plane, and so make no regime."""
        return self.dims.n_inputs + 2 if self.n_bins else 0

    def collapsed(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        """The inputs have shrunk onto one value, and every other row passes for a gross error.

        Or a regime is so wide that the histogram can pass for it, and takes its tails or its ties.
        """
        n_inputs, width = self.dims.n_inputs, parameters.outliers.of_kind(CauchyLaw).scale
        spread = diagonal(parameters.inputs.pooled().root).square() + parameters.noise_var[..., :n_inputs]
        shrunk = ~(spread > COLLAPSED * width[:, None, :n_inputs].square()).all(2)
        if not self.n_bins or data.background is None:
            return shrunk
        residual = parameters.pooled().whitening.output_root.square().sum(3).sqrt()
        return shrunk | (residual > _WIDEST * data.background[:, None, 1, n_inputs:]).all(2)
