"""Three ways to carry a chain's messages from one row to the next. Regimes run along axis 1."""

from abc import ABC, abstractmethod
from math import exp
from typing import ClassVar

import torch
from torch import Tensor

from jlm._tensors import CHUNK, log_sum, slices
from jlm.models.switching._scan import maximum

# If every move is likelier than e^-24, a message shrinks by no more than that in a step, and each of its entries keeps
# that share. So 16 steps need no scaling, an emission 300 nats below its row's best cannot matter, and no product of
# these leaves the range of float64.
_LOG_RAREST_MOVE, _LOG_RAREST_EMISSION = -24.0, -300.0
UNSCALED_STEPS = 16
_NEGLIGIBLE = -100.0  # a log-ratio far below rounding; exp is several times slower where it underflows
_ROUNDING = 1e-13  # relative: what two orders of the same sums can differ by


class Arithmetic(ABC):
    """Messages of M chains, as (M, K, n) tables with a constant left open in each column."""

    one: ClassVar[float]  # the entries of a message that knows nothing
    zero: ClassVar[float]
    combine = staticmethod(log_sum)  # how the logarithms of alternatives add up

    def __init__(self, log_transition: Tensor) -> None:
        self.log_transition = log_transition

    def reversed(self) -> "Arithmetic":
        """For messages that travel back in time."""
        return type(self)(self.log_transition.mT)

    @property
    @abstractmethod
    def step_cost(self) -> int:
        """Elements of work to move one column of all M chains."""

    @abstractmethod
    def from_logs(self, logs: Tensor) -> Tensor:
        """For columns whose largest entry is 0. It may overwrite them."""

    @abstractmethod
    def to_logs(self, values: Tensor) -> Tensor: ...

    @abstractmethod
    def times(self, left: Tensor, right: Tensor) -> Tensor: ...

    @abstractmethod
    def moved(self, message: Tensor, out: Tensor | None = None) -> Tensor:
        """After one transition."""

    @abstractmethod
    def levelled(self, message: Tensor) -> Tensor:
        """With the largest entry along axis 1 at `one`."""

    @abstractmethod
    def differ(self, left: Tensor, right: Tensor) -> Tensor:
        """Where levelled messages are further apart than rounding. NaN differs from nothing."""

    @abstractmethod
    def log_total(self, message: Tensor) -> Tensor:
        """(M, n) the logarithm of each column's sum."""

    @abstractmethod
    def normalize(self, message: Tensor) -> Tensor:
        """Make each column a distribution in place, and return the `log_total` that it had."""

    @abstractmethod
    def probabilities(self, normalized: Tensor) -> Tensor: ...

    @abstractmethod
    def expected_moves(self, filtered: Tensor, following: Tensor) -> Tensor:
        """(M, K, K) Σ_n p(k_n = i | rows to n, k_{n+1} = j) · following[j, n]."""


class Scaled(Arithmetic):
    """Probabilities, so that a step is one matrix product."""

    one, zero = 1.0, 0.0

    def __init__(self, log_transition: Tensor) -> None:
        super().__init__(log_transition)
        self._into = log_transition.mT.exp().contiguous()

    @staticmethod
    def suits(log_transition: Tensor) -> bool:
        # A member that has failed holds NaN, and has no say.
        return not (log_transition < _LOG_RAREST_MOVE).any()

    @property
    def step_cost(self) -> int:
        return self._into[:, 0].numel() + self._into.numel() // 16  # A matrix product does 16 terms in that time.

    def from_logs(self, logs: Tensor) -> Tensor:
        return torch.threshold_(logs.clamp_(min=_LOG_RAREST_EMISSION - 1).exp_(), exp(_LOG_RAREST_EMISSION), 0.0)

    def to_logs(self, values: Tensor) -> Tensor:
        return values.log()

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left * right

    def moved(self, message: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.bmm(self._into, message, out=out)

    def levelled(self, message: Tensor) -> Tensor:
        return message / message.amax(1, keepdim=True)

    def differ(self, left: Tensor, right: Tensor) -> Tensor:
        return (left - right).abs_() > _ROUNDING * right

    def log_total(self, message: Tensor) -> Tensor:
        return message.sum(1).log_()

    def normalize(self, message: Tensor) -> Tensor:
        total = message.sum(1, keepdim=True)
        message.div_(total)
        return total[:, 0].log_()

    def probabilities(self, normalized: Tensor) -> Tensor:
        return normalized

    def expected_moves(self, filtered: Tensor, following: Tensor) -> Tensor:
        ahead = self.moved(filtered)
        return self._into.mT * (filtered @ torch.div(following, ahead, out=ahead).mT)


class Logarithmic(Arithmetic):
    """Logarithms, for chains with moves so rare that the regime of an underflowed message might be needed again."""

    one, zero = 0.0, -torch.inf

    @property
    def step_cost(self) -> int:
        return 2 * self.log_transition.numel()

    def from_logs(self, logs: Tensor) -> Tensor:
        return logs

    def to_logs(self, values: Tensor) -> Tensor:
        return values

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left + right

    def _terms(self, message: Tensor) -> Tensor:
        return message[:, :, None] + self.log_transition[..., None]

    def moved(self, message: Tensor, out: Tensor | None = None) -> Tensor:
        terms = self._terms(message)
        peak = terms.amax(1)
        terms.sub_(peak.nan_to_num()[:, None]).clamp_(min=_NEGLIGIBLE).exp_()
        return torch.add(terms.sum(1).log_(), peak, out=out)

    def levelled(self, message: Tensor) -> Tensor:
        return message - message.amax(1, keepdim=True)

    def differ(self, left: Tensor, right: Tensor) -> Tensor:
        return (left - right).abs_() > _ROUNDING * (1 - left.maximum(right))

    def log_total(self, message: Tensor) -> Tensor:
        return message.logsumexp(1)

    def normalize(self, message: Tensor) -> Tensor:
        total = self.log_total(message)
        message.sub_(total[:, None])
        return total

    def probabilities(self, normalized: Tensor) -> Tensor:
        return normalized.exp()

    def expected_moves(self, filtered: Tensor, following: Tensor) -> Tensor:
        moves = torch.zeros_like(self.log_transition)
        for run in slices(filtered.shape[2], moves.numel(), CHUNK):
            origins = self._terms(filtered[..., run]).softmax(1).nan_to_num_()  # NaN for a regime out of reach
            moves += origins.mul_(following[:, None, :, run]).sum(3)
        return moves


class Likeliest(Logarithmic):
    """Logarithms of the best path in place of the sum over paths."""

    combine = staticmethod(maximum)

    @property
    def step_cost(self) -> int:
        return self.log_transition.numel() // 2

    def moved(self, message: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.amax(self._terms(message), 1, out=out)

    def origins(self, message: Tensor) -> Tensor:
        """The regime from which each regime is best reached."""
        return (message.mT.contiguous()[:, :, None] + self.log_transition.mT.contiguous()[:, None]).max(3).indices.mT


def summing(log_transition: Tensor) -> Arithmetic:
    """The fastest arithmetic that sums over the paths of these chains exactly."""
    return (Scaled if Scaled.suits(log_transition) else Logarithmic)(log_transition)
