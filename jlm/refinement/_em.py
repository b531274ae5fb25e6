"""The one EM loop: a batch of runs, accelerated, whose objectives never fall."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from jlm._checks import Floats, Ints
from jlm._tensors import CHUNK, join, slices, to_numpy, to_tensor
from jlm.initializers._problem import Problem
from jlm.models._densities import row_cost
from jlm.refinement._acceleration import Secants
from jlm.refinement._structure import Structure

# After this many passes, only so many unfinished runs of a data set go on.
_HEATS = {10: 6, 25: 2, 60: 1}
_KEPT_CELLS = 2**22  # up to here each run's copy of its data set is kept between passes
_CENSUS, _NO_ROWS = 8, 1e-3  # after every so many passes, a run that has a regime with fewer rows ends
_FAR = 20.0  # a last change this far below the tolerance excuses one before it that was its square above
_GOING = -1


class Stop(IntEnum):
    CONVERGED = 0
    MAX_ITER = 1
    OUTRUN = 2  # by other starts
    EMPTIED = 3  # a regime lost all its rows, and its parameters mean nothing
    FAILED = 4  # the start had no finite likelihood


@dataclass(frozen=True)
class Budget:
    max_iter: int
    tol: float  # on the change of the objective in a pass, per row
    bar: tqdm | None = None


@dataclass(frozen=True, eq=False)
class Runs:
    """M runs of EM. Their parameters stay on the device; their bookkeeping is NumPy."""

    vector: Tensor  # (M, n)
    counts: Tensor  # (M, K) rows in each regime
    owner: Ints  # the data set of each run
    objective: Floats  # in standard units; -inf for a failed run
    stop: Ints
    sound: np.ndarray
    start: np.ndarray  # the name of the start
    history: np.ndarray  # for each run, the objective at its start and after each pass

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        joined: Any = (torch.cat(pair) if isinstance(pair[0], Tensor) else np.concatenate(pair) for pair in pairs)
        return type(self)(*joined)

    def winners(self, margin: Floats) -> Ints:
        """The best sound run of each data set. Of runs within its (B,) `margin`, the first converged one."""
        standing = np.where(self.sound, self.stop == Stop.OUTRUN, 2)
        order = np.lexsort((-self.objective, standing, self.owner))
        _, first, group = np.unique(self.owner[order], return_index=True, return_inverse=True)
        leader = np.empty_like(order)
        leader[order] = order[first][group]
        tied = (standing == standing[leader]) & (self.objective >= self.objective[leader] - margin[self.owner])
        return np.lexsort((self.stop, ~tied, self.owner))[first]

    def of(self, owner: int | Ints) -> Self:
        """The same runs, under other numbers for their data sets."""
        return replace(self, owner=np.broadcast_to(owner, self.owner.shape).copy())

    def best(self, margin: Floats) -> Self:
        return self[self.winners(margin)]


class _Point(NamedTuple):
    vector: Tensor
    objective: Tensor  # (M,)
    counts: Tensor
    following: Tensor  # where the next plain step leads
    grain: Tensor  # (M,) the rounding error of a row's log-density


_State = TypeVar("_State", _Point, Secants)


def _where(taken: Tensor, new: _State, old: _State) -> _State:
    fields = (torch.where(taken.view(-1, *[1] * (a.dim() - 1)), a, b) for a, b in zip(new, old, strict=True))
    return type(new)(*fields)


class _Climb:
    """The runs that are still going. A pass that would lower a run's objective is not taken.

    After a refused leap comes a plain step, and a plain step that is refused too is halved.
    """

    def __init__(self, structure: Structure, problem: Problem, vector: Tensor, owner: Ints) -> None:
        self._structure, self._problem, self.owner = structure, problem, owner
        self._evaluate = _Evaluator(structure, problem, owner)
        self.point, self._secants = self._evaluate(vector), Secants.empty(vector)
        self._plain = np.ones(len(vector), dtype=bool)
        self.changes = np.full((len(vector), 2), np.inf)  # what the last two passes offered, in size

    def keep(self, index: Ints) -> None:
        self.owner, self._plain, self.changes = self.owner[index], self._plain[index], self.changes[index]
        chosen = to_tensor(index, self.point.vector.device)
        self.point = _Point(*(field[chosen] for field in self.point))
        self._secants = Secants(*(field[chosen] for field in self._secants))
        self._evaluate = _Evaluator(self._structure, self._problem, self.owner)

    def advance(self) -> None:
        point, target = self.point, self.point.following
        plain = to_tensor(self._plain[:, None], target.device)
        if not self._plain.all():
            target = torch.where(plain, target, target + self._secants.leap(target - point.vector))
        offer = self._evaluate(target)
        change = offer.objective - point.objective
        secants = self._secants.accepted(offer.vector - point.vector, offer.following - point.following)
        self._plain = ~to_numpy(change >= 0)
        if self._plain.any():
            shorter = torch.where(plain, (point.vector + point.following) / 2, point.following)
            offer = _where(change >= 0, offer, point._replace(following=shorter))
            secants = _where(change >= 0, secants, self._secants.refused())
        self.point, self._secants = offer, secants
        self.changes = np.column_stack([self.changes[:, 1], np.abs(to_numpy(change))])

    def settled(self, tol: float, n_rows: Floats) -> np.ndarray:
        """The last two changes are within `tol` a row, or one ended a fast approach far below that."""
        tolerance = np.maximum(tol, to_numpy(self.point.grain)) * n_rows[self.owner]
        earlier, last = self.changes.T
        return (self.changes.max(1) <= tolerance) | ((last * _FAR <= tolerance) & (earlier <= _FAR**2 * tolerance))

    def emptied(self) -> np.ndarray:
        return to_numpy((self.point.counts < _NO_ROWS * self._problem.row_unit[0]).any(1))

    def outrun(self, n_going_on: int, finished: np.ndarray) -> np.ndarray:
        sound = self._structure.is_sound(self.point.vector, self.point.counts, self._problem, self.owner)
        order = np.lexsort((-to_numpy(self.point.objective), ~sound, finished, self.owner))
        place = np.empty_like(order)
        place[order] = np.arange(len(order)) - np.searchsorted(self.owner[order], self.owner[order])
        return place >= n_going_on


def maximize(structure: Structure, problem: Problem, vector: Tensor, owner: Ints, start: Any, budget: Budget) -> Runs:
    """Climb from each of the (M, n) vectors on its own data set. Runs on the same data set race."""
    n_runs, n_rows = len(vector), to_numpy(problem.samples.total_weight)
    climb = _Climb(structure, problem, vector, owner)
    vector, counts = vector.clone(), climb.point.counts.clone()
    active, trace = np.arange(n_runs), [to_numpy(climb.point.objective).copy()]
    stop, n_iter = np.where(np.isfinite(trace[0]), _GOING, Stop.FAILED), np.zeros(n_runs, dtype=np.int64)

    for iteration in range(1, budget.max_iter + 2):
        if (leaving := stop[active] != _GOING).any():
            gone, place = to_tensor(active[leaving], vector.device), to_tensor(leaving, vector.device)
            vector[gone], counts[gone] = climb.point.vector[place], climb.point.counts[place]
            n_iter[active[leaving]], active = iteration - 1, active[~leaving]
            if not len(active):
                break
            climb.keep(np.flatnonzero(~leaving))
        climb.advance()
        trace.append(trace[-1].copy())
        trace[-1][active] = to_numpy(climb.point.objective)

        settled = climb.settled(budget.tol, n_rows)
        if iteration == budget.max_iter:
            stop[active] = Stop.MAX_ITER
        elif iteration in _HEATS and len(active) > _HEATS[iteration]:
            stop[active[climb.outrun(_HEATS[iteration], settled)]] = Stop.OUTRUN
        if iteration % _CENSUS == 0:
            stop[active[climb.emptied()]] = Stop.EMPTIED
        stop[active[settled]] = Stop.CONVERGED
        if budget.bar is not None:
            budget.bar.update()

    sound = structure.is_sound(vector, counts, problem, owner) & (stop != Stop.FAILED)
    names = np.broadcast_to(np.asarray(start, dtype=object), n_runs)
    return Runs(vector, counts, owner, trace[-1], stop, sound, names, histories(np.array(trace).T, n_iter))


def histories(table: Floats, n_iter: Ints) -> np.ndarray:
    """Each run's row of an (M, passes) table, up to its last pass."""
    rows = np.empty(len(table), dtype=object)
    for run, length in enumerate(n_iter):
        rows[run] = table[run, : length + 1]
    return rows


class _Evaluator:
    """One pass for a fixed set of runs, a cache-sized group at a time."""

    def __init__(self, structure: Structure, problem: Problem, owner: Ints) -> None:
        samples, states = problem.samples, structure.n_regimes if structure.markov else 1
        products = samples.is_narrow and samples.missing is None
        cost = samples.n_rows * states * row_cost(structure.n_regimes, samples, products)
        groups, owners = list(slices(len(owner), cost, 2 * CHUNK)), to_tensor(owner, problem.scale.device)
        self._structure, self._groups = structure, groups
        self._data: Callable[[int], Problem] = lambda group: problem.sets(owners[groups[group]])
        if len(owner) * problem.samples.z[0].numel() <= _KEPT_CELLS:
            self._data = cache(self._data)

    def __call__(self, vector: Tensor) -> _Point:
        results = [self._structure.step(vector[members], self._data(g)) for g, members in enumerate(self._groups)]
        objective, counts, following, grain = (join(list(column)) for column in zip(*results, strict=True))
        # A point from which no step can be taken is no place to go to.
        objective = (objective + 0 * following.sum(1)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return _Point(vector, objective, counts, following, grain)
