"""Lines of many pieces, where flat bands are likelier under one Gaussian for the inputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlm
from examples.benchmarks._problems import draw
from tests.helpers import matched, paper_model

pytestmark = pytest.mark.filterwarnings("error")


def pieces(n_pieces, deviation, n_rows, seed, teeth=False):
    """X, y, and the slopes in ascending order."""
    rng = np.random.default_rng(seed)
    piece, along = np.divmod(inputs := rng.uniform(0, n_pieces, n_rows), 1)
    slopes = np.ones(n_pieces) if teeth else (-1.0) ** np.arange(n_pieces)
    outputs = np.where(slopes[piece.astype(int)] > 0, along, 1 - along)
    X, y = np.array([inputs, outputs]) + rng.normal(0, deviation, (2, n_rows))
    return X[:, None], y, np.sort(slopes)


@pytest.mark.parametrize(
    ("n_regimes", "design"),
    [
        ("auto", (5, 0.04, 500, 5)),
        (5, (5, 0.08, 500, 1, True)),
        (5, (5, 0.08, 500, 10, True)),
        (4, (4, 0.12, 5_000, 1)),
    ],
    ids=["zigzag", "saw", "another saw", "many noisy rows"],
)
def test_the_pieces_are_found(n_regimes, design):
    X, y, slopes = pieces(*design)
    fit = paper_model(n_regimes, fit_intercept=True, random_state=0).fit(X, y)
    assert_allclose(fit.coef_.ravel(), slopes, atol=0.15)


def test_no_piece_is_left_to_the_outliers():
    X, y, slopes = pieces(3, 0.04, 500, 1)
    y[::10] = np.random.default_rng(0).uniform(-3, 4, 50)
    fit = paper_model("auto", fit_intercept=True, outliers=True, max_regimes=4, random_state=0).fit(X, y)
    assert_allclose(fit.coef_.ravel(), slopes, atol=0.1)
    assert 40 < (fit.labels_ < 0).sum() <= 50


@pytest.mark.parametrize(("shape", "n_rows", "deviation"), [("step", 2_000, 0.2), ("tent", 20_000, 0.3)])
def test_two_noisy_pieces_are_within_their_intervals(shape, n_rows, deviation):
    rng = np.random.default_rng(1)
    inputs = rng.normal(size=n_rows) if shape == "step" else rng.uniform(-1, 1, n_rows)
    outputs, slopes = (inputs + 0.8 * (inputs > 0), [1, 1]) if shape == "step" else (-abs(inputs), [-1, 1])
    x, y = np.array([inputs, outputs]) + rng.normal(0, deviation, (2, n_rows))
    fit = paper_model(fit_intercept=True, random_state=0).fit(x[:, None], y)
    assert (np.abs(fit.coef_.ravel() - slopes) < 3 * fit.standard_errors(x[:, None], y).coef.ravel()).all()


def test_five_pieces_that_meet_among_five_inputs_are_near_the_bound():
    """Round components and starts under Gaussian inputs leave this design at a hundred times the bound."""
    problem = draw(82)
    fit = paper_model(**problem.options, random_state=0).fit(problem.X, problem.Y)
    assert np.square(matched(fit, problem.coef)[0] - problem.coef).sum() < 5 * problem.bound


def test_a_gate_keeps_every_piece_among_gross_errors():
    rng = np.random.default_rng(5)
    inputs, slopes = rng.normal(size=300), np.array([-1.37, 1.34, -0.15])
    x, y = np.array([inputs, slopes[np.digitize(inputs, [-0.43, 0.43])] * inputs]) + rng.normal(0, 0.05, (2, 300))
    y[::14] = 3 * rng.standard_t(3, 22)
    est = paper_model(3, outliers=True, switching="input", gate="linear", input_model="shared", random_state=0)
    assert_allclose(est.fit(x[:, None], y).coef_.ravel(), np.sort(slopes), atol=0.1)


def test_exact_inputs_that_decide_the_regime_are_sent_to_a_gate_where_that_matters():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (6_000, 1))
    y, est = np.abs(x[:, 0]) + rng.normal(0, 0.25, 6_000), paper_model(fit_intercept=True, noise_ratio=0)
    with pytest.warns(jlm.FitWarning) as said:
        est.fit(x, y)
    assert any("The input decides the regime" in (text := str(w.message)) and 'switching="input"' in text for w in said)
    assert np.abs(est.coef_).max() < 0.9
    assert_allclose(est.set_params(switching="input", gate="linear").fit(x, y).coef_.ravel(), [-1, 1], atol=0.05)
