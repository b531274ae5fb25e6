"""The optima that a search has found on some rows, and which of them lead."""

from collections.abc import Callable, Hashable, Iterator
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm.models import ModelFamily
from jlm.refinement import Optima, Stop

CLOSE = 3.0  # in the score: odds of 20 to 1, within which the data do not decide between two fits
_OTHER_MAPS = 0.1  # in standard units


class Starts(NamedTuple):
    """M points of one family to climb from."""

    family: ModelFamily
    vector: Tensor  # (M, n)
    set_index: Ints
    origin: Any  # a name, or M of them. It is only displayed.


class Candidates(NamedTuple):
    """Scored optima of one family."""

    family: ModelFamily
    optima: Optima

    @property
    def sets(self) -> Ints:
        return self.optima.set_index

    @property
    def score(self) -> Floats:
        assert self.optima.score is not None
        return self.optima.score

    def only(self, which: Any) -> Self:
        return self._replace(optima=self.optima[which])

    def as_starts(self) -> Starts:
        return Starts(self.family, self.optima.vector, self.sets, self.optima.start)


class Line(NamedTuple):
    """Families that differ only in how fine their density is. Each line keeps a leader, for proposals to start from."""

    n_regimes: int
    has_mixture: bool
    inputs_by_regime: bool
    background: tuple[int, ...]

    @classmethod
    def of(cls, family: ModelFamily) -> Self:
        return cls(family.n_regimes, family.inputs.is_learned, family.inputs.depends_on_regime, family.outliers.shape)

    @property
    def is_plain(self) -> bool:
        """It has one Gaussian for all inputs."""
        return not (self.has_mixture or self.inputs_by_regime)


def differ(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """For the (..., n) `signatures` of models: whether they have other regimes."""
    return np.abs(ours - theirs).max(-1, initial=0.0) > _OTHER_MAPS


class Standings(NamedTuple):
    """For each of B data sets, a run of the pool."""

    score: Floats
    sound: np.ndarray
    stop: Ints
    shelf: Ints  # which family's runs it is among, or -1 if the data set has none
    place: Ints

    @classmethod
    def empty(cls, n_sets: int) -> Self:
        return cls(np.full(n_sets, -np.inf), np.zeros(n_sets, dtype=bool), *np.full((3, n_sets), -1))

    def enter(self, sets: Ints | int, *values: Any) -> None:
        for column, value in zip(self, values, strict=True):
            column[sets] = value

    @property
    def found(self) -> np.ndarray:
        return self.shelf >= 0

    @property
    def sound_score(self) -> Floats:
        return np.where(self.sound, self.score, -np.inf)

    def challenged_by(self, other: Self, margin: Floats, same_line: bool = False) -> Self:
        """A sound run beats an unsound one, and in the same line one that lost a heat, which is no optimum yet.

        Within the `margin`, only a converged run takes the place of another.
        """
        ours, theirs = (own.sound * (1 + same_line * (own.stop != Stop.PRUNED)) for own in (self, other))
        finishes = (other.stop == Stop.CONVERGED) & (self.stop != Stop.CONVERGED)
        is_higher = other.score > self.score + np.where(finishes, -margin, margin)
        wins = other.found & (~self.found | np.where(theirs == ours, is_higher, theirs > ours))
        return type(self)(*(np.where(wins, new, old) for old, new in zip(self, other, strict=True)))


class Pool:
    def __init__(self, margin: Floats) -> None:
        """`margin` (B,) holds the differences in the score that mean nothing."""
        self.shelves: list[Candidates] = []
        self.lines: dict[Line, Standings] = {}  # the plainest first
        self._margin, self._shelf_of = margin, dict[Hashable, int]()
        self._bests: dict[tuple[Line, ...], Standings] = {}

    def offer(self, runs: Candidates) -> None:
        family, optima = runs
        # A fitted gate has features of its own, so its runs cannot be one batch with any others.
        line = Line.of(family)
        key = line, *family.sizes, family.switching if family.switching.conditions_on_inputs else None
        shelf = self._shelf_of.setdefault(key, len(self.shelves))
        before = len(self.shelves[shelf].sets) if shelf < len(self.shelves) else 0
        self.shelves[shelf : shelf + 1] = [Candidates(family, self.shelves[shelf].optima + optima) if before else runs]

        best, new = optima.best_places(self._margin, runs.score), Standings.empty(len(self._margin))
        new.enter(runs.sets[best], runs.score[best], optima.sound[best], optima.stop[best], shelf, before + best)
        new = self.lines[line].challenged_by(new, self._margin, same_line=True) if line in self.lines else new
        self.lines = dict(sorted((self.lines | {line: new}).items()))
        self._bests = {lines: best for lines, best in self._bests.items() if line not in lines}

    def best(self, wanted: Callable[[Line], bool] = lambda line: True) -> Standings:
        """Over the lines that are `wanted`. Of equals, the plainer wins."""
        lines = tuple(filter(wanted, self.lines))
        if lines not in self._bests:
            standings = [self.lines[line] for line in lines] or [Standings.empty(len(self._margin))]
            self._bests[lines] = reduce(lambda best, other: best.challenged_by(other, self._margin), standings)
        return self._bests[lines]

    def of_order(self, n_regimes: int) -> Standings:
        return self.best(lambda line: line.n_regimes == n_regimes)

    def measured(self, standings: Standings, measure: Callable[[ModelFamily], int]) -> Ints:
        """(B,) of each run's family, or 0."""
        return np.array([*(measure(runs.family) for runs in self.shelves), 0])[standings.shelf]

    def orders(self, standings: Standings) -> Ints:
        return self.measured(standings, lambda family: family.n_regimes)

    def runs(self, standings: Standings, wanted: np.ndarray | bool = True) -> Iterator[Candidates]:
        """Those of the data sets that are (B,) `wanted`, family by family."""
        wanted = wanted & standings.found
        for shelf in sorted(set(standings.shelf[wanted].tolist())):
            runs, places = self.shelves[shelf], standings.place[wanted & (standings.shelf == shelf)]
            yield runs if np.array_equal(places, np.arange(len(runs.sets))) else runs.only(places)
