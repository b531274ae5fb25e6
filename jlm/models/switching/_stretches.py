"""A chain's recursion on many stretches side by side, joined exactly.

One step of all stretches is one small matrix product. Each stretch starts from a guess. The message that leaves a
stretch is then carried on into the next, and replaces that one's messages until the two agree to rounding. Most
chains forget a guess within a few dozen rows. One that is left-to-right, or sticky with regimes that look alike, does
not. Once repairs have cost as much, it takes the cheaper of two exact ways: each stretch's response to each of the K
regimes, or one row at a time.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._tensors import eye
from jlm.models.switching._arithmetic import UNSCALED_STEPS, Arithmetic
from jlm.models.switching._scan import messages

_STEP_OVERHEAD = 2**13  # elements of work that take as long as the calls of one step
_FEWEST_BLOCKS = 2  # in a stretch: most chains need one to forget a guess
_ALL = slice(None)


class _Stretches:
    """n rows as S stretches of L, laid out (L, M, K, S) so that a step reads adjacent memory."""

    def __init__(self, arithmetic: Arithmetic, emission: Tensor, restarts: Tensor, length: int) -> None:
        self._arithmetic, self._n_rows, self.length = arithmetic, emission.shape[2], length
        self.count = -(-self._n_rows // length)
        self._emission = emission.new_empty(length, *emission.shape[:2], self.count)
        n_whole, by_row = self.count - 1, self._emission.permute(1, 2, 3, 0)
        by_row[:, :, :-1] = emission[..., : n_whole * length].unflatten(2, (n_whole, length))
        by_row[:, :, -1] = pad(emission[..., n_whole * length :], (0, -self._n_rows % length), value=arithmetic.one)
        # A message is dropped on leaving the row before a restart.
        self._drops = pad(restarts[1:], (0, -self._n_rows % length + 1)).view(-1, length).T
        self._any_drop: list[bool] = self._drops.any(1).tolist()
        self._table = torch.empty_like(self._emission)
        self._blocks = [slice(start, start + UNSCALED_STEPS) for start in range(0, length, UNSCALED_STEPS)]

    def _through(self, block: slice, message: Tensor, which: Tensor | slice = _ALL) -> Tensor:
        """Record the messages of some stretches in one block of steps, and return the levelled ones that leave it."""
        arithmetic, emission = self._arithmetic, self._emission[block][..., which].contiguous()
        table = self._table[block] if which is _ALL else torch.empty_like(emission)
        table[0] = message
        targets = [*table.unbind()[1:], None]
        for step, (row, target) in enumerate(zip(emission.unbind(), targets, strict=True), block.start):
            message = arithmetic.moved(arithmetic.times(message, row), target)
            if self._any_drop[step]:
                message.masked_fill_(self._drops[step, which], arithmetic.one)
        if which is not _ALL:
            self._table[block][..., which] = table
        return arithmetic.levelled(message)

    def run(self, entering: Tensor) -> Tensor:
        """From the (M, K, S) levelled messages that enter the stretches to those that leave them."""
        for block in self._blocks:
            entering = self._through(block, entering)
        return entering

    def repair(self, leaving: Tensor, budget: float) -> bool:
        """Carry each message on into the next stretch until it meets the recorded one. False if that costs too much."""
        arithmetic, message, which = self._arithmetic, leaving, torch.arange(self.count, device=leaving.device)
        while budget > 0:
            inside = which < self.count - 1
            message, which = message[..., inside], which[inside] + 1
            for block in self._blocks:
                recorded = self._table[block.start]
                wrong = arithmetic.differ(message, recorded[..., which]).flatten(0, 1).any(0).nonzero()[:, 0]
                if not len(wrong):
                    return True
                message, which = message[..., wrong], which[wrong]
                if 3 * len(which) > self.count:  # Going over the others again is cheaper than picking these out.
                    message = self._through(block, recorded.index_copy(2, which, message))[..., which]
                else:
                    message = self._through(block, message, which)
                budget -= UNSCALED_STEPS * (_STEP_OVERHEAD + len(which) * arithmetic.step_cost)
        return False

    def entering(self, head: Tensor) -> Tensor:
        """The exact (M, K, S) messages into the stretches, from each stretch's response to each of the K regimes."""
        arithmetic, (n_members, n_regimes, _) = self._arithmetic, head.shape
        response = head.new_full((n_members, n_regimes, n_regimes, self.count), arithmetic.zero)
        response.masked_fill_(eye(n_regimes, head).bool()[..., None], arithmetic.one)
        for step, row in enumerate(self._emission.unbind()):
            response = arithmetic.moved(arithmetic.times(response, row[:, :, None]).flatten(2)).view_as(response)
            if self._any_drop[step]:
                response.masked_fill_(self._drops[step], arithmetic.one)
            if (step + 1) % UNSCALED_STEPS == 0:
                response = arithmetic.levelled(response.flatten(1, 2)).view_as(response)
        steps = arithmetic.to_logs(response).transpose(1, 2)
        logs = messages(steps, arithmetic.to_logs(head), None, arithmetic.combine)[0]
        return arithmetic.from_logs(logs - logs.amax(1, keepdim=True))

    def by_row(self) -> Tensor:
        return self._table.permute(1, 2, 3, 0).flatten(2)[..., : self._n_rows]


def sweep(arithmetic: Arithmetic, emission: Tensor, restarts: Tensor, head: Tensor) -> Tensor:
    """The (M, K, n) messages that reach each row, before its own emission.

    `head` (M, K, 1) reaches the first row. A later row flagged in `restarts` (n,) gets a message that knows nothing.
    """
    (_, n_regimes, n_rows), head = emission.shape, arithmetic.levelled(head)
    work = n_rows * arithmetic.step_cost
    # Each stretch costs a block or two of repairs, and longer ones cost more calls. The square root balances the two.
    n_blocks = max(_FEWEST_BLOCKS, round(np.sqrt(2 * work / _STEP_OVERHEAD / UNSCALED_STEPS)))
    stretches = _Stretches(arithmetic, emission, restarts, min(n_rows, n_blocks * UNSCALED_STEPS))
    leaving = stretches.run(pad(head, (0, stretches.count - 1), value=arithmetic.one))

    # Joining responses costs K³ a stretch, so stretches of K blocks keep that to K² a row.
    long = UNSCALED_STEPS * max(n_regimes, n_blocks)
    by_responses, row_by_row = (n_regimes + 1) * work + 3 * long * _STEP_OVERHEAD, work + n_rows * _STEP_OVERHEAD
    if stretches.count > 1 and not stretches.repair(leaving, min(by_responses, row_by_row)):
        stretches = _Stretches(arithmetic, emission, restarts, long if by_responses < row_by_row else n_rows)
        stretches.run(stretches.entering(head) if stretches.count > 1 else head)
    return stretches.by_row()
