"""The moves that a chain may make."""

from dataclasses import dataclass
from itertools import permutations
from typing import Any, Self

import numpy as np
from scipy.optimize import quadratic_assignment
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm._tensors import one_hot, to_numpy, to_tensor

_ALL_ORDERS = 6  # regimes, up to which every order is tried


@dataclass(frozen=True, eq=False)
class TransitionPattern:
    allowed: np.ndarray  # (K, K)

    @classmethod
    def from_option(cls, value: Any, n_regimes: int, any_order: bool) -> Self | None:
        """None if no move is forbidden."""
        if value is None:
            return None
        if any_order:
            raise ValueError("A transition_pattern fixes the number of regimes. Pass that number.")
        pattern = np.array(value, dtype=object)
        if pattern.shape != (n_regimes, n_regimes) or not all(entry in (0, 1) for entry in pattern.flat):
            raise ValueError(f"transition_pattern must be ({n_regimes}, {n_regimes}) booleans, got {value!r}.")
        allowed = pattern.astype(bool)
        if not allowed.any(1).all():
            raise ValueError(
                f"transition_pattern allows no move from regime {allowed.any(1).argmin()}. Let it stay there at least."
            )
        return None if allowed.all() else cls(allowed)

    @property
    def lets_regimes_return(self) -> bool:
        return connected_components(self.allowed, connection="strong")[0] == 1

    def _best_numbers(self, moves: Floats) -> Ints:
        if len(moves) > _ALL_ORDERS:
            options = {"maximize": True, "rng": np.random.default_rng(0)}
            return quadratic_assignment(moves, self.allowed.astype(float), "2opt", options).col_ind
        orders = np.array(list(permutations(range(len(moves)))))
        return orders[(self.allowed[orders[:, :, None], orders[:, None]] * moves).sum((1, 2)).argmax()]

    def renumbered(self, labels: Tensor, first: Tensor) -> Tensor:
        """(B, S, N) labels, numbered so that most of their moves are allowed.

        Noise hides the moves between neighbours, so those over half a regime's share of a sequence count too.
        """
        members, sequence = one_hot(labels, len(self.allowed)), first.cumsum(0)
        lags = {1, max(1, len(first) // int(sequence[-1].clamp(min=1)) // (2 * len(self.allowed)))}
        moves = sum((members[..., :-lag] * (sequence[lag:] == sequence[:-lag])) @ members[..., lag:].mT for lag in lags)
        numbers = [[[*self._best_numbers(table), -1] for table in tables] for tables in to_numpy(moves)]  # type: ignore[arg-type]
        return to_tensor(numbers, labels.device).gather(2, labels % (len(self.allowed) + 1))
