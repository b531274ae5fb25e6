"""The one EM loop: a batch of runs, accelerated by squared extrapolation, whose objectives never fall."""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from jlm._checks import Floats, Ints
from jlm._tensors import CHUNK, TINY, join, slices, to_numpy, to_tensor
from jlm.initializers._problem import Problem
from jlm.refinement._structure import Structure

# After this many passes, only so many unfinished runs of a data set go on.
_HEATS = {11: 6, 35: 2, 101: 1}
_FIRST_REACH = 4.0  # the longest extrapolation allowed, in steps; it grows by this factor while that pays
_FLAT = 1e-3  # gains below this fraction of the tolerance are rounding, and their ratio means nothing


class Stop(IntEnum):
    CONVERGED = 0
    MAX_ITER = 1
    OUTRUN = 2  # by other starts
    FAILED = 3  # the start had no finite likelihood


@dataclass(frozen=True)
class Budget:
    max_iter: int
    tol: float  # on the objective still to be gained, per row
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
        return type(self)(*(torch.cat(p) if isinstance(p[0], Tensor) else np.concatenate(p) for p in pairs))

    def winners(self, margin: Floats) -> Ints:
        """The best sound run of each data set. Of runs within its (B,) `margin`, the first converged one."""
        order = np.lexsort((-self.objective, ~self.sound, self.owner))
        _, first, group = np.unique(self.owner[order], return_index=True, return_inverse=True)
        leader = np.empty_like(order)
        leader[order] = order[first][group]
        tied = (self.sound == self.sound[leader]) & (
            self.objective >= self.objective[leader] - margin[self.owner]
        )
        return np.lexsort((self.stop, ~tied, self.owner))[first]

    def best(self, margin: Floats) -> Self:
        return self[self.winners(margin)]


class _Point(NamedTuple):
    vector: Tensor
    objective: Tensor  # (M, 1)
    counts: Tensor
    following: Tensor  # where the next plain step leads

    def where(self, condition: Tensor, other: Self) -> Self:
        return type(self)(*(torch.where(condition, *pair) for pair in zip(self, other, strict=True)))


def extrapolate(first: Tensor, second: Tensor, third: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """Where three iterates are heading (Varadhan and Roland's SQUAREM), and how many steps ahead that is."""
    step = second - first
    bend = third - second - step
    length = (step.norm(dim=1, keepdim=True) / bend.norm(dim=1, keepdim=True).clamp(min=TINY)).clamp(min=1.0)
    length = length.minimum(reach)
    return first + length * (2 * step + length * bend), length


def maximize(
    structure: Structure, problem: Problem, vector: Tensor, owner: Ints, start: Any, budget: Budget
) -> Runs:
    """Climb from each of the (M, n) vectors on its own data set. Runs on the same data set race.

    Passes come in threes: two plain steps, then an extrapolation of them. A pass that would lower the
    objective is not taken, and a plain step that was refused is halved for the next pass.
    """
    device, n_runs = vector.device, len(vector)
    tolerance = budget.tol * to_numpy(problem.samples.total_weight)[owner]
    active, stop = np.arange(n_runs), np.full(n_runs, Stop.MAX_ITER.value)
    evaluate = _Evaluator(structure, problem, owner)
    point = evaluate(vector)
    final = _Point(*(field.clone() for field in point))
    reach = torch.full_like(point.objective, _FIRST_REACH)
    trace, change = [to_numpy(point.objective)[:, 0]], np.zeros(n_runs)
    n_iter, previous = np.zeros(n_runs, dtype=np.int64), point
    verdict = np.where(np.isfinite(trace[0]), -1, Stop.FAILED)

    for iteration in range(1, budget.max_iter + 2):
        if iteration > budget.max_iter:
            verdict = np.where(verdict < 0, Stop.MAX_ITER, verdict)
        if (leaving := verdict >= 0).any():
            gone, staying = active[leaving], np.flatnonzero(~leaving)
            stop[gone], n_iter[gone] = verdict[leaving], iteration - 1
            final.vector[gone], final.counts[gone] = point.vector[leaving], point.counts[leaving]
            if not len(staying):
                break
            keep = to_tensor(staying, device)
            active, change, reach = active[staying], change[staying], reach[keep]
            point, previous = (_Point(*(field[keep] for field in p)) for p in (point, previous))
            evaluate = _Evaluator(structure, problem, owner[active])

        plain = iteration % 3 != 0
        target, length = point.following, reach
        if not plain:
            target, length = extrapolate(previous.vector, point.vector, point.following, reach)
        offer, previous = evaluate(target), point
        gain = offer.objective - point.objective
        taken, earlier, change = gain >= 0, change, to_numpy(gain)[:, 0]
        if (change >= 0).all():
            point = offer
        else:
            halved = point._replace(following=(point.vector + point.following) / 2)
            point = offer.where(taken, halved if plain else point)
        if not plain:
            grown = torch.where(length < reach, reach, reach * _FIRST_REACH)
            reach = torch.where(taken, grown, (length / 2).clamp(min=2.0))
        trace.append(trace[-1].copy())
        trace[-1][active] = to_numpy(point.objective)[:, 0]

        verdict = np.full(len(active), -1)
        if iteration % 3 == 2:
            verdict[_settled(earlier, change, tolerance[active])] = Stop.CONVERGED
        if iteration in _HEATS and len(active) > _HEATS[iteration]:
            sound = structure.is_sound(point.vector, point.counts, problem, owner[active])
            place = _places(owner[active], verdict >= 0, ~sound, -trace[-1][active])
            verdict[(verdict < 0) & (place >= _HEATS[iteration])] = Stop.OUTRUN
        if budget.bar is not None:
            budget.bar.update()

    history, table = np.empty(n_runs, dtype=object), np.array(trace).T
    for run, length_run in enumerate(n_iter):
        history[run] = table[run, : length_run + 1]
    sound = structure.is_sound(final.vector, final.counts, problem, owner) & (stop != Stop.FAILED)
    names = np.broadcast_to(np.asarray(start, dtype=object), n_runs)
    return Runs(final.vector, final.counts, owner, trace[-1], stop, sound, names, history)


class _Evaluator:
    """One pass for a fixed set of runs, a cache-sized group at a time."""

    def __init__(self, structure: Structure, problem: Problem, owner: Ints) -> None:
        cost = structure.n_regimes * problem.samples.n_rows * (structure.n_regimes if structure.markov else 1)
        self._structure, self._problem = structure, problem
        self._owner = to_tensor(owner, problem.scale.device)
        self._groups = list(slices(len(owner), cost, 2 * CHUNK))
        self._only = problem.sets(self._owner) if len(self._groups) == 1 else None

    def __call__(self, vector: Tensor) -> _Point:
        results = [
            self._structure.step(vector[group], self._only or self._problem.sets(self._owner[group]))
            for group in self._groups
        ]
        objective, counts, following = (join(list(column)) for column in zip(*results, strict=True))
        # A point from which no step can be taken is no place to go to.
        objective = (objective + 0 * following.sum(1)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return _Point(vector, objective[:, None], counts, following)


def _settled(first: Floats, second: Floats, tolerance: Floats) -> np.ndarray:
    """Whether two successive changes leave less than `tolerance` to gain, were they to shrink geometrically."""
    first, second = np.abs(first).clip(max=1e100), np.abs(second).clip(max=1e100)
    shrinking = second * first < tolerance * (first - second)
    return shrinking & (first < 100 * tolerance) | (np.maximum(first, second) <= _FLAT * tolerance)


def _places(owner: Ints, *keys: np.ndarray) -> Ints:
    """Each run's rank, by the keys in turn, among the runs of its data set."""
    order = np.lexsort((*keys[::-1], owner))
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
    return place
