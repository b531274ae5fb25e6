"""Local optima, and what the search asks of whatever finds them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from jlm._checks import Floats, Ints
from jlm._tensors import to_numpy
from jlm.data import StandardizedData
from jlm.models import ModelFamily, Trait

_TIE = 1e-7  # per row: optima closer than this are the same one


class Stop(IntEnum):
    CONVERGED = 0
    MAX_ITER = 1
    PRUNED = 2  # other starts were ahead
    EMPTIED = 3  # a regime lost all its rows, and its parameters mean nothing
    FAILED = 4  # the start had no finite likelihood


@dataclass(frozen=True)
class StoppingRule:
    max_iter: int
    tol: float  # on the change of the objective in a pass, per row
    bar: tqdm | None = None

    def at_most(self, passes: int) -> Self:
        return replace(self, max_iter=min(self.max_iter, passes))

    def no_finer_than(self, tol: float) -> Self:
        return replace(self, tol=max(self.tol, tol))


def tie_margin(data: StandardizedData) -> Floats:
    """(B,) differences in the objective that mean nothing."""
    return _TIE * to_numpy(data.samples.total_weight)


@dataclass(frozen=True, eq=False)
class Optima:
    """Where M runs ended. Their parameters stay on the device; their bookkeeping is NumPy."""

    vector: Tensor  # (M, n)
    counts: Tensor  # (M, K) rows in each regime
    set_index: Ints  # the data set of each run
    objective: Floats  # in standard units; -inf for a failed run
    stop: Ints
    sound: np.ndarray
    start: np.ndarray  # the name of the start
    history: np.ndarray  # for each run, the objective at its start and after each pass
    moments: Tensor | None = None  # from EM: those of its last E-step
    labels: Tensor | None = None  # from hard labels: (M, N)
    score: Floats | None = None  # from a search

    def _columns(self) -> list[Any]:
        return list(vars(self).values())

    def __getitem__(self, index: Any) -> Self:
        chosen: Any = (None if column is None else column[index] for column in self._columns())
        return type(self)(*chosen)

    def __add__(self, other: Self) -> Self:
        joined: Any = (
            None if ours is None else (torch.cat if isinstance(ours, Tensor) else np.concatenate)([ours, theirs])
            for ours, theirs in zip(self._columns(), other._columns(), strict=True)
        )
        return type(self)(*joined)

    def of(self, set_index: int | Ints) -> Self:
        """The same runs, under other numbers for their data sets."""
        return replace(self, set_index=np.broadcast_to(set_index, self.set_index.shape).copy())

    def reordered(self, family: ModelFamily, order: Tensor) -> Self:
        """The same optima, with regime order[m, j] as regime j."""
        moved = torch.arange(len(order), device=order.device)[:, None], order
        return replace(
            self,
            vector=family.regroup(self.vector, order),
            counts=self.counts[moved],
            moments=None
            if self.moments is None
            else self.moments.unflatten(1, (family.n_regimes, -1))[moved].flatten(1, 2),
            labels=None if self.labels is None else order.argsort(1).gather(1, self.labels),
        )

    def best_places(self, margin: Floats, value: Floats) -> Ints:
        """Of each data set, the sound run of highest `value`. Of runs within its (B,) `margin`, the first converged."""
        standing = np.where(self.sound, self.stop == Stop.PRUNED, 2)
        order = np.lexsort((-value, standing, self.set_index))
        _, first, group = np.unique(self.set_index[order], return_index=True, return_inverse=True)
        leader = np.empty_like(order)
        leader[order] = order[first][group]
        tied = (standing == standing[leader]) & (value >= value[leader] - margin[self.set_index])
        return np.lexsort((self.stop, ~tied, self.set_index))[first]

    def best(self, margin: Floats) -> Self:
        return self[self.best_places(margin, self.objective)]


def histories(table: Floats, n_iter: Ints) -> np.ndarray:
    """Each run's row of an (M, passes) table, up to its last pass."""
    rows = np.empty(len(table), dtype=object)
    for run, length in enumerate(n_iter):
        rows[run] = table[run, : length + 1]
    return rows


def signatures(family: ModelFamily, vector: Tensor) -> np.ndarray:
    """(M, n) the maps in standard units, whatever the order of the regimes."""
    return np.sort(to_numpy(family.block(vector, "regimes")), axis=1).reshape(len(vector), -1)


def are_sound(
    family: ModelFamily, data: StandardizedData, vector: Tensor, counts: Tensor, set_index: Ints
) -> np.ndarray:
    """(M,) all regimes are sound, for runs on the data sets `set_index`."""
    return to_numpy(family.sound_regimes(vector, counts, data.constants(set_index)).all(1))


class Referee(NamedTuple):
    """What decides a race, in place of the objective."""

    score: Callable[[Tensor, Ints], Floats]  # of (M, n) vectors on these data sets
    to_beat: Floats  # (B,) a run that is too slow to get this far is dropped


class Optimizer(Protocol):
    """Climbs from given starts. The search knows no more of EM or of hard labels than this."""

    def traits(self) -> Iterable[Trait]: ...

    def refusals(self) -> Mapping[Trait, str]: ...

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
        """With their `score`, the runs that stayed in the race. Every data set has one at least."""
        ...
