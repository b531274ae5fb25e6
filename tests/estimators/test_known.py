"""What the user knows beforehand: a model to start from, parts to hold, and options that must stay as they were."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jlm
from tests.helpers import log_densities, paper_model, random_mixture, random_model, tent

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = jlm.JumpLinearModel([[[1.5]], [[0.5]]], jlm.Noise(0.01, 0.01), intercept=[[3.0], [1.0]])
DATA = jlm.datasets.siso_jump(dwell=50, random_state=0).sample(30, 1)
X, Y = DATA.X, DATA.Y
PARTS = {
    "weights": ("switching", jlm.IndependentSwitching([0.8, 0.2]), 1),
    "chain": ("switching", jlm.MarkovSwitching([[0.99, 0.01], [0.05, 0.95]]), 2),
    "chain with a zero": ("switching", jlm.MarkovSwitching([[0.995, 0.005], [0, 1]], [1, 0]), None),
    "gate": ("switching", jlm.InputSwitching([[0, 3], [0, -3]], [0], [1]), None),
    "inputs": ("input_model", jlm.GaussianInputs([2.0], [[0.5]]), 2),
    "regimes' inputs": ("input_model", jlm.GaussianInputs([[2.0], [-1.0]], [[[0.5]], [[1.0]]]), None),
    "mixture": ("input_model", random_mixture(0, 2, 1), None),
    "tails": ("tails", jlm.StudentTails(3), 1),
    "outliers": ("outliers", jlm.Outliers(0.1, [0, 0], [5, 5]), 1),
}


def regression(n_regimes=2, **options):
    return paper_model(n_regimes, **{"random_state": 0, "verbose": False} | options)


@pytest.mark.parametrize("kind", PARTS)
def test_a_part_given_as_an_object_is_held_while_the_rest_reaches_its_maximum(kind, tmp_path):
    name, part, n_saved = PARTS[kind]
    data, options = replace(PLAIN, **{name: part}).sample(500, 0), {"fit_intercept": True, "input_model": "shared"}
    est = regression(**options | {name: part}).fit(data.X, data.Y)
    model, top = est.model_, est.log_likelihood(data.X, data.Y)
    assert getattr(model, name) is part
    assert est.history_[-1] == pytest.approx(top, abs=1e-6)
    numbers_regimes = name == "switching" or kind in ("regimes' inputs", "mixture")
    assert_allclose(est.coef_.ravel(), [1.5, 0.5] if numbers_regimes else [0.5, 1.5], atol=0.06)
    for step in (1e-3, -1e-3):
        assert replace(model, coef=model.coef + step).log_likelihood(data.X, data.Y) < top
    if n_saved:
        estimated = {"weights": "independent", "chain": "markov", "inputs": "shared", "tails": "student"}
        free = regression(**options | {name: estimated.get(kind, True)})
        assert free.fit(data.X, data.Y).n_parameters_ - est.n_parameters_ == n_saved
    jlm.save(est, tmp_path / "fit.json")
    errors = jlm.load(tmp_path / "fit.json").standard_errors(data.X, data.Y).coef
    assert ((errors > 0.002) & (errors < 0.05)).all()
    assert "Regime 1" in clone(est).fit(data.X, data.Y).summary(data.X, data.Y)


def test_a_known_part_that_treats_the_regimes_alike_leaves_them_in_order():
    chain = jlm.MarkovSwitching([[0.98, 0.02], [0.02, 0.98]])
    assert_allclose(regression(switching=chain).fit(X, Y).coef_.ravel(), [0.7, 0.8], atol=0.01)


@pytest.mark.parametrize("kind", ["gate", "inputs"])
def test_a_known_part_with_units_serves_every_trial_of_a_batch(kind):
    est, scenario = (
        regression(**{PARTS[kind][0]: PARTS[kind][1]}),
        jlm.datasets.siso_jump(100, slopes=[1, 2], random_state=0),
    )
    studies = (jlm.compare({"": est}, scenario, 30, 3, random_state=0, batch_size=n, verbose=False) for n in (1, 3))
    assert_allclose(*(study.coef_errors("", 30) for study in studies), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_regimes": 3, "switching": PARTS["chain"][1]}, "does not fit 3 regimes"),
        ({"input_model": jlm.GaussianInputs([0, 0], np.eye(2))}, "does not fit"),
        ({"switching": jlm.StudentTails(3)}, "Unknown switching"),
        ({"n_regimes": 3, "init": PLAIN}, r"\(2, 1, 1\), and this fit has \(3, 1, 1\)"),
        ({"init": replace(PLAIN, noise=jlm.Noise(0, 0))}, "no density"),
    ],
)
def test_what_does_not_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        regression(**options).fit(X, Y)


def test_a_warm_start_begins_at_the_models_parameters():
    est = regression(init=DATA.model, switching="markov").fit(X, Y)
    assert est.history_[0] == pytest.approx(DATA.model.log_likelihood(X, Y), abs=1e-6)
    assert est.start_ == "model"
    assert_allclose(est.coef_, regression(switching="markov").fit(X, Y).coef_, atol=1e-6)


def test_a_warm_start_keeps_a_learned_density():
    data = tent(1000).sample(20, 0)
    first = regression(fit_intercept=True, n_input_components=6).fit(data.X, data.Y)
    again = clone(first).set_params(init=first.model_).fit(data.X, data.Y)
    assert_allclose(again.model_.input_model.means, first.model_.input_model.means, atol=0.05)


@pytest.mark.filterwarnings("ignore::jlm.FitWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"noise": "full"},
        {"noise": "per_channel", "switching": "markov"},
        {"noise_ratio": 0, "tails": "student", "outliers": True},
        {"switching": "input", "gate": "linear"},
        {"method": "hard"},
        {"shared_coef": "intercept"},
    ],
    ids=str,
)
def test_a_warm_start_serves_options_that_the_model_lacks(options):
    warnings.filterwarnings("ignore", "The data show correlated outputs")  # As noisy inputs do, if taken as exact.
    model = random_model(0, intercept=None)
    model = replace(model, noise=jlm.Noise(model.noise.input_var / 100, model.noise.output_var / 100))
    data = model.sample(300, 0)
    est = regression(init=model, fit_intercept=True, **options).fit(data.X, data.Y)
    assert_allclose(est.coef_, model.coef[model.coef[:, 0, 0].argsort()], atol=0.1)


def test_each_rows_likelihood():
    est = regression().fit(X, Y)
    expected = logsumexp(log_densities(est.model_, X, Y) + np.log(est.model_.switching.weights), 1)
    assert_allclose(est.score_samples(X, Y), expected)
    groups = np.arange(400) // 10
    grouped = est.score_samples(X, Y, groups=groups)
    assert_allclose(grouped[:10], est.log_likelihood(X[:10], Y[:10], groups=groups[:10]) / 10)
    chain = regression(switching="markov").fit(X, Y)
    assert_allclose(
        chain.score_samples(X, Y).cumsum()[[59, -1]], [chain.log_likelihood(X[:n], Y[:n]) for n in (60, 400)]
    )


@pytest.mark.parametrize(
    "change", [{"noise_ratio": 0}, {"fit_intercept": True}, {"switching": "markov"}, {"method": "hard"}]
)
def test_a_fit_reads_the_options_that_it_was_made_with(change, tmp_path):
    est = regression().fit(X, Y)
    errors, text = est.standard_errors(X, Y).coef, est.summary(X, Y)
    jlm.save(est.set_params(**change), tmp_path / "fit.json")
    for own in (est, jlm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(est))):
        assert_array_equal(own.standard_errors(X, Y).coef, errors)
        assert own.summary(X, Y) == text
        assert own.get_params().items() >= change.items()


@pytest.mark.parametrize(
    ("name", "options", "given"),
    [
        ("gate", {"gate": "linear"}, {}),
        ("initial", {"initial": "estimate"}, {}),
        ("max_regimes", {"max_regimes": 3}, {}),
        ("noise_ratio", {"noise_ratio": 50, "noise": DATA.model.noise}, {}),
        ("noise_ratio", {"noise_ratio": 4}, {"error_cov": np.full((400, 2), 2e-4)}),
        ("n_input_components", {"n_input_components": 3, "input_model": "shared"}, {}),
        ("weight_prior", {"weight_prior": 2, "switching": jlm.IndependentSwitching([0.5, 0.5])}, {}),
        ("n_init", {"n_init": 5}, {"labels": DATA.labels}),
        ("lengths", {}, {"lengths": [200, 200]}),
    ],
)
def test_an_idle_option_warns_and_changes_nothing(name, options, given):
    with pytest.warns(jlm.FitWarning, match=f"^{name} has no effect"):
        est = regression(**options).fit(X, Y, **given)
    options, given = ({key: value for key, value in own.items() if key != name} for own in (options, given))
    assert_allclose(est.coef_, regression(**options).fit(X, Y, **given).coef_, atol=1e-7)


def test_a_frozen_estimator_starts_a_fit_of_other_rows():
    model = jlm.JumpLinearModel([[[0.5]], [[2.0]]], jlm.Noise(0.01, 0.01))
    earlier, data = model.sample(100, 0), model.sample(150, 1)
    frozen = FrozenEstimator(paper_model(random_state=0).fit(earlier.X, earlier.Y))
    est = paper_model(init=frozen).fit(data.X, data.Y)
    assert est.start_ == "model"
    assert est.coef_.ravel() == pytest.approx([0.5, 2], abs=0.1)
    clusters = FrozenEstimator(KMeans(2, random_state=0).fit(earlier.X))
    assert paper_model(init=clusters).fit(data.X, data.Y).start_ == "FrozenEstimator"
    both = FrozenEstimator(KMeans(2, random_state=0).fit(np.hstack([earlier.X, earlier.Y])))
    scaled = make_pipeline(StandardScaler(with_mean=False), clone(frozen.estimator)).fit(earlier.X, earlier.Y)
    for init in both, FrozenEstimator(scaled):
        assert paper_model(init=init).fit(data.X, data.Y).coef_ == pytest.approx(est.coef_, abs=1e-3)
