"""Unknown labels: EM on the chain of contexts. See "What is exact" in docs/signals.md.

The labels are weighed by the likelihood of y given the measured u. Θ then lowers the expected distance of the signals
from the system, as it does when the labels are known. That distance cannot weigh labels or rank fits, because it is no
density: any regime that ignores y fits an input that hardly moves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jlm._checks import Floats, Ints
from jlm.models import NOISE_FLOOR
from jlm.signals._chain import Chain
from jlm.signals._contexts import Contexts, Filters, contexts
from jlm.signals._curvature import step_lengths
from jlm.signals._record import Record
from jlm.signals._windows import Windows

_RAREST_MOVE = 1e-10  # as in any fitted chain of jlm, so that every path stays possible
_LONGEST_MEMORY, _MOST_RESIDUALS = 32, 72  # in a context: rows, and rows times outputs
_MOST_SEQUENCES = 32  # of labels that have a context each, where regimes do not persist
_FORGOTTEN = 0.01  # by this much a row's log-deviation may exceed that given the longest memory
_SLACK = 1.0  # nats that a leap may lose, since the fixed point is only near the likelihood's maximum
_FIRST_LEAP, _LONGEST_LEAP = 4.0, 256.0  # in steps; the longest that is tried grows and shrinks by the first


class System(NamedTuple):
    """In standard units."""

    coef: Floats  # (K, Ny, q)
    variance: float
    transition: Floats  # (K, K), with equal rows under independent switching

    @property
    def vector(self) -> Floats:
        """Square roots keep a probability's steps of one size as it nears zero."""
        return np.r_[self.coef.ravel(), np.log(self.variance), np.sqrt(self.transition).ravel()]

    def at(self, vector: Floats) -> "System":
        coef, (log_variance,), roots = np.split(vector, [self.coef.size, self.coef.size + 1])
        transition = _normalized(np.square(roots).reshape(self.transition.shape))
        return System(coef.reshape(self.coef.shape), max(np.exp(min(log_variance, 100)), NOISE_FLOOR), transition)


def _normalized(moves: Floats) -> Floats:
    shares = (moves + 1e-100) / (moves + 1e-100).sum(1, keepdims=True)
    return (shares + _RAREST_MOVE) / (1 + len(moves) * _RAREST_MOVE)


@dataclass(frozen=True, eq=False)
class Problem:
    record: Record
    markov: bool
    variance: float | None = None  # if the noise is known
    labels: Ints | None = None  # (N,), -1 where unknown
    _windows: dict[int, Windows] = field(default_factory=dict, init=False)

    def windows(self, memory: int) -> Windows:
        if memory not in self._windows:
            self._windows.clear()
            self._windows[memory] = Windows(self.record, memory)
        return self._windows[memory]

    @property
    def all_labels(self) -> Ints | None:
        """(N,) if those of all rows are known."""
        if self.labels is None or (of_rows := self.labels[self.record.rows]).min() < 0:
            return None
        return np.where(self.labels < 0, self.record.to_samples(of_rows), self.labels)

    @property
    def longest_memory(self) -> int:
        if not self.record.noise_depth:
            return 1
        return max(1, min(_LONGEST_MEMORY, _MOST_RESIDUALS // self.record.structure.n_outputs - 1))

    def memory_for(self, coef: Floats) -> int:
        """The fewest earlier rows that tell nearly all that more would about a row's noise."""
        runs = np.tile(np.arange(len(coef))[:, None], self.longest_memory + 1)
        log_deviations = Filters(self.record, coef, runs).log_deviations
        return max(1, int((log_deviations - log_deviations[:, -1:] <= _FORGOTTEN).all(0).argmax()))

    def contexts(self, n_regimes: int, memory: int) -> Contexts:
        span = 1 if self.markov or n_regimes == 1 else int(np.log2(_MOST_SEQUENCES) / np.log2(n_regimes)) - 1
        return contexts(n_regimes, max(1, min(span, memory)), memory)

    def transition(self, moves: Floats, counts: Floats) -> Floats:
        return _normalized(moves if self.markov else np.tile(counts, (len(counts), 1)))

    def initial(self, system: System) -> Floats:
        return np.full(len(system.coef), 1 / len(system.coef)) if self.markov else system.transition[0]

    def n_parameters(self, n_regimes: int) -> int:
        structure = self.record.structure
        of_switching = (n_regimes - 1) * (n_regimes if self.markov else 1)
        return n_regimes * structure.n_outputs * structure.n_terms + of_switching + (self.variance is None)

    def penalty(self, n_regimes: int) -> float:
        """BIC's, in nats."""
        return self.n_parameters(n_regimes) * float(np.log(len(self.record.rows))) / 2


def _squares(errors: Floats) -> Floats:
    return np.einsum("ins,ins->ns", errors, errors)


class Pass:
    """What one system says of the rows."""

    def __init__(self, problem: Problem, system: System, memory: int) -> None:
        self.problem, self.system, self.contexts = problem, system, problem.contexts(len(system.coef), memory)
        self._filters = Filters(problem.record, system.coef, self.contexts.labels)
        self._windows = problem.windows(memory).values  # (n, W)
        self._innovations = self._windows @ self._filters.matrix.transpose(1, 2, 0)  # (Ny, n, S)
        self._squares = _squares(self._innovations)

    @cached_property
    def chain(self) -> Chain:
        problem, system, record, allowed = self.problem, self.system, self.problem.record, None
        matrix, log_peak = self._filters.predictive(problem.windows(self.memory), system.variance)
        log_emission = _squares(self._windows @ matrix.transpose(1, 2, 0))
        log_emission *= -0.5
        log_emission += log_peak
        if problem.labels is not None:
            known = problem.labels[record.rows, None]
            allowed = (known < 0) | (known == np.arange(len(system.coef)))
        return Chain(self.contexts, system.transition, problem.initial(system), log_emission, record.openings, allowed)

    @property
    def log_likelihood(self) -> float:
        return float(self.chain.log_evidence.sum())

    @cached_property
    def responsibilities(self) -> Floats:
        """(n, K)."""
        return self.chain.smoothed @ self.contexts.members

    @property
    def labels(self) -> Ints:
        """(N,) the likeliest of each sample."""
        return self.problem.record.to_samples(self.responsibilities.argmax(1))

    def cost(self, weights: Floats) -> float:
        return float(np.vdot(weights, self._squares))

    @cached_property
    def gradient(self) -> Floats:
        """(K, Ny, q) of half the expected cost."""
        return self._filters.gradient(((self._innovations * self.chain.smoothed).mT @ self._windows).swapaxes(0, 1))

    @cached_property
    def _scoring(self) -> tuple[Floats, float]:
        """Fisher's step for Θ, and what it promises in the log-likelihood."""
        steps = []
        for k, weights in enumerate(self.responsibilities.T):
            moments, count = (self._windows.T * weights) @ self._windows, weights.sum()
            curvature = self._filters.curvature(k, moments, count * self.system.variance)
            # A share of signal that is smaller than its own error is no guide to the step's length.
            steps.append(-curvature.solve(self.gradient[k].ravel(), 1 / np.sqrt(1 + count)))
        step = np.reshape(steps, self.gradient.shape)
        return step, -float(np.vdot(step, self.gradient)) / self.system.variance / 2

    @property
    def _transition(self) -> Floats:
        return self.problem.transition(self.chain.moves, self.responsibilities.sum(0))

    def _variance(self, cost: float) -> float:
        return self.problem.variance or max(cost / self._innovations[..., 0].size, NOISE_FLOOR)

    @cached_property
    def promise(self) -> float:
        """What the next step should gain."""
        of_noise = np.log(self._variance(self.cost(self.chain.smoothed)) / self.system.variance) ** 2 / 4
        of_switching = 2 * np.square(np.sqrt(self._transition) - np.sqrt(self.system.transition)).sum(1)
        return (
            self._scoring[1] + of_noise * self._innovations[..., 0].size + of_switching @ self.responsibilities.sum(0)
        )

    def following(self) -> "Pass":
        """One step of EM, which lowers the expected cost rather than minimising it."""
        weights, system = self.chain.smoothed, self.system
        for length in (*step_lengths(), 0.0):
            result = Pass(self.problem, system._replace(coef=system.coef + length * self._scoring[0]), self.memory)
            if result.cost(weights) <= self.cost(weights):
                break
        result.system = System(result.system.coef, self._variance(result.cost(weights)), self._transition)
        return result

    @property
    def memory(self) -> int:
        return self.contexts.memory


def climb(problem: Problem, system: System, memory: int, tol: float) -> Iterator[Pass]:
    """Each pass, until less than `tol` is left to gain. Every third leaps, by squared extrapolation (SQUAREM)."""
    now, longest, leap = Pass(problem, system, memory), _FIRST_LEAP, 1.0
    while True:
        path = []
        for _ in range(2):
            yield now
            if now.promise * leap**2 < tol:  # Steps that shrink slowly add up to `leap` times the first.
                return
            path.append(now.system.vector)
            reached, now = now.log_likelihood, now.following()
        first, bend = path[1] - path[0], now.system.vector - 2 * path[1] + path[0]
        leap = float(np.clip(np.linalg.norm(first) / (np.linalg.norm(bend) + 1e-300), 1.0, longest))
        landed = Pass(problem, system.at(path[0] + 2 * leap * first + leap**2 * bend), memory)
        if landed.log_likelihood > reached - _SLACK:
            yield landed
            if landed.promise * leap**2 < tol:
                return
            now, longest = landed.following(), min(longest * _FIRST_LEAP ** (leap == longest), _LONGEST_LEAP)
        else:
            longest = max(_FIRST_LEAP, longest / _FIRST_LEAP)
