"""What the runs that lost the search say about the one that won."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from jlm._checks import Ints
from jlm._tensors import to_numpy
from jlm.data import StandardizedData
from jlm.models import ModelFamily, responsibilities
from jlm.refinement import EM, Optima, Stop, StoppingRule, maximize

_AS_LIKELY = 3.0  # nats: a likelihood ratio of 20
_OTHER_MAPS = 0.1  # in standard units
_OTHER_ROWS = 0.2  # the share of the rows that must change regime
_MOST_RIVALS = 2
_CLIMB = StoppingRule(40, 1e-7)
_FAR_BETTER = 50.0  # in BIC


class Race(NamedTuple):
    family: ModelFamily
    data: StandardizedData
    optima: Optima


@dataclass(frozen=True, eq=False)
class RecordedEM(EM):
    """It keeps the end of every run in a race. For the search on one data set."""

    races: list[Race] = field(default_factory=list)

    def race(
        self,
        family: ModelFamily,
        data: StandardizedData,
        vector: Tensor,
        set_index: Ints,
        names: list[str],
        stopping: StoppingRule,
    ) -> Optima:
        self.races.append(Race(family, data, optima := super().race(family, data, vector, set_index, names, stopping)))
        return optima


def _signature(family: ModelFamily, vector: Tensor) -> np.ndarray:
    """(M, n) the maps, whatever the order of the regimes."""
    return np.sort(to_numpy(family.block(vector, "regimes")), axis=1).reshape(len(vector), -1)


def _rival_starts(races: list[Race], family: ModelFamily, vector: Tensor) -> Iterator[Tensor]:
    seen = list(_signature(family, vector))
    for own, data, optima in races:
        if own.sizes != family.sizes or not optima.sound.any():
            continue
        margin = _AS_LIKELY * min(1.0, data.row_unit[0].item())
        near = optima.sound & (optima.objective > optima.objective[optima.sound].max() - margin)
        runs = np.flatnonzero(near & (optima.stop == Stop.CONVERGED))
        signatures = _signature(own, optima.vector)[runs]
        while len(new := np.flatnonzero((np.abs(signatures[:, None] - seen).max(2) > _OTHER_MAPS).all(1))):
            best = new[optima.objective[runs[new]].argmax()]
            seen.append(signatures[best])
            yield optima.vector[runs[best]]


def other_optimum(races: list[Race], family: ModelFamily, data: StandardizedData, winner: Optima) -> Iterator[str]:
    starts = list(islice(_rival_starts(races, family, winner.vector), _MOST_RIVALS))
    if not starts:
        return
    rivals = maximize(family, data, torch.stack(starts), np.zeros(len(starts), int), "", _CLIMB)
    gaps = winner.objective[0] - rivals.objective
    for run in np.flatnonzero(rivals.sound & (rivals.stop == Stop.CONVERGED) & (gaps < _AS_LIKELY)):
        both = family.parameters(torch.cat([winner.vector, rivals.vector[[run]]]), data)
        ours, theirs = to_numpy(data.samples.weighted(responsibilities(both, data.samples, standardized=True)))
        shared = np.minimum(ours[:, None], theirs).sum(2)
        if (moved := 1 - shared[linear_sum_assignment(shared, maximize=True)].sum() / ours.sum()) > _OTHER_ROWS:
            yield (
                f"A different optimum is about as likely: its log-likelihood differs by {abs(gaps[run]):.2f}, and it "
                f"puts {moved:.0%} of the rows in another regime. The data do not decide between them, and the "
                "intervals ignore that. Pass some labels, groups or shared_coef, or add rows at other inputs."
            )
            return


def collapsed_but_better(races: list[Race], n_regimes: int) -> Iterator[str]:
    """A run that was refused for a regime without noise, on more rows than chance would put there.

    Only the races on as many rows as the first count.
    """
    if not races:
        return
    n_rows, refused, to_beat = races[0].data.samples.n_rows, [], np.inf
    for family, data, optima in (race for race in races if race.data.samples.n_rows == n_rows):
        bic = family.free().sum() * np.log(n_rows) - 2 * optima.objective
        to_beat = min(to_beat, bic[optima.sound].min(initial=np.inf))
        runs = np.flatnonzero(~optima.sound & (bic < to_beat - _FAR_BETTER))
        if len(runs):
            unsound = ~family.sound_regimes(optima.vector[runs], optima.counts[runs], data)
            rows = to_numpy((optima.counts[runs] / data.row_unit).where(unsound, torch.inf).amin(1))
            refused += [
                (b, n, family.n_regimes)
                for b, n in zip(bic[runs], rows, strict=True)
                if 2 * data.n_terms + 0.5 < n < np.inf
            ]
    if refused and (best := min(refused))[0] < to_beat - _FAR_BETTER and np.isfinite(to_beat):
        yield (
            f"The fit of {n_regimes} regime{'s' * (n_regimes > 1)} passed over one of {best[2]} whose BIC is better by "
            f"{to_beat - best[0]:.0f}, because a regime of that one collapsed onto {best[1]:.0f} rows with almost no "
            'noise. If such rows are real, remove them or use noise="shared"; repeated rows can cause this too.'
        )
