from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlm
from tests.helpers import paper_model

Robust = partial(paper_model, fit_intercept=True, outliers=True, random_state=0)


@pytest.mark.parametrize("share", [0.6, 0.8])
@pytest.mark.parametrize("spread", ["uniform", "normal"])
def test_a_plane_is_found_among_gross_errors_that_outnumber_it(share, spread):
    rng = np.random.default_rng(0)
    gross, X = np.arange(300) < 300 * share, rng.normal(size=(300, 2))
    y = np.where(
        gross, getattr(rng, spread)(-6 * (spread == "uniform"), 6, 300), X @ [1, -2] + rng.normal(0, 0.03, 300)
    )
    est = Robust(1, noise_ratio=0).fit(X, y)
    assert_allclose(est.coef_.ravel(), [1, -2], atol=0.02)
    assert np.mean((est.labels_ < 0) != gross) < 0.04
    assert est.model_.outliers.fraction == pytest.approx(share, abs=0.04)
    assert est.standard_errors(X, y).coef.max() < 0.01


def test_a_bend_between_two_clusters_is_no_second_regime_among_gross_errors():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(-1, 0.15, 60), rng.normal(1, 0.15, 60), rng.uniform(-3, 3, 80)]
    y = np.r_[x[:120] + rng.normal(0, 0.03, 120), rng.uniform(-3, 3, 80)]
    est = Robust(input_model="per_regime", noise_ratio=0)
    found = jlm.select_n_regimes(est, x[:, None], y, [1, 2])
    clusters = Robust(2, input_model="per_regime", noise_ratio=0, init=np.repeat([0, 1, -1], [60, 60, 80]))
    assert clusters.fit(x[:, None], y).bic(x[:, None], y) < found.table["bic"][0]
    assert found.n_regimes == 1
    y[:60] += 2 * (x[:60] + 1)
    assert est.set_params(n_regimes="auto", max_regimes=3).fit(x[:, None], y).n_regimes_ == 2


def test_finding_nothing_among_gross_errors_is_warned_of():
    rng = np.random.default_rng(0)
    with pytest.warns(jlm.FitWarning, match="explain almost nothing"):
        Robust(1, noise_ratio=0).fit(rng.normal(size=(200, 1)), rng.normal(size=200))


@pytest.mark.parametrize("share", [0.1, 0.65])
def test_a_column_of_ones_or_an_indicator_does_not_hide_gross_errors(share):
    rng = np.random.default_rng(0)
    X, gross = np.c_[np.ones(300), rng.normal(size=300), rng.integers(2, size=300)], np.arange(300) < 300 * share
    y = np.where(gross, rng.uniform(-8, 8, 300), X @ [1, 2, -1] + rng.normal(0, 0.1, 300))
    est = Robust(1, fit_intercept=False, noise_ratio=0).fit(X, y)
    assert est.converged_
    assert_allclose(est.coef_.ravel(), [1, 2, -1], atol=0.06)
    assert np.mean((est.labels_ < 0) != gross) < 0.05


def test_a_plane_through_a_few_gross_errors_is_no_regime():
    """Among 140 scattered rows some ten lie close to a plane by chance, in a place where no other regime lives."""
    rng = np.random.default_rng(2)
    z = rng.uniform(0, 400, (200, 4))
    z[:60, :3] = rng.normal(200, 25, (60, 3))
    z[:60, 3] = z[:60, :3] @ [0.1, 0.9, -0.1] + rng.normal(0, 0.5, 60)
    est = Robust("auto", max_regimes=2).fit(z[:, :3], z[:, 3])
    assert est.n_regimes_ == 1
    assert np.mean((est.labels_ < 0) != (np.arange(200) >= 60)) < 0.02
