"""Fits of one regime after another. Each grows from the last, by a race among its starts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from jlm._checks import Floats, Ints
from jlm.signals._em import Pass, Problem, System, climb
from jlm.signals._projection import Projection, fit_labelled
from jlm.signals._record import Record
from jlm.signals._starts import splits, telling_rows

# Budgets, which only save time.
_FIRST_HEAT = 2  # passes; each later heat has half the runners, and twice the passes
_RACE_ROWS, _RACE_ROWS_PER_PARAMETER = 2_048, 100
_ROUGH_TOL = 1.0  # nats, for a fit that only serves as a start
_PATIENCE = 10  # passes over which a run's pace is measured
_HORIZON = 50  # passes in which it must reach its target at that pace


class Settings(NamedTuple):
    max_iter: int
    tol: float
    row_labels: Callable[[Record, int], list[Ints]]  # for K regimes, by a fit that takes the rows as independent
    bar: Any


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    system: System
    labels: Ints  # (N,)
    converged: bool
    n_iter: int
    last: Pass | None = None  # unless the labels were known
    _log_likelihoods: dict[int, float] = field(default_factory=dict, init=False)

    @cached_property
    def projection(self) -> Projection:
        return Projection(self.problem.record, self.system.coef, self.labels)

    @property
    def n_regimes(self) -> int:
        return len(self.system.coef)

    @cached_property
    def memory(self) -> int:
        return self.last.memory if self.last else self.problem.memory_for(self.system.coef)

    def log_likelihood(self, memory: int) -> float:
        """Only those of the same memory can be compared."""
        if memory not in self._log_likelihoods:
            seen = self.last if self.last and self.last.memory == memory else Pass(self.problem, self.system, memory)
            self._log_likelihoods[memory] = seen.log_likelihood
        return self._log_likelihoods[memory]

    def score(self, memory: int) -> float:
        return self.log_likelihood(memory) - self.problem.penalty(self.n_regimes)

    @cached_property
    def drawn_labels(self) -> Ints:
        """(N,) for checks. The likeliest labels suit the noise, and so leave a pattern in the residuals."""
        if self.last is None:
            return self.labels
        uniform = np.random.default_rng(0).random(len(self.problem.record.rows))
        return self.problem.record.to_samples(self.last.chain.draw(uniform))


def label_moves(problem: Problem, labels: Ints, n_regimes: int) -> Floats:
    """(K, K) how often a known label follows another."""
    own = labels[problem.record.rows]
    counted = ~problem.record.openings[1:] & (own[1:] >= 0) & (own[:-1] >= 0)
    pairs = (own[:-1] * n_regimes + own[1:])[counted]
    return np.bincount(pairs, minlength=n_regimes**2).reshape(n_regimes, n_regimes).astype(float)


def _system(problem: Problem, fit: Projection, prior: float) -> System:
    moves = label_moves(problem, fit.labels, len(fit.coef))
    return System(
        fit.coef, problem.variance or fit.variance, problem.transition(moves + prior, fit.counts.astype(float) + prior)
    )


def given_labels(problem: Problem, labels: Ints, n_regimes: int, settings: Settings) -> Solution:
    fit, converged, n_iter = fit_labelled(problem.record, labels, n_regimes, settings.max_iter, settings.tol)
    solution = Solution(problem, _system(problem, fit, 0.0), labels, converged, n_iter)
    vars(solution)["projection"] = fit
    return solution


def _start(problem: Problem, labels: Ints, n_regimes: int) -> System:
    return _system(problem, fit_labelled(problem.record, labels, n_regimes, 1, _ROUGH_TOL).projection, 1.0)


def _race(problem: Problem, starts: list[System], memory: int, settings: Settings) -> System:
    runs, heat = [(climb(problem, start, memory, _ROUGH_TOL / 10), -np.inf, start) for start in starts], _FIRST_HEAT
    while len(runs) > 1:
        for place, (run, *_) in enumerate(runs):
            for now in islice(run, heat):
                runs[place] = run, now.log_likelihood, now.system
                settings.bar.update()
        runs, heat = sorted(runs, key=lambda own: -own[1])[: (len(runs) + 1) // 2], 2 * heat
    return runs[0][2]


def finish(problem: Problem, system: System, settings: Settings, rival: Solution | None = None) -> Solution:
    """EM, with the memory that its result needs. It gives up once it cannot reach the score of a `rival`."""
    history, memory = list[float](), 0
    while (needed := problem.memory_for(system.coef)) > memory:
        memory, begun = needed, len(history)
        target = -np.inf if rival is None else rival.score(memory) + problem.penalty(len(system.coef))
        for now in climb(problem, system, memory, settings.tol):
            history.append(now.log_likelihood)
            settings.bar.update()
            pace = (history[-1] - history[-1 - _PATIENCE]) / _PATIENCE if len(history) > begun + _PATIENCE else np.inf
            if len(history) >= settings.max_iter or history[-1] + _HORIZON * pace < target:
                return Solution(problem, now.system, now.labels, False, len(history), now)
        system = now.system
    return Solution(problem, system, now.labels, True, len(history), now)


def _best_start(problem: Problem, parent: Solution, labels: Ints, settings: Settings) -> System:
    """On all or some of the parent's samples, whose `labels` these are."""
    record, n_regimes = problem.record, parent.n_regimes + 1
    in_turn = np.arange(len(record.rows)) * n_regimes // len(record.rows)
    proposed = [record.to_samples(own) for own in (in_turn, *settings.row_labels(record, n_regimes))]
    proposed += splits(Projection(record, parent.system.coef, labels))
    return _race(problem, [_start(problem, own, n_regimes) for own in proposed], parent.memory, settings)


def grown(parent: Solution, settings: Settings, must_win: bool) -> Solution:
    """With one more regime. A long record races on a part, and again on all rows if that brings no gain."""
    problem, rival = parent.problem, parent if must_win else None
    size = max(_RACE_ROWS, _RACE_ROWS_PER_PARAMETER * problem.n_parameters(parent.n_regimes + 1))
    found = []
    if len(problem.record.rows) > 2 * size:
        part, samples = problem.record.part(telling_rows(parent.projection, size))
        start = _best_start(replace(problem, record=part), parent, parent.labels[samples], settings)
        found.append(finish(problem, start, settings, rival))
        if found[0].score(found[0].memory) > parent.score(found[0].memory):
            return found[0]
    found.append(finish(problem, _best_start(problem, parent, parent.labels, settings), settings, rival))
    memory = max(own.memory for own in found)
    return max(found, key=lambda own: own.log_likelihood(memory))


def search(problem: Problem, n_regimes: int, chooses: bool, settings: Settings) -> Iterator[Solution]:
    """Without labels: the fits of 1 to `n_regimes` regimes. If it `chooses`, it ends with the first that is no gain."""
    rough = settings if chooses or n_regimes == 1 else settings._replace(tol=_ROUGH_TOL)
    yield (fit := given_labels(problem, np.zeros(problem.record.z.shape[1], dtype=np.int64), 1, rough))
    for k in range(2, n_regimes + 1):
        parent, fit = fit, grown(fit, settings if k == n_regimes else rough, chooses)
        is_gain = not chooses or fit.score(problem.longest_memory) > parent.score(problem.longest_memory)
        if chooses and is_gain and not fit.converged and fit.n_iter < settings.max_iter:  # It gave up too soon.
            fit = finish(problem, fit.system, settings)
        yield fit
        if not is_gain:
            return


def given_some_labels(problem: Problem, n_regimes: int, settings: Settings) -> Solution:
    """The better of two starts: the labelled rows alone, and a search without labels, renumbered to suit them."""
    assert problem.labels is not None
    *_, free = search(replace(problem, labels=None), n_regimes, False, settings._replace(tol=_ROUGH_TOL))
    known, agreement = problem.labels >= 0, np.zeros((n_regimes, n_regimes))
    np.add.at(agreement, (problem.labels[known], free.labels[known]), 1)
    order, (coef, variance, transition) = linear_sum_assignment(agreement, maximize=True)[1], free.system
    starts = [
        System(coef[order], variance, transition[np.ix_(order, order)]),
        _start(problem, problem.labels, n_regimes),
    ]
    return finish(problem, _race(problem, starts, free.memory, settings), settings)
