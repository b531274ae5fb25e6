"""Each check fails for its own cause, holds its level, and agrees with the textbook where the labels are sure."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter

import jlm
from tests.helpers import paper_model

pytestmark = pytest.mark.filterwarnings("ignore::jlm.FitWarning")

MODEL = jlm.JumpLinearModel([[[1.0], [0.5]], [[-1.0], [2.0]]], jlm.Noise(0, 0.04))


def fit(X, Y, n_regimes=2, given=None, **options):
    est = paper_model(n_regimes, **{"noise_ratio": 0, "random_state": 0} | options)
    return est.fit(X, Y, **given or {})


def column(table, name):
    return dict(zip(table["check"], table[name], strict=True))


def spoiled(cause):
    rng = np.random.default_rng(1)
    labels = np.arange(600) // 30 % 2 if cause == "persistent regimes" else rng.integers(2, size=600)
    X, noise = rng.normal(size=(600, 1)), 0.2 * rng.normal(size=(600, 2))
    X += labels[:, None] * (cause == "regimes by input")
    noise = {
        "offsets": noise + 0.15,
        "curvature": noise + 0.15 * X**2,
        "correlated outputs": noise @ np.linalg.cholesky([[1, 0.6], [0.6, 1]]).T,
        "unequal outputs": noise * [0.4, 1.2],
        "unequal regimes": noise * (0.4 + labels[:, None]),
        "heavy tails": 0.1 * rng.standard_t(3, (600, 2)),
        "autocorrelation": lfilter([0.6], [1, -0.8], noise, axis=0),
    }.get(cause, noise)
    return X, X * MODEL.coef[labels, :, 0] + noise


@pytest.mark.parametrize(
    ("cause", "verdict", "remedy"),
    [
        ("offsets", "gross", "fit_intercept=True"),
        ("curvature", "gross", "powers"),
        ("correlated outputs", "gross", 'noise="full"'),
        ("unequal outputs", "gross", 'noise="per_channel"'),
        ("unequal regimes", "gross", 'noise="per_regime"'),
        ("heavy tails", "gross", 'tails="student"'),
        ("autocorrelation", "gross", "lagged"),
        ("persistent regimes", "fails", 'switching="markov"'),
        ("regimes by input", "fails", 'input_model="per_regime"'),
    ],
)
def test_each_cause_is_found_alone_and_a_gross_one_by_the_fit(cause, verdict, remedy, recwarn):
    X, Y = spoiled(cause)
    est = fit(X, Y, fit_intercept=cause == "curvature")
    table = est.diagnose(X, Y, level=1e-4)
    # Under unequal noise, a noisy row can be drawn into the wrong regime, and lie far out there.
    echoes = {"heavy tails"} if cause.startswith("unequal") else set()
    assert {c: v for c, v in column(table, "verdict").items() if v != "ok" and c not in echoes} == {cause: verdict}
    assert remedy in column(table, "remedy")[cause]
    assert any(remedy in str(warning.message) for warning in recwarn) == (verdict == "gross")
    assert f"For {cause}, use" in est.summary(X, Y)
    assert any(cause in ax.get_title() for ax in jlm.plot.diagnosis(est, X, Y).ravel())


def test_the_tests_are_the_textbooks_for_one_regime():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 2, 80)
    y = 0.1 + x + 0.1 * rng.normal(size=80)
    p = column(fit(x[:, None], y, 1, noise=jlm.Noise(0, 0.012)).diagnose(x[:, None], y), "p_value")
    origin, line, cubic = (np.linalg.lstsq(x[:, None] ** powers, y)[1][0] for powers in ([1], [0, 1], [0, 1, 2, 3]))
    assert p["offsets"] == pytest.approx(stats.f.sf((origin - line) / (cubic / 76), 1, 76))
    assert p["curvature"] == pytest.approx(stats.f.sf((line - cubic) / 2 / (cubic / 76), 2, 76))
    assert p["stated noise"] == pytest.approx(
        2 * min(tail(origin / 0.012, 79) for tail in (stats.chi2.sf, stats.chi2.cdf))
    )


@pytest.mark.parametrize(("stated", "verdict"), [(0.004, "gross"), (0.04, "ok"), (0.4, "gross")])
def test_stated_noise_may_be_too_small_or_too_large(stated, verdict):
    data = MODEL.sample(300, 0)
    bars = {"error_cov": np.tile([0, stated, stated], (300, 1))}
    table = fit(data.X, data.Y, given=bars, noise="none").diagnose(data.X, data.Y, **bars)
    assert column(table, "verdict")["stated noise"] == verdict


def test_the_level_holds_where_regimes_overlap_and_inputs_are_noisy():
    """Likeliest labels would fail here in every trial."""
    model = jlm.JumpLinearModel([[[1.0], [0.5]], [[1.5], [1.0]]], jlm.Noise(0.05, 0.05))
    many, p_values = model.sample(5000, 0), []
    est = fit(many.X, many.Y, noise_ratio=1)
    for data in (model.sample(200, seed) for seed in range(1, 101)):
        p_values.append(est.diagnose(data.X, data.Y)["p_value"])
    rates = np.mean(np.less(p_values, 0.1), 0)
    assert rates.max() < 0.2
    assert 0.06 < rates.mean() < 0.13


@given(st.integers(0, 99), st.sampled_from(["gaps", "outliers", "tails", "chain", "weights", "groups", "gate"]))
def test_every_kind_of_fit_passes_on_its_own_data(seed, kind):
    rng = np.random.default_rng(seed)
    parts, options, where = {
        "gaps": ({}, {"missing": "marginalize"}, {}),
        "outliers": ({"outliers": jlm.Outliers(0.1, [0, 0, 0], [5, 5, 5])}, {"outliers": True}, {}),
        "tails": ({"tails": jlm.StudentTails(3)}, {"tails": "student"}, {}),
        "chain": (
            {"switching": jlm.MarkovSwitching([[0.9, 0.1], [0.1, 0.9]])},
            {"switching": "markov"},
            {"lengths": [100] * 3},
        ),
        "groups": ({}, {}, {"groups": np.arange(300) // 3}),
        "gate": ({}, {"switching": "input", "gate": "linear"}, {}),
    }.get(kind, ({}, {}, {}))
    data = replace(MODEL, **parts).sample(300, seed, **where)
    Y = np.where((kind == "gaps") & (rng.random((300, 2)) < 0.1), np.nan, data.Y)
    where |= {"sample_weight": rng.integers(3, size=300)} if kind == "weights" else {}
    table = fit(data.X, Y, given=where, init=data.labels, **options).diagnose(data.X, Y, 1e-4, **where)
    assert set(table["verdict"]) == {"ok"}


def test_the_verdicts_do_not_depend_on_the_units():
    X, Y = spoiled("correlated outputs")
    first, second = (fit(X * unit, Y / unit).diagnose(X * unit, Y / unit) for unit in (1, 1e4))
    assert first["size"] == pytest.approx(second["size"], abs=1e-4)


@pytest.mark.parametrize("n_rows", [3, 200])
def test_too_few_rows_and_exact_data_are_untested(n_rows):
    X = np.random.default_rng(0).normal(size=(n_rows, 1))
    y = 2 * X[:, 0] + (n_rows == 3) * np.arange(n_rows)
    est = fit(X, y, 1)
    assert set(est.diagnose(X, y)["verdict"]) == {"untested"}
    assert "nan" not in est.summary(X, y)
    with pytest.raises(ValueError, match="no residuals to draw"):
        jlm.plot.diagnosis(est, X, y)


def test_the_summary_spans_both_ordinary_regressions():
    data = jlm.JumpLinearModel([[[1.0]]], jlm.Noise(0.3, 0.3)).sample(100, 0)
    x, y = data.X[:, 0], data.Y[:, 0]
    text = fit(data.X, y, 1, fit_intercept=True, noise_ratio=1).summary(data.X, y)
    ends = text.partition("exact outputs\n")[2].splitlines()[0].split()[-2:]
    assert np.array(ends, float) == pytest.approx([np.polyfit(x, y, 1)[0], 1 / np.polyfit(y, x, 1)[0]], rel=1e-4)
    assert "noise ratio" not in fit(data.X, y, 1).summary(data.X, y)
