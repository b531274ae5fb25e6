"""What the benchmarks of accuracy share."""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import linear_sum_assignment

import jlm

quick = False


def some(items):
    return list(items)[:1] if quick else list(items)


def trials(n):
    return 4 if quick else n


def study(estimators, scenario, snr_db, n_trials):
    jobs = None if quick else -1
    return jlm.compare(
        estimators, scenario, snr_db, trials(n_trials), n_jobs=jobs, random_state=0, verbose=False
    ).summary()


def each_seed(function, n_trials):
    def quietly(seed):
        with warnings.catch_warnings(action="ignore"):
            return function(seed)

    return np.array(Parallel(None if quick else -1)(delayed(quietly)(seed) for seed in range(trials(n_trials))))


def squared_error(fit, scenario):
    gaps = np.square(fit.coef_[:, None] - scenario.coef).sum((2, 3))
    return gaps[linear_sum_assignment(gaps)].sum()


def main(description, functions):
    """Print the lines of the cases that the command line asks for."""
    global quick
    cases = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(cases)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="four trials of each case's first line")
    arguments = parser.parse_args()
    quick = arguments.quick
    for name in arguments.cases or cases:
        print(cases[name].__doc__ + " (quick run)" * quick)
        for line in cases[name]():
            print(f"  {line}", flush=True)
