"""Accuracy of forecasts, and of the search for rare episodes.

python examples/benchmarks/structure.py [CASE ...]
"""

from functools import partial
from itertools import product

import numpy as np
from _trials import each_seed, main, some

import jlm

Fit = partial(jlm.JumpRegression, assume="paper", switching="markov", noise_ratio=0, random_state=0, verbose=False)
CHAIN = jlm.MarkovSwitching([[0.95, 0.05], [0.1, 0.9]])
THRESHOLD = jlm.InputSwitching([[0, 0, 5], [0, 0, -5]], [0, 0], [1, 1])
STEPS, SEEN, ORIGINS = 8, 600, 25


def forecasts():
    """How often 95% intervals cover the output 1 to 8 steps ahead, after a fit to 600 rows of an ARX system"""
    arx = partial(jlm.JumpLinearModel, [[[1.0, 0.8]], [[2.0, -0.4]]], jlm.Noise(0, 0.25), intercept=[[0.0], [1.0]])
    cases = {
        "chain": (arx(switching=CHAIN), {}),
        "chain, t(4) noise": (arx(switching=CHAIN, tails=jlm.StudentTails(4)), {"tails": "student"}),
        "gate on the last output": (arx(switching=THRESHOLD), {"switching": "input", "gate": "linear"}),
    }
    for name, (model, options) in some(cases.items()):

        def trial(seed, model=model, options=options):
            u = np.random.default_rng([1, seed]).standard_normal(SEEN + STEPS * ORIGINS + 1)
            X, Y = jlm.lagged(u, jlm.lagged(u, u, 0, 1).simulate(model, u, random_state=seed)[0], 0, 1)
            est, covered = Fit(2, fit_intercept=True, **options).fit(X[:SEEN], Y[:SEEN]), []
            for now in range(SEEN, len(X), STEPS):
                coming = X[now : now + STEPS] * [1, np.nan]
                low, high = est.forecast(X[:now], Y[:now], coming).interval().T
                covered.append((low < Y[now : now + STEPS].T) & (high > Y[now : now + STEPS].T))
            return np.mean(covered, (0, 1))

        shares = each_seed(trial, 60 if name == "chain" else 16).mean(0)
        yield f"{name}: {shares.mean():.1%}, by step {shares.min():.1%} to {shares.max():.1%}"


def episodes():
    """50 rows at a random place: how often the search matches a start from the truth, where that start wins by BIC"""
    for (change, options), n_rows in some(
        product({"slope": {}, "noise": {"noise": "per_regime"}}.items(), [20_000, 200_000])
    ):

        def trial(seed, n_rows=n_rows, change=change, options=options):
            rng = np.random.default_rng(seed)
            X, labels = rng.standard_normal((n_rows, 1)), np.roll(np.arange(n_rows) < 50, rng.integers(n_rows - 50))
            slope, deviation = (1 + 0.5 * labels, 0.3) if change == "slope" else (1, 0.3 + 0.4 * labels)
            y = slope * X[:, 0] + deviation * rng.standard_normal(n_rows)
            one, truth = (Fit(k, init=init, **options).fit(X, y).bic(X, y) for k, init in ((1, "auto"), (2, labels)))
            return truth < one, truth < one and Fit(2, **options).fit(X, y).bic(X, y) < truth + 1

        wins, found = each_seed(trial, 20).sum(0)
        yield f"another {change}, {n_rows:,} rows: {found} of {wins}"


if __name__ == "__main__":
    main(__doc__, [forecasts, episodes])
