"""Data that break neighbouring libraries. Each must give a right answer, or a clear error or warning."""

import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import jlm
from jlm.datasets import chessboard, random_system, siso_jump
from tests.helpers import paper_model

DATA = siso_jump(200, slopes=[0.5, 1.5], random_state=0).sample(30, 1)
RNG = np.random.default_rng(0)
ESTIMATORS = [
    jlm.JumpRegression(random_state=0),
    paper_model(noise="per_regime", noise_ratio=0, fit_intercept=True, random_state=0),
    paper_model(noise="per_channel", input_model="per_regime", max_iter=25, random_state=0),
    paper_model(switching="markov", outliers=True, max_iter=25, random_state=0),
    paper_model(switching="input", max_iter=25, random_state=0),
    paper_model(method="hard", random_state=0),
    jlm.SCS(),
    jlm.Algebraic(),
    jlm.LocalKMeans(random_state=0),
]
CASES = {
    "half the outputs exactly 0": (DATA.X, DATA.Y * DATA.labels[:, None], 2),
    "all the outputs exactly 0": (DATA.X, DATA.Y * 0, 2),
    "eight regimes on 30 rows": (DATA.X[:30], DATA.Y[:30], 8),
    "five rows repeated": (np.tile(DATA.X[:5], (20, 1)), np.tile(DATA.Y[:5], (20, 1)), 2),
    "a repeated output": (DATA.X, DATA.Y.repeat(2, 1), 2),
    "an output that is the input": (DATA.X, DATA.X, 2),
    "integers from 0 to 3": (RNG.integers(0, 4, (100, 1)), RNG.integers(0, 4, (100, 1)), 2),
    "rows of zeros": (np.pad(DATA.X, ((50, 0), (0, 0))), np.pad(DATA.Y, ((50, 0), (0, 0))), 2),
    "an offset of 1e6": (DATA.X + 1e6, DATA.Y + 1e6, 2),
}


def attempt(est, X, Y, heard=UserWarning):
    """The fit, or None if it was refused, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", heard)
        try:
            return est.fit(X, Y), " ".join(str(warning.message) for warning in caught)
        except ValueError as error:
            refusal = error
    assert type(refusal) is ValueError
    assert any(remedy in str(refusal) for remedy in ("fewer regimes", "JumpRegression", "Add rows"))
    return None, ""


@pytest.mark.parametrize("est", ESTIMATORS, ids=str)
@pytest.mark.parametrize("case", CASES)
def test_never_nan_and_never_a_raw_exception(case, est):
    X, Y, n_regimes = CASES[case]
    heard = UserWarning if est in ESTIMATORS[:2] else ConvergenceWarning
    fit, said = attempt(clone(est).set_params(n_regimes=n_regimes), X, Y, heard)
    if fit is not None:
        results = (fit.coef_, fit.intercept_, fit.inputs_, fit.predict(X), fit.responsibilities(X, Y), fit.bic(X, Y))
        assert all(np.isfinite(result).all() for result in results)
        assert len(fit.coef_) == n_regimes
        assert getattr(fit, "converged_", True) or said


@pytest.mark.parametrize(
    ("case", "slopes"),
    [
        ("half the outputs exactly 0", [0, 1.5]),
        ("rows of zeros", [0.5, 1.5]),
        ("a repeated output", [0.5, 0.5, 1.5, 1.5]),
    ],
)
def test_those_with_an_answer_get_it(case, slopes):
    assert_allclose(jlm.JumpRegression(2, random_state=0).fit(*CASES[case][:2]).coef_.ravel(), slopes, atol=0.02)


@pytest.mark.parametrize("est", [paper_model(fit_intercept=True, random_state=0), jlm.SCS(fit_intercept=True)])
def test_an_offset_of_a_million_moves_only_the_intercepts(est):
    data = random_system(2, 1, 2, 200, intercept=True, random_state=0).sample(30, 0)
    near, far = clone(est).fit(data.X, data.Y), clone(est).fit(data.X + 1e6, data.Y + 1e6)
    assert_array_equal(far.labels_, near.labels_)
    assert_allclose(far.coef_, near.coef_, atol=1e-7)
    assert_allclose(far.predict(data.X + 1e6) - 1e6, near.predict(data.X), atol=1e-6)


def test_twenty_rows_split_18_to_2_over_40_seeds():
    for seed in range(40):
        data = siso_jump(20, slopes=[0.5, 1.5], weights=[0.9, 0.1], random_state=seed).sample(30, seed)
        fit, said = attempt(paper_model(random_state=seed), data.X, data.Y)
        assert fit.coef_.ravel() == pytest.approx([0.5, 1.5], abs=0.3) or "egime" in said


@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("deviation", [0.03, 0.6], ids=["of the noise", "of the data"])
def test_one_row_50_deviations_out(column, deviation):
    z = np.hstack([DATA.X, DATA.Y])
    z[7, column] += 50 * deviation
    assert "outliers=True" in attempt(paper_model(random_state=0), z[:, :1], z[:, 1:])[1]
    robust = jlm.JumpRegression(2, random_state=0).fit(z[:, :1], z[:, 1:])
    assert np.flatnonzero(robust.labels_ < 0).tolist() == [7]
    assert_allclose(robust.coef_.ravel(), [0.5, 1.5], atol=0.02)


@pytest.mark.parametrize("snr_db", [20, np.inf])
def test_two_identical_regimes_are_pointed_out(snr_db):
    data = siso_jump(slopes=[0.7, 0.7], random_state=0).sample(snr_db, 1)
    assert "fewer regimes" in attempt(paper_model(random_state=0), data.X, data.Y)[1]


def test_every_kind_of_array_gives_the_same_fit(tmp_path):
    data = chessboard(320, random_state=0).sample(25, 1)
    z = np.hstack([data.X, data.Y]).astype(np.float32).astype(float)
    np.save(tmp_path / "z.npy", z)
    kinds = [
        z.astype(np.float32),
        np.broadcast_to(z, z.shape),
        z[::-1].copy()[::-1],
        np.asfortranarray(z),
        z.astype(">f8"),
        np.load(tmp_path / "z.npy", mmap_mode="r"),
        torch.tensor(z, dtype=torch.float32, requires_grad=True),
    ]
    for est in (paper_model(), jlm.SCS()):
        expected = clone(est).fit(z[:, :2], z[:, 2:])
        for kind in kinds:
            assert est.fit(kind[:, :2], kind[:, 2:]).model_ == expected.model_
            assert_array_equal(est.predict(kind[:, :2]), expected.predict(z[:, :2]))
