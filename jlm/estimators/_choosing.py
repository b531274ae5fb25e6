"""A JumpRegression's options and data, posed as a search over K and the form."""

from dataclasses import replace
from typing import Any, NamedTuple

from jlm._checks import Floats, Generators, Ints, LazyGenerators, check_weights
from jlm.data import StandardizedData
from jlm.estimators._open_options import freedom_of, is_named, with_form, with_plain_noise
from jlm.estimators._options import resolve, search_options, trial_options
from jlm.forms import Choice, Problem, choose, first_forms
from jlm.models import MarkovSwitching, ModelFamily
from jlm.search import SearchOptions


class Wanted(NamedTuple):
    """What the caller of a search needs from it."""

    any_order: bool = True  # K is open, so the options must serve every K
    only_best: bool = False  # a K that cannot have the best score needs only a rough fit
    every_order: bool = True  # the chosen form needs a fit of every K, and not only of those near the best
    plain_noise: bool = False  # only forms with Gaussian noise of one level for each regime will do
    one_density: bool = False  # every K is to have the same freedom for the density of the inputs


def choose_forms(
    est: Any, X: Floats, Y: Floats, orders: range, rngs: Generators, given: dict[str, Any], wanted: Wanted, bar: Any
) -> list[Choice]:
    """For each of the data sets X (B, N, Nd), Y (B, N, Ny). `given` holds what `fit` was given besides."""

    def rows_of(sets: Ints) -> tuple[Floats, Floats]:
        return (X, Y) if len(sets) == len(X) else (X[sets], Y[sets])

    def prepare(options: dict[str, Any], sets: Ints) -> tuple[ModelFamily, StandardizedData]:
        return resolve(with_form(est, options), orders[-1], *rows_of(sets), **given, any_order=wanted.any_order)

    def options_of_search(sets: Ints) -> SearchOptions:
        if wanted.any_order and est.method == "hard":
            raise ValueError(
                "Hard labels fit better with every regime added, so they cannot choose K. Give n_regimes, or use "
                'method="em".'
            )
        own_rngs = LazyGenerators(len(sets), lambda place: rngs[sets[place]])
        options = search_options(est, None if wanted.any_order else orders[0], *rows_of(sets), own_rngs, bar)
        return replace(options, only_best_order=wanted.only_best, one_density=wanted.one_density)

    freedom = freedom_of(est, X, Y, orders[-1], given)
    if wanted.plain_noise:
        freedom = with_plain_noise(freedom)
    weight = None if given.get("sample_weight") is None else check_weights(given["sample_weight"], X.shape[1])
    is_chain = is_named(est.switching, "markov") or isinstance(est.switching, MarkovSwitching)
    of_trials = replace(trial_options(est, bar), only_best_order=True)
    problem = Problem(orders, wanted.every_order, prepare, options_of_search, of_trials, rngs)
    return choose(problem, first_forms(freedom, X, Y, weight, is_chain))
