"""Forward-backward and Viterbi as trees of K × K matrices: K³ a row, but few calls, and open to autograd."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from jlm._tensors import CHUNK, join, log_sum, slices
from jlm.models._laws import Posterior
from jlm.models.switching._arithmetic import Scaled
from jlm.models.switching._scan import Combine, follow, maximum, messages, scaled_messages, whole

_PRODUCTS_PAY = 4  # regimes: products of smaller matrices are no faster than their terms in logarithms


class _Run(NamedTuple):
    joint: Tensor  # (M, K, K, n) log p(k_{n-1}, k_n, z_n | earlier rows), less `level`
    level: Tensor  # (M, n)
    after: Tensor | None  # (M, K, n) log p(later rows | k_n), up to a constant
    first: Tensor  # (n,)


class Tree:
    """M chains on (M, K, N) log-emissions. `first` (N,) flags the rows that open a sequence."""

    def __init__(self, log_transition: Tensor, log_initial: Tensor, log_emission: Tensor, first: Tensor) -> None:
        self._log_transition, self._log_initial = log_transition, log_initial
        self._log_emission, self._first = log_emission, first

    def _steps(self, log_emission: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
        """(M, K, K, n) scores less each row's best emission, and that (M, n) level."""
        level = log_emission.detach().amax(1)
        # A row that opens a sequence forgets the state before it, so many sequences are one chain.
        moves = torch.where(first, self._log_initial[:, None, :, None], self._log_transition[..., None])
        return moves + (log_emission - level[:, None])[:, None], level

    def _runs(self, combine: Combine, backward: bool) -> Iterator[_Run]:
        """Scan in cache-sized runs, after a scan of the runs themselves has found what enters each."""
        n_members, n_regimes, n_rows = self._log_emission.shape
        cuts = slices(n_rows, n_members * n_regimes**2, 4 * CHUNK)
        runs = [(self._log_emission[..., run], self._first[run]) for run in cuts]
        heads = self._log_emission.new_zeros(n_members, n_regimes, 1)
        tails = heads if backward else None
        if len(runs) > 1:
            wholes = torch.cat([whole(self._steps(*run)[0], combine) for run in runs], 3)
            heads, tails = messages(wholes, heads, tails, combine)
        for index, (emission, first) in enumerate(runs):
            (steps, level), here = self._steps(emission, first), slice(index, index + 1)
            before, after = messages(steps, heads[..., here], None if tails is None else tails[..., here], combine)
            yield _Run(before.log_softmax(1).unsqueeze(2) + steps, level, after, first)

    def _scaled_evidence(self) -> Tensor:
        """In probabilities, where the K³ terms are matrix products and autograd keeps only K² of them."""
        first, transition = self._first[:, None], self._log_transition.exp()
        logs = self._log_emission.mT + torch.where(first, self._log_initial[:, None], 0.0)
        level = logs.detach().amax(2, keepdim=True)
        emission = (logs - level).exp().contiguous()
        before = scaled_messages(torch.where(first[..., None], 1.0, transition[:, None]) * emission[:, :, None])
        return (torch.where(first, 1.0, before @ transition) * emission).sum(2).log() + level[..., 0]

    def log_evidence(self) -> Tensor:
        if self._log_transition.shape[1] >= _PRODUCTS_PAY and Scaled.suits(self._log_transition):
            return self._scaled_evidence()
        return join([run.joint.logsumexp((1, 2)) + run.level for run in self._runs(log_sum, False)], 1)

    def filter(self) -> Tensor:
        return join([run.joint.logsumexp(1).softmax(1) for run in self._runs(log_sum, False)], 2)

    def infer(self) -> Posterior:
        log_evidence, resp, transitions = [], [], torch.zeros_like(self._log_transition)
        for joint, level, after, first in self._runs(log_sum, True):
            assert after is not None
            log_evidence.append(Posterior.of_joint(joint.flatten(1, 2)).log_evidence.add_(level))
            pairs = joint.add_(after[:, None]).flatten(1, 2).softmax(1).view_as(joint)
            resp.append(pairs.sum(1))
            transitions += pairs @ (~first).double()
        return Posterior(join(log_evidence, 1), join(resp, 2), transitions)

    def draw(self, uniform: Tensor) -> Tensor:
        runs = self._runs(log_sum, True)
        moves = join([(run.joint + run.after[:, None]).softmax(2) for run in runs if run.after is not None], 3)
        maps = (moves.cumsum(2)[:, :, :-1] <= uniform).sum(2)
        return follow(maps, torch.zeros_like(maps[:, 0, :1]))

    def decode(self) -> Tensor:
        best = [run.joint.max(1) for run in self._runs(maximum, False)]
        pointers, last = join([run.indices for run in best], 2), best[-1].values[..., -1:].max(1).indices
        return torch.cat([follow(pointers.flip(-1), last).flip(-1)[:, 1:], last], 1)
