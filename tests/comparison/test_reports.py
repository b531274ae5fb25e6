"""What a paper takes from a study: distances, paired differences, ROC curves, plots, tables and joins."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import mannwhitneyu, ttest_rel, wasserstein_distance_nd

import jlm
from jlm.comparison._scoring import scores
from tests.helpers import paper_model

LINES = jlm.datasets.siso_jump(100, random_state=0)
PAIR = {"SCS": jlm.SCS(2), "oracle": jlm.Clairvoyant()}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def detection():
    scenarios = {"one": jlm.datasets.siso_jump(100, slopes=[0.75], random_state=0), "two": LINES}
    shared = paper_model(input_model="shared")
    estimators = {name: jlm.RegimeSelector(shared, (1, 2), name) for name in ("bic", "score", "subspace")}
    estimators |= {"auto": paper_model("auto", max_regimes=2, input_model="shared"), "SCS": jlm.SCS(2)}
    return jlm.compare(estimators, scenarios, 26, 16, random_state=0)


@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 100))
def test_the_regime_distance_is_wasserstein_s(n_true, n_found, seed):
    scenario = jlm.datasets.random_system(n_true, 1, 2, 25, intercept=True, random_state=seed)
    rng = np.random.default_rng(seed)
    maps, labels = rng.normal(size=(3, n_found, 2, 2)), rng.integers(-1, n_found, (3, 25))
    fits = [{"coef_": a[..., :1], "intercept_": a[..., 1], "labels_": b} for a, b in zip(maps, labels, strict=True)]
    truth = np.dstack([scenario.coef, scenario.intercept]).reshape(n_true, -1)
    for row, own, found in zip(scores(fits, scenario), maps, labels, strict=True):
        weights = np.bincount(scenario.labels), np.bincount(found + 1, minlength=n_found + 1)[1:]
        assert_allclose(row["regime_distance"], wasserstein_distance_nd(truth, own.reshape(n_found, -1), *weights))


def test_a_figure_from_a_part_of_the_trials_says_so(detection):
    table, rows = detection.summary(), detection.rows
    (place,) = np.flatnonzero((table["estimator"] == "bic") & (table["scenario"] == "two"))
    right = np.sum((rows["estimator"] == "bic") & (rows["scenario"] == "two") & (rows["n_regimes"] == 2))
    assert 0 < table["n_scored"][place] == right < 16
    assert table["note"][place] == f"mse, bias from {right} of 16 trials"
    assert table["note"][-1] == ""
    assert np.isfinite(rows["regime_distance"]).all()
    assert f"{right} of 16" in [text.get_text() for text in detection.plot("mse").texts]
    assert not detection.plot("regime_distance").texts
    assert f"{right} of 16" in detection.paired("bic", "SCS")["note"][1]


def test_the_statistic_decides_the_choice_and_its_curve_has_the_right_area(detection):
    rows, curves = detection.rows, detection.roc()
    assert list(dict.fromkeys(curves["estimator"])) == ["bic", "score", "subspace", "auto"]
    for name, threshold in (("bic", 0), ("auto", 0), ("score", -np.log(0.05))):
        own, curve = rows["estimator"] == name, curves["estimator"] == name
        assert_array_equal(rows["statistic"][own] > threshold, rows["n_regimes"][own] == 2)
        area = np.trapezoid(curves["detection"][curve], curves["false_alarm"][curve])
        assert_allclose(area, mannwhitneyu(*rows["statistic"][own].reshape(2, -1)[::-1]).statistic / 16**2)
        assert area > 0.7
    assert_array_equal(detection.roc("one", "two")["detection"], curves["detection"])
    assert len(detection.plot("roc").lines) == 5


def test_paired_differences_are_student_s():
    result = jlm.compare(PAIR, LINES, [25, 30], 12, random_state=0)
    test = ttest_rel(*result.rows["mse"].reshape(2, 2, 12).swapaxes(0, 1), axis=1)
    table = result.paired("SCS", "oracle", level=0.9)
    assert_allclose([table["low"], table["high"]], test.confidence_interval(0.9))
    assert_allclose(table["p_value"], test.pvalue)
    assert_allclose(jlm.plot.paired(result, "SCS", "oracle").lines[0].get_ydata(), table["difference"])
    with pytest.raises(ValueError, match="needs an estimator that chooses K"):
        result.roc()


def test_numeric_names_make_a_numeric_axis():
    gaps = {gap: jlm.datasets.siso_jump(60, slopes=(0.7, 0.7 + gap), random_state=0) for gap in (1.0, 0.1, 0.3)}
    ax = jlm.compare(PAIR, gaps, 30, 2, random_state=0).plot("misclassification", x="scenario")
    assert_array_equal(ax.lines[0].get_xdata(), [0.1, 0.3, 1.0])
    ratios = {ratio: jlm.SCS(2, noise_ratio=ratio) for ratio in (0.01, 1, 100)}
    ax = jlm.compare(ratios, LINES, 30, 2, random_state=0).plot("mse_over_crb", x="estimator")
    assert_array_equal(ax.lines[0].get_xdata(), [0.01, 1, 100])
    assert ax.get_xscale() == "log"


def test_joined_studies_pair_only_trials_of_the_same_draws():
    def run(names, seed, scenario=LINES):
        return jlm.compare({name: PAIR[name] for name in names}, scenario, 30, 5, random_state=seed)

    scs, both = run(["SCS"], 0), run(PAIR, 0)
    joined = scs.join(run(["oracle"], 0), more := run(["SCS"], 1))
    assert_array_equal(joined.summary()["n_trials"], [10, 5])
    assert_allclose(joined.summary()["mse"][0], np.mean([scs.rows["mse"], more.rows["mse"]]))
    assert_array_equal(joined.paired("SCS", "oracle")["low"], both.paired("SCS", "oracle")["low"])
    assert len(scs.rows["mse"]) == 5
    with pytest.raises(ValueError, match="never saw the same draws"):
        scs.join(run(["oracle"], 1)).paired("SCS", "oracle")
    with pytest.raises(ValueError, match="count twice"):
        scs.join(both)
    with pytest.raises(ValueError, match="different scenarios"):
        scs.join(run(["oracle"], 0, jlm.datasets.siso_jump(100, random_state=1)))


def test_a_model_with_another_number_of_rows_is_another_scenario():
    few, many = (jlm.compare({n: PAIR["SCS"]}, LINES.model(30), 30, 2, n_samples=n, random_state=0) for n in (50, 60))
    with pytest.raises(ValueError, match="different scenarios"):
        few.join(many)


def test_models_at_their_own_noise_make_one_curve():
    models = {slope: jlm.JumpLinearModel([[[1]], [[slope]]], jlm.Noise(0.01, 0.01)) for slope in (2, 3)}
    ax = jlm.compare({"SCS": jlm.SCS()}, models, n_trials=2, n_samples=60, random_state=0).plot(x="scenario")
    assert [line.get_xdata().tolist() for line in ax.lines] == [[2, 3]] * 2


def test_latex_keeps_text_as_text(tmp_path):
    names = np.array([r"[\input{x}] 5% & $a_b^c$ #~<", "two\nlines"])
    table = jlm.Table(
        {"a_b": names, "mse": np.array([1.2345e-5, np.nan]), "n": np.array([12345, -2]), "z": [1 - 2j, 0j]}
    )
    assert table.to_latex(tmp_path / "t.tex").splitlines()[:6] == [
        r"\begin{tabular}{lrrr}",
        r"\hline",
        r"a\_b & mse & n & z \\",
        r"\hline",
        r"{[}\textbackslash{}input\{x\}] 5\% \& \$a\_b\textasciicircum{}c\$ \#\textasciitilde{}\textless{}"
        r" & $1.23\times 10^{-5}$ & $12345$ & $1 -2\,j$ \\",
        r"two lines & -- & $-2$ & $0 +0\,j$ \\",
    ]
    assert (tmp_path / "t.tex").read_text() == table.to_latex()
    assert "mse" not in table.to_latex(columns=["n"])
