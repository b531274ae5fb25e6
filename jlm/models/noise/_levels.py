"""What estimated noise has in common: a level for all regimes or for each, to which the inputs' noise is tied."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from jlm._tensors import TINY, diagonal
from jlm.data import StandardizedData
from jlm.models._parameters import Parameters
from jlm.models._part import NOISE_FLOOR
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models.noise._base import NoisePart

LOG_FLOOR = math.log(NOISE_FLOOR)
_LOG_RATIO_LIMIT = 25.0  # in standard units, where the other side's noise is below any measure


def log_ratio(seen: Tensor, expected: Tensor) -> Tensor:
    return seen.clamp(min=TINY).log_() - expected.clamp(min=TINY).log_()


def above_floor(variances: Tensor, floor: Tensor | None) -> Tensor:
    """(M, K, Ny) variances, raised to a (M or 1, Ny) floor. One that lies on it has no derivative."""
    return variances if floor is None else variances.where(variances > (1 + 1e-9) * floor[:, None], floor[:, None])


@dataclass(frozen=True, eq=False)
class LevelledNoisePart(NoisePart):
    """A block's rows are the regimes, or one for all. Each holds `_width` entries, and then the ratio if it is free.

    Every row carries a copy of that ratio, so that regimes can be regrouped. The first is the one that counts.
    """

    @property
    @abstractmethod
    def _width(self) -> int: ...

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dims.n_regimes if self.by_regime else 1, self._width + self.estimates_ratio

    @property
    def spare_rows(self) -> int:
        return int(self.shape[0] > 1)

    @property
    def _ties_input_noise(self) -> bool:
        return self.common_input_noise and self.shape[0] > 1

    def free(self) -> np.ndarray:
        free = super().free()
        free[1:, self._width :] = False
        return free

    def _input_levels(self, levels: Tensor, block: Tensor) -> Tensor:
        """(M, K or 1, 1) logarithms of the factor on the inputs' noise shape, from those of the regimes' levels."""
        if self._ties_input_noise:
            levels = levels.mean(1, keepdim=True).expand_as(levels)
        return levels + block[:, :1, -1:].clamp(-_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT) if self.estimates_ratio else levels

    def _with_ratio(self, own: Tensor, ratio: Tensor) -> Tensor:
        """A block from its other entries and the (M, 1, 1) logarithm of the ratio."""
        ratio = ratio.clamp(-_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT).expand(-1, own.shape[1], -1)
        return torch.cat([own, ratio], 2) if self.estimates_ratio else own

    def _encoded(self, own: Tensor, levels: Tensor, parameters: Parameters, data: StandardizedData) -> Tensor:
        """The block whose other entries and (M, K or 1, 1) levels these are."""
        if not self.estimates_ratio:
            return own
        column = self.noisy.index(True)
        of_inputs = (parameters.noise_var[..., column] / data.noise_shape[:, None, column]).log()[..., None]
        return self._with_ratio(own, (of_inputs - levels).mean(1, keepdim=True))

    def _first_levels(self, labelled: LabelStatistics) -> Tensor:
        """(M, K or 1, 1) logarithms."""
        sums, freedom = labelled.residual_sums, labelled.degrees_of_freedom
        level = sums.sum(1, keepdim=True) / freedom.sum(1, keepdim=True).clamp(min=1.0)
        if self.shape[0] > 1:  # One pooled degree of freedom keeps a small regime from starting collapsed.
            level = (sums + level) / (freedom + 1.0)
        return level.clamp(min=NOISE_FLOOR).log()[..., None]

    def _noise_scores(self, statistics: Statistics) -> tuple[Tensor, Tensor]:
        """What was seen and what was expected, as (2, M, K or 1, P, P), and each column's (2, M, K or 1, P) energy."""
        both = torch.stack([statistics.scores.noise_seen, statistics.scores.noise_expected])
        both = statistics.parameters.inputs.sum_by_regime(both, 2) if self.by_regime else both.sum(2, keepdim=True)
        energy, n_inputs = diagonal(both) * statistics.parameters.noise_var, self.dims.n_inputs
        if self._ties_input_noise:
            energy[..., :n_inputs] = energy[..., :n_inputs].mean(2, keepdim=True)
        return both, energy

    def _ratio_step(self, block: Tensor, inputs: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """For the (2, M) energies of the two sides: the next ratio, and what the levels must move by with it.

        The levels step by both sides together. With these two, each side ends up moving by its own energy.
        """
        if self.holds_ratio:
            return block[:, :1, -1:], torch.zeros_like(block[:, :1, -1:])
        of_inputs, of_outputs, of_both = (log_ratio(*e)[:, None, None] for e in (inputs, outputs, inputs + outputs))
        now = block[:, :1, -1:].clamp(-_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT)
        within = (now + of_inputs - of_outputs).abs() <= _LOG_RATIO_LIMIT
        return now + within * (of_inputs - of_outputs), within * (of_outputs - of_both)
