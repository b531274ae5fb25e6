"""The sums over rows that the M-steps are made from. "The M-steps" in docs/method.md has their equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._tensors import split_identity, times
from jlm.models._components import Whitening


class Scores(NamedTuple):
    """For each of (M, C) components. The regressors are t = [d - mean; 1], and S is Cov(y | x)."""

    input_moments: Tensor  # (Nd + 1, Nd + 1) Σ resp · E[t tᵀ]
    gradient: Tensor  # (Ny, Nd + 1) of the log-likelihood, in the coefficients of t
    # The information of those coefficients is about precision ⊗ regressors / Σ resp · α.
    precision: Tensor  # (Ny, Ny) Σ resp · S⁻¹
    regressors: Tensor  # (Nd + 1, Nd + 1) Σ resp · α E[t tᵀ], where α grows with a row's S⁻¹
    # The gradient in the noise's covariance is half the difference of these two.
    noise_seen: Tensor  # (P, P)
    noise_expected: Tensor  # (P, P)
    # Under noise that grows with the signal, where each output weighs the rows in its own way:
    information: Tensor | None = None  # (Ny², (Nd + 1)²) Σ resp · S⁻¹ ⊗ E[t tᵀ], each factor flattened
    growth: Tensor | None = None  # (3, 2) the gradient in the noise's power and log floor, above their information

    @classmethod
    def of_moments(cls, whitening: Whitening, moments: Tensor, product: Callable[..., Tensor] = times) -> Self:
        """From Σ resp · E[[u; 1] [u; 1]ᵀ], with α = 1."""
        n_inputs, n_columns = whitening.gain.shape[-2:]
        counts, white = moments[..., -1:, -1:], whitening.transform[..., :-1, :-1]
        y_white = white[..., n_inputs:, n_inputs:]
        to_inputs, from_u = pad(whitening.gain, (0, 1, 0, 1)), white.mT
        to_inputs[..., -1, -1] = 1.0
        centred = torch.addcmul(moments, counts, split_identity(n_columns + 1, moments)[0], value=-1.0)
        surplus = product(centred, to_inputs.mT)
        input_moments = torch.addcmul(product(to_inputs, surplus), counts, pad(whitening.input_cov, (0, 1, 0, 1)))
        gradient = product(y_white.mT, surplus[..., n_inputs:-1, :])
        seen, expected = product(product(from_u, moments[..., :-1, :-1]), white), counts * product(from_u, white)
        return cls(input_moments, gradient, expected[..., n_inputs:, n_inputs:], input_moments, seen, expected)

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        return type(self)(*(function(*each) for each in zip(self, *others, strict=True) if each[0] is not None))


@dataclass(frozen=True, eq=False)
class Tally:
    """What a density gathers from a run of weighted rows. The runs are added."""

    moments: Tensor  # (M, C, P + 1, P + 1) Σ resp · E[[u; 1] [u; 1]ᵀ]
    scores: Scores | None = None  # None where they follow from the moments, and can wait for the last run
    tail_score: Tensor | None = None  # (M,) the derivative in log ν
    finish: Callable[[Tensor], "Tally"] | None = None  # makes the true tally from `moments`, after the last run

    def finished(self) -> "Tally":
        return self if self.finish is None else self.finish(self.moments)

    def __add__(self, other: Self) -> Self:
        scores = self.scores and other.scores and self.scores.map(torch.add, other.scores)
        tail_score = None if self.tail_score is None or other.tail_score is None else self.tail_score + other.tail_score
        return type(self)(self.moments + other.moments, scores, tail_score, self.finish)
