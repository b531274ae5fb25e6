"""DynamicJumpRegression beside its bound, on systems with noise at both sensors.

python examples/benchmarks/signals.py [CASE ...] [--quick]
"""

import time
import tracemalloc
import warnings
from functools import partial
from itertools import product

import _trials
import numpy as np
from _trials import each_seed, main, some
from scipy.signal import lfilter

import jlm

SNR_DB, DWELL = 15, 200
SYSTEMS = {  # Θ, and the lags of u and y
    "first order": ([[0.5, 0.9], [1.0, 0.5]], 0, 1),
    "resonant": ([[0.5, 0.3, 1.5, -0.8], [0.7, 0.1, 1.2, -0.7]], 1, 2),
    "FIR": ([[0.6, 0.9, 0.2, -0.1], [1.0, 0.6, -0.3, 0.2]], 3, 0),
}
INPUTS = {
    "white": lambda draws: draws,
    "coloured": lambda draws: lfilter([0.6], [1, -0.8], draws),
    "steps": lambda draws: draws[np.arange(len(draws)) // 30],
}
DESIGNS = list(product(SYSTEMS, ["white", "coloured"]))


def scenario(system, inputs, n_regimes=2, n_samples=2_000, dwell=DWELL):
    (coef, *lags), draws = SYSTEMS[system], np.random.default_rng(5_000).standard_normal(n_samples)
    labels = np.arange(n_samples) // dwell % n_regimes
    return jlm.DynamicScenario(np.array(coef)[:n_regimes, None], INPUTS[inputs](draws), labels, *lags)


def fitted(plant, seed, *orders, snr_db=SNR_DB, **given):
    """The data, the fit, and whether it warned."""
    data, lags = plant.sample(snr_db, 10_000 + seed), orders[1:] or (plant.input_lags, plant.output_lags)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        est = jlm.DynamicJumpRegression(orders[0], *lags, verbose=False).fit(data.X, data.Y, **given)
    return data, est, bool(said)


def errors(plant, n_trials, snr_db=SNR_DB, **given):
    def trial(seed):
        data, est, warned = fitted(plant, seed, 2, snr_db=snr_db, **given)
        order = min([0, 1], [1, 0], key=lambda own: np.square(est.coef_[own] - plant.coef).sum())
        ends = est.confidence_intervals(data.X, data.Y, **given).coef[order]
        covered = (ends[..., 0] < plant.coef) & (plant.coef < ends[..., 1])
        return np.square(est.coef_[order] - plant.coef).mean(), covered.mean(), warned

    squares, covered, warned = each_seed(trial, n_trials).T
    ratio = squares / jlm.crb.dynamic(plant, snr_db).coef_var.mean()
    return (
        f"MSE {ratio.mean():.2f} ± {ratio.std(ddof=1) / len(ratio) ** 0.5:.2f} times the bound, "
        f"coverage {covered.mean():.1%}, {warned.mean():.1%} warn"
    )


def beside_the_bound(snr_db):
    for design in some(DESIGNS):
        plant = scenario(*design)
        yield f"{', '.join(design)}, labels given: {errors(plant, 200, snr_db, labels=plant.labels)}"
        yield f"{', '.join(design)}, labels unknown: {errors(plant, 200, snr_db)}"


def accuracy():
    """2,000 samples at 15 dB with a switch every 200, in 200 trials"""
    yield from beside_the_bound(SNR_DB)


def cleaner():
    """The same at 20 dB"""
    yield from beside_the_bound(20)


def harder():
    """More noise, an input that is far from Gaussian, and short stays, in 50 trials"""
    for system in some(SYSTEMS):
        plant = scenario(system, "coloured")
        yield f"{system}, coloured, 10 dB, labels given: {errors(plant, 50, 10, labels=plant.labels)}"
    yield f"first order, steps, 20 dB: {errors(scenario('first order', 'steps'), 50, 20)}"
    yield f"first order, white, a switch every 5: {errors(scenario('first order', 'white', dwell=5), 50)}"


def number():
    """How often n_regimes="auto" is right, in 50 trials"""

    def is_right(plant, seed):
        return fitted(plant, seed, "auto")[1].n_regimes_ == plant.n_regimes

    for design in some(DESIGNS):
        one, two = (each_seed(partial(is_right, scenario(*design, k)), 50).mean() for k in (1, 2))
        yield f"{', '.join(design)}: {one:.0%} with one regime, {two:.0%} with two"


def lags():
    """How often both lags are chosen right, with two regimes whose labels are unknown, in 10 trials"""

    def is_right(plant, seed):
        est = fitted(plant, seed, 2, "auto", "auto")[1]
        return (est.input_lags_, est.output_lags_) == (plant.input_lags, plant.output_lags)

    for design in some(DESIGNS):
        yield f"{', '.join(design)}: {each_seed(partial(is_right, scenario(*design)), 10).mean():.0%}"


def cpu_seconds(function):
    seconds = []
    for _ in range(3):
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            function()
        seconds.append(time.process_time() - began)
    return np.median(seconds)


def speed():
    """CPU seconds for two regimes with unknown labels, the median of three fits"""
    for design in some(DESIGNS):
        plant = scenario(*design, n_samples=5_000 if _trials.quick else 50_000)
        data, orders = plant.sample(SNR_DB, 0), (plant.input_lags, plant.output_lags)
        of_rows = jlm.JumpRegression(2, assume="paper", switching="markov", random_state=0, verbose=False)
        ours = cpu_seconds(partial(jlm.DynamicJumpRegression(2, *orders, verbose=False).fit, data.X, data.Y))
        theirs = cpu_seconds(partial(of_rows.fit, *jlm.lagged(data.X, data.Y, *orders)))
        yield f"{', '.join(design)}, {plant.n_samples:,} samples: {ours:.2f} s, and {theirs:.2f} s for the lagged rows"
    for n_samples in some([12_500, 50_000, 200_000, 800_000]):
        data = scenario("resonant", "white", n_samples=n_samples).sample(SNR_DB, 0)
        fit = partial(jlm.DynamicJumpRegression(2, 1, 2, verbose=False).fit, data.X, data.Y)
        seconds = cpu_seconds(fit)
        tracemalloc.start()
        fit()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield f"resonant, white, {n_samples:,} samples: {seconds:.2f} s, {peak / 1e6:.0f} MB"


if __name__ == "__main__":
    main(__doc__, [accuracy, cleaner, harder, number, lags, speed])
