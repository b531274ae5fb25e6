"""The one EM loop: a batch of runs, accelerated, whose objectives never fall."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm._tensors import CHUNK, slices, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import ModelFamily, Trait
from jlm.refinement._acceleration import Secants
from jlm.refinement._optima import Optima, Referee, Stop, StoppingRule, are_sound, histories, signatures
from jlm.refinement._steps import Pass, em_step

_HEATS = (10, 20, 45, 100, 200, 400, 800)  # passes after which the best quarter of a data set's runs go on
_PATIENCE = 30  # passes at its present pace, in which a run must be able to reach the score to beat
_SAME_MAPS = 0.02  # in standard units: two runs this close are on their way to one optimum
_KEPT_CELLS = 2**22  # up to here each run's copy of its data set is kept between passes
_EMPTY_CHECK_INTERVAL = 8  # passes
_EMPTY = 1e-3  # rows: a run that has a regime with fewer ends
_FAST_APPROACH = 20.0
_GOING = -1


_State = TypeVar("_State", Pass, Secants)


def _where(taken: Tensor, new: _State, old: _State) -> _State:
    fields = (torch.where(taken.view(-1, *[1] * (a.dim() - 1)), a, b) for a, b in zip(new, old, strict=True))
    return type(new)(*fields)


class _Climb:
    """The runs that are still going. A pass that would lower a run's objective is not taken.

    After a refused leap comes a plain step, and a plain step that is refused too is halved.
    """

    def __init__(self, family: ModelFamily, data: StandardizedData, vector: Tensor, set_index: Ints) -> None:
        self._family, self._data, self.set_index = family, data, set_index
        self._evaluate = _Evaluator(family, data, set_index)
        self.point, self._secants = self._evaluate(vector), Secants.empty(vector)
        self._plain = np.ones(len(vector), dtype=bool)
        self.changes = np.full((len(vector), 2), np.inf)  # what the last two passes offered, in size

    def keep(self, index: Ints) -> None:
        self.set_index, self._plain, self.changes = self.set_index[index], self._plain[index], self.changes[index]
        chosen = to_tensor(index, self.point.vector.device)
        self.point = Pass(*(field[chosen] for field in self.point))
        self._secants = Secants(*(field[chosen] for field in self._secants))
        self._evaluate = _Evaluator(self._family, self._data, self.set_index)

    def advance(self) -> None:
        point, target = self.point, self.point.following
        plain = to_tensor(self._plain[:, None], target.device) if self._plain.any() else None
        if not self._plain.all():
            leap = target + self._secants.leap(target - point.vector)
            target = leap if plain is None else torch.where(plain, target, leap)
        offer = self._evaluate(target)
        change = offer.objective - point.objective
        secants = self._secants.accepted(offer.vector - point.vector, offer.following - point.following)
        self._plain = ~((gain := to_numpy(change)) >= 0)
        if self._plain.any():
            if plain is not None:
                point = point._replace(following=point.following.where(~plain, (point.vector + point.following) / 2))
            taken = change >= 0
            offer, secants = _where(taken, offer, point), _where(taken, secants, self._secants.refused())
        self.point, self._secants = offer, secants
        self.changes[:, 0], self.changes[:, 1] = self.changes[:, 1], np.abs(gain)

    def settled(self, tol: float, n_rows: Floats) -> np.ndarray:
        """With ε = tol · N and the last two changes Δ₁, Δ₂: both ≤ ε, or Δ₂ ≤ ε / 20 and Δ₁ ≤ 400 ε."""
        tolerance = np.maximum(tol, to_numpy(self.point.rounding_error)) * n_rows[self.set_index]
        earlier, last = self.changes.T
        fast = (last * _FAST_APPROACH <= tolerance) & (earlier <= _FAST_APPROACH**2 * tolerance)
        return (self.changes.max(1) <= tolerance) | fast

    def emptied(self) -> np.ndarray:
        return to_numpy((self._family.counts(self.point.moments) < _EMPTY * self._data.row_unit[0]).any(1))

    def behind(self, going: Ints, referee: Referee | None) -> np.ndarray:
        """Which of the runs at the places `going` lose a heat."""
        set_index, index = self.set_index[going], to_tensor(going, self.point.vector.device)
        vector, field = self.point.vector[index], np.bincount(set_index)[set_index]
        to_beat = np.full(len(going), -np.inf) if referee is None else referee.to_beat[set_index]
        if (field == 1).all() and np.isneginf(to_beat).all():
            return field > 1
        standing = to_numpy(self.point.objective[index]) if referee is None else referee.score(vector, set_index)
        counts = self._family.counts(self.point.moments[index])
        unsound = ~are_sound(self._family, self._data, vector, counts, set_index)
        order, repeats = np.lexsort((-standing, unsound, set_index)), np.zeros(len(going), dtype=bool)
        gaps = np.abs(np.diff(signatures(self._family, vector)[order], axis=0)).max(1)
        repeats[order[1:]] = (gaps < _SAME_MAPS) & (np.diff(set_index[order]) == 0)
        order, place = np.lexsort((-standing, repeats, unsound, set_index)), np.empty_like(order)
        place[order] = np.arange(len(order)) - np.searchsorted(set_index[order], set_index[order])
        with np.errstate(invalid="ignore"):  # A run without a score may have been offered an infinite change.
            is_too_slow = standing + _PATIENCE * self.changes[going].max(1) < to_beat
        return (4 * place >= field) | is_too_slow


def maximize(
    family: ModelFamily,
    data: StandardizedData,
    vector: Tensor,
    set_index: Ints,
    start: Any,
    stopping: StoppingRule,
    referee: Referee | None = None,
) -> Optima:
    """Climb from each of the (M, n) vectors on its own data set. Runs on the same data set race."""
    n_runs, n_rows = len(vector), to_numpy(data.samples.total_weight)
    climb = _Climb(family, data, vector, set_index)
    vector, moments = vector.clone(), climb.point.moments.clone()
    active, trace = np.arange(n_runs), [to_numpy(climb.point.objective).copy()]
    stop, n_iter = np.where(np.isfinite(trace[0]), _GOING, Stop.FAILED), np.zeros(n_runs, dtype=np.int64)

    for iteration in range(1, stopping.max_iter + 2):
        if (leaving := stop[active] != _GOING).any():
            gone, place = to_tensor(active[leaving], vector.device), to_tensor(leaving, vector.device)
            vector[gone], moments[gone] = climb.point.vector[place], climb.point.moments[place]
            n_iter[active[leaving]], active = iteration - 1, active[~leaving]
            if not len(active):
                break
            climb.keep(np.flatnonzero(~leaving))
        climb.advance()
        trace.append(trace[-1].copy())
        trace[-1][active] = to_numpy(climb.point.objective)

        settled = climb.settled(max(stopping.tol, family.finest_tol), n_rows)
        if iteration == stopping.max_iter:
            stop[active] = Stop.MAX_ITER
        elif iteration in _HEATS and len(going := np.flatnonzero(~settled)):
            stop[active[going[climb.behind(going, referee)]]] = Stop.PRUNED
        if iteration % _EMPTY_CHECK_INTERVAL == 0:
            stop[active[climb.emptied()]] = Stop.EMPTIED
        stop[active[settled]] = Stop.CONVERGED
        if stopping.bar is not None:
            stopping.bar.update()

    counts = family.counts(moments)
    sound = are_sound(family, data, vector, counts, set_index) & (stop != Stop.FAILED)
    names = np.broadcast_to(np.asarray(start, dtype=object), n_runs)
    return Optima(
        vector, counts, set_index, trace[-1], stop, sound, names, histories(np.array(trace).T, n_iter), moments
    )


def converge(
    family: ModelFamily, data: StandardizedData, vector: Tensor, set_index: Ints, start: Any, stopping: StoppingRule
) -> Optima:
    """`maximize` to the full tolerance. A learned density stops short of that, so it is held for the last passes."""
    optima = maximize(family, data, vector, set_index, start, stopping)
    if (settled := family.inputs.settled()) is family.inputs:
        return optima
    return maximize(family.with_parts(inputs=settled), data, optima.vector, set_index, start, stopping)


class _Evaluator:
    """One pass for a fixed set of runs, a cache-sized group at a time."""

    def __init__(self, family: ModelFamily, data: StandardizedData, set_index: Ints) -> None:
        cost = data.samples.n_rows * family.row_cost(data)
        groups, owners = list(slices(len(set_index), cost, 2 * CHUNK)), to_tensor(set_index, data.scale.device)
        self._family, self._groups = family, groups
        self._data: Callable[[int], StandardizedData] = lambda group: data.sets(owners[groups[group]])
        if len(set_index) * data.samples.z[0].numel() <= _KEPT_CELLS:
            self._data = cache(self._data)

    def __call__(self, vector: Tensor) -> Pass:
        passes = [em_step(self._family, self._data(g), vector[members]) for g, members in enumerate(self._groups)]
        found = passes[0] if len(passes) == 1 else Pass(*map(torch.cat, zip(*passes, strict=True)))
        # A point from which no step can be taken is no place to go to.
        objective = found.objective.add(found.following.sum(1) * 0.0).nan_to_num_(-torch.inf, -torch.inf, -torch.inf)
        return found._replace(objective=objective)


class EM:
    """Maximum likelihood of the mixture, as an `Optimizer`."""

    def traits(self) -> Iterable[Trait]:
        return ()

    def refusals(self) -> Mapping[Trait, str]:
        return {}

    def race(
        self,
        family: ModelFamily,
        data: StandardizedData,
        vector: Tensor,
        set_index: Ints,
        start: Any,
        stopping: StoppingRule,
        referee: Referee,
    ) -> Optima:
        runs = maximize(family, data, vector, set_index, start, stopping, referee)
        # Those that went on may have collapsed later, and the user is to hear of a collapsed one that is far likelier.
        kept = ~np.isin(runs.stop, (Stop.PRUNED, Stop.FAILED))
        for first in () if kept.all() else (runs.sound, ~runs.sound):
            order = np.lexsort((-runs.objective, ~first, set_index))
            kept[order[np.unique(set_index[order], return_index=True)[1]]] = True
        runs = runs if kept.all() else runs[kept]
        return replace(runs, score=referee.score(runs.vector, runs.set_index))
