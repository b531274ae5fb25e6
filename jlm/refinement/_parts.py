"""How the regimes, the noise, the inputs and the gross errors refit themselves.

Each part owns one block of unconstrained parameters, with the regime as its first axis after the batch.
`refit` gives a block that lies uphill and is fixed exactly where the likelihood is stationary. Plain EM with
d as missing data crawls when most of the information on Θ or on the noise is missing, so those two parts
scale their gradient by the observed information instead; the loop shortens any step that overshoots.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._tensors import TINY, cholesky, diagonal, divide, eye, times
from jlm.models._parameters import Parameters
from jlm.models._samples import Samples

# In standard units. Far below any measured noise, and still 1e7 roundings wide, so exact data has a likelihood.
NOISE_FLOOR = 1e-18
# Relative to a scatter's trace. It only shortens steps in directions that no row informs.
_STEP_RIDGE = 1e-13
LOG_NEVER = math.log(1e-6)  # a probability below this was on its way to zero when EM stopped
_MIN_LOG_ODDS = -25.0
_FIRST_GROSS_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Statistics:
    """The result of an E-step."""

    parameters: Parameters
    moments: Tensor  # (M, K, P + 1, P + 1) Σ resp · E[[u; 1] [u; 1]ᵀ] over ordinary rows
    switching: Tensor  # whatever the switching part accumulates
    samples: Samples

    @cached_property
    def counts(self) -> Tensor:
        """(M, K, 1, 1) rows in each regime."""
        return self.moments[..., -1:, -1:]

    @cached_property
    def to_inputs(self) -> Tensor:
        """(M, K, Nd + 1, P + 1) takes [u; 1] to [E[d | z] - mean; 1]."""
        padded = pad(self.parameters.whitening.gain, (0, 1, 0, 1))
        padded[..., -1, -1] = 1.0
        return padded

    @cached_property
    def input_moments(self) -> Tensor:
        """(M, K, Nd + 1, Nd + 1) Σ resp · E[t tᵀ] for t = [d - mean; 1]."""
        whitening = self.parameters.whitening
        from_y = whitening.gain[..., whitening.gain.shape[2] :]
        unexplained = self.counts * (whitening.cov_given_x - times(from_y, from_y.mT))
        return self.to_inputs @ self.moments @ self.to_inputs.mT + pad(unexplained, (0, 1, 0, 1))


def ridged(scatter: Tensor) -> Tensor:
    if scatter.shape[-1] == 1:
        return scatter.clamp(min=TINY)
    size = diagonal(scatter).sum(-1)[..., None, None]
    return torch.addcmul(scatter, size.clamp(min=TINY), eye(scatter.shape[-1], scatter), value=_STEP_RIDGE)


class Part:
    shape: tuple[int, ...]

    def free(self) -> np.ndarray:
        """Which entries of the block are parameters in their own right."""
        return np.ones(self.shape, dtype=bool)

    def interior(self, block: np.ndarray) -> np.ndarray:
        """The free entries that, at one model's `block`, lie inside their range."""
        return self.free()

    def refit(self, block: Tensor, statistics: Statistics) -> Tensor:
        raise NotImplementedError

    def regroup(self, block: Tensor, source: Tensor) -> Tensor:
        """The block of models whose regime j is a copy of regime source[m, j]."""
        if block.shape[1] == 1:
            return block.expand(-1, self.shape[0], *block.shape[2:])
        block = block[torch.arange(len(block), device=block.device)[:, None], source]
        return block[:, : self.shape[0]]


class RegimesPart(Part):
    """[Θ | b]."""

    def __init__(self, n_regimes: int, n_outputs: int, n_inputs: int, intercept: bool) -> None:
        self.shape, self._intercept = (n_regimes, n_outputs, n_inputs + intercept), intercept

    def refit(self, block: Tensor, statistics: Statistics) -> Tensor:
        parameters, whitening = statistics.parameters, statistics.parameters.whitening
        n_inputs = parameters.coef.shape[3]
        # The gradient times Cov(y | x), for the regressors t = [d - mean; 1].
        cross = times(whitening.output_root, statistics.moments[:, :, n_inputs:-1]) @ statistics.to_inputs.mT
        cross[..., :-1] -= statistics.counts * times(parameters.coef, whitening.cov_given_x)
        if self._intercept:
            step = divide(cross, ridged(statistics.input_moments))
            step[..., -1:] -= step[..., :-1] @ parameters.input_mean
            return block + step
        mean = parameters.input_mean
        to_d = torch.cat([eye(n_inputs, mean).expand(*mean.shape[:2], -1, -1), mean], 3)
        return block + divide(cross @ to_d.mT, ridged(to_d @ statistics.input_moments @ to_d.mT))


class NoisePart(Part):
    """Logarithms of the factors on the noise shape: one, one for each regime, or one for each channel."""

    def __init__(
        self, n_groups: int, n_channels: int, n_inputs: int, exact_inputs: bool, common_input_noise: bool
    ) -> None:
        self.shape, self._n_inputs, self._exact_inputs = (n_groups, n_channels), n_inputs, exact_inputs
        self._common_input_noise = common_input_noise and n_groups > 1

    def free(self) -> np.ndarray:
        free = super().free()
        if self._exact_inputs and self.shape[1] > 1:
            free[:, : self._n_inputs] = False
        return free

    def interior(self, block: np.ndarray) -> np.ndarray:
        return self.free() & (block > math.log(2 * NOISE_FLOOR))

    def initial(self, residual_sums: Tensor, freedom: Tensor) -> Tensor:
        """From each regime's (M, K) sum of squared distances and its degrees of freedom."""
        level = residual_sums.sum(1, keepdim=True) / freedom.sum(1, keepdim=True).clamp(min=1.0)
        if self.shape[0] > 1:  # One pooled degree of freedom keeps a small regime from starting collapsed.
            level = (residual_sums + level) / (freedom + 1.0)
        return level.clamp(min=NOISE_FLOOR).log()[..., None].expand(-1, *self.shape)

    def encode(self, variances: Tensor, noise_shape: Tensor) -> Tensor:
        n_groups, n_channels = self.shape
        factors = (variances / noise_shape[:, None]).nan_to_num(1.0)  # An exact channel is 0 / 0.
        return factors.expand(-1, n_groups, -1)[..., factors.shape[2] - n_channels :].log()

    def variances(self, block: Tensor, noise_shape: Tensor) -> Tensor:
        level = block.clamp(min=math.log(NOISE_FLOOR))
        if self._common_input_noise:
            common = level.mean(1, keepdim=True).expand(-1, self.shape[0], self._n_inputs)
            level = torch.cat([common, level.expand(-1, -1, noise_shape.shape[1] - self._n_inputs)], 2)
        return level.exp() * noise_shape[:, None]

    def refit(self, block: Tensor, statistics: Statistics) -> Tensor:
        # Each variance is multiplied by the energy that its noise was seen to have over what was expected.
        white, variance = (
            statistics.parameters.whitening.transform[:, :, :-1, :-1],
            statistics.parameters.noise_var,
        )
        images = torch.stack([statistics.moments[:, :, :-1, :-1] @ white, statistics.counts * white])
        energy = (images * white).sum(3) * variance
        if self._common_input_noise:
            energy[..., : self._n_inputs] = energy[..., : self._n_inputs].mean(2, keepdim=True)
        tied = [axis for axis, size in zip((2, 3), self.shape, strict=True) if size == 1]
        seen, expected = (energy.sum(tied, keepdim=True) if tied else energy).clamp(min=TINY).log()
        return (block.clamp(min=math.log(NOISE_FLOOR)) + (seen - expected)).clamp(min=math.log(NOISE_FLOOR))


class KnownNoisePart(NoisePart):
    def __init__(self) -> None:
        self.shape = (1, 0)

    def initial(self, residual_sums: Tensor, freedom: Tensor) -> Tensor:
        return residual_sums.new_empty(len(residual_sums), 1, 0)

    def free(self) -> np.ndarray:
        return Part.free(self)

    def variances(self, block: Tensor, noise_shape: Tensor) -> Tensor:
        return noise_shape.expand(len(block), -1)[:, None]

    def refit(self, block: Tensor, statistics: Statistics) -> Tensor:
        return block


class InputsPart(Part):
    """[Cholesky factor of Σ_d | mean], for all regimes together or for each."""

    def __init__(self, n_groups: int, n_inputs: int, fixed: bool) -> None:
        self.shape, self._fixed = (n_groups, n_inputs, n_inputs + 1), fixed

    def free(self) -> np.ndarray:
        free = np.tril(super().free())
        free[..., -1] = True
        return free

    def interior(self, block: np.ndarray) -> np.ndarray:
        return self.free() & (not self._fixed)

    def from_moments(self, moments: Tensor, origin: Tensor | float = 0.0) -> Tensor:
        """From each regime's Σ t tᵀ, t = [d - origin; 1]."""
        if self.shape[0] == 1:
            moments = moments.sum(1, keepdim=True)
        moments = ridged(moments)
        moments = moments / moments[..., -1:, -1:]
        shift = moments[..., :-1, -1:]
        return torch.cat([cholesky(moments[..., :-1, :-1] - shift * shift.mT), origin + shift], 3)

    def refit(self, block: Tensor, statistics: Statistics) -> Tensor:
        return block if self._fixed else self.from_moments(statistics.input_moments, statistics.parameters.input_mean)


class GrossErrorsPart(Part):
    """The log-odds of a gross error, or nothing when there are none."""

    def __init__(self, present: bool) -> None:
        self.shape = (1, int(present))

    def initial(self, like: Tensor) -> Tensor:
        return like.new_full((len(like), *self.shape), _FIRST_GROSS_SHARE).logit()

    def interior(self, block: np.ndarray) -> np.ndarray:
        return block > LOG_NEVER

    def log_odds(self, block: Tensor) -> Tensor:
        return block[:, 0].clamp(_MIN_LOG_ODDS, -_MIN_LOG_ODDS)

    def refit(self, block: Tensor, statistics: Statistics) -> Tensor:
        if not self.shape[1]:
            return block
        share = 1 - statistics.counts.sum((1, 2, 3)) / statistics.samples.total_weight
        return share.logit(eps=math.exp(_MIN_LOG_ODDS))[:, None, None]
