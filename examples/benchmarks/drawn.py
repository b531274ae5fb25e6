"""The default on problems drawn at random: how often it is wrong without saying so.

python examples/benchmarks/drawn.py [--quick] [CASE ...]

Seeds below 40,000 are for developing the search, and those from there on for measuring it.
"""

import time
import warnings

import numpy as np
from _problems import draw, step_or_tent
from _trials import each, main, trials
from scipy.optimize import linear_sum_assignment

import jlm

FIRST_SEED = 40_000
ERRORS, BOUNDS = 5, 15  # a fit is wrong by so many standard errors, and poor at so many times the clairvoyant bound


def fitted(problem, **options):
    """A fit, and its regimes in the order of the true ones."""
    est = jlm.JumpRegression(**problem.options | options, random_state=0, verbose=False)
    est.fit(problem.X, problem.Y, **problem.given)
    return est, linear_sum_assignment(np.square(problem.coef[:, None] - est.coef_).sum((2, 3)))[1]


def over_bound(problem, est, order):
    is_right = est.n_regimes_ == len(problem.coef)
    return np.square(est.coef_[order] - problem.coef).sum() / problem.bound if is_right else np.inf


def outcome(problem):
    """A wrong K counts as infinitely far off. The warnings are those of `fit` and of `standard_errors`."""
    with warnings.catch_warnings(record=True, action="always") as said:
        began = time.process_time()
        est, order = fitted(problem)
        middle, ratio, off = time.process_time(), over_bound(problem, est, order), np.inf
        if np.isfinite(ratio):
            errors = est.standard_errors(problem.X, problem.Y, **problem.given).coef
            off = np.abs((est.coef_[order] - problem.coef) / errors[order]).max()
        seconds = middle - began, time.process_time() - middle
    informed = np.nan
    if ratio > BOUNDS:
        informed = over_bound(problem, *fitted(problem, n_regimes=len(problem.coef), init=problem.labels))
    return off, ratio, informed, bool(said), *seconds


def report(make, n_problems):
    seeds = range(FIRST_SEED, FIRST_SEED + trials(n_problems))
    off, ratio, informed, warned, fitting, errors = each(lambda seed: outcome(make(seed)), seeds).T
    silent, poor, slow = (off > ERRORS) & (warned == 0), (ratio > BOUNDS) & (informed <= BOUNDS), fitting > 2
    for place in np.flatnonzero(silent | poor):
        figures = (
            f"{off[place]:.1f} errors off, {ratio[place]:.1f} times the bound ({informed[place]:.1f} from the truth)"
        )
        yield f"{seeds[place]}: {make(seeds[place]).name}: {figures}{', silent' * bool(silent[place])}"
    yield f"of {len(seeds)}: {silent.sum()} wrong and silent, {warned.sum():.0f} warn"
    yield f"over {BOUNDS} times the bound: {(ratio > BOUNDS).sum()}, and {poor.sum()} where the truth as a start is not"
    yield f"a wrong K: {np.isinf(ratio).sum()}; the median is {np.median(ratio):.2f} times the bound"
    yield f"a fit takes {np.median(fitting):.2f} s in the median, and {fitting.max():.0f} s at most"
    yield f"of {slow.sum()} fits over 2 s, {(slow & (errors > fitting)).sum()} have standard errors that take longer"


def problems():
    """300 problems that cross the shapes of the inputs, the kinds of regime and the options"""
    yield from report(draw, 300)


def steps_and_tents():
    """40 noisy steps and tents"""
    yield from report(step_or_tent, 40)


if __name__ == "__main__":
    main(__doc__, [problems, steps_and_tents])
