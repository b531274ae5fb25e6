"""A switching law that jlm does not have, written in this one module: a sequence's first row has its own weights."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from sklearn.base import clone

import jlm
from jlm._tensors import one_hot, to_numpy, to_tensor
from jlm.models import PointwiseLaw
from jlm.models.switching import Switching, SwitchingPart, draw, log_shares
from tests.helpers import log_densities, paper_model


@dataclass(frozen=True, eq=False)
class OpeningSwitching(Switching):
    table: np.ndarray  # (2, K) the weights of later rows, and of first rows

    @property
    def n_regimes(self):
        return self.table.shape[1]

    def _part(self, dims):
        return OpeningPart(dims)

    def _law(self, device):
        return OpeningLaw(to_tensor(self.table, device).log()[None])

    def _sample(self, uniform, first, X=None):
        return draw(self.table[first.astype(int)], uniform)

    def _summary(self, dims, columns, labels):
        return [f"Openings: {self.table[1].round(1)}"]


@dataclass(frozen=True, eq=False)
class OpeningLaw(PointwiseLaw):
    log_table: object  # (M, 2, K)

    def public(self, member):
        return OpeningSwitching(to_numpy(self.probabilities()[member]))

    def log_weights(self, rows):
        return self.log_table[:, rows.first.long()].mT

    def probabilities(self):
        return self.log_table.exp()


@dataclass(frozen=True, eq=False)
class OpeningPart(SwitchingPart):
    name = "opening"

    @property
    def shape(self):
        return 2, self.dims.n_regimes

    def law(self, block):
        return OpeningLaw(block.log_softmax(2))

    def initial(self, labelled):
        return (labelled.counts + 1).log()[:, None].expand(-1, *self.shape)

    def encode(self, parameters, data):
        return parameters.switching.log_table

    def accumulate(self, law, posterior, rows, n_rows):
        return one_hot(rows.first.long(), 2) @ rows.weighted(posterior.resp).mT

    def m_step(self, block, statistics):
        return (statistics.switching + 1e-300).log().log_softmax(2)

    def regroup(self, block, source):
        return (block.gather(2, source[:, None].expand(-1, 2, -1)) + log_shares(source)[:, None]).log_softmax(2)

    def bootstrap_weights(self, samples, rngs):
        return None  # Simulate, so that every replicate has as many openings.


TABLE, LENGTHS = np.array([[0.8, 0.2], [0.1, 0.9]]), [3] * 400
MODEL = jlm.JumpLinearModel([[[0.5]], [[1.5]]], jlm.Noise(0.01, 0.01), switching=OpeningSwitching(TABLE))
DATA = MODEL.sample(1200, 0, lengths=LENGTHS)


@pytest.fixture
def fit():
    est = paper_model(switching=OpeningPart, input_model="shared", random_state=0)
    return clone(est).fit(DATA.X, DATA.Y, lengths=LENGTHS)


def test_it_samples():
    assert_allclose(DATA.labels.reshape(-1, 3).mean(0), [0.9, 0.2, 0.2], atol=0.05)


def test_it_is_fitted(fit):
    table = fit.model_.switching.table
    log_weights = np.log(table)[np.tile([1, 0, 0], 400)]
    assert fit.converged_
    assert fit.history_[-1] == pytest.approx(
        logsumexp(log_densities(fit.model_, DATA.X, DATA.Y) + log_weights, 1).sum()
    )
    assert_allclose(table, TABLE, atol=0.05)
    assert_allclose(fit.coef_, MODEL.coef, atol=0.03)


def test_an_instance_serves_too_and_its_model_is_a_module(fit):
    again = clone(fit).set_params(switching=OpeningPart(None)).fit(DATA.X, DATA.Y, lengths=LENGTHS)
    assert again.model_ == fit.model_
    assert_allclose(fit.model_.to_torch().log_prob(DATA.X, DATA.Y, lengths=LENGTHS).sum().item(), fit.history_[-1])


def test_it_counts_in_the_choice_of_k(fit):
    table = fit.set_params(n_regimes="auto", max_regimes=3).fit(DATA.X, DATA.Y, lengths=LENGTHS).selection_
    assert fit.n_regimes_ == 2
    assert np.diff(table["n_parameters"]).tolist() == [3, 3]


def test_it_is_bootstrapped_and_summarised(fit):
    observed, bootstrap = (fit.standard_errors(DATA.X, DATA.Y, m, lengths=LENGTHS) for m in ("observed", "bootstrap"))
    assert_allclose(bootstrap.coef, observed.coef, rtol=0.2)
    assert_allclose(bootstrap.switching, observed.switching, rtol=0.2)
    text = fit.summary(DATA.X, DATA.Y, lengths=LENGTHS)
    assert "opening switching" in text
    assert "Openings: [0.1 0.9]" in text


def test_it_is_refused_with_hard_labels(fit):
    with pytest.raises(ValueError, match='switching="opening" needs the mixture'):
        fit.set_params(method="hard").fit(DATA.X, DATA.Y)
