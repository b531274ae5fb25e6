"""A chain whose noisy inputs are smooth in time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import jlm
from tests.helpers import paper_model

pytestmark = pytest.mark.filterwarnings("error")

TIME, EPOCHS = np.arange(2000), [460, 1100, 1600]
INPUTS = {
    "sine": np.sin(2 * np.pi * TIME / 50),
    "slow sine": np.sin(2 * np.pi * TIME / 700),
    "drift": lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=2000)),
}


def chain(n_regimes, **options):
    return paper_model(n_regimes, switching="markov", random_state=0, verbose=False, **options)


@pytest.mark.parametrize(
    ("name", "slopes", "snr_db"), [("sine", [0.7, 0.8], 20), ("drift", [0.7, 0.8], 20), ("slow sine", [0.5, 1.0], 10)]
)
def test_they_buy_no_switch(name, slopes, snr_db):
    labels = np.searchsorted(EPOCHS, TIME, side="right") % 2
    data = jlm.Scenario(np.reshape(slopes, (2, 1, 1)), INPUTS[name][:, None], labels).sample(snr_db, 1)
    est = chain(2).fit(data.X, data.Y)
    assert_allclose(est.coef_.ravel(), slopes, atol=0.04)
    assert_allclose(est.switch_times_, EPOCHS, atol=60)
    assert_array_equal(est.predict_regimes(data.X, data.Y), est.labels_)


@pytest.mark.parametrize(("name", "snr_db"), [("drift", 20), ("sine", 10), ("slow sine", 10)])
def test_they_buy_no_regime(name, snr_db):
    data = jlm.Scenario([[[1.5]]], INPUTS[name][:, None], 0 * TIME).sample(snr_db, 0)
    assert chain("auto", max_regimes=3, fit_intercept=name != "drift").fit(data.X, data.Y).n_regimes_ == 1


def test_regimes_that_such_an_input_does_decide_keep_their_slopes():
    inputs = 1 + INPUTS["sine"][:, None]
    data = jlm.Scenario([[[-1]], [[1]]], inputs, inputs[:, 0] < 1, intercept=[[2], [0]]).sample(20, 0)
    assert_allclose(chain(2, fit_intercept=True).fit(data.X, data.Y).coef_.ravel(), [-1, 1], atol=0.05)
