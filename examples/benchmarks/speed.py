"""jlm beside its peers, on the same data in one run, with accuracy beside time.

    python examples/benchmarks/speed.py [--quick] [--input-model shared] [CASE ...]

The peers are not dependencies. flexmix, mixtools and mclust are R packages (Debian: r-cran-flexmix, r-cran-mixtools,
r-cran-mclust), and statsmodels and hmmlearn are on PyPI. All tools run with their default settings, start included and
imports excluded. hmmlearn has full covariances, its faster implementation and up to 100 passes, and beside it jlm
ignores --input-model.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.mixture import GaussianMixture

import jlm


def regression(n_regimes=2, **options):
    return jlm.JumpRegression(n_regimes, assume="paper", input_model=arguments.input_model, verbose=False, **options)


def timed(function, repeats):
    """The median time of several calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return np.median(seconds), result


def over_bound(slopes, scenario, snr_db):
    """The MSE of (trials, 2) slopes over the clairvoyant bound, as text."""
    bound = jlm.crb.clairvoyant(scenario.model(snr_db), scenario.inputs, scenario.labels).coef_var.mean()
    errors = np.square(np.sort(slopes) - scenario.coef.ravel()).mean(1)
    return f"MSE/bound {np.nanmean(errors) / bound:.2f}, {np.isnan(errors).sum()} failed"


def mislabelled(labels, data):
    table = np.zeros((labels.max() + 1, data.labels.max() + 1))
    np.add.at(table, (labels, data.labels), 1)
    return f"{1 - table[linear_sum_assignment(-table)].sum() / len(labels):.1%} mislabelled"


def in_r(package, sets):
    """(trials,) seconds and (trials, 2) results from a method of mixtures.R, or None if it is absent."""
    probe = ["Rscript", "-e", f"library({package.replace('stepF', 'f')})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True, check=False).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "sets"), Path(folder, "fits")
        np.array([[data.X[:, 0], data.Y[:, 0]] for data in sets]).tofile(given)
        script = Path(__file__).with_name("mixtures.R")
        subprocess.run(["Rscript", script, package, str(len(sets[0].X)), given, found], capture_output=True, check=True)
        rows = np.genfromtxt(found, ndmin=2)
    return rows[:, 0], rows[:, 1:]


def against_r(scenario, n_sets, packages):
    sets = [scenario.sample(30, seed) for seed in range(n_sets)]
    fits = [timed(lambda data=data: regression().fit(data.X, data.Y), 1) for data in sets]
    yield "jlm", np.median([fit[0] for fit in fits]), over_bound([fit[1].coef_.ravel() for fit in fits], scenario, 30)
    for package in packages:
        found = in_r(package, sets)
        yield (package, np.median(found[0]), over_bound(found[1], scenario, 30)) if found else (package, None, "")


def one_fit(scale):
    """One fit, Example 1, 30 dB"""
    yield from against_r(jlm.datasets.siso_jump(random_state=0), max(3, int(100 * scale)), ["flexmix", "mixtools"])


def choice(scale):
    """The choice of K from 1 to 6, Example 1, 25 dB"""
    sets = [jlm.datasets.siso_jump(random_state=0).sample(25, seed) for seed in range(max(2, int(20 * scale)))]
    fits = [timed(lambda data=data: regression("auto").fit(data.X, data.Y), 1) for data in sets]
    yield "jlm", np.median([fit[0] for fit in fits]), f"K right in {np.mean([f[1].n_regimes_ == 2 for f in fits]):.0%}"
    for peer in ("stepFlexmix", "mclust"):
        found = in_r(peer, sets)
        yield (peer, np.median(found[0]), f"K right in {np.mean(found[1] == 2):.0%}") if found else (peer, None, "")


def trials(scale):
    """10,000 trials of that, through compare and in a loop"""
    scenario, n_trials = jlm.datasets.siso_jump(random_state=0), int(10_000 * scale)
    seconds, study = timed(
        lambda: jlm.compare({"EM": regression()}, scenario, 30, n_trials, random_state=0, verbose=False), 1
    )
    yield "jlm", seconds, f"MSE/bound {study.summary()['mse_over_crb'][0]:.2f}"
    found = in_r("flexmix", [scenario.sample(30, np.random.default_rng([0, trial])) for trial in range(n_trials)])
    yield ("flexmix", found[0].sum(), over_bound(found[1], scenario, 30)) if found else ("flexmix", None, "")


def many_rows(scale):
    """Example 1, 30 dB, 100,000 rows"""
    yield from against_r(jlm.datasets.siso_jump(int(100_000 * scale), random_state=0), 10, ["flexmix"])


def million(scale):
    """Example 2, 20 dB, 1,000,000 rows"""
    data = jlm.datasets.chessboard(int(1_000_000 * scale), random_state=0).sample(20, 1)
    seconds, est = timed(lambda: regression().fit(data.X, data.Y), 5)
    bound = jlm.crb.clairvoyant(data.model, data.inputs, data.labels).coef_var.sum()
    error = np.square(est.coef_ - data.model.coef).sum() / bound
    yield "jlm", seconds, f"{mislabelled(est.labels_, data)}, error/bound {error:.2f}"
    both = np.hstack([data.X, data.Y])
    seconds, labels = timed(lambda: GaussianMixture(2, random_state=0).fit_predict(both), 5)
    yield "GaussianMixture", seconds, mislabelled(labels, data)


def markov(scale):
    """Markov switching, Example 1 with 50 rows a regime, 25 dB, 20,000 rows"""
    data = jlm.datasets.siso_jump(max(400, int(20_000 * scale)), dwell=50, random_state=0).sample(25, 1)
    seconds, est = timed(lambda: regression(switching="markov").fit(data.X, data.Y), 5)
    yield "jlm", seconds, mislabelled(est.labels_, data)
    try:
        from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
    except ImportError:
        yield "statsmodels", None, ""
        return
    seconds, fit = timed(lambda: MarkovRegression(data.Y[:, 0], 2, trend="n", exog=data.X).fit(), 3)
    yield "statsmodels", seconds, mislabelled(fit.smoothed_marginal_probabilities.argmax(1), data)


def gaussian_hmm(n_regimes):
    """None if hmmlearn is absent."""
    try:
        from hmmlearn.hmm import GaussianHMM
    except ImportError:
        return None
    return GaussianHMM(n_regimes, covariance_type="full", implementation="scaling", n_iter=100, random_state=0)


def chain_and_data(n_regimes, n_rows):
    """One input and three outputs at 20 dB, with 50 rows a regime."""
    data = jlm.datasets.random_system(n_regimes, 1, 3, max(150 * n_regimes, int(n_rows)), dwell=50, random_state=0)
    return jlm.JumpRegression(
        n_regimes, assume="paper", switching="markov", random_state=0, verbose=False
    ), data.sample(20, 1)


def chain_fits(n_regimes, n_rows):
    est, data = chain_and_data(n_regimes, n_rows)
    yield "jlm", timed(lambda: est.fit(data.X, data.Y), 3)[0], mislabelled(est.labels_, data)
    peer, both = gaussian_hmm(n_regimes), np.hstack([data.X, data.Y])
    if peer is None:
        yield "hmmlearn", None, ""
    else:
        yield "hmmlearn", timed(lambda: peer.fit(both), 1)[0], mislabelled(peer.predict(both), data)


def chain_posteriors(n_regimes, n_rows):
    est, data = chain_and_data(n_regimes, n_rows)
    est.fit(data.X, data.Y)
    seconds, resp = timed(lambda: est.responsibilities(data.X, data.Y), 7)
    yield "jlm", seconds, mislabelled(resp.argmax(1), data)
    peer, both = gaussian_hmm(n_regimes), np.hstack([data.X, data.Y])
    if peer is None:
        yield "hmmlearn", None, ""
    else:
        peer.fit(both)
        seconds, resp = timed(lambda: peer.predict_proba(both), 7)
        yield "hmmlearn", seconds, mislabelled(resp.argmax(1), data)


def markov_8(scale):
    """Markov switching, 8 regimes, 20 dB, 50,000 rows"""
    yield from chain_fits(8, 50_000 * scale)


def markov_16(scale):
    """Markov switching, 16 regimes, 20 dB, 20,000 rows"""
    yield from chain_fits(16, 20_000 * scale)


def posterior_2(scale):
    """Responsibilities of a chain, 2 regimes, 200,000 rows"""
    yield from chain_posteriors(2, 200_000 * scale)


def posterior_8(scale):
    """Responsibilities of a chain, 8 regimes, 50,000 rows"""
    yield from chain_posteriors(8, 50_000 * scale)


def posterior_16(scale):
    """Responsibilities of a chain, 16 regimes, 20,000 rows"""
    yield from chain_posteriors(16, 20_000 * scale)


def scs(scale):
    """SCS, Example 2, 20 dB, 8,000 rows"""
    data = jlm.datasets.chessboard(max(2_400, int(8_000 * scale)), random_state=0).sample(20, 1)
    for name, affinity, repeats in (("jlm", "auto", 21), ("dense affinity", "abs", 3)):
        seconds, est = timed(lambda affinity=affinity: jlm.SCS(2, affinity).fit(data.X, data.Y), repeats)
        yield name, seconds, mislabelled(est.labels_, data)


CHAINS = (markov, markov_8, markov_16, posterior_2, posterior_8, posterior_16)
CASES = {case.__name__: case for case in (one_fit, choice, trials, many_rows, million, *CHAINS, scs)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="a hundredth of the size")
    parser.add_argument("--input-model", default="auto", help="that of JumpRegression (default: auto)")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.cases or CASES:
        print(CASES[name].__doc__ + " (scaled down)" * arguments.quick)
        results = list(CASES[name](0.01 if arguments.quick else 1))
        for tool, seconds, accuracy in results:
            figures = "is not installed" if seconds is None else f"{seconds:10.4f} s {seconds / results[0][1]:8.1f} x"
            print(f"  {tool:16} {figures}   {accuracy}", flush=True)
