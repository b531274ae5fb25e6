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

    pairs: Tensor  # (M, 2, memory, n) moves of unit length and their responses, newest first; zero until filled
    damping: Tensor  # (M, 1, 1)

    @classmethod
    def empty(cls, vector: Tensor) -> Self:
        pairs = vector.new_zeros(len(vector), 2, _MEMORY, vector.shape[1])
        return cls(pairs, vector.new_full((len(vector), 1, 1), _FIRST_DAMPING))

    def leap(self, step: Tensor) -> Tensor:
        """How far past F(x) the fixed point lies if F is linear along the moves, for step = F(x) - x."""
        moves, responses = self.pairs.unbind(1)
        system = moves @ torch.addcmul(moves - responses, moves, self.damping).mT
        system = torch.addcmul(system, self.damping, eye(_MEMORY, step), value=_RIDGE)
        leap = (torch.linalg.solve_ex(system, moves @ step[..., None]).result * responses).sum(1)
        # A fixed point behind the step is a saddle that the iteration is leaving: go as far the other way.
        return leap * ((leap + step) * step).sum(1, keepdim=True).sign()

    def accepted(self, move: Tensor, response: Tensor) -> Self:
        length = torch.linalg.vector_norm(move, dim=1, keepdim=True).clamp_(min=TINY)
        pair = torch.cat([move, response], 1).div_(length).view(len(move), 2, 1, -1)
        return type(self)(torch.cat([pair, self.pairs[:, :, :-1]], 2), self.damping * _RELAX)

    def refused(self) -> Self:
        # The plain step that follows relaxes the damping again, which is no verdict on leaps.
        return self._replace(damping=(self.damping * _TIGHTEN).clamp(max=_MOST_DAMPING) / _RELAX)
