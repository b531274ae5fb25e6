"""From form to neighbouring form, for as long as the score rises."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jlm._checks import Generators, Ints, LazyGenerators
from jlm.data import StandardizedData
from jlm.forms._choice import Choice
from jlm.forms._fits import Entry, FormFits
from jlm.forms._form import EXACT, Form, Freedom
from jlm.forms._moves import Move, moves
from jlm.models import ModelFamily
from jlm.search import CLOSE, Carried, FamilyFit, SearchOptions, fit_orders, try_orders


class Problem(NamedTuple):
    """What is to be fitted to a batch of data sets."""

    orders: range
    every_order: bool  # the chosen form is wanted with a fit of each K, and not only of those near the best
    # The family for some options, and the data sets at these places in standard units. It may raise a ValueError.
    prepare: Callable[[dict[str, Any], Ints], tuple[ModelFamily, StandardizedData]]
    search_options: Callable[[Ints], SearchOptions]
    trial_options: SearchOptions  # without the user's own starts
    rngs: Generators


class _Step(NamedTuple):
    """A form that is to be fitted. The data sets that are due for the same step are one batch."""

    freedom: Freedom
    form: Form
    orders: range


def _members(entries: Iterable[Entry]) -> dict[FormFits, list[int]]:
    members: dict[FormFits, list[int]] = defaultdict(list)
    for fits, member in entries:
        members[fits].append(member)
    return members


def _is_too_dear(family: ModelFamily, data: StandardizedData) -> bool:
    """Each row would need a matrix of its own at each of some thirty scales."""
    return data.signal_sizes is not None and family.tails.n_scales(data) > 1


class _Stepwise:
    def __init__(self, problem: Problem, choices: list[Choice]) -> None:
        self.problem, self.choices = problem, choices

    def _run(self, engine: Any, step: _Step, sets: Ints, options: SearchOptions, starts: list[Carried]) -> Any:
        family, data = self.problem.prepare(step.freedom.options(step.form), sets)
        if engine is try_orders and _is_too_dear(family, data):
            return {}
        # Where rows are linked in time or in groups, or there are only means, a wide regime is a finding in itself.
        is_mixture = not family.switching.sequential and data.n_inputs > 0 and data.samples.groups is None
        may_doubt = step.form.has_noise_by_regime or (bool(step.freedom.outliers) and not family.noise.by_regime)
        options = replace(
            options,
            carried=[start._replace(sets=sets.searchsorted(start.sets)) for start in starts],
            below_floor=step.form.below_floor,
            doubts_wide_regimes=may_doubt and is_mixture and len(self.problem.orders) > 1,
            only_carried=step.form.noise_power == "auto" and data.has_noisy_inputs,  # Fresh starts are too dear.
        )
        rngs = LazyGenerators(len(sets), lambda place: self.problem.rngs[sets[place]])
        return engine(family, data, step.orders, options, rngs)

    def _entries(self, step: _Step, sets: Ints, found: dict[int, list[FamilyFit]]) -> dict[int, dict[int, Entry]]:
        """By data set and K."""
        entries: dict[int, dict[int, Entry]] = defaultdict(dict)
        for k, of_order in found.items():
            for fit in of_order:
                fits = FormFits(step.form, step.freedom, fit, sets[fit.sets], len(self.problem.orders) > 1)
                for member, place in enumerate(fits.sets.tolist()):
                    entries[place][k] = Entry(fits, member)
        return entries

    def search(self, step: _Step, sets: Ints) -> None:
        """The whole search in one form. The labels of the best earlier fit of each K join its starts."""
        sound = _members(entry for place in sets for entry in self.choices[place].starts_for(step.form, step.orders))
        starts = [fits.carried(own, fits.n_regimes) for fits, own in sound.items()]
        found = self._run(fit_orders, step, sets, self.problem.search_options(sets), starts)
        finished, leaders = (self._entries(step, sets, fits) for fits in (found.fits, found.leaders))
        for place in sets.tolist():
            is_whole = len(finished[place]) == len(step.orders)
            self.choices[place].add_search(step.form, found, finished[place] if is_whole else {}, leaders[place])

    def try_neighbours(self, places: Iterable[int]) -> bool:
        """Of the fits that are new and lead. Returns whether there were any."""
        sources = _members(entry for place in places for entry in self.choices[place].take_new_leaders())
        by_step: dict[_Step, list[tuple[FormFits, list[int], Move]]] = defaultdict(list)
        for fits, members in sources.items():
            for move in moves(fits):
                if move.n_regimes in self.problem.orders:
                    by_step[_Step(fits.freedom, move.form, self.problem.orders)].append((fits, members, move))
        # Each trial raises the score that the later ones must be able to reach, so the dear ones come last.
        for step in sorted(by_step, key=lambda step: step.form.cost):
            for is_fresh in (False, True):
                starts = [self._start(*own) for own in by_step[step] if own[2].needs_fresh_starts == is_fresh]
                if due := [start for start in starts if start is not None]:
                    self._try(step, due, is_fresh)
        return bool(sources)

    def _start(self, fits: FormFits, members: list[int], move: Move) -> Carried | None:
        """For those of the members that the move could still bring to the top."""
        at_best = fits.scores + move.promise
        hopeful = (m for m in members if at_best[m] > self.choices[fits.sets[m]].to_beat)
        members = [m for m in hopeful if self.choices[fits.sets[m]].may_try(Entry(fits, m), move)]
        return fits.carried(members, move.n_regimes) if members else None

    def _try(self, step: _Step, starts: list[Carried], with_fresh_starts: bool) -> None:
        sets = np.unique(np.concatenate([start.sets for start in starts]))
        to_beat = np.array([self.choices[place].to_beat for place in sets]) + CLOSE * step.form.n_departures
        options = replace(self.problem.trial_options, to_beat=to_beat, with_fresh_starts=with_fresh_starts)
        try:
            found = self._run(try_orders, step, sets, options, starts)
        except ValueError:  # The other options or the data rule this form out.
            return
        for place, entries in self._entries(step, sets, found).items():
            self.choices[place].add_trials(entries.values())

    def next_search(self, choice: Choice) -> _Step | None:
        if not choice.fits:
            raise ValueError(
                "No finite fit was found. The data are degenerate for this model: look for repeated rows and exact "
                "columns, or fit fewer regimes."
            )
        orders, best = self.problem.orders, choice.best
        if trial := choice.winning_trial():
            near = range(orders.start, min(trial.n_regimes + 2, orders.stop))
            return _Step(choice.freedom, trial.form, orders if self.problem.every_order else near)
        if best.n_regimes == max(choice.fits) < orders[-1] and best.form not in choice.widened:
            choice.widened.add(best.form)
            return _Step(choice.freedom, best.form, orders)
        if choice.freedom.has_smooth_inputs and best.form.noise_ratio and best.fits.ratio_charge[best.member]:
            # The score cannot decide, and equal noise has proved implausible. So begin again with exact inputs.
            self.choices[choice.place] = Choice(choice.place, choice.freedom)
            return _Step(choice.freedom, best.form._replace(noise_ratio=EXACT), orders)
        return None


def choose(problem: Problem, first: list[tuple[Freedom, Form]]) -> list[Choice]:
    """For each data set, from its freedom and its first form."""
    stepwise = _Stepwise(problem, [Choice(place, freedom) for place, (freedom, _) in enumerate(first)])
    steps = {place: _Step(freedom, form, problem.orders) for place, (freedom, form) in enumerate(first)}
    while steps:
        batches: dict[_Step, list[int]] = defaultdict(list)
        for place, step in steps.items():
            batches[step].append(place)
        for step, places in batches.items():
            stepwise.search(step, np.array(places))
        while stepwise.try_neighbours(steps):
            pass
        following = {place: stepwise.next_search(stepwise.choices[place]) for place in steps}
        steps = {place: step for place, step in following.items() if step is not None}
    return stepwise.choices
