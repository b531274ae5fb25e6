"""A fit gives one piece of advice, in the user's names, and taking it ends the warning."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jlm
from tests.helpers import paper_model


def fitted(X, Y, n_regimes=1, where=None, **options):
    options = {"fit_intercept": True, "noise_ratio": 0, "random_state": 0} | options
    with warnings.catch_warnings(record=True, action="always") as caught:
        est = paper_model(n_regimes, **options).fit(X, Y, **where or {})
    return est, [str(warning.message) for warning in caught]


def p_value(table, check):
    return table["p_value"][table["check"] == check].item()


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.mark.parametrize("tails", ["gaussian", "student"])
def test_errors_in_percent_are_not_taken_for_heavy_tails(rng, tails):
    true = 300 ** rng.random(100)
    x, y = np.array([true, 0.3 + 1.05 * true]) * (1 + 0.05 * rng.normal(size=(2, 100)))
    est, (message,) = fitted(x[:, None], y, noise_ratio=1, tails=tails)
    assert message.endswith('Use noise_power="auto".')
    table = est.diagnose(x[:, None], y)
    assert (table["check"][0], table["remedy"][0]) == ("growing noise", 'noise_power="auto"')
    assert not fitted(x[:, None], y, noise_ratio=1, noise_power="auto")[1]


def test_a_wrong_power_is_found_in_either_direction(rng):
    x = 100 ** rng.random(200)
    y = x + 0.1 * x**0.6 * rng.normal(size=200)
    assert all("another power" in fitted(x[:, None], y, noise_power=power)[1][0] for power in (0.1, 1.3))
    assert not fitted(x[:, None], y, noise_power=0.6)[1]


def test_a_fan_of_regimes_is_not_taken_for_growing_noise(rng):
    x = rng.uniform(0, 5, 300)
    y = rng.choice([1, 1.5, 2], 300) * x + 0.05 * rng.normal(size=300)
    est, said = fitted(x[:, None], y, "auto", assume=None, max_regimes=4)
    assert (est.n_regimes_, est.chosen_["noise_power"], said) == (3, 0, [])


@pytest.mark.parametrize(("column", "n_regimes"), [("age", 1), ("age", "auto"), ("smokes", "auto")])
def test_noise_that_changes_along_an_input_and_not_with_the_signal(rng, column, n_regimes):
    X = pd.DataFrame({"dose": rng.normal(size=200), "age": rng.random(200), "smokes": rng.random(200) < 0.3})
    deviation = 1.1 - X[column]
    y = 1 + 3 * X.dose + deviation * rng.normal(size=200)
    options = {"max_regimes": 3} if n_regimes == "auto" else {}
    (message,) = fitted(X, y, n_regimes, **options)[1]
    assert re.search(f"along column '{column}' of X.* Use error_cov", message)
    bars = {"error_cov": np.column_stack([np.zeros(X.shape), deviation**2])}
    est, said = fitted(X, y, n_regimes, bars, noise_ratio=1, **options)
    assert (est.n_regimes_, said) == (1, [])


def test_a_selector_names_the_cause_and_not_the_many_regimes_that_it_gives(rng, recwarn):
    X = rng.uniform(1, 10, (200, 1))
    selector = jlm.RegimeSelector(paper_model(noise_ratio=0), (1, 2))
    assert selector.fit(X, X[:, 0] * (1 + 0.1 * rng.normal(size=200))).n_regimes_ == 2
    assert ['noise_power="auto"' in str(warning.message) for warning in recwarn] == [True]


def test_the_check_of_noise_by_input_is_a_correlation_of_ranks_and_sizes(rng):
    x = rng.random(2000)
    y = x + (1 + 0.15 * x) * rng.normal(size=2000)
    table = fitted(x[:, None], y)[0].diagnose(x[:, None], y)
    sizes = np.abs(y - np.polyval(np.polyfit(x, y, 3), x))
    expected = stats.pearsonr(stats.rankdata(x), sizes).pvalue
    assert np.log(p_value(table, "noise by input")) == pytest.approx(np.log(expected), rel=0.03)


def test_regimes_that_imitate_growing_noise(reference_data):
    table = reference_data("engel")
    (message,) = fitted(table[["income"]], table.foodexp, "auto", max_regimes=3)[1]
    assert re.search("may only imitate noise that (grows|changes along column 'income')", message)


@pytest.mark.parametrize(("n_regimes", "size"), [(1, 2), (1, 6), (2, 6), ("auto", 6)])
def test_levels_of_subjects_are_named_and_can_be_taken_out(rng, n_regimes, size):
    t, groups = np.tile(np.arange(size) * 1.0, (60, 1)), {"groups": np.arange(60).repeat(size)}
    y = 10 + 2 * rng.normal(size=(60, 1)) + 0.5 * t + rng.normal(size=t.shape)
    options = {"max_regimes": 4} if n_regimes == "auto" else {}
    (message,) = fitted(t.reshape(-1, 1), y.ravel(), n_regimes, groups, **options)[1]
    assert "levels" in message
    assert "jlm.within_groups" in message
    X, y, subjects = jlm.within_groups(t.reshape(-1, 1), y.ravel(), **groups)
    est, said = fitted(X, y, "auto", {"groups": subjects}, max_regimes=2, fit_intercept=False)
    assert (est.n_regimes_, said) == (1, [])
    assert np.prod(est.confidence_intervals(X, y, 0.99, groups=subjects).coef - 0.5) < 0


@pytest.mark.parametrize(("size", "slopes", "n_regimes"), [(2, [0.5], 2), (6, [0.5], 1), (6, [0.5, 2], 2)])
def test_centring_warns_only_where_it_invents_regimes(rng, size, slopes, n_regimes):
    t, groups = np.tile(np.arange(size) - (size - 1) / 2, (60, 1)), {"groups": np.arange(60).repeat(size)}
    y = rng.choice(slopes, (60, 1)) * t + rng.normal(size=t.shape)
    X, y = t.reshape(-1, 1), (y - y.mean(1, keepdims=True)).ravel()
    est, said = fitted(X, y, "auto", groups, max_regimes=3)
    assert min(est.n_regimes_, 2) == n_regimes
    assert ["centred within their groups" in message for message in said] == [True] * (n_regimes > len(slopes))
    assert said or p_value(est.diagnose(X, y, **groups), "autocorrelation") > 0.01


@given(st.lists(st.integers(0, 4), min_size=6, max_size=20))
def test_the_rows_within_groups_are_an_orthonormal_basis_of_the_centred_ones(groups):
    same = np.equal.outer(groups, groups)
    basis, levels, _ = jlm.within_groups(np.eye(len(groups)), 1e9 * np.array(groups), groups)
    assert basis @ basis.T == pytest.approx(np.eye(len(groups) - len(set(groups))))
    assert basis.T @ basis == pytest.approx(np.eye(len(groups)) - same / same.sum(1))
    assert not levels.any()


def test_rows_within_groups_keep_their_order_and_need_repeats():
    X, y, groups = jlm.within_groups([[1], [5], [3], [9], [4]], [0, 0, 2, 7, 2], list("abacb"))
    assert (*X.ravel() * 2**0.5, *y * 2**0.5, *groups) == pytest.approx([-2, 1, -2, -2, 0, 1])
    with pytest.raises(ValueError, match="Every group has one row"):
        jlm.within_groups([[1], [2]], [1, 2], [0, 1])


def test_the_check_of_levels_is_the_analysis_of_variance(rng):
    y, groups = 0.3 * rng.normal(size=(30, 1)) + rng.normal(size=(30, 5)), np.arange(30).repeat(5)
    table = fitted(None, y.ravel(), where={"groups": groups})[0].diagnose(None, y.ravel(), groups=groups)
    assert p_value(table, "group levels") == pytest.approx(stats.f_oneway(*y).pvalue)


def test_sorted_rows_are_not_called_autocorrelated(rng):
    y = np.sort(rng.normal(size=200))
    est, said = fitted(None, y, 2)
    assert not re.search("autocorrelation|markov", " ".join([*said, *est.diagnose(None, y)["remedy"]]))
    X = pd.DataFrame({"dose": np.sort(rng.uniform(0, 20, 200))})
    (message,) = fitted(X, np.sin(X.dose) + 0.1 * rng.normal(size=200))[1]
    assert "sorted by column 'dose'" in message
    assert "autocorrelation" not in message


def test_rows_that_are_sorted_by_a_rounded_output_are_not_either(rng):
    x = rng.normal(68, 1.8, 900)
    x, y = x.round(), (0.65 * x + rng.normal(0, 2.2, 900)).round()
    order = np.lexsort((-x, y))
    assert not fitted(x[order, None], y[order])[1]


def test_a_record_in_the_order_of_its_clock_still_is(rng):
    X = np.arange(300.0)[:, None]
    y = 0.1 * X[:, 0] + np.convolve(rng.normal(size=304), np.ones(5), "valid")
    assert "autocorrelation" in fitted(X, y)[1][0]


def test_the_columns_go_by_their_names(rng):
    X = pd.DataFrame({"size": (true := rng.normal(size=400)) + 0.3 * rng.normal(size=400), "sex": np.arange(400) % 2})
    (message,) = fitted(X, true + 2 * X.sex + 0.3 * rng.normal(size=400), noise_ratio=1)[1]
    assert message.startswith("Column 'sex' of X")
    assert "noise_ratio={'size': 1, 'sex': 0}" in message
    Y = pd.DataFrame(rng.normal(size=(400, 2)) * [1, 5], columns=["fine", "{coarse}"])
    assert re.search(r"'\{coarse\}' are .* times those of output 'fine'", fitted(X, Y)[1][0])
    with pytest.raises(ValueError, match="Column 'sex' of X is constant"):
        jlm.ChangePointRegression().fit(X.assign(sex=1), Y)


@pytest.mark.parametrize(
    "options",
    [{"n_regimes": "auto", "max_regimes": 2}, {"tails": "student"}, {"outliers": True}, {"noise_power": "auto"}],
    ids=lambda options: next(iter(options)),
)
def test_no_advice_names_a_setting_that_is_on(rng, options):
    X = rng.uniform(1, 5, (150, 1))
    y = np.exp(X[:, 0]) + X[:, 0] * rng.standard_cauchy(150) / 5
    est, said = fitted(X, y, max_iter=20, **options)
    name, value = next(iter(options.items()))
    advice = " ".join([*said, *est.diagnose(X, y)["remedy"]])
    assert advice.strip()
    assert f"{name}={value!r}".replace("'", '"') not in advice
