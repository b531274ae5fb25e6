"""Forward-backward and Viterbi on vectors, at K² a row. They go a segment at a time and keep one (M, K, N) table."""

from collections.abc import Iterator

import torch
from torch import Tensor

from jlm._tensors import CHUNK, slices
from jlm.models._laws import Posterior
from jlm.models.switching._arithmetic import Arithmetic, Likeliest, summing
from jlm.models.switching._scan import follow
from jlm.models.switching._stretches import sweep

_SEGMENT = 4 * CHUNK  # elements
_SHORTEST_SEGMENT = 2**12  # rows: fewer would not make enough stretches


class Recursions:
    """M chains on (M, K, N) log-emissions. `first` (N,) flags the rows that open a sequence."""

    def __init__(self, log_transition: Tensor, log_initial: Tensor, log_emission: Tensor, first: Tensor) -> None:
        self._log_transition, self._log_initial = log_transition, log_initial
        self._log_emission, self._first = log_emission, first
        self._sums, (n_members, n_regimes, n_rows) = summing(log_transition), log_emission.shape
        self._segments = list(slices(n_rows, min(n_members * n_regimes, _SEGMENT // _SHORTEST_SEGMENT), _SEGMENT))
        self._latest: tuple[Arithmetic, slice, Tensor, Tensor] | None = None

    def _emission(self, arithmetic: Arithmetic, rows: slice) -> tuple[Tensor, Tensor]:
        """The emissions relative to each row's best, and the (M, n) logarithm of that.

        An opening's include the first regime's distribution, which may have zeros where the transitions have none.
        """
        if self._latest is None or self._latest[:2] != (arithmetic, rows):
            logs, openings = self._log_emission[..., rows], self._first[rows].nonzero()[:, 0]
            level, opening = logs.amax(1, keepdim=True), logs[..., openings] + self._log_initial[..., None]
            level[..., openings] = opening.amax(1, keepdim=True)
            logs = logs - level
            logs[..., openings] = opening - level[..., openings]
            self._latest = arithmetic, rows, arithmetic.from_logs(logs), level[:, 0]
        return self._latest[2:]

    def _blank(self, arithmetic: Arithmetic) -> Tensor:
        return torch.full_like(self._log_emission[..., :1], arithmetic.one)

    def _forward(self, arithmetic: Arithmetic) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Each segment with its messages before and after the rows' own emissions."""
        head = self._blank(arithmetic)
        for rows in self._segments:
            emission, first = self._emission(arithmetic, rows)[0], self._first[rows]
            before = sweep(arithmetic, emission, first, head.masked_fill(first[0], arithmetic.one))
            joint = arithmetic.times(before, emission)
            head = arithmetic.moved(joint[..., -1:])
            yield rows, before, joint

    def _backward(self) -> Iterator[tuple[slice, Tensor]]:
        """From the last segment to the first, p(later rows | k_n) up to a constant for each row."""
        back = self._sums.reversed()
        tail = self._blank(back)
        for rows in reversed(self._segments):
            emission, first = self._emission(self._sums, rows)[0], self._first[rows]
            after = sweep(back, emission.flip(2), first.flip(0).roll(1), tail).flip(2)
            tail = back.moved(back.times(after[..., :1], emission[..., :1])).masked_fill(first[0], back.one)
            yield rows, after

    def _filtered(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Each segment with p(k_n | rows so far) and log p(z_n | earlier rows)."""
        sums = self._sums
        for rows, before, joint in self._forward(sums):
            scale = sums.log_total(before).masked_fill_(self._first[rows], 0.0)
            yield rows, joint, sums.normalize(joint).sub_(scale).add_(self._emission(sums, rows)[1])

    def log_evidence(self) -> Tensor:
        result = self._log_emission.new_empty(self._log_emission[:, 0].shape)
        for rows, _, evidence in self._filtered():
            result[:, rows] = evidence
        return result

    def filter(self) -> Tensor:
        result = torch.empty_like(self._log_emission)
        for rows, filtered, _ in self._filtered():
            result[..., rows] = self._sums.probabilities(filtered)
        return result

    def infer(self) -> Posterior:
        sums, table = self._sums, torch.empty_like(self._log_emission)
        log_evidence, moves = table.new_empty(table[:, 0].shape), torch.zeros_like(self._log_transition)
        for rows, filtered, evidence in self._filtered():
            table[..., rows], log_evidence[:, rows] = filtered, evidence
        for rows, after in self._backward():
            smoothed = sums.times(table[..., rows], after)
            sums.normalize(smoothed)
            resp, start = sums.probabilities(smoothed), max(rows.start, 1)
            following = resp[..., start - rows.start :]
            if (openings := self._first[start : rows.stop]).any():
                following = following * ~openings
            moves += sums.expected_moves(table[..., start - 1 : rows.stop - 1], following)
            table[..., rows] = resp
        return Posterior(log_evidence, table, moves)

    def _short_runs(self, n_rows: int) -> list[slice]:
        """For work that holds K² elements a row."""
        return list(slices(n_rows, self._log_transition.numel(), 4 * CHUNK))

    def draw(self, uniform: Tensor) -> Tensor:
        table = torch.empty_like(self._log_emission)
        for rows, after in self._backward():
            torch.add(self._sums.to_logs(after), self._log_emission[..., rows], out=table[..., rows])
        labels = table.new_empty(table[:, 0].shape, dtype=torch.int64)
        state = torch.zeros_like(labels[:, :1])
        for run in self._short_runs(len(uniform)):
            moves = torch.where(self._first[run], self._log_initial[:, None, :, None], self._log_transition[..., None])
            maps = (moves.add_(table[:, None, :, run]).softmax(2).cumsum_(2)[:, :, :-1] <= uniform[run]).sum(2)
            labels[:, run] = follow(maps, state)
            state = labels[:, run.stop - 1 : run.stop]
        return labels

    def decode(self) -> Tensor:
        best, last = Likeliest(self._log_transition), self._first.roll(-1)
        last[-1] = True
        origins = torch.empty_like(self._log_emission, dtype=torch.int16)
        for rows, _, joint in self._forward(best):
            for run in self._short_runs(joint.shape[2]):
                scores, ends = joint[..., run], last[rows][run].nonzero()[:, 0]
                found = best.origins(scores)
                found[..., ends] = scores[..., ends].max(1, keepdim=True).indices
                origins[..., rows][..., run] = found
        labels = origins.new_empty(origins[:, 0].shape, dtype=torch.int64)
        state = torch.zeros_like(labels[:, :1])
        for rows in reversed(self._segments):
            labels[:, rows] = follow(origins[..., rows].flip(2).long(), state).flip(1)
            state = labels[:, rows.start : rows.start + 1]
        return labels
