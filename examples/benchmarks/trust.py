"""Whether jlm stays silent on data that follow its model, and whether its intervals and its bound on detection hold.

python examples/benchmarks/trust.py [--quick] [CASE ...]
"""

import time
import warnings
from collections import Counter
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from _trials import each_seed, main, some, trials
from inputs import designs

import jlm


def of_scenario(scenario, snr_db, **options):
    def draw(rng):
        data = scenario.sample(snr_db, rng)
        return data.X, data.Y, {}

    return draw, {"n_regimes": scenario.n_regimes, "fit_intercept": scenario.intercept is not None} | options


def of_new_designs(design, snr_db, **options):
    """One fixed design has its own chance patterns of inputs and regimes, which a test then finds in every trial."""

    def draw(rng):
        data = design(random_state=rng).sample(snr_db, rng)
        return data.X, data.Y, {}

    return draw, {"n_regimes": 2} | options


def of_model(model, n_rows, given=None, **options):
    def draw(rng):
        data = model.sample(n_rows, rng, **given or {})
        return data.X, data.Y, given or {}

    return draw, {"n_regimes": model.n_regimes, "fit_intercept": model.intercept is not None} | options


def sound_designs():
    """By name: a function that draws data, the options that suit them, and the number of trials."""
    first, second = jlm.datasets.siso_jump, jlm.datasets.chessboard
    yield "Example 1, 30 dB", *of_new_designs(first, 30), 1000
    yield "Example 1, 25 dB", *of_new_designs(first, 25), 300
    yield "Example 1, 25 dB, K chosen", *of_new_designs(first, 25, n_regimes="auto"), 100
    yield "Example 1, 30 dB, one design", *of_scenario(first(random_state=0), 30), 300
    yield "Example 2, 20 dB", *of_new_designs(second, 20), 25
    yield "Example 2, 10 dB", *of_new_designs(second, 10), 25
    for name, (scenario, snr_db) in designs().items():
        yield name, *of_scenario(scenario, snr_db), 25 if scenario.n_samples > 1000 else 100
    line = jlm.JumpLinearModel([[[2.0]]], jlm.Noise(0.05, 0.05), intercept=[[1.0]])
    model = jlm.JumpLinearModel([[[1.0], [0.5]], [[-0.5], [1.5]]], jlm.Noise(0.05, 0.05))
    chain = jlm.MarkovSwitching([[0.95, 0.05], [0.1, 0.9]])
    bars = np.random.default_rng(0).uniform(0.01, 0.2, (300, 3))
    yield "one line, 25 rows", *of_model(line, 25), 1000
    yield "two outputs, 60 rows", *of_model(model, 60), 300
    yield "known noise", *of_model(model, 300, noise=model.noise), 300
    yield "chain", *of_model(replace(model, switching=chain), 300, switching="markov"), 200
    yield "groups", *of_model(model, 300, {"groups": np.arange(300) // 5}), 200
    yield "error bars", *of_model(replace(model, noise=jlm.Noise(0, 0.05)), 300, {"error_cov": bars}), 100
    yield "t(4) noise", *of_model(replace(model, tails=jlm.StudentTails(4)), 300, tails="student"), 100
    uneven = jlm.Noise(0, [[0.02, 0.02], [0.2, 0.2]])
    yield "noise by regime", *of_model(replace(model, noise=uneven), 100, noise="per_regime", noise_ratio=0), 200


def silence():
    """Data that follow the model: how often fit warns, and how often each check of diagnose fails at level 5%"""
    rejected, tested = Counter(), Counter()
    for name, draw, options, n_trials in some(sound_designs()):

        def trial(seed, draw=draw, options=options):
            X, Y, given = draw(np.random.default_rng(seed))
            with warnings.catch_warnings(record=True, action="always") as caught:
                est = jlm.JumpRegression(assume="paper", **options, random_state=seed, verbose=False).fit(X, Y, **given)
            table = est.diagnose(X, Y, 0.05, **given)
            return {"warnings": caught, "fails": dict(zip(table["check"], table["p_value"] < 0.05, strict=True))}

        found = each_seed(trial, n_trials)
        fails = Counter(check for one in found for check, failed in one["fails"].items() if failed)
        rejected, tested = rejected + fails, tested + Counter(check for one in found for check in one["fails"])
        said = Counter(str(warning.message)[:40] for one in found for warning in one["warnings"])
        worst = ", ".join(f"{check} {count / len(found):.1%}" for check, count in fails.most_common(2))
        warned = np.mean([bool(one["warnings"]) for one in found])
        yield f"{name}: warns in {warned:.1%} of {len(found)} {dict(said) or ''}; fails most: {worst}"
    yield from (f"Over all, {check}: {rejected[check] / n:.1%} of {n}" for check, n in tested.items())


def cost():
    """The time of a fit's warnings, as a share of the fit's"""
    first, second = jlm.datasets.siso_jump(random_state=0), jlm.datasets.chessboard(random_state=0)
    cases = {
        "Example 1, 30 dB": (first, 30, {}, 100),
        "Example 1, 25 dB, K chosen": (first, 25, {"n_regimes": "auto"}, 10),
        "Example 2, 20 dB": (second, 20, {}, 10),
        "Example 1, 100,000 rows": (jlm.datasets.siso_jump(100_000, random_state=0), 30, {}, 3),
    }
    review, spent = jlm.JumpRegression._review, []

    def timed_review(est, result):
        began = time.perf_counter()
        review(est, result)
        spent.append(time.perf_counter() - began)

    for name, (scenario, snr_db, options, n_trials) in some(cases.items()):
        shares = []
        for data in (scenario.sample(snr_db, seed) for seed in range(trials(n_trials))):
            with patch.object(jlm.JumpRegression, "_review", timed_review):
                began = time.perf_counter()
                jlm.JumpRegression(**{"n_regimes": 2} | options, assume="paper", verbose=False).fit(data.X, data.Y)
                shares.append(spent[-1] / (time.perf_counter() - began))
        yield f"{name}: {np.median(shares):.1%}"


def small_samples():
    """How often the 95% intervals of one line cover its slope and its intercept"""
    for ratio in some([1, 0]):
        for n_rows in some([6, 10, 20]):

            def trial(seed, true=np.linspace(1, 10, n_rows), ratio=ratio):  # noqa: B008
                noise = np.random.default_rng(seed).normal(0, 0.5, (2, len(true)))
                X, y = (true + ratio * noise[0])[:, None], true + noise[1]
                est = jlm.JumpRegression(1, assume="paper", fit_intercept=True, noise_ratio=ratio, verbose=False).fit(
                    X, y
                )
                found = est.confidence_intervals(X, y)
                return np.prod(found.coef - 1) < 0, np.prod(found.intercept) < 0

            slope, intercept = each_seed(trial, 1000).mean(0)
            yield f"{n_rows} rows, noise ratio {ratio}: {slope:.1%} and {intercept:.1%}"


if __name__ == "__main__":
    main(__doc__, [silence, cost, small_samples])
