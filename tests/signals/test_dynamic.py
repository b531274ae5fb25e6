"""DynamicJumpRegression on noisy signals, on signals that break its assumptions, and as a user meets it."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import jlm
from jlm import DynamicJumpRegression as Dynamic
from tests.helpers import paper_model
from tests.signals.systems import FIRST_ORDER, RESONANT, plant, said

pytestmark = pytest.mark.filterwarnings("error")

DATA = plant().sample(12, 0)
STEADY = plant(FIRST_ORDER[:1]).sample(12, 1)
ARX = plant(FIRST_ORDER[:1], noise_at="equation").sample(12, 2)


@pytest.fixture(scope="module")
def fit():
    return Dynamic("auto", 0, 1).fit(DATA.X, DATA.Y)


def test_regimes_switches_and_signals_are_found(fit):
    assert_allclose(fit.coef_, FIRST_ORDER, atol=0.05)
    assert_allclose(fit.switch_times_, [200, 400, 600, 800, 1000], atol=8)
    assert np.var(fit.outputs_ - plant().outputs) < 0.6 * np.var(DATA.Y - plant().outputs)
    assert np.var(fit.inputs_ - DATA.inputs) < 0.8 * np.var(DATA.X - DATA.inputs)
    assert_array_equal(fit.predict_regimes(DATA.X, DATA.Y), fit.labels_)
    assert_allclose(fit.denoise(DATA.X, DATA.Y, return_outputs=True)[1], fit.outputs_)
    assert fit.selection_["bic"].min() == pytest.approx(fit.bic(DATA.X, DATA.Y))
    assert jlm.log_likelihood_scorer(fit, DATA.X, DATA.Y) == pytest.approx(fit.score_samples(DATA.X, DATA.Y).mean())
    so_far = fit.filter(DATA.X, DATA.Y)
    assert_allclose(so_far[-1], fit.responsibilities(DATA.X, DATA.Y)[-1])
    assert 0 < np.mean(fit.labels_ != DATA.labels) < np.mean(so_far.argmax(1) != DATA.labels)


@pytest.mark.parametrize("hold", [1, 60], ids=["white", "steps"])
def test_a_system_that_never_switches_gets_one_regime(hold):
    u = np.random.default_rng(3).normal(size=1200 // hold).repeat(hold)
    data = jlm.DynamicScenario(FIRST_ORDER[:1], u, np.zeros(1200), 0, 1).sample(20, 0)
    assert_allclose(Dynamic("auto", 0, 1).fit(data.X, data.Y).coef_, FIRST_ORDER[:1], atol=0.03)


def test_the_lags_are_chosen_with_the_regimes():
    data = plant(RESONANT, (1, 2)).sample(18, 0)
    est = Dynamic(2, "auto", "auto", max_lags=3).fit(data.X, data.Y)
    assert (est.input_lags_, est.output_lags_, est.lag_selection_["bic_above_best"][0]) == ((0, 1), (1, 2), 0)
    assert "Raise max_lags" in said(Dynamic(2, 1, "auto", max_lags=2), data.X, data.Y, labels=data.labels)


def test_intervals_hold_where_the_plain_information_would_not():
    scenario = plant(np.array([[[1.0, -0.5]]]), (1, 0), 1000)
    fits = [(Dynamic(1, 1, verbose=False), scenario.sample(0, seed)) for seed in range(60)]
    errors = np.array([est.fit(d.X, d.Y).coef_ - scenario.coef for est, d in fits])
    stated = np.array([est.standard_errors(d.X, d.Y).coef for est, d in fits])
    assert 0.8 < np.mean(np.square(errors / stated)) < 1.25
    assert np.mean(np.square(stated) / jlm.crb.dynamic(scenario, 0).coef_var) > 1.4


def test_a_start_that_slides_to_a_regime_without_y_is_not_the_fit():
    u = lfilter([0.6], [1, -0.8], np.random.default_rng(5_000).normal(size=2000))
    data = jlm.DynamicScenario(RESONANT, u, np.arange(2000) // 200 % 2, 1, 2).sample(10, 10_314)
    said(est := Dynamic(2, 1, 2), data.X, data.Y, labels=data.labels)
    assert_allclose(est.coef_, RESONANT, atol=0.3)


def test_errors_count_the_doubt_in_labels_as_jump_regression_does():
    data = plant(n_samples=600, dwell=10, noise_at="equation").sample(8, 0)
    est, design = Dynamic(2, 0, 1, "equation", "independent", tol=1e-8), jlm.lagged(data.X, data.Y, 0, 1)
    est.fit(data.X, data.Y)
    rows = paper_model(2, noise_ratio=0, random_state=0).fit(*design)
    ours, theirs = est.standard_errors(data.X, data.Y), rows.standard_errors(*design)
    assert_allclose(est.coef_, rows.coef_, atol=1e-3)
    for name in ("coef", "switching", "output_var"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=0.01)


def test_forecast_intervals_cover():
    data = plant(RESONANT[:1], (1, 2)).sample(12, 0)
    est = Dynamic(1, 1, 2).fit(data.X, data.Y[:, 0])
    starts = np.arange(30, 1195, 8)
    ends = np.array(
        [est.forecast(data.X[n - 30 : n], data.Y[n - 30 : n], data.X[n : n + 4]).interval(0.8) for n in starts]
    )
    coming = data.Y[starts[:, None] + np.arange(4), 0]
    assert_allclose(np.mean((ends[..., 0] < coming) & (coming < ends[..., 1]), 0), 0.8, atol=0.08)
    planned = est.forecast(data.X[-30:], data.Y[-30:], np.zeros(4), exact_inputs=True).interval(0.8)
    assert np.ptp(planned[-1]) < 0.9 * np.ptp(ends[-1, -1])


def test_an_autoregression_needs_no_inputs():
    y = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=500)) + 10
    est = Dynamic(1, output_lags=1, noise_at="equation", fit_intercept=True).fit(None, y)
    slope, offset = np.polyfit(y[:-1], y[1:], 1)
    assert_allclose(
        est.forecast(None, y, steps=2).mean, offset * np.array([1, 1 + slope]) + slope ** np.r_[1, 2] * y[-1]
    )
    assert "y0[n-1]" in est.summary(None, y)


def test_a_few_labels_number_the_regimes_and_no_row_spans_two_sequences(fit):
    labels = np.full(1200, -1)
    labels[[100, 300]] = 1, 0
    assert_allclose(Dynamic(2, 0, 1).fit(DATA.X, DATA.Y, labels).coef_, fit.coef_[::-1], atol=2e-3)
    swapped = [np.roll(own, 600, 0) for own in (DATA.X, DATA.Y)]
    first, second = (Dynamic(2, 0, 1).fit(*own, lengths=[600, 600]) for own in ((DATA.X, DATA.Y), swapped))
    assert_allclose(first.coef_, second.coef_, atol=2e-3)
    assert len(first.switch_times_) == 4
    with pytest.warns(jlm.FitWarning, match="given lengths and this call was not"):
        first.standard_errors(DATA.X, DATA.Y)


def test_a_short_episode_is_found_in_a_long_record_in_linear_memory():
    peaks = []
    for n_samples in (10_000, 20_000):
        labels = np.abs(np.arange(n_samples) - 7_050) < 50
        data = jlm.DynamicScenario(FIRST_ORDER, np.random.default_rng(0).normal(size=n_samples), labels, 0, 1).sample(
            15, 0
        )
        tracemalloc.start()
        est = Dynamic(2, 0, 1).fit(data.X, data.Y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert_allclose(est.switch_times_, [7_001, 7_100], atol=8)
    assert peaks[1] < 2.5 * peaks[0]


def with_spikes(y):
    return y + 20 * np.isin(np.arange(len(y)), [300, 800])[:, None]


def with_errors_in_percent(seed):
    rng = np.random.default_rng(seed)
    u = rng.uniform(1, 10, 500)
    return u, lfilter([1], [1, -0.4], u) * (1 + 0.06 * rng.normal(size=500))


SINE = jlm.DynamicScenario([[[1, 0.6, -0.3, 0.2]]], np.sin(0.3 * np.arange(1200)), np.zeros(1200), 3).sample(15, 0)
SECOND_ORDER = plant(RESONANT[:1], (1, 2)).sample(15, 0)


@pytest.mark.parametrize(
    ("est", "u", "y", "cause"),
    [
        (Dynamic(1, 3), SINE.X, SINE.Y, "too little excitation"),
        (Dynamic(1, 1, 2), STEADY.X, STEADY.Y, "too many lags"),
        (Dynamic(1, 0, 1), SECOND_ORDER.X, SECOND_ORDER.Y, "too few lags: input_lags=1, output_lags=2"),
        (Dynamic(1, 0, 1, "equation"), STEADY.X, STEADY.Y, 'noise_at="sensors" with noise_ratio=1 '),
        (Dynamic(2, 0, 1), ARX.X, ARX.Y, 'noise_at="equation" with noise_ratio=0 '),
        (Dynamic(1, 0, 1), STEADY.X, STEADY.Y + 5, "fit_intercept=True"),
        (Dynamic(1, 0, 1), STEADY.X, with_spikes(STEADY.Y), "Gross errors"),
        (Dynamic(2, 0, 1), STEADY.X, with_spikes(STEADY.Y), "Gross errors"),
        (Dynamic(1, 0, 1, noise_ratio=0), *with_errors_in_percent(0), "changes with the level"),
        (Dynamic(3, 0, 1, noise_ratio=0), *with_errors_in_percent(1), "changes with the level"),
        (Dynamic(1, 0, 1), DATA.X, DATA.Y, "regimes are too few"),
        (Dynamic(2, 0, 1), STEADY.X, STEADY.Y, "fewer than 2 regimes"),
        (Dynamic("auto", 0, 1, max_regimes=2), DATA.X, DATA.Y, "Raise max_regimes"),
        (Dynamic(2, 0, 1, max_iter=1, tol=0), DATA.X, DATA.Y, "did not converge"),
        (
            Dynamic(1, 0, 0, noise_ratio=0),
            DATA.inputs,
            np.c_[DATA.X, 3 * DATA.X[::-1] - 3 * DATA.inputs[::-1]],
            "between the outputs",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_doubtful_fit_names_its_cause(est, u, y, cause):
    assert cause in said(est, u, y)


def test_what_is_not_determined_has_no_finite_error():
    said(est := Dynamic(1, 3), SINE.X, SINE.Y)
    with pytest.warns(jlm.FitWarning, match="do not identify"):
        assert np.isinf(est.standard_errors(SINE.X, SINE.Y).coef).all()


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({}, {"y": np.where(np.arange(1200) == 5, np.nan, 1.0)}, "y contains NaN at row 5.*lengths"),
        ({}, {"u": DATA.X * 1e200}, "Rescale"),
        ({}, {"u": DATA.X[:5], "y": DATA.Y[:5]}, "Too few rows"),
        ({}, {"lengths": [1, 1199]}, "Sequence 0 has 1 rows"),
        ({}, {"labels": np.zeros(1200)}, "regime 1 only 0 rows"),
        ({"n_regimes": "auto"}, {"labels": DATA.labels}, "fix the number"),
        ({"input_lags": "all"}, {}, "input_lags must be"),
        ({"output_lags": 0}, {"u": None}, "nothing to regress on"),
        ({"noise_at": "output"}, {}, "'sensors', 'equation'"),
        ({"switching": "input"}, {}, "'markov', 'independent'"),
        ({"noise_ratio": np.inf}, {}, "finite noise_ratio"),
        ({"noise": jlm.Noise(1, 0)}, {}, "positive output_var"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(fit, options, given, message):
    est = pickle.loads(pickle.dumps(fit)).set_params(**{"n_regimes": 2} | options)
    with pytest.raises(ValueError, match=message):
        est.fit(**{"u": DATA.X, "y": DATA.Y} | given)
    assert est.log_likelihood(DATA.X, DATA.Y) == fit.log_likelihood(DATA.X, DATA.Y)


def test_series_keep_their_names_and_a_known_noise_is_held():
    u, y, noise = pd.Series(DATA.X[:, 0], name="valve"), pd.Series(DATA.Y[:, 0], name="flow"), plant().noise(12)
    est = clone(Dynamic(2, 0, 1, noise=noise)).fit(u, y)
    assert all(part in est.summary(u, y) for part in ("valve[n]", "flow[n-1]", "poles: 0.", "expected duration"))
    assert est.predict(u).shape == est.free_run(u, y).shape == (1200,)
    assert est.noise_.output_var == pytest.approx(noise.output_var)
    assert not est.standard_errors(u, y).output_var.any()
    band, intervals = est.confidence_band(u, y, [[1, 0]]), est.confidence_intervals(u, y)
    assert_allclose(band[0], intervals.coef[:, :, 0])
    with pytest.raises(ValueError, match="feature names"):
        est.predict(u.rename("pump"))
    with pytest.raises(ValueError, match="coming inputs"):
        est.forecast(u, y, steps=3)
    with pytest.raises(NotFittedError):
        clone(est).poles()


def test_a_study_gives_each_estimator_what_it_takes(tmp_path):
    estimators = {"signals": Dynamic(2, 0, 1), "rows": paper_model(2, switching="markov", noise_ratio=[1, 0])}
    study = {"snr_db": 10, "n_trials": 6, "random_state": 0, "checkpoint": tmp_path / "study"}
    summary = jlm.compare(estimators, plant(), **study).summary()
    assert_allclose(summary["crb"], jlm.crb.dynamic(plant(), 10).coef_var.mean())
    assert summary["mse_over_crb"][0] < 2.5 < 5 < summary["mse_over_crb"][1]
    assert (summary["misclassification"] < 0.05).all()
    assert summary["input_mse"][0] < plant().noise(10).input_var
    assert_array_equal(jlm.compare(estimators, plant(), **study).summary()["time"], summary["time"])
    with pytest.raises(ValueError, match="different"):
        jlm.compare(estimators, plant(noise_at="equation"), **study)
