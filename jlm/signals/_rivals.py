"""Other options that explain the signals better than a fit does."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from jlm._checks import Ints
from jlm._limits import MAX_DYNAMIC_REGIMES
from jlm._progress import progress_bar
from jlm.signals._em import Pass
from jlm.signals._lags import MEMORY, held_score, refit
from jlm.signals._record import Record
from jlm.signals._search import Settings, Solution, grown
from jlm.signals._starts import spread_rows
from jlm.signals._structure import NOISE_PLACES, Structure

_SCREENED_ROWS = 2_048
_CLEAR = 10.0  # nats, beyond BIC's penalty
_BRIEF_PASSES = 20
ROWS_PER_TERM = 3  # with fewer, a regime's fit says little


def _spelled(structure: Structure) -> str:
    pairs = ("input_lags", structure.input_lags, 0), ("output_lags", structure.output_lags, 1)
    return ", ".join(
        f"{name}={max(lags, default=0) if lags == tuple(range(low, low + len(lags))) else list(lags)}"
        for name, lags, low in pairs[not structure.n_inputs :]
    )


def _other_noise(record: Record) -> Iterator[tuple[str, Record]]:
    """The usual ratios first, and then the one that signals in unlike units would have."""
    structure, spread = record.structure, record.z.std(1) * record.scale
    by_spread = float(
        f"{np.square(spread[: structure.n_inputs]).sum() / (spread[structure.n_inputs] ** 2 + 1e-300):.1g}"
    )
    for place in NOISE_PLACES if structure.output_lags else [structure.noise_at]:
        moved = replace(record, structure=replace(structure, noise_at=place))
        ratios = dict.fromkeys(
            [moved.structure.usual_noise_ratio, 0.0, 1.0, by_spread] if structure.n_inputs else [0.0]
        )
        for ratio in ratios:
            options = f'noise_at="{place}"' + f" with noise_ratio={ratio:g}" * bool(structure.n_inputs)
            yield f"The noise is not as assumed: {options} fits much better.", moved.with_noise_ratio(ratio)


class Rivals:
    """Refits with the labels held, on the rows that one more lag leaves. Of a long record, on a part."""

    def __init__(self, solution: Solution, whole: bool = False) -> None:
        record, labels = solution.problem.record, solution.drawn_labels
        self._is_part = len(record.rows) > 2 * _SCREENED_ROWS and not whole
        if self._is_part:
            record, samples = record.part(spread_rows(len(record.rows), _SCREENED_ROWS))
            labels = labels[samples]
        self._solution, self._record, self._labels = solution, replace(record, skipped=record.skipped + 1), labels
        most_terms = solution.n_regimes * (record.structure.n_terms + len(record.z))
        self._has_rows = len(self._record.rows) > ROWS_PER_TERM * most_terms
        self._own = self._score(self._record, labels) if self._has_rows else np.inf

    def _score(self, record: Record, labels: Ints, must_be_determined: bool = False) -> float:
        fit = refit(record, labels)
        if must_be_determined and fit.undetermined[fit.counts > 0].any():
            return -np.inf
        return held_score(fit, self._solution.problem.variance)

    def _gain(self, record: Record) -> float:
        return self._score(record, self._labels, must_be_determined=True) - self._own

    @cached_property
    def _without_labels(self) -> float:
        problem = replace(self._solution.problem, record=self._record)
        return Pass(problem, self._solution.system, MEMORY).log_likelihood - problem.penalty(self._solution.n_regimes)

    def _gain_of_one_regime(self, record: Record) -> float:
        """Regimes can imitate what the options leave out, and their labels are then no use to a rival."""
        if self._solution.last is None or self._solution.problem.labels is not None:
            return -np.inf
        return self._score(record, 0 * self._labels, must_be_determined=True) - self._without_labels

    def _gain_of_more_regimes(self) -> float:
        solution, problem = self._solution, replace(self._solution.problem, record=self._record)
        if problem.labels is not None or solution.n_regimes >= MAX_DYNAMIC_REGIMES:
            return -np.inf
        brief = Settings(_BRIEF_PASSES, _CLEAR / 10, lambda *_: [], progress_bar(False, ""))
        more = grown(Solution(problem, solution.system, self._labels, True, 0), brief, must_win=True)
        return more.score(MEMORY) - self._without_labels

    def _neighbours(self, change: int) -> list[Record]:
        others = self._record.structure.neighbours(change) if self._has_rows else []
        return [replace(self._record, structure=own) for own in others]

    def better(self, is_suspect: bool) -> str | None:
        """The first change that no other beats. If the fit is not suspect, more lags must gain for any to be tried."""
        more = {
            f'There are too few lags: {_spelled(own.structure)} fits much better. Use more, or "auto".': own
            for own in self._neighbours(1)
        }
        gains = {text: self._gain(own) for text, own in more.items()}
        if not more or not (is_suspect or max(gains.values()) > _CLEAR):
            return None
        others = dict(_other_noise(self._record)) if self._solution.problem.variance is None else {}
        if not self._record.structure.intercept:
            others["The signals have an offset: fit_intercept=True fits much better."] = self._record.with_intercept()
        gains |= {text: self._gain(own) for text, own in others.items()}
        gains = {text: max(gains[text], self._gain_of_one_regime(own)) for text, own in (others | more).items()}
        gains["The regimes are too few: one more fits much better. Raise n_regimes."] = self._gain_of_more_regimes()
        least = max(_CLEAR, max(gains.values()) - _CLEAR)
        return next((text for text, gain in gains.items() if gain > least), None)

    def fewer_lags(self) -> str | None:
        gains = {own.structure: self._score(own, self._labels) - self._own for own in self._neighbours(-1)}
        if max(gains.values(), default=0.0) <= 0:
            return None
        if self._is_part:  # The other rows may show what these do not.
            return Rivals(self._solution, whole=True).fewer_lags()
        best, own = max(gains, key=gains.__getitem__), self._record.structure
        cancel = own.noise_at == "sensors" and best.input_lags != own.input_lags and best.output_lags != own.output_lags
        return (
            "There are too many lags for the system, or for how richly its input excites it: BIC prefers "
            f'{_spelled(best)}.{" Surplus poles and zeros cancel, and are arbitrary." * cancel} Use fewer, or "auto".'
        )
