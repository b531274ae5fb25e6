"""What PiecewiseRegression says, refuses and draws, and when JumpRegression points to it."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import jlm
from jlm.cli import main
from tests.helpers import paper_model, tent

pytestmark = pytest.mark.filterwarnings("error::jlm.FitWarning")
RNG = np.random.default_rng(0)
X = pd.DataFrame({"other": RNG.normal(size=120), "dose": RNG.uniform(0, 2, 120)})
NOISE = RNG.normal(0, 0.05, 120)
Y = pd.Series(np.abs(X.dose - 1.2) + 0.3 * X.other + NOISE, name="effect")


def joined(n_regimes=2, **options):
    return jlm.PiecewiseRegression(n_regimes, **{"split_on": "dose", "continuous": True, "noise_ratio": 0} | options)


@pytest.mark.parametrize("options", [{}, {"continuous": False}, {"noise_ratio": [0, 1]}])
def test_a_threshold_that_one_line_leaves_open_warns_and_gets_the_whole_range(options):
    y = X.dose + NOISE
    with pytest.warns(jlm.FitWarning, match="do not determine the threshold"):
        est = joined(**options).fit(X, y)
    assert_allclose(est.threshold_intervals(X, y), [[X.dose.min(), X.dose.max()]])
    assert joined("auto", max_regimes=3, **options).fit(X, y).n_regimes_ == 1


def test_a_border_that_one_plane_leaves_open_has_no_bounds():
    with pytest.warns(jlm.FitWarning, match="do not determine the border"):
        est = jlm.PiecewiseRegression(border="linear", noise_ratio=0).fit(X, X.dose + NOISE)
    assert np.isinf(est.border_intervals(X, X.dose + NOISE)).all()


@pytest.mark.parametrize(
    ("est", "y", "message"),
    [
        (joined(), np.sin(6 * X.dose) + NOISE, "curvature.*more pieces"),
        (joined(), Y + 3 * (np.arange(120) % 40 == 0), "heavy tails"),
        (joined(noise=jlm.Noise(0, 1e-4)), Y, "stated noise"),
        (joined(), Y + 0.2 * np.sin(np.arange(120) / 6), "autocorrelation"),
        (joined("auto", max_regimes=2), Y, "largest tried"),
        (joined(max_regimes=3), Y, "max_regimes has no effect"),
    ],
)
def test_warnings(est, y, message):
    with pytest.warns(jlm.FitWarning, match=message):
        est.fit(X, y)


def test_an_unfinished_fit_says_so():
    data = tent(150).sample(15, 0)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not jlm.PiecewiseRegression(max_iter=1).fit(data.X, data.Y).converged_


@pytest.mark.parametrize(
    ("est", "inputs", "message"),
    [
        (joined(3), X.assign(dose=np.arange(120) % 5), "5 distinct values.*at most 2"),
        (joined(41), X, "Too few rows"),
        (joined(split_on="dosis"), X, "split_on is 'dosis'.*'dose'"),
        (joined(split_on=2), X, "below 2"),
        (joined(border="linear"), X, "Only pieces between thresholds"),
        (joined(border="cubic"), X, "threshold"),
        (joined(fit_intercept=False), X, "need intercepts"),
        (joined(shared_coef="dose"), X, "nothing marks a border"),
        (joined(noise="full"), X, "per_regime"),
        (joined(noise="none"), X, "error_cov"),
    ],
)
def test_refusals(est, inputs, message):
    with pytest.raises(ValueError, match=message):
        est.fit(inputs, Y)
    assert not hasattr(est, "coef_")


def test_the_summary_and_the_plot_show_the_threshold_and_ignore_later_options():
    est = joined().fit(X, Y).set_params(split_on=0, continuous=False)
    ((low, high),) = est.threshold_intervals(X, Y)
    assert low < 1.2 < high < low + 0.1
    assert "Thresholds of dose" in est.summary(X, Y)
    assert f"[{low:.6g}, {high:.6g}]" in est.summary(X, Y)
    ax = jlm.plot.regimes(est, X, Y, input=1, ax=Figure().subplots())
    left, right, threshold = (line.get_xydata() for line in ax.lines)
    assert_allclose([left[1], right[0]], [[threshold[0, 0], left[1, 1]]] * 2)
    assert len(ax.patches) == 3  # two bands and the interval


def test_the_command(tmp_path, capsys):
    X.assign(effect=Y).to_csv(table := tmp_path / "table.csv", index=False)
    start = ["fit", str(table), "--inputs", "other,dose", "--outputs", "effect", "--noise-ratio", "0"]
    saving = ["--save", str(tmp_path / "model.json"), "--plot", str(tmp_path / "plot.png")]
    assert main([*start, "--border", "threshold", "--split-on", "dose", "--continuous", "--json", *saving]) == 0
    record, est = json.loads(capsys.readouterr().out), joined().fit(X, Y)
    assert_allclose(record["threshold_intervals"], est.threshold_intervals(X, Y))
    assert main(["apply", str(tmp_path / "model.json"), str(table), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["labels"] == est.labels_.tolist()
    assert main([*start, "--border", "linear", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["border_terms"] == ["(constant)", "other", "dose"]
    assert record["borders"][0]["coef"] == pytest.approx([-1.2, 0, 1], abs=0.1)
    assert main([*start, "--continuous"]) == 1
    assert "without --border" in capsys.readouterr().err


def test_a_study():
    found = jlm.compare({"pieces": jlm.PiecewiseRegression(continuous=True)}, tent(150), 25, 3, random_state=0)
    assert found.summary()["mse_over_crb"][0] < 4


def said(est, *data):
    with warnings.catch_warnings(record=True, action="always") as caught:
        est.fit(*data)
    return " ".join(str(warning.message) for warning in caught)


def test_jump_regression_points_here_when_predict_ignores_the_regions():
    est, shuffled = paper_model(fit_intercept=True, noise_ratio=0, random_state=0), RNG.permutation(120) < 60
    assert "predict ignores" in said(est, X, Y)
    assert not said(est, X, np.where(shuffled, X.dose, -X.dose) + NOISE)


def test_jump_regression_points_here_when_a_gates_piece_returns_without_need():
    t, noise = np.linspace(0, 599, 150)[:, None], np.random.default_rng(4).normal(size=150)
    est = paper_model(3, fit_intercept=True, noise_ratio=0, switching="input", random_state=0)
    assert "a regime returns" in said(est, t, np.interp(t[:, 0], [0, 200, 420, 599], [0, 30, 140, 319]) + 15 * noise)
    assert not said(est.set_params(n_regimes=2), t, 5 * (np.abs(t[:, 0] - 300) < 100) + noise)


def test_a_few_far_rows_among_many_are_named():
    x = np.random.default_rng(0).permutation(40_000)
    y = 1e-4 * x + 3 * ((x >= 1000) & (x < 1005)) + np.random.default_rng(1).normal(0, 0.1, 40_000)
    assert "5 of the rows" in said(jlm.PiecewiseRegression(1, noise_ratio=0), x[:, None], y)
