import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jlm
from jlm.datasets import chessboard, random_system, siso_jump


@pytest.mark.parametrize("ratio", [0.0, 1.0, 4.0])
def test_snr_is_signal_energy_over_noise_energy(ratio):
    data = random_system(3, 2, 3, 40_000, intercept=True, noise_ratio=ratio, random_state=0).sample(17, 1)
    outputs = np.einsum("nij,nj->ni", data.model.coef[data.labels], data.inputs) + data.model.intercept[data.labels]
    signal, noise = np.hstack([data.inputs, outputs]), np.hstack([data.X - data.inputs, data.Y - outputs])
    assert 10 * np.log10(np.sum(signal**2) / np.sum(noise**2)) == pytest.approx(17, abs=0.05)
    assert noise[:, :2].var() / noise[:, 2:].var() == pytest.approx(ratio, rel=0.03)


def test_the_examples_are_the_papers():
    lines, board = siso_jump(random_state=0), chessboard(random_state=0)
    assert lines.coef.ravel().tolist() == [0.7, 0.8]
    assert np.bincount(lines.labels).tolist() == [200, 200]
    assert board.coef.tolist() == [[[0.7, 0.4], [0.5, 0.3]], [[0.8, 0.9], [0.2, 0.5]]]
    assert (np.histogram2d(*board.inputs.T, bins=4, range=[[-1, 1]] * 2)[0] == 100).all()
    assert_array_equal(board.labels, np.floor(2 * board.inputs).sum(1) % 2)


def test_shares_and_dwell():
    assert np.bincount(siso_jump(2000, weights=[0.9, 0.1]).labels).tolist() == [1800, 200]
    assert_array_equal(np.flatnonzero(np.diff(siso_jump(dwell=50).labels)) + 1, range(50, 400, 50))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: random_system(9, 1, 1, separation=5), "Lower separation"),
        (lambda: siso_jump().sample(np.nan), "snr_db must be"),
        (lambda: jlm.Scenario([[[1.0]]], np.ones((3, 1)), [0, 1, 0]), r"labels must lie in 0\.\.0"),
    ],
)
def test_bad_designs_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
