"""What a chain says of its switches, and chains with forbidden moves."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jlm
from tests.helpers import log_densities, paper_model

FORWARD = np.eye(3) + np.eye(3, k=1)


def stages(seed):
    """Thirty records that pass before, during, after."""
    rng = np.random.default_rng(seed)
    paths = [np.repeat([0, 1, 2], rng.integers([5, 1, 5], [15, 4, 15])) for _ in range(30)]
    labels = np.concatenate(paths)
    return labels, np.array([0, 2.5, 1.5])[labels] + rng.normal(size=len(labels)), list(map(len, paths))


@pytest.mark.parametrize("switching", ["markov", "independent"])
def test_switch_probabilities_are_sums_over_all_paths(switching):
    data = jlm.datasets.siso_jump(dwell=20, random_state=0).sample(25, 0)
    est, (X, Y) = (
        paper_model(switching=switching, input_model="shared").fit(data.X, data.Y),
        (data.X[16:24], data.Y[16:24]),
    )
    paths = np.array(list(itertools.product(range(2), repeat=8)))
    odds = (
        np.exp(log_densities(est.model_, X, Y))[np.arange(8), paths].prod(1) * est.model_.switching.weights[paths[:, 0]]
    )
    odds *= est.transition_matrix_[paths[:, :-1], paths[:, 1:]].prod(1)
    assert_allclose(est.switch_probabilities(X, Y), [0, *(odds @ np.abs(np.diff(paths)) / odds.sum())], atol=1e-9)
    assert est.switch_probabilities(X, Y, lengths=[4, 4])[4] == 0


@pytest.mark.parametrize("seed", [0, 2])
def test_forbidden_moves_are_never_made_and_no_regime_is_spent_on_durations(seed):
    labels, y, lengths = stages(seed)
    est = paper_model(3, switching="markov", transition_pattern=FORWARD, random_state=0).fit(None, y, lengths=lengths)
    assert np.mean(est.labels_ != labels) < 0.1
    assert_array_equal(est.transition_matrix_ > 0, FORWARD)
    assert est.n_parameters_ == 3 + 1 + 2 + 2  # means, noise, moves, first regime
    errors = est.standard_errors(None, y, lengths=lengths).switching
    leave = est.transition_matrix_[0, 1]
    assert errors[0, 1] == pytest.approx((leave * (1 - leave) / np.sum(labels == 0)) ** 0.5, rel=0.2)
    summary = est.summary(None, y, lengths=lengths)
    assert f"{1 / leave:.4g} rows" in summary
    assert f"{errors[0, 1]:.4f}" in summary.partition("Standard errors of the transitions")[2]


def test_a_pattern_numbers_the_regimes_of_one_record():
    data = jlm.datasets.siso_jump(200, slopes=[0.7, 0.3, 1.2, 0.9], dwell=50, random_state=0).sample(30, 0)
    est = paper_model(
        4, switching="markov", transition_pattern=np.eye(4) + np.eye(4, k=1), input_model="shared", random_state=0
    )
    assert_allclose(est.fit(data.X, data.Y).coef_, data.model.coef, atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transition_pattern": np.eye(2)}, r"\(3, 3\) booleans"),
        ({"transition_pattern": FORWARD / 2}, "booleans"),
        ({"transition_pattern": np.eye(3, k=1)}, "no move from regime 2"),
        ({"initial": "stationary"}, "no stationary start"),
    ],
)
def test_bad_patterns_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        paper_model(**{"n_regimes": 3, "switching": "markov", "transition_pattern": FORWARD} | options).fit(
            None, stages(0)[1]
        )


def test_a_pattern_tells_the_number_of_regimes():
    _, y, lengths = stages(0)
    est = paper_model("auto", switching="markov", transition_pattern=FORWARD).fit(None, y, lengths=lengths)
    assert est.n_regimes_ == 3


def test_a_chain_whose_regimes_never_return_points_to_change_points():
    y = np.repeat([0, 4, 8], 50) + np.random.default_rng(0).normal(size=150)
    with pytest.warns(jlm.FitWarning, match="never return.*ChangePointRegression"):
        paper_model(3, switching="markov", initial="estimate", random_state=0).fit(None, y)
