"""What the benchmarks of accuracy share."""

import argparse
import shutil
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import linear_sum_assignment

import jlm

quick = False


def some(items):
    return list(items)[:1] if quick else list(items)


def trials(n):
    return 2 if quick else n


def study(estimators, scenario, snr_db, n_trials):
    jobs = None if quick else -1
    return jlm.compare(
        estimators, scenario, snr_db, trials(n_trials), n_jobs=jobs, random_state=0, verbose=False
    ).summary()


def each(function, items):
    def quietly(item):
        with warnings.catch_warnings(action="ignore"):
            return function(item)

    return np.array(Parallel(None if quick else -1)(map(delayed(quietly), items)))


def each_seed(function, n_trials):
    return each(function, range(trials(n_trials)))


def timed(function, repeats=1):
    seconds = []
    for _ in range(repeats):
        began, result = time.perf_counter(), function()
        seconds.append(time.perf_counter() - began)
    return np.median(seconds), result


def in_r(script, numbers):
    """The numbers that an R script prints, given these as z. None without R or the script's packages."""
    if not shutil.which("Rscript"):
        return None
    command, text = ["Rscript", "-e", f'z <- scan("stdin"); {script}'], " ".join(map(str, numbers))
    run = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    return None if run.returncode else np.array(run.stdout.split(), dtype=float)


def mislabelled(labels, truth):
    """The share, after the best matching of the regimes. An outlier, -1, matches only an outlier."""
    both = (labels >= 0) & (truth >= 0)
    counts = np.zeros((max(labels.max(), 0) + 1, truth.max() + 1))
    np.add.at(counts, (labels[both], truth[both]), 1)
    right = counts[linear_sum_assignment(counts, maximize=True)].sum() + np.sum((labels < 0) & (truth < 0))
    return 1 - right / len(truth)


def squared_error(fit, scenario):
    gaps = np.square(fit.coef_[:, None] - scenario.coef).sum((2, 3))
    return gaps[linear_sum_assignment(gaps)].sum()


def main(description, functions, needs_folder=False):
    """Print the lines of the cases that the command line asks for."""
    global quick
    cases = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    if needs_folder:
        parser.add_argument("folder", type=Path, help="the folder that holds the data")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(cases)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="two trials of each case's first line")
    arguments = parser.parse_args()
    quick = arguments.quick
    for name in arguments.cases or cases:
        print(cases[name].__doc__ + " (quick run)" * quick)
        for line in cases[name](arguments.folder) if needs_folder else cases[name]():
            print(f"  {line}", flush=True)
