"""Accuracy where the noise is correlated, heavy-tailed, known row by row, growing, or mostly gross.

python examples/benchmarks/noise.py [CASE ...]
"""

from functools import partial
from itertools import product

import numpy as np
from _trials import each_seed, main, mislabelled, some, timed

import jlm

Affine = partial(jlm.JumpRegression, assume="paper", fit_intercept=True, random_state=0, verbose=False)
CORRELATED = jlm.Noise(0.0, 1.0, output_corr=[[1, 0.8], [0.8, 1]])


def order():
    """The share of trials in which one regime of 500 rows gives K = 1, among 1 to 3"""
    cases = {
        "outputs correlated 0.8": (jlm.JumpLinearModel([[[1.0], [2.0]]], CORRELATED), {"noise": "full"}),
        "t(3) noise": (
            jlm.JumpLinearModel([[[2.0]]], jlm.Noise(0, 1), tails=jlm.StudentTails(3)),
            {"tails": "student"},
        ),
    }
    for name, (model, option) in some(cases.items()):

        def single(seed, option, model=model):
            data = model.sample(500, seed)
            return Affine("auto", max_regimes=3, noise_ratio=0, **option).fit(data.X, data.Y).n_regimes_ == 1

        matching, default = (each_seed(partial(single, option=o), n).mean() for o, n in ((option, 100), ({}, 10)))
        yield f"{name}: {matching:.0%} under {option}, {default:.0%} without"


def coverage():
    """Two regimes, 400 rows: how often 95% intervals cover Θ, and its MSE over that without the option"""
    coef, rng = np.array([[[0.5], [2.0]], [[2.0], [-1.0]]]), np.random.default_rng(0)
    bars = np.exp(rng.uniform(-6, -1, (400, 3)))
    cases = {
        "correlated outputs": (
            {"noise": jlm.Noise(0.1, 0.1, output_corr=CORRELATED.output_corr)},
            {"noise": "full"},
            None,
        ),
        "t(3) on x and y": ({"noise": jlm.Noise(0.05, 0.05), "tails": jlm.StudentTails(3)}, {"tails": "student"}, None),
        "error bars and scatter": ({"noise": jlm.Noise(0, 0.01)}, {}, bars),
        "a noise ratio of 4": ({"noise": jlm.Noise(0.2, 0.05)}, {"noise_ratio": "auto"}, None),
    }
    for name, (parts, option, errors) in some(cases.items()):

        def trial(seed, parts=parts, option=option, errors=errors):
            data = jlm.JumpLinearModel(coef, **parts).sample(400, seed, error_cov=errors)
            est, plain = Affine(2, **option).fit(data.X, data.Y, error_cov=errors), Affine(2).fit(data.X, data.Y)
            ends = est.confidence_intervals(data.X, data.Y, error_cov=errors).coef
            covered = (ends[..., 0] < coef) & (coef < ends[..., 1])
            return covered.mean(), *(np.square(fit.coef_ - coef).sum() for fit in (est, plain))

        covered, ours, plain = each_seed(trial, 100).mean(0)
        yield f"{name}: {covered:.1%}, {ours / plain:.2f}"


def assays():
    """Two assays of values from 1 to 300 with errors in percent: coverage of the slope, and its RMSE"""
    cases = [(100, 0.05, "auto"), (100, 0.05, 0), (100, 0.05, 1), (30, 0.05, "auto"), (100, 0.2, "auto")]
    for n_rows, share, power in some([*cases, (5000, 0.05, "auto"), (5000, 0.2, "auto")]):

        def trial(seed, n_rows=n_rows, share=share, power=power):
            rng = np.random.default_rng([9_000, seed])
            true = np.exp(rng.uniform(0, np.log(300), n_rows))
            x, y = np.array([true, 0.3 + 1.05 * true]) * (1 + share * rng.normal(size=(2, n_rows)))
            est = Affine(1, noise_power=power).fit(x[:, None], y)
            ends = est.confidence_intervals(x[:, None], y)
            return np.prod(ends.coef - 1.05) < 0, np.prod(ends.intercept - 0.3) < 0, (est.coef_.item() - 1.05) ** 2

        slope, intercept, mse = each_seed(trial, 500 if n_rows <= 100 else 150).mean(0)
        yield (
            f"{n_rows} rows, {share:.0%} errors, noise_power={power}: slope {slope:.1%}, intercept {intercept:.1%}, "
            f"RMSE {mse**0.5:.4f}"
        )


def growing_regimes():
    """Two regimes, 300 rows, noise of 5% on x and y: coverage of Θ, the mean power, and the time of a fit"""
    model = jlm.JumpLinearModel([[[0.8]], [[1.3]]], jlm.Noise(0.05**2, 0.05**2, power=1), intercept=[[0.5], [0.0]])
    draws = {"values from 1 to 100": lambda rng: 100 ** rng.random(300), "both signs": lambda rng: rng.normal(size=300)}
    for name, draw in some(draws.items()):

        def trial(seed, draw=draw):
            rng = np.random.default_rng([9_000, seed])
            data = model.sample(inputs=draw(rng)[:, None], random_state=rng)
            seconds, est = timed(lambda: Affine(2, noise_power="auto").fit(data.X, data.Y))
            ends = est.confidence_intervals(data.X, data.Y).coef
            return np.mean(np.prod(ends - model.coef[..., None], -1) < 0), est.model_.noise.power, seconds

        yield f"{name}: " + "{:.1%}, {:.2f}, {:.1f} s".format(*each_seed(trial, 40).mean(0))


def outliers():
    """Planes at 30 dB among 600 rows whose other outputs are uniform: mislabelled, and the same from the true labels"""
    for (n_regimes, n_inputs), share in some(product([(1, 1), (1, 5), (2, 2)], [0.5, 0.8])):

        def trial(seed, n_regimes=n_regimes, n_inputs=n_inputs, share=share):
            data = jlm.datasets.random_system(n_regimes, n_inputs, 1, 600, intercept=True, random_state=seed).sample(
                30, seed
            )
            gross, Y = np.arange(600) < share * 600, data.Y.copy()
            Y[gross] = np.random.default_rng([1, seed]).uniform(-8, 8, Y[gross].shape)
            truth = np.where(gross, -1, data.labels)
            fits = (Affine(n_regimes, outliers=True, init=init).fit(data.X, Y) for init in ("auto", truth))
            return [mislabelled(fit.labels_, truth) for fit in fits]

        found = each_seed(trial, 6)
        yield f"K = {n_regimes}, {n_inputs} inputs, {share:.0%} gross: " + "{:.1%}, {:.1%}; worst {:.1%}".format(
            *found.mean(0), found[:, 0].max()
        )


if __name__ == "__main__":
    main(__doc__, [order, coverage, assays, growing_regimes, outliers])
