"""What the search promises of any problem."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import norm

import jlm
from jlm.estimators import _choosing
from tests.helpers import matched, paper_model, tent

pytestmark = pytest.mark.filterwarnings("ignore::jlm.FitWarning")
seeds = given(st.integers(0, 9999))


def problem(seed, snr_db=None):
    """Two or three regimes of one or two inputs, by chance or in slabs."""
    rng = np.random.default_rng(seed)
    n_regimes, n_inputs = rng.integers(2, 4), rng.integers(1, 3)
    inputs = rng.choice([rng.normal(size=(240, n_inputs)), rng.uniform(-2, 2, (240, n_inputs))])
    slabs = inputs[:, 0].argsort().argsort() * n_regimes // 240
    system = jlm.datasets.random_system(n_regimes, n_inputs, 1, intercept=True, separation=1.5, random_state=rng)
    scenario = jlm.Scenario(
        system.coef, inputs, slabs if seed % 2 else rng.permutation(slabs), intercept=system.intercept
    )
    return scenario.sample(snr_db or rng.uniform(12, 25), rng)


def fit(data, n_regimes=None, labels=None, **options):
    est = paper_model(n_regimes or data.model.n_regimes, fit_intercept=True, random_state=0, verbose=False)
    return est.set_params(**options).fit(data.X, data.Y, labels)


def score(est):
    return est.search_["score"][0]


@settings(max_examples=2)
@seeds
def test_more_starts_never_lower_the_score(seed):
    data = problem(seed)
    for options, counts in ({}, ("auto", 1, 40)), ({"init": "random", "input_model": "shared"}, (1, 2, 7)):
        assert (np.diff([score(fit(data, n_init=n_init, **options)) for n_init in counts]) > -1e-3).all()


@settings(max_examples=5)
@seeds
def test_a_few_true_labels_do_not_spoil_a_right_fit(seed):
    data, rng = problem(seed, 30), np.random.default_rng(seed)
    labels, rows = np.full(240, -1), rng.choice(240, rng.integers(1, 6), replace=False)
    labels[rows] = data.labels[rows]
    blind, informed = (
        np.abs(matched(fit(data, labels=own), data.model.coef)[0] - data.model.coef) for own in (None, labels)
    )
    assert informed.max() < max(1.5 * blind.max(), 0.05)


@settings(max_examples=2)
@seeds
def test_no_plain_fit_of_another_k_beats_auto(seed):
    data = problem(seed)
    auto = fit(data, "auto", max_regimes=4)
    assert max(score(fit(data, k)) for k in range(1, 5) if k != auto.n_regimes_) < score(auto) + 1e-3


@settings(max_examples=3)
@seeds
def test_triggers_only_save_time(seed):
    data, options = problem(seed, 25), _choosing.search_options
    usual = fit(data)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_choosing, "search_options", lambda *given: replace(options(*given), exhaustive=True))
        slow = fit(data)
    errors = usual.standard_errors(data.X, data.Y).coef
    assert (np.abs(matched(slow, usual.coef_)[0] - usual.coef_) < 2 * errors).all()


def test_example_1_takes_one_run(monkeypatch):
    data, runs, race = jlm.datasets.siso_jump(random_state=0).sample(30, 1), [], jlm.refinement.EM.race
    monkeypatch.setattr(jlm.refinement.EM, "race", lambda *given: runs.append(len(given[3])) or race(*given))
    paper_model().fit(data.X, data.Y)
    assert runs == [1]


def test_the_score_of_a_mixture_of_regressions_is_minus_half_its_bic_less_the_term_for_few_rows():
    data = problem(0, 25)
    est = fit(data, noise_ratio=0)
    lines = data.X @ est.coef_[:, 0].T + est.intercept_.T
    terms = norm.logpdf(data.Y, lines, est.model_.noise.output_var**0.5) + np.log(est.model_.switching.weights)
    n_parameters = est.coef_.size + est.intercept_.size + est.n_regimes_
    penalty = n_parameters * np.log(240) / 2 + n_parameters * (n_parameters + 1) / (240 - n_parameters - 1)
    assert score(est) == pytest.approx(logsumexp(terms, 1).sum() - penalty, abs=1e-6)


def test_the_table_of_optima_opens_with_the_fit():
    data = tent().sample(20, 0)
    est = fit(data)
    table = est.search_
    assert (table["origin"][0], table["passes"][0], table["rows_moved"][0]) == (est.start_, est.n_iter_, 0)
    assert_allclose(table["log_likelihood"][0], est.log_likelihood(data.X, data.Y))
    assert len(table["score"]) > 1
    assert (np.diff(table["score"]) < 0).all()


def test_a_choice_of_k_that_is_close_warns_of_the_smaller():
    scenario, n_warned = jlm.datasets.siso_jump(random_state=0), 0
    for seed in range(6):
        data = scenario.sample(22.5, seed)
        with warnings.catch_warnings(record=True, action="always") as said:
            table = paper_model("auto", max_regimes=3, random_state=0).fit(data.X, data.Y).selection_
        is_close = 0 < table["score"][1] - table["score"][0] < 3
        assert any("K = 1 is about as likely" in str(warning.message) for warning in said) == is_close
        n_warned += is_close
    assert n_warned
