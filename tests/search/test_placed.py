"""Lines of many pieces, where flat bands are likelier under one Gaussian for the inputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlm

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
    [("auto", (5, 0.04, 500, 5)), (5, (5, 0.08, 500, 1, True)), (4, (4, 0.12, 5_000, 1))],
    ids=["zigzag", "saw", "many noisy rows"],
)
def test_the_pieces_are_found(n_regimes, design):
    X, y, slopes = pieces(*design)
    fit = jlm.JumpRegression(n_regimes, fit_intercept=True, random_state=0).fit(X, y)
    assert_allclose(fit.coef_.ravel(), slopes, atol=0.15)


def test_no_piece_is_left_to_the_outliers():
    X, y, slopes = pieces(3, 0.04, 500, 1)
    y[::10] = np.random.default_rng(0).uniform(-3, 4, 50)
    fit = jlm.JumpRegression("auto", fit_intercept=True, outliers=True, max_regimes=4, random_state=0).fit(X, y)
    assert_allclose(fit.coef_.ravel(), slopes, atol=0.1)
    assert 40 < (fit.labels_ < 0).sum() <= 50
