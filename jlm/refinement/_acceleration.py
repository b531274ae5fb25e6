"""Anderson acceleration of a batch of fixed-point iterations."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from jlm._tensors import TINY, eye

_MEMORY = 6
# Damping d treats every mode as if it shrank by at least d in each step, so a leap is under 1 / d steps long.
_FIRST_DAMPING, _MOST_DAMPING = 1e-2, 0.3
_RELAX, _TIGHTEN = 0.5, 6.0
_RIDGE = 1e-6  # on the Gram matrix of unit moves, which are often nearly parallel


class Secants(NamedTuple):
    """The latest moves of M iterations x ← F(x), and how F responded to them."""

    moves: Tensor  # (M, memory, n) of unit length, newest first; zero until filled
    responses: Tensor  # (M, memory, n)
    damping: Tensor  # (M, 1, 1)

    @classmethod
    def empty(cls, vector: Tensor) -> Self:
        nothing = vector.new_zeros(len(vector), _MEMORY, vector.shape[1])
        return cls(nothing, nothing, vector.new_full((len(vector), 1, 1), _FIRST_DAMPING))

    def leap(self, step: Tensor) -> Tensor:
        """How far past F(x) the fixed point lies if F is linear along the moves, for step = F(x) - x."""
        gram = self.moves @ self.moves.mT
        system = gram - self.moves @ self.responses.mT + self.damping * (gram + _RIDGE * eye(_MEMORY, gram))
        mix = torch.linalg.solve_ex(system, self.moves @ step[..., None]).result
        leap = (mix * self.responses).sum(1)
        # A fixed point behind the step is a saddle that the iteration is leaving: go as far the other way.
        return leap * ((leap + step) * step).sum(1, keepdim=True).sign()

    def accepted(self, move: Tensor, response: Tensor) -> Self:
        length = move.norm(dim=1, keepdim=True).clamp(min=TINY)
        moves = torch.cat([(move / length)[:, None], self.moves[:, :-1]], 1)
        responses = torch.cat([(response / length)[:, None], self.responses[:, :-1]], 1)
        return type(self)(moves, responses, self.damping * _RELAX)

    def refused(self) -> Self:
        # The plain step that follows relaxes the damping again, which is no verdict on leaps.
        return self._replace(damping=(self.damping * _TIGHTEN).clamp(max=_MOST_DAMPING) / _RELAX)
