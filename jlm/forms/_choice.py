"""What is known of the forms on one data set."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jlm.forms._fits import Entry
from jlm.forms._form import Form, Freedom
from jlm.forms._moves import Move
from jlm.search import Found, reach

_GAIN = 1e-3  # in the score: a form must gain more, or two that are the same model would be searched in turn
_NEW = 1.0  # in the score: a fit that has gained less since its neighbours were tried is the same fit


def _best(entries: Iterable[Entry]) -> Entry:
    """A sound one if there is any, and of equals the first."""
    return max(entries, key=lambda entry: (entry.sound_score, entry.score))


@dataclass(eq=False)
class Choice:
    """A search runs under stand-ins for the dearer parts, and so does a trial. Only a search finishes its fits."""

    place: int  # in the batch
    freedom: Freedom
    fits: dict[int, Entry] = field(default_factory=dict)  # by K, the finished fits of the best form so far
    found: Found | None = None  # the search of that form
    leaders: dict[tuple[Form, int], Entry] = field(default_factory=dict)  # by form and K, under the stand-ins
    finished: dict[tuple[Form, int], Entry] = field(default_factory=dict)
    searched: set[Form] = field(default_factory=set)
    widened: set[Form] = field(default_factory=set)  # those that were searched again, for more regimes
    to_beat: float = -np.inf  # the best sound score of the `leaders` that can still be chosen
    _moved_from: dict[tuple[Form, int], float] = field(default_factory=dict)  # the score at that time

    @property
    def best(self) -> Entry:
        return _best(self.fits.values())

    @property
    def tried(self) -> list[Entry]:
        """One fit of each form and K."""
        return list((self.leaders | self.finished).values())

    def has_tried(self, options: Mapping[str, Any] | None) -> bool:
        """Whether some sound fit had these options by choice."""
        forms = (entry.form._asdict() for entry in self.tried if np.isfinite(entry.sound_score))
        return bool(options) and any(form == form | dict(options or {}) for form in forms)

    def _open_leaders(self) -> list[Entry]:
        """Without those of forms that lost when they were finished."""
        lost = self.searched - {self.best.form}
        return [entry for entry in self.leaders.values() if entry.form not in lost]

    def add_search(self, form: Form, found: Found, fits: dict[int, Entry], leaders: dict[int, Entry]) -> None:
        self.searched.add(form)
        self.finished.update(((form, k), entry) for k, entry in fits.items())
        self.leaders.update(((form, k), entry) for k, entry in leaders.items())
        if fits and (
            not self.fits or form == self.best.form or _best(fits.values()).sound_score > self.best.sound_score
        ):
            self.fits, self.found = fits, found
        if self.fits:
            self.to_beat = _best(self._open_leaders()).sound_score

    def add_trials(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            key = entry.form, entry.n_regimes
            self.leaders[key] = _best([self.leaders.get(key, entry), entry])
            self.to_beat = max(self.to_beat, entry.sound_score)

    def take_new_leaders(self) -> list[Entry]:
        """The fits whose neighbours are due: surplus regimes imitate a wrong form, so those of fewer regimes too.

        They are the best form's up to one regime more than its best fit has, and for each smaller K the best form's
        rival if that is within reach.
        """
        if not self.fits:
            return []
        leaders = self._open_leaders()
        top = _best(leaders)
        due = [entry for entry in leaders if entry.form == top.form and entry.n_regimes <= top.n_regimes + 1]
        least = top.score - float(reach(top.fits.fit.data)[top.member])
        for k in range(1, top.n_regimes):
            rivals = [entry for entry in leaders if entry.n_regimes == k and entry.sound_score > least]
            due += [_best(rivals)] if rivals else []
        new = []
        for entry in due:
            key = entry.form, entry.n_regimes
            if entry.score > self._moved_from.get(key, -np.inf) + _NEW:
                self._moved_from[key] = entry.score
                new.append(entry)
        return new

    def may_try(self, source: Entry, move: Move) -> bool:
        """A form and K that have a fit are tried again only afresh, or from a better fit."""
        earlier = self.leaders.get((move.form, move.n_regimes))
        if move.form in self.searched:
            return False
        return earlier is None or move.needs_fresh_starts or source.score > earlier.sound_score

    def starts_for(self, form: Form, orders: range) -> list[Entry]:
        """For each of these K, the fit in that form if there is one, and otherwise the best in any."""
        found = []
        for k in orders:
            if of_order := [entry for entry in self.leaders.values() if entry.n_regimes == k]:
                found.append(self.leaders.get((form, k)) or _best(of_order))
        return found

    def winning_trial(self) -> Entry | None:
        """The best trial, if it beats the best form that has been searched."""
        leaders = self._open_leaders()
        own = _best(entry for entry in leaders if entry.form in self.searched)
        top = _best(leaders)
        return top if top.sound_score > own.sound_score + _GAIN else None

    def scores_by_order(self) -> list[float]:
        """The best sound score of each K that was tried, in any form and in ascending order of K."""
        scores: dict[int, float] = {}
        for entry in self.tried:
            scores[entry.n_regimes] = max(scores.get(entry.n_regimes, -np.inf), entry.sound_score)
        return [scores[k] for k in sorted(scores)]
