from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jlm
from tests.helpers import paper_model

CHAIN = jlm.MarkovSwitching([[0.9, 0.1], [0.3, 0.7]])
THRESHOLD = jlm.InputSwitching([[0, 0, 5, 0], [0, 0, -5, 0]], [0, 0, 0], [1, 1, 1])


def arx(seed=0, **parts):
    """y_n from u_n, y_{n-1} and y_{n-2}."""
    rng = np.random.default_rng(seed)
    coef, noise = rng.uniform(-0.45, 0.45, (2, 1, 3)), jlm.Noise(0, [[0.1], [0.5]])
    return jlm.JumpLinearModel(coef, noise, intercept=rng.normal(size=(2, 1)), **{"switching": CHAIN} | parts)


def estimator(model, X, Y):
    """One that holds exactly this model."""
    est = paper_model(1, noise_ratio=0, fit_intercept=True).fit(X, Y)
    est.model_ = model
    return est


def record(model, seed=0, n_rows=40):
    u = np.random.default_rng(seed + 1).normal(size=n_rows)
    template = jlm.lagged(u, u, 0, 2)
    return template, jlm.lagged(u, template.simulate(model, u, random_state=seed)[0], 0, 2)


def paths(model, start, u, past):
    """For every path of regimes: its probability, its last regime, and the last output's mean and variance."""
    for path in product(range(2), repeat=len(u)):
        weight = (start @ CHAIN.transition)[path[0]] * np.prod(CHAIN.transition[path[:-1], path[1:]])
        outputs = [np.r_[value, np.zeros(len(u))] for value in past]  # A constant, and the share of each shock.
        for t, k in enumerate(path):
            outputs.append(model.coef[k, 0, 1] * outputs[-1] + model.coef[k, 0, 2] * outputs[-2])
            outputs[-1][[0, 1 + t]] += (
                model.coef[k, 0, 0] * u[t] + model.intercept[k, 0],
                model.noise.output_var[k, 0] ** 0.5,
            )
        yield weight, path[-1], outputs[-1][0], np.square(outputs[-1][1:]).sum()


@given(st.integers(0, 99), st.sampled_from([1, 2, 5, 12]))
def test_an_arx_forecast_is_the_sum_over_all_paths(seed, steps):
    model = arx(seed)
    (X, Y), u = record(model, seed)[1], np.random.default_rng(seed).normal(size=steps)
    found = estimator(model, X, Y).forecast(X, Y, np.c_[u, np.full((steps, 2), np.nan)], steps)
    weights, last, means, variances = np.array(list(paths(model, model.filter(X, Y)[-1], u, Y[-2:, 0]))).T
    assert found.mean[-1, 0] == pytest.approx(weights @ means, abs=1e-9)
    assert found.probabilities[-1, 1] == pytest.approx(weights @ last, abs=1e-9)
    levels = stats.norm(means, variances**0.5).cdf(found.interval(0.9)[-1, 0][:, None]) @ weights
    assert_allclose(levels, [0.05, 0.95], atol=1e-9 if steps < 10 else 1e-5)


def test_without_feedback_the_forecast_allows_for_noisy_and_unknown_inputs():
    model = jlm.JumpLinearModel([[[1.0]], [[3.0]]], jlm.Noise(0.25, 0.1), switching=CHAIN)
    data = model.sample(30, 0)
    with pytest.warns(jlm.FitWarning, match="not fed back"):
        found = estimator(model, data.X, data.Y[:, 0]).forecast(data.X, data.Y[:, 0], [[2.0], [np.nan]])
    odds = model.filter(data.X, data.Y)[-1] @ CHAIN.transition
    assert_allclose(found.probabilities, [odds, odds @ CHAIN.transition])
    assert_allclose(found.mean, [odds @ [1, 3] * 2 * 0.8, 0], atol=1e-12)
    deviations = np.sqrt(0.1 + np.square([1, 3]))
    assert stats.norm(0, deviations).cdf(found.interval()[1, 1]) @ found.probabilities[1] == pytest.approx(0.975)


@pytest.mark.parametrize("parts", [{"switching": THRESHOLD}, {"tails": jlm.StudentTails(4)}], ids=["gate", "student"])
def test_a_simulated_forecast_agrees_with_the_models_own_runs(parts):
    model, rng = arx(3, **parts), np.random.default_rng(0)
    (X, Y), u = record(model)[1], np.ones(4)
    found = estimator(model, X, Y).forecast(X, Y, np.c_[u, np.full((4, 2), np.nan)])
    past, labels = np.tile(Y[:-3:-1, 0], (50_000, 1)), rng.random(50_000) < model.responsibilities(X, Y)[-1, 1]
    for value in u:
        rows = np.c_[np.full(50_000, value), past]
        odds = THRESHOLD.probabilities(rows) if "switching" in parts else CHAIN.transition[labels.astype(int)]
        labels = rng.random(50_000) < odds[:, 1]
        past = np.c_[model.sample(inputs=rows, labels=labels, random_state=rng).Y, past[:, :1]]
    assert found.mean[-1, 0] == pytest.approx(past[:, 0].mean(), abs=0.03)
    assert_allclose((past[:, :1] < found.interval()[-1, 0]).mean(0), [0.025, 0.975], atol=0.005)


def test_an_autoregression_needs_no_coming_inputs_and_an_arx_model_does():
    y = np.cumsum(np.random.default_rng(0).normal(size=60))
    X, Y = jlm.lagged(None, y, output_lags=1)
    est = paper_model(1, noise_ratio=0).fit(X, Y)
    assert_allclose(est.forecast(X, Y, steps=3).mean.ravel(), y[-1] * est.coef_.item() ** np.arange(1, 4))
    X, Y = record(arx())[1]
    with pytest.raises(ValueError, match="Column 0 of X repeats no earlier output"):
        estimator(arx(), X, Y).forecast(X, Y)
    with pytest.raises(ValueError, match="one row for each step"):
        estimator(arx(), X, Y).forecast(X, Y, X[:2], steps=3)


def test_lagged_outputs_are_recognised_in_a_history_with_flaws():
    (X, Y), coming = record(arx())[1], [[1.0, np.nan, np.nan]] * 3
    est = estimator(arx(switching=None), X, Y)
    expected, kept = est.forecast(X, Y, coming).mean, np.arange(len(X)) != 10
    assert_allclose(est.forecast(X[kept].astype(np.float32), Y[kept], coming).mean, expected, atol=1e-6)
    with pytest.raises(ValueError, match="must be one sequence"):
        est.forecast(X, Y, coming, lengths=[len(X) - 1, 1])


def test_a_free_run_follows_the_likeliest_regimes_from_the_inputs_alone():
    model, u = arx(3, switching=THRESHOLD), np.random.default_rng(0).normal(size=60)
    y = np.zeros(62)
    for t in range(2, 62):
        k = int(y[t - 1] < 0)
        y[t] = model.coef[k, 0] @ [u[t - 2], y[t - 1], y[t - 2]] + model.intercept[k, 0]
    y, template = y[2:], jlm.lagged(u, u, 0, 2)
    assert_allclose(template.simulate(model, u, likeliest=True)[0][:, 0], y)
    measured = y + np.r_[0, 0, np.ones(58)]
    design = jlm.lagged(u, measured, 0, 2)
    assert_allclose(design.free_run(model)[:, 0], y[2:])
    assert design.free_run_fit(model) == pytest.approx(100 * (1 - 1 / y[2:].std()))
    unstable = jlm.JumpLinearModel([[[1.0, 1e4, 0]]], jlm.Noise(0, 1))
    assert_array_equal(design.free_run_fit(unstable), -np.inf)


def test_a_free_run_takes_the_regime_that_lives_at_the_input():
    inputs = jlm.GaussianInputs([[-2.0], [2.0]], [[[1.0]], [[1.0]]])
    model, u = (
        jlm.JumpLinearModel([[[-1.0]], [[1.0]]], jlm.Noise(0, 1), input_model=inputs),
        np.array([-3.0, 1.0, -1.0]),
    )
    assert_allclose(jlm.lagged(u, u).free_run(model)[:, 0], np.abs(u))
