import runpy

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

import jlm
from jlm.datasets import random_system, siso_jump
from tests.helpers import paper_model, paper_posterior, tent

pytestmark = pytest.mark.filterwarnings("ignore:The likeliest K is the largest")


def bayes(n_regimes=2, **options):
    return paper_posterior(n_regimes, **{"random_state": 0, "n_draws": 500, "verbose": False} | options)


@pytest.fixture(scope="module")
def close():
    data = siso_jump(200, random_state=0).sample(23, 1)
    return data, bayes("auto", max_regimes=3, input_model="shared").fit(data.X, data.Y)


@pytest.mark.parametrize(
    ("n_regimes", "gap", "kind"), [(1, 0, "exact"), (2, 0, "exact"), (2, 0.3, "noisy"), (3, 0.3, "known")]
)
def test_evidence_and_mean_are_those_of_quadrature(n_regimes, gap, kind, root):
    quadrature, rng = runpy.run_path(str(root / "examples/benchmarks/_quadrature.py")), np.random.default_rng(7)
    d, is_noisy = rng.normal(size=25), kind == "noisy"
    x, y = d + is_noisy * rng.normal(0, 0.1, 25), (2 + gap * rng.integers(2, size=25)) * d + rng.normal(0, 0.1, 25)
    options = {
        "exact": {"noise_ratio": 0},
        "noisy": {"input_model": jlm.GaussianInputs([0], [[1]])},
        "known": {"noise": jlm.Noise(0, 0.01)},
    }
    est = bayes(n_regimes, n_draws=2000, **options[kind]).fit(x[:, None], y)
    evidence, mean = quadrature["log_evidence"](x, y, n_regimes, 0.1 * (kind == "known"), 1.0 * is_noisy, 20)
    assert est.selection_["log_evidence"][0] == pytest.approx(evidence, abs=0.1)
    assert_allclose(est.coef_.ravel(), mean, atol=0.01)


def test_one_regime_of_exact_inputs_has_the_intervals_of_least_squares():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(15, 2)) + 5
    y, terms = X @ [1, -2] + rng.normal(size=15), np.column_stack([X, np.ones(15)])
    coef, (squares,), *_ = np.linalg.lstsq(terms, y)
    reach = stats.t.ppf(0.95, 12) * np.sqrt(squares / 12 * np.diag(np.linalg.inv(terms.T @ terms)))
    found = bayes(1, noise_ratio=0, fit_intercept=True, n_draws=8000).fit(X, y).confidence_intervals(X, y, 0.9)
    ends = np.vstack([found.coef[0, 0], found.intercept[0]])
    assert_allclose((ends - coef[:, None]) / reach[:, None], [[-1, 1]] * 3, atol=0.07)


def test_the_evidence_with_intercepts_and_two_outputs_is_that_of_draws_from_the_prior():
    """Few rows and a narrow prior, so that its plain draws can find the integral."""
    rng, size = np.random.default_rng(0), 400_000
    x, Y = rng.normal(1, 2, 6), rng.normal(size=(6, 2)) * [1, 1.5] + [3, 0]
    terms = np.column_stack([(x - x.mean()) / x.std(), np.ones(6)])

    def cauchy(scale):
        return scale * rng.normal(size=(size, 2, 2)) / abs(rng.normal(size=(size, 1, 1)))

    center, gap, share = cauchy(0.3) * Y.std(0)[:, None], cauchy(2 / 4**0.5) * 1.2, rng.beta(4, 4, (size, 1))
    first, second = (
        stats.norm.pdf(Y.T - Y.mean(0)[:, None], (center + side * gap) @ terms.T, 1.2).prod(1) for side in (-0.5, 0.5)
    )
    expected = np.log((share * first + (1 - share) * second).prod(1).mean())
    est = bayes(fit_intercept=True, noise=jlm.Noise(0, 1.2**2), prior=jlm.Prior(center_scale=0.3), n_draws=2000)
    est.fit(x[:, None], Y)
    assert est.selection_["log_evidence"][0] == pytest.approx(expected, abs=0.12)


def test_the_mean_beats_maximum_likelihood_where_the_regimes_are_close():
    both = {"ML": paper_model(input_model="shared"), "mean": bayes(input_model="shared", n_draws=100)}
    ml, mean = jlm.compare(both, siso_jump(random_state=0), 17.5, 16, random_state=0).summary()["mse_over_crb"]
    assert mean < 7 < ml / 2


def test_a_study_gives_what_single_fits_give():
    scenario, est = siso_jump(100, random_state=0), bayes(n_draws=100)
    rows = jlm.compare({"mean": est}, scenario, 30, 3, random_state=4).rows
    data = scenario.sample(30, np.random.default_rng([4, 2]))
    assert rows["mse"][2] == pytest.approx(np.square(est.fit(data.X, data.Y).coef_ - scenario.coef).mean(), rel=1e-3)


def test_units_change_nothing(close):
    data, est = close
    other = bayes("auto", max_regimes=3, input_model="shared", noise_ratio=1e12).fit(1e3 * data.X, 1e-3 * data.Y)
    assert_allclose(other.selection_["log_evidence"], est.selection_["log_evidence"] + 200 * np.log(1e3), atol=0.15)
    assert_allclose(1e6 * other.coef_, est.coef_, atol=0.003)


def test_the_results_agree_with_the_draws(close):
    data, est = close
    draws, table = est.draws(), est.selection_
    assert (est.n_regimes_, est.converged_, draws["coef"].shape) == (2, True, (500, 2, 1, 1))
    assert_allclose(draws["coef"].mean(0), est.coef_)
    assert_allclose(draws["weights"].mean(0), est.model_.switching.weights)
    assert (np.diff(est.draws(3)["coef"], axis=1) > 0).all()
    assert_allclose(table["prior"], [0.4, 0.4, 0.2])
    odds = table["prior"] * np.exp(table["log_evidence"] - table["log_evidence"][0])
    assert_allclose(table["posterior"], odds / odds.sum())
    assert (est.plausible_n_regimes(0.01), est.plausible_n_regimes(1 - 1e-12)) == ([2], [1, 2, 3])
    assert_allclose(est.denoise(data.X, data.Y), est.inputs_)
    assert np.square(est.inputs_ - data.inputs).mean() < 0.8 * np.square(data.X - data.inputs).mean()
    with pytest.raises(ValueError, match=r"draws for K in \[1, 2, 3\]"):
        est.draws(4)


def test_predictions_average_over_the_draws_and_over_k():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, 1))
    est = bayes("auto", max_regimes=2, noise_ratio=0, n_draws=100).fit(
        x, x[:, 0] * rng.choice([1, 1.2], 20) + rng.normal(0, 0.1, 20)
    )
    slopes = [(own["weights"] * own["coef"][..., 0, 0]).sum(1).mean() for own in map(est.draws, (1, 2))]
    assert est.selection_["posterior"].min() > 0.05
    assert est.predict([[3.0]])[0] == pytest.approx(3 * est.selection_["posterior"] @ slopes)


def test_the_summary_says_what_another_scale_would_give(close):
    data, est = close
    doubled = bayes("auto", max_regimes=3, input_model="shared", prior=jlm.Prior(gap_scale=4)).fit(data.X, data.Y)
    assert_allclose(est.selection_["if_gap_doubled"], doubled.selection_["posterior"], atol=0.03)
    assert np.abs(est.selection_["posterior"] - doubled.selection_["posterior"]).max() > 0.04
    assert "halved and doubled" in (summary := est.summary(data.X, data.Y))
    assert f"{est.selection_['if_gap_halved'][0]:.3f}" in summary


def test_the_odds_of_k_can_be_given(close):
    data, _ = close
    est = bayes("auto", max_regimes=2, input_model="shared", prior=jlm.Prior(n_regimes=[1, 1e-12])).fit(data.X, data.Y)
    assert est.n_regimes_ == 1


def test_a_chain_and_noise_by_regime():
    chain = jlm.MarkovSwitching([[0.95, 0.05], [0.05, 0.95]])
    data = jlm.JumpLinearModel([[[1.0]], [[1.0]]], jlm.Noise(0, [[0.01], [0.25]]), switching=chain).sample(200, 0)
    est = bayes("auto", max_regimes=2, noise="per_regime", noise_ratio=0, switching="markov").fit(data.X, data.Y)
    draws = est.draws()
    assert est.selection_["posterior"][1] > 0.99
    likeliest = paper_model(noise="per_regime", noise_ratio=0, switching="markov").fit(data.X, data.Y).model_
    assert_allclose(np.sort(draws["output_var"].mean(0).ravel()), np.sort(likeliest.noise.output_var.ravel()), rtol=0.2)
    assert np.diagonal(draws["transition"].mean(0)).min() > 0.85
    assert np.corrcoef(est.predict(data.X)[:, 0], data.X[:, 0])[0, 1] > 0.999


def test_a_learned_density_is_held():
    data = tent(200).sample(20, 0)
    est = bayes("auto", max_regimes=2, fit_intercept=True, n_draws=100).fit(data.X, data.Y)
    assert isinstance(est.model_.input_model, jlm.MixtureInputs)
    assert_allclose(est.coef_.ravel(), [-1, 1], atol=0.08)
    assert_allclose(est.predict([[0.5], [1.5]]).ravel(), [0.5, 0.5], atol=0.05)


def test_very_noisy_inputs_get_the_errors_of_maximum_likelihood():
    data = jlm.JumpLinearModel([[[1.0]]], jlm.Noise(1, 1)).sample(2000, 0)
    expected = paper_model(1, input_model="shared").fit(data.X, data.Y).standard_errors(data.X, data.Y).coef
    found = bayes(1, input_model="shared", n_draws=2000).fit(data.X, data.Y).draws()["coef"].std(0)
    assert_allclose(found, expected, rtol=0.07)


def test_a_weight_of_two_is_a_repeated_row_and_a_row_without_outputs_is_none():
    data = siso_jump(40, random_state=0).sample(30, 0)
    est, weight = bayes(noise_ratio=0, missing="marginalize"), 1 + np.arange(40) % 2

    def evidence(X, Y, **given):
        return est.fit(X, Y, **given).selection_["log_evidence"][0]

    repeated = evidence(data.X.repeat(weight, 0), data.Y.repeat(weight, 0))
    assert evidence(data.X, data.Y, sample_weight=weight) == pytest.approx(repeated, abs=0.1)
    gaps = np.vstack([data.X] * 2), np.vstack([data.Y, np.nan * data.Y])
    assert evidence(*gaps) == pytest.approx(evidence(data.X, data.Y), abs=0.1)


def test_a_run_that_mixes_poorly_warns(monkeypatch):
    monkeypatch.setattr("jlm.posterior._tempering._MOST_TEMPERATURES", 1)
    monkeypatch.setattr("jlm.posterior._sampling._MOST_ROUNDS", 1)
    data = random_system(1, 3, 4, 300, random_state=0).sample(20, 0)
    with pytest.warns((ConvergenceWarning, jlm.FitWarning)) as caught:
        est = bayes(4, input_model="shared", n_draws=100).fit(data.X, data.Y)
    assert any("mixed poorly for K = [4]" in str(warning.message) for warning in caught)
    assert not est.converged_
    assert "POORLY" in est.summary()


def test_data_that_break_the_model_warn_as_for_any_fit():
    data = siso_jump(200, random_state=0).sample(35, 0)
    with pytest.warns(jlm.FitWarning) as caught:
        bayes(input_model="shared", n_draws=100).fit(data.X, data.Y + 0.5)
    assert any("fit_intercept=True" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"tails": "student"}, {}, "does not cover tails"),
        ({"outliers": True}, {}, "does not cover tails or outliers"),
        ({"switching": "input"}, {}, "does not cover a gate"),
        ({"noise": "full"}, {}, 'does not cover noise="full"'),
        ({"noise_ratio": "auto"}, {}, "does not cover noise_ratio"),
        ({"shared_coef": ["intercept"], "fit_intercept": True}, {}, "does not cover shared_coef"),
        ({"switching": jlm.IndependentSwitching([0.2, 0.8])}, {}, "known parts that set regimes apart"),
        ({}, {"labels": np.arange(200) % 2}, "does not cover labels"),
        ({}, {"error_cov": np.ones((200, 2))}, "does not cover error_cov"),
        ({"n_draws": 5}, {}, "n_draws"),
        ({"n_draws": 10**9}, {}, "above the limit"),
        ({"n_regimes": 30, "switching": "markov"}, {}, "parameters to sample"),
        ({"n_regimes": "auto", "prior": jlm.Prior(n_regimes=[1, 1])}, {}, "odds for K up to 2"),
        ({"prior": {"gap_scale": 1}}, {}, "must be a jlm.Prior"),
    ],
)
def test_what_is_not_covered_is_refused_with_the_reason(options, given, message, close):
    with pytest.raises((TypeError, ValueError), match=message):
        bayes(**options).fit(close[0].X, close[0].Y, **given)


@pytest.mark.parametrize(
    "fields", [{"gap_scale": 0}, {"weight_rows": np.nan}, {"center_scale": [1, 2]}, {"n_regimes": [1, 0]}]
)
def test_a_prior_must_be_proper(fields):
    with pytest.raises(ValueError, match=next(iter(fields))):
        jlm.Prior(**fields)


def test_every_tensor_is_made_on_the_chosen_device():
    data = siso_jump(60, random_state=0).sample(12, 0)
    expected = bayes(input_model="shared", n_draws=100, device="cpu").fit(data.X, data.Y)
    with torch.device("meta"):
        assert bayes(input_model="shared", n_draws=100, device="cpu").fit(data.X, data.Y).model_ == expected.model_


def test_draws_go_into_arviz(close):
    arviz = pytest.importorskip("arviz")
    posterior = arviz.convert_to_dataset({name: values[None] for name, values in close[1].draws().items()})
    assert_allclose(posterior["coef"].mean(["chain", "draw"]), close[1].coef_)


def test_plots_keep_names_as_text():
    data = siso_jump(80, random_state=0).sample(30, 0)
    est = bayes("auto", max_regimes=2, n_draws=100).fit(pd.DataFrame({"$a$": data.X[:, 0]}), data.Y)
    assert [bar.get_height() for bar in jlm.plot.posterior(est).patches] == est.selection_["posterior"].tolist()
    assert jlm.plot.draws(est).get_xlabel() == r"y0: slope on \$a\$"
    with pytest.raises(ValueError, match=r"one of \[0\]"):
        jlm.plot.draws(est, input=None)


def test_an_input_that_is_only_noise_warns():
    X, y = np.random.default_rng(3).normal(size=(100, 1)), 3 * np.random.default_rng(4).normal(size=100)
    with pytest.warns((jlm.FitWarning, ConvergenceWarning)):
        assert np.isfinite(bayes(1, input_model="shared", n_draws=100).fit(X, y).coef_).all()
