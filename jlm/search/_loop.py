"""The one loop: take proposals, race their starts, and keep the leaders, until no proposal has anything new."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.optimize import linear_sum_assignment

from jlm._checks import Floats, Generators, Ints, LazyGenerators
from jlm._tensors import one_hot, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import ModelFamily, log_densities
from jlm.refinement import Referee, signatures, tie_margin
from jlm.search._options import SearchOptions
from jlm.search._pool import CLOSE, Candidates, Line, Pool, Standings, Starts, differ
from jlm.search._release import are_believable
from jlm.search._score import regime_penalty, score
from jlm.search._twins import charge_for_wide_regimes

# These only save time. In the score:
CONTENDING = 10.0  # a run that trails by more is not taken on to more rows, or finished
_REACH = 0.05  # for each row, beyond that: a line that trails by more gets no proposals
_MOST_SWEEPS = 20

# The starts that it has for K regimes. Each batch is raced before the next is asked for.
Proposal = Callable[["Search", int], Iterable[Starts]]


def reach(data: StandardizedData) -> Floats:
    """(B,) how far a fit may trail in the score and still be worth improving."""
    return CONTENDING + _REACH * to_numpy(data.samples.total_weight)


@dataclass(eq=False)
class Search:
    """The state of a search on one set of rows, for every data set of a batch and every K in `orders`."""

    target: ModelFamily
    data: StandardizedData
    orders: range
    options: SearchOptions
    proposals: Sequence[Sequence[Proposal]]  # those of each group are asked until they have nothing new
    seed_of: Callable[[int], int]  # for each data set
    floored: StandardizedData | None = None  # all rows with the floor under their noise, if `data` has it lifted
    all_rows: int | None = None  # how many there are, if these are a subsample
    round: int = 0  # 0 is the search that needs no `n_init`, and each later round adds starts
    memory: dict[Hashable, Any] = field(default_factory=dict)  # for what a proposal must keep between its calls

    def __post_init__(self) -> None:
        self.n_sets, self.pool = self.data.samples.n_sets, Pool(10 * tie_margin(self.data))
        # By K, the data sets whose first start was so clear that no other regimes need be tried.
        self.is_clear: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(self.n_sets, dtype=bool))
        self._seen: dict[Hashable, Floats] = defaultdict(lambda: np.full(self.n_sets, np.nan))
        self._rngs: dict[tuple[int, int], Generators] = {}
        self._families = {k: self.target.with_regimes(k) for k in self.orders}

    def on(self, data: StandardizedData, **changes: Any) -> Self:
        """A new search like this one, on other rows."""
        return replace(self, data=data, memory=changes.pop("memory", {}), **changes)

    def run(self) -> Self:
        for proposals in self.proposals:
            for _ in range(_MOST_SWEEPS):
                races = [self.race(new) for k in self.orders for propose in proposals for new in propose(self, k)]
                if not any(races):
                    break
        return self

    def race(self, starts: Starts) -> bool:
        if not len(starts.set_index):
            return False
        family, line = starts.family, Line.of(starts.family)
        to_beat = np.fmax(self.pool.best(line.__eq__).sound_score - CLOSE, self._least(line))
        self.pool.offer(self.climb(starts, np.fmax(to_beat, self.to_be_chosen(family.n_regimes))))
        return True

    def climb(self, starts: Starts, to_beat: Floats, passes: int | None = None) -> Candidates:
        family, vector, set_index, origin = self._numbered_as_labelled(starts)
        to_beat = np.full(self.n_sets, -np.inf) if self.options.exhaustive else to_beat
        stopping = self.options.stopping if passes is None else self.options.stopping.at_most(passes)
        referee = Referee(partial(score, self.target, family, self.data), to_beat)
        optima = self.options.optimizer.race(family, self.data, vector, set_index, origin, stopping, referee)
        runs = Candidates(family, optima)
        if self.floored is not None:
            optima = replace(optima, sound=optima.sound & are_believable(self.floored, runs))
        if self.options.doubts_wide_regimes:
            optima = replace(optima, score=runs.score - charge_for_wide_regimes(self.data, runs))
        return Candidates(family, optima)

    def _numbered_as_labelled(self, starts: Starts) -> Starts:
        """Known labels only constrain the starts: each start's regimes take the numbers that suit them best."""
        family, vector, set_index, _ = starts
        known = self.data.samples.labels
        if known is None or not family.is_exchangeable or (known >= 0).all():
            return starts
        rows = self.data.rows((known >= 0).any(0).nonzero()[:, 0])
        rows = rows.rows(to_tensor(rows.spread_rows(1_000), vector.device)).sets(to_tensor(set_index, vector.device))
        assert rows.samples.labels is not None
        resp = log_densities(family.parameters(vector, rows), rows.samples).softmax(1).nan_to_num()
        overlap = to_numpy(one_hot(rows.samples.labels, family.n_regimes) @ resp.mT)
        order = np.array([linear_sum_assignment(table, maximize=True)[1] for table in overlap])
        return starts._replace(vector=family.regroup(vector, to_tensor(order, vector.device)))

    # What proposals ask

    def family(self, k: int) -> ModelFamily:
        return self._families[k]

    def rngs(self, k: int) -> Generators:
        """Each order and round draws from streams of its own, so that other orders and rounds do not change it."""
        if (key := (k, self.round)) not in self._rngs:
            self._rngs[key] = LazyGenerators(self.n_sets, lambda b: np.random.default_rng([self.seed_of(b), *key]))
        return self._rngs[key]

    def own_data(self, sets: Ints) -> StandardizedData:
        is_all = len(sets) == self.n_sets and (np.diff(sets) == 1).all()
        return self.data if is_all else self.data.sets(to_tensor(sets, self.data.scale.device))

    def mask(self, sets: Ints) -> np.ndarray:
        return np.isin(np.arange(self.n_sets), sets)

    def first_time(self, name: Hashable, wanted: np.ndarray | bool) -> Ints:
        """The data sets that are (B,) `wanted`, and have not been under this name in this round."""
        seen = self._seen[name, self.round]
        seen[sets := np.flatnonzero(wanted & np.isnan(seen))] = 0.0
        return sets

    def improved(self, name: Hashable, standings: Standings, wanted: np.ndarray | bool = True) -> Iterator[Candidates]:
        """The runs of `standings` that have gained since they were last taken under this name."""
        seen, value = self._seen[name], standings.sound_score
        if not (due := wanted & standings.found & ~(value <= seen)).any():
            return iter(())
        seen[due] = value[due]
        return self.pool.runs(standings, due)

    def unseen(self, name: Hashable, standings: Standings, wanted: np.ndarray | bool = True) -> Iterator[Candidates]:
        """Likewise, but only if the gain is clear, and they have other regimes or components than they had then."""
        has_gained = ~(standings.sound_score < self._seen[name] + CLOSE * (not self.options.exhaustive))
        for runs in self.improved(name, standings, wanted & has_gained & np.isfinite(standings.score)):
            maps, key = signatures(runs.family, runs.optima.vector), (name, runs.family.inputs.n_components)
            seen = self.memory.setdefault(key, np.full((self.n_sets, maps.shape[1]), np.inf))
            if (is_new := differ(maps, seen[runs.sets])).any():
                seen[runs.sets[is_new]] = maps[is_new]
                yield runs if is_new.all() else runs.only(is_new)

    def leaders(
        self, name: str, k: int, wanted: np.ndarray | bool = True, lines: Callable[[Line], bool] = bool
    ) -> Iterator[Candidates]:
        """The `unseen` leaders of the lines of K regimes, where those could still win."""
        for line in [line for line in self.pool.lines if line.n_regimes == k and lines(line)] if np.any(wanted) else ():
            standings = self.pool.lines[line]
            if not (standings.sound_score <= self._seen[name, line]).all():
                in_reach = self.options.exhaustive | (standings.sound_score >= self._least(line))
                yield from self.unseen((name, line), standings, wanted & in_reach & self.is_open(k))

    def leader(self, k: int) -> Standings:
        """The fit that one of K regimes must beat to be the result."""
        return self.pool.best() if self.options.only_best_order else self.pool.of_order(k)

    def _least(self, line: Line) -> Floats:
        """(B,) the score that keeps a line within reach. One without a mixture is set against its like."""

        def is_rival(other: Line) -> bool:
            alike = line.has_mixture or not other.has_mixture
            return alike and (self.options.only_best_order or other.n_regimes == line.n_regimes)

        return np.fmax(self.pool.best(is_rival).sound_score, self._elsewhere) - self.reach

    @property
    def _elsewhere(self) -> Floats:
        """(B,) the score of the best fit in another form, where that is to be beaten."""
        return np.full(self.n_sets, -np.inf) if self.options.to_beat is None else self.options.to_beat

    @cached_property
    def reach(self) -> Floats:
        return reach(self.data)

    def to_be_chosen(self, k: int) -> Floats:
        """(B,) the score below which a fit of K regimes is of no interest, since one of fewer is ahead."""
        if not self.options.only_best_order:
            return np.full(self.n_sets, -np.inf)
        return self.pool.best(lambda line: line.n_regimes < k).sound_score - CLOSE

    @cached_property
    def _penalties(self) -> dict[int, Floats]:
        return {k: regime_penalty(family.stand_in(), self.data) for k, family in self._families.items()}

    def cost_of_regime(self, k: int) -> Floats:
        """(B,) in the score, of the K-th."""
        return self._penalties[k] - self._penalties[k - 1]

    def is_above_best(self, k: int) -> np.ndarray:
        """(B,) only the best order is wanted, and it is lower."""
        return self.options.only_best_order & (not self.options.exhaustive) & (self.pool.orders(self.pool.best()) < k)

    def is_open(self, k: int) -> np.ndarray | bool:
        """(B,) K may be chosen: it is next to the best order, or would win with the likelihood of the highest."""
        if not self.options.only_best_order or self.options.exhaustive or k == self.orders[0]:
            return True
        best, top = self.pool.best(), self.orders[-1]
        saving = self._penalties[top] - self._penalties[k]
        return (k <= self.pool.orders(best) + 1) | (self.pool.of_order(top).score + saving > best.sound_score - CLOSE)
