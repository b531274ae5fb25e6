"""The best pieces for each K: starts race, and the leader's pieces are merged and cut again until nothing gains."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from jlm._checks import Ints
from jlm.pieces._borders import neighbours
from jlm.pieces._climb import FIRST_BLUR, Optimum, assessed, climb
from jlm.pieces._posterior import centred
from jlm.pieces._problem import Problem
from jlm.pieces._profile import SoftProfile
from jlm.pieces._starts import cuts, even, merges, pieces_of, splits

_RACE_ROWS = 2_000
_SORTED_RACE_ROWS = 8_000
_SCANNED_ROWS = 50_000  # on more, the best peak of a noisy threshold is long plain
_GROWTH = 10  # of the rows, from one climb of a leader to the next
_RACE_TURNS = 60
_STARTS = 3  # of each kind
_ROUGH_TOL, _TOL = 0.05, 2e-4  # in log-likelihood. The second is a fiftieth of a standard error.
_BETTER = 1.0  # in the score
_SAME = 0.02  # of the rows: labels that differ in fewer are one start
_VALLEY = 4.0  # in log-likelihood: a mean that far below the peak lies between two, and is no estimate
_PATIENCE = 2  # further K that are tried after the best


def _are_alike(labels: Ints, others: Ints) -> bool:
    size = max(labels.max(), others.max()) + 1
    table = np.bincount(labels * size + others, minlength=size**2).reshape(size, size)
    return all((table.max(axis) >= (1 - _SAME * size) * table.sum(axis)).all() for axis in (0, 1))


def _best(moves: Iterable[tuple[float, Ints]]) -> list[Ints]:
    return [labels for _, labels in sorted(moves, key=lambda move: -move[0])]


@dataclass
class _Search:
    """For one K, on the rows of a race."""

    problem: Problem
    n_regimes: int
    seen: list[Ints] = field(default_factory=list)
    leader: Optimum | None = None

    def _run(self, labels: Ints) -> Optimum:
        """A piece that began with foreign rows may turn vertical. It has shed them by then, and gets a second start."""
        for _ in range(2):
            pieces = pieces_of(self.problem, labels, self.n_regimes)
            run = climb(self.problem, pieces, _ROUGH_TOL, _RACE_TURNS, FIRST_BLUR)
            if run.converged or len(np.unique(labels := run.labels)) < self.n_regimes:
                break
        return run

    def race(self, starts: Iterable[Ints], most: int | None = None) -> bool:
        """Whether one of the starts that are new takes the lead."""
        before, n_runs = -np.inf if self.leader is None else self.leader.score, 0
        for labels in starts:
            is_whole = len(np.unique(labels)) == self.n_regimes
            if is_whole and n_runs != most and not any(_are_alike(labels, other) for other in self.seen):
                run, n_runs = self._run(labels), n_runs + 1
                self.seen += [labels, run.labels]
                self.leader = run if self.leader is None or run.score > self.leader.score else self.leader
        return self.leader is not None and self.leader.score > before + _BETTER

    def swaps(self) -> list[Ints]:
        assert self.leader is not None
        problem, pairs = self.problem, neighbours(self.problem, self.leader.pieces.border)
        fewer = sorted(merges(problem, self.leader.labels, pairs), key=lambda move: -move[0])[:_STARTS]
        return _best((loss + fall, found) for loss, labels in fewer for fall, found in splits(problem, labels))


def _on_all_rows(problem: Problem, found: Optimum, n_rows: int, max_iter: int) -> Optimum:
    while True:
        some = problem.subsample(n_rows * _GROWTH)
        # The borders are known to about one row of those that were seen.
        blur = problem.is_sharp * problem.data.n_inputs * 4 / n_rows if some.n_rows > n_rows else 0.0
        tol = _TOL if some is problem else _ROUGH_TOL
        found = climb(some, found.pieces, tol, max_iter, blur, scan=some.n_rows <= _SCANNED_ROWS)
        if some is problem:
            return found
        n_rows = some.n_rows


def best_pieces(
    problem: Problem, orders: range, guess: Callable[[Problem, int], list[Ints]], max_iter: int
) -> dict[int, Optimum]:
    """By K, up to `_PATIENCE` past the best. `guess` gives labels of some rows that owe nothing to a cut."""
    some = problem.subsample(_SORTED_RACE_ROWS if problem.is_sorted else _RACE_ROWS).with_fewer_components()
    every, found, previous = np.arange(some.n_rows), dict[int, Optimum](), None
    for k in orders:
        search = _Search(some, k)
        if k > 1:
            search.race(_best(cuts(some, every, k - 1)), _STARTS)
            search.race(guess(some, k))
        if previous is not None:
            search.race(_best(splits(some, previous.labels)), _STARTS)
        if search.leader is None or some.split_on is not None:
            search.race([even(some, k)])
        while k > 1 and search.leader is not None and search.race(search.swaps(), _STARTS):
            pass
        if (previous := search.leader) is None:
            break
        found[k] = _on_all_rows(problem, previous, some.n_rows, max_iter)
        if k - max(found, key=lambda order: found[order].score) == _PATIENCE:
            break
    return found


def as_estimate(problem: Problem, found: Optimum, max_iter: int) -> Optimum:
    """At a jump, chance picks the likeliest threshold among many peaks. Its posterior mean errs far less."""
    if problem.split_on is None or problem.is_sorted or problem.joined or not len(found.pieces.border):
        return found
    pieces = centred(SoftProfile(problem, found.pieces), _VALLEY, _TOL, max_iter)
    return found._replace(pieces=pieces, labels=assessed(problem, pieces).labels)
