import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter

import jlm
from jlm import ChangePointRegression

pytestmark = pytest.mark.filterwarnings("error::jlm.FitWarning")

EPOCHS = [160, 400, 560, 820]


def worn(seed):
    inputs, labels = (
        np.random.default_rng(seed).normal(size=(1000, 1)),
        np.searchsorted(EPOCHS, np.arange(1000), "right"),
    )
    return jlm.Scenario(np.reshape([0.5, 0.7, 0.6, 0.9, 0.8], (5, 1, 1)), inputs, labels)


@pytest.fixture(scope="module")
def dated():
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=90, name="$day")
    X = pd.DataFrame({"load": rng.normal(size=90)}, days)
    y = (X.load * np.repeat([1, 2], [40, 50]) + rng.normal(0, 0.1, 90)).rename("wear")
    return X, y, ChangePointRegression(noise_ratio=0).fit(X, y)


def test_the_nile(reference_data):
    flow = reference_data("nile").set_index("year").flow
    est = ChangePointRegression().fit(None, flow)
    assert (est.switch_times_.tolist(), list(est.switch_index_)) == ([28], [1899])
    assert_allclose(est.intercept_.ravel(), [1097.75, 849.972222], atol=1e-6)
    assert est.log_likelihood(None, flow, conditional=True) == pytest.approx(-625.831527, abs=1e-6)
    assert 25 <= est.switch_intervals(None, flow).min() < 28 < est.switch_intervals(None, flow).max() <= 32


def test_seat_belts(reference_data):
    table = reference_data("seatbelt")
    X, y = table[["ylag1", "ylag12"]], table.y
    est = ChangePointRegression(2, min_length=18, noise_ratio=0).fit(X, y)
    assert est.switch_times_.tolist() == [46, 157]
    assert np.square(est.predict(X) - y).sum() == pytest.approx(0.267573055, abs=1e-8)
    assert est.no_change_p_value_ == pytest.approx(0.0067, abs=0.003)
    assert est.set_params(n_changes="auto").fit(X, y).n_changes_ == 0


@pytest.mark.parametrize("seed", range(4))
def test_a_new_slope_after_each_change(seed):
    data = worn(seed).sample(17, seed)
    est = ChangePointRegression().fit(data.X, data.Y)
    assert_allclose(est.switch_times_, EPOCHS, atol=30)
    assert est.switch_probabilities(data.X, data.Y).sum() == pytest.approx(4)


@pytest.mark.parametrize("options", [{}, {"noise_ratio": [0, 2.0]}, {"shared_coef": [1]}, {"shared_coef": "intercept"}])
def test_the_coefficients_are_those_of_joint_ml(options):
    data = jlm.datasets.random_system(2, 2, 2, 300, intercept=True, dwell=150, random_state=0).sample(20, 0)
    X, Y = data.X * [3, 0.5] + 2, data.Y - 1
    with warnings.catch_warnings(action="ignore"):
        est = ChangePointRegression(1, **options).fit(X, Y)
    expected = jlm.joint_ml(X, Y, est.labels_, fit_intercept=True, **options)
    assert_allclose(est.coef_, expected.coef, atol=1e-6)
    assert_allclose(est.intercept_, expected.intercept, atol=1e-6)
    assert_allclose(est.inputs_, expected.inputs, atol=1e-5)


def test_exact_inputs_get_the_intervals_of_least_squares(dated):
    X, y, est = dated
    terms = np.kron(np.eye(2), np.ones(2))[est.labels_] * np.tile(np.column_stack([X, np.ones(90)]), 2)
    coef, (squares,), *_ = np.linalg.lstsq(terms, y)
    reach = stats.t.ppf(0.975, 86) * np.sqrt(squares / 86 * np.diag(np.linalg.inv(terms.T @ terms)))
    found = est.confidence_intervals(X, y)
    assert_allclose(
        np.hstack([found.coef[:, 0], found.intercept]).reshape(4, 2), coef[:, None] + np.outer(reach, [-1, 1])
    )


def test_intervals_hold_with_noisy_inputs_and_autocorrelated_noise():
    covered, slopes = [], np.repeat([1.0, 2.0], 150)
    for rng in np.random.default_rng(0).spawn(100):
        d, e, w = lfilter([0.6], [1, -0.6], rng.normal(size=(3, 300))) * [[1], [0.3], [0.3]]
        X, y = (d + e)[:, None], slopes * d + w
        with warnings.catch_warnings(action="ignore"):
            est = ChangePointRegression(1).fit(X, y)
        (low, high), ends = est.switch_intervals(X, y, 0.8)[0], est.confidence_intervals(X, y, 0.8).coef.reshape(2, 2)
        covered.append([low <= 150 <= high, np.mean((ends[:, 0] < [1, 2]) & (ends[:, 1] > [1, 2]))])
    epoch, coef = np.mean(covered, 0)
    assert epoch > 0.72  # Whole rows, and the worst case for autocorrelation, make it cover more.
    assert 0.72 < coef < 0.88


def test_autocorrelated_noise_is_no_change_and_the_test_holds_its_level():
    noise = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(60, 250)))
    fits = [ChangePointRegression().fit(None, own) for own in noise]
    assert sum(fit.n_changes_ > 0 for fit in fits) <= 3
    assert 3 <= sum(fit.no_change_p_value_ < 0.25 for fit in fits) <= 22
    assert np.mean([fit.autocorrelation_ for fit in fits]) == pytest.approx(0.7, abs=0.02)


def test_the_power_of_a_noisy_input_is_no_change_unless_it_is_taken_as_exact():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=600) * np.repeat([1, 0.3], 300) + rng.normal(0, 0.2, (2, 600))
    assert ChangePointRegression().fit(x[:, None], y).n_changes_ == 0
    assert ChangePointRegression(noise_ratio=0).fit(x[:, None], y).n_changes_ == 1


def test_noise_that_changes():
    y = np.random.default_rng(0).normal(size=300) * np.repeat([1, 4], [180, 120])
    est = ChangePointRegression(noise="per_regime").fit(None, y)
    assert_allclose(est.switch_times_, [180], atol=5)
    assert_allclose(est.model_.noise.output_var.ravel(), [part.var() for part in np.split(y, est.switch_times_)])
    with pytest.warns(jlm.FitWarning, match='noise="per_regime"'):
        ChangePointRegression().fit(None, y + 6 * (np.arange(300) >= 180))


def test_a_shared_slope_reaches_the_optimum_of_brute_force():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 1)) + np.linspace(0, 2, 40)[:, None]
    y = X[:, 0] + np.repeat([0, 1, 0.3], [12, 14, 14]) + rng.normal(0, 0.4, 40)

    def squares(epochs):
        return np.linalg.lstsq(np.hstack([X, np.eye(3)[np.searchsorted(epochs, np.arange(40), "right")]]), y)[1]

    best = min((e for e in itertools.combinations(range(5, 36), 2) if e[1] - e[0] >= 5), key=squares)
    assert tuple(ChangePointRegression(2, min_length=5, noise_ratio=0, shared_coef=[0]).fit(X, y).switch_times_) == best


@pytest.mark.parametrize("n_changes", ["auto", 7])
def test_segments_that_share_two_regimes(n_changes):
    data = jlm.datasets.siso_jump(dwell=50, random_state=0).sample(25, 0)
    est = ChangePointRegression(n_changes, 2, 20, fit_intercept=False).fit(data.X, data.Y)
    assert_allclose(est.coef_.ravel(), [0.7, 0.8], atol=0.01)
    assert_allclose(est.switch_times_, 50 * np.arange(1, 8), atol=15)
    low, high = est.switch_intervals(data.X, data.Y, 0.999).T
    assert ((low <= 50 * np.arange(1, 8)) & (high >= 50 * np.arange(1, 8))).all()


@given(
    st.integers(0, 999),
    st.integers(0, 2),
    st.integers(1, 2),
    st.sampled_from([0.0, 1.0]),
    st.sampled_from([1e-9, 1.0, 1e9]),
)
def test_exact_records_give_their_epochs_in_any_units(seed, n_inputs, n_outputs, ratio, unit):
    rng = np.random.default_rng(seed)
    lengths, X = rng.integers(20, 40, 3), rng.normal(size=(120, n_inputs))
    labels = np.repeat([0, 1, 2], lengths)
    terms = np.column_stack([X, np.ones(120)])[: len(labels)]
    Y = (rng.normal(size=(3, n_outputs, n_inputs + 1))[labels] @ terms[..., None])[..., 0]
    Y += 1e-6 * rng.normal(size=Y.shape)
    est = ChangePointRegression(2, noise_ratio=ratio).fit(unit * terms[:, :-1], unit * Y)
    assert_array_equal(est.labels_, labels)


def test_more_segments_than_a_chain_could_have():
    y = np.arange(3000) // 30 % 2 * 8 + np.random.default_rng(0).normal(size=3000)
    est = ChangePointRegression().fit(None, y)
    assert_array_equal(est.switch_times_, 30 * np.arange(1, 100))
    assert est.model_.n_regimes == 100


def test_dates_are_kept_shown_and_followed(dated, tmp_path):
    X, y, est = dated
    assert list(est.switch_index_) == [X.index[est.switch_times_[0]]] == [pd.Timestamp("2024-02-10")]
    assert "2024-02-10" in est.summary(X, y)
    assert_array_equal(est.predict_regimes(X[38:42]), [0, 0, 1, 1])
    assert_array_equal(est.predict_regimes(X[:3].reset_index(drop=True)), [1, 1, 1])
    assert est.score(X, y) > 0.99
    assert est.score_samples(X, y).sum() == pytest.approx(est.log_likelihood(X, y))
    ax = jlm.plot.segments(est, X, y)
    assert (ax.get_xlabel(), len(ax.lines)) == (r"\$day", 4)
    jlm.save(est, tmp_path / "model.json")
    for copy in (jlm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(est))):
        assert copy.summary(X, y) == est.summary(X, y)
        assert_array_equal(copy.predict(X[38:42]), est.predict(X[38:42]))


@pytest.mark.parametrize(
    ("index", "shown"),
    [
        (pd.period_range("2000Q1", periods=90, freq="Q"), "2010Q1"),
        (pd.date_range("2024-01-01", periods=90, freq="h", tz="UTC"), "2024-01-02 16:00"),
        (pd.Index([f"run {90 - n}" for n in range(90)]), "run 50"),
        (pd.to_timedelta(np.arange(90), "D"), "40 days"),
    ],
)
def test_other_indexes(index, shown, dated, tmp_path):
    X, y = (side.set_axis(index) for side in dated[:2])
    jlm.save(est := ChangePointRegression(noise_ratio=0).fit(X, y), tmp_path / "model.json")
    assert shown in est.summary(X, y)
    assert shown in jlm.load(tmp_path / "model.json").summary(X, y)
    assert_array_equal(est.predict_regimes(X), est.labels_)
    jlm.plot.segments(est, X, y).figure.canvas.draw()


@pytest.mark.parametrize(
    ("options", "times", "message"),
    [
        ({}, np.arange(90)[::-1], "goes back to 88 at row 1. Sort"),
        ({}, np.arange(90) // 2, "repeats 0 at row 1"),
        ({}, np.r_[np.arange(89), np.nan], "no value at row 89"),
        ({}, (np.datetime64("2024-05-01") - np.arange(90)).astype(str), "goes back to 2024-04-30"),
        ({}, np.arange(5), r"shape \(90,\)"),
        ({"n_changes": 4, "min_length": 20}, None, "5 segments of at least 20 rows do not fit into 90"),
        ({"n_changes": 1, "n_regimes": 3}, None, "cannot pass through exactly 3"),
        ({"n_changes": -1}, None, "n_changes"),
        ({"min_length": 1}, None, "min_length"),
        ({"noise": "full"}, None, "per_regime"),
        ({"noise_ratio": np.inf}, None, "finite noise_ratio"),
        ({"shared_coef": ["load", "intercept"]}, None, "nothing can change"),
    ],
)
def test_bad_input_is_refused(options, times, message, dated):
    with pytest.raises(ValueError, match=message):
        ChangePointRegression(**options).fit(*dated[:2], times)


def test_a_shuffled_frame_and_a_segment_that_cannot_fit_are_refused(dated):
    X, y, _ = dated
    with pytest.raises(ValueError, match="The index goes back"):
        ChangePointRegression().fit(X[::-1], y[::-1])
    with pytest.raises(ValueError, match=r"Column 'late' of X is constant in rows 0 to .* shared_coef"):
        ChangePointRegression(1, noise_ratio=0).fit(X.assign(late=np.arange(90) > 70), y)


@pytest.mark.parametrize(
    ("kind", "message"),
    [("outlier", "lie far from"), ("walk", "wanders"), ("time", "noise_ratio=0"), ("flat", "not determined")],
)
def test_data_that_break_the_model_warn(kind, message):
    rng = np.random.default_rng(0)
    noise, time = rng.normal(size=400), np.arange(400.0)
    X, y = {
        "outlier": (None, noise + 30 * (time == 100)),
        "walk": (None, noise.cumsum()),
        "time": (time[:, None], time + 100 * noise),
        "flat": (rng.normal(size=(400, 1)), noise),
    }[kind]
    with pytest.warns(jlm.FitWarning) as caught:
        ChangePointRegression().fit(X, y)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize("ratio", [0, 1])
@pytest.mark.parametrize("epochs", [[], [120]])
def test_errors_in_percent_are_named_and_logarithms_mend_them(ratio, epochs):
    est, n_right = ChangePointRegression(noise_ratio=ratio), 0
    for rng in map(np.random.default_rng, range(20)):
        true = 300 ** rng.uniform(size=200) * [np.ones(200), 1.5 ** np.searchsorted(epochs, np.arange(200), "right")]
        x, y = true * (1 + [[0.05 * ratio], [0.05]] * rng.normal(size=(2, 200)))
        with pytest.warns(jlm.FitWarning, match="size of the signal.*logarithms"):
            est.fit(x[:, None], y)
        n_right += est.fit(np.log(x)[:, None], np.log(y)).switch_times_.tolist() == epochs
    assert n_right >= 18  # Chance may add a change to 2% of the records.


@pytest.mark.parametrize("options", [{"n_changes": 1}, {"n_regimes": 2}], ids=str)
def test_changes_that_the_fit_lacks_are_not_called_growing_noise(options):
    data = worn(0).sample(25, 1)
    with pytest.warns(jlm.FitWarning, match="slopes change within the regimes, and 5 segments"):
        ChangePointRegression(**options).fit(data.X, data.Y)


@pytest.mark.parametrize("n_changes", ["auto", 0])
def test_noise_that_grows_on_both_sides_of_zero_is_named(n_changes):
    x, errors = np.random.default_rng(0).normal(size=(2, 300))
    with pytest.warns(jlm.FitWarning, match="size of the signal"):
        ChangePointRegression(n_changes, noise_ratio=0).fit(x[:, None], x * (1 + 0.05 * errors))


def test_a_step_in_the_noise_of_a_trend_is_mended_as_advised():
    time = np.arange(300.0)
    y = time + np.random.default_rng(0).normal(size=300) * np.repeat([1, 3], 150)
    with pytest.warns(jlm.FitWarning, match='noise="per_regime"'):
        ChangePointRegression(noise_ratio=0).fit(time[:, None], y)
    assert_allclose(
        ChangePointRegression(noise_ratio=0, noise="per_regime").fit(time[:, None], y).switch_times_, [150], atol=5
    )


def test_the_rounding_of_exact_rows_is_not_growing_noise():
    x = 1000 ** np.random.default_rng(0).uniform(size=2000)
    est = ChangePointRegression(noise_ratio=0).fit(x[:, None], x * np.repeat([0.7, 1.3], 1000))
    assert_array_equal(est.switch_times_, [1000])


def test_a_study_comes_near_the_bound():
    scenario = worn(0)
    error = jlm.compare({"": ChangePointRegression(4)}, scenario, 22, 20, random_state=0).summary()["switch_error"][0]
    assert 0.7 < error / jlm.crb.switch_times(scenario, 22, n_trials=300) < 1.8


def test_the_bound_of_a_small_step_is_that_of_brownian_motion():
    """The posterior median of a step of δ deviations errs by 4 log 2 / δ² rows in the limit."""
    scenario = jlm.Scenario([[[1.0]], [[1.03]]], np.ones((2000, 1)), np.arange(2000) >= 1000, noise_ratio=0)
    step = 0.03 / scenario.noise(23).output_var ** 0.5
    assert jlm.crb.switch_times(scenario, 23, n_trials=1000) * step**2 == pytest.approx(4 * np.log(2), rel=0.12)
