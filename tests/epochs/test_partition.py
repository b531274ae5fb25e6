"""The dynamic programmes against trying every cut."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jlm.epochs import _partition
from jlm.epochs._costs import Costs, Rows
from jlm.epochs._recurring import _counted_path, _penalised_path

SHAPES = st.sampled_from([(1, 0, 1), (2, 0, 2), (0, 1, 1), (1, 1, 1), (1, 2, 1), (2, 1, 3)])  # exact, noisy, outputs


def record(seed, shape, n_rows):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n_rows, sum(shape)))
    z[:, -1] += z[:, 0] * rng.normal(0, 3, 1 + n_rows // 7).repeat(7)[:n_rows]
    return Rows(z, shape[0], shape[2])


def direct(rows, start, end, own_noise=False):
    exact, rest = np.hsplit(rows.z[start:end], [rows.n_exact])
    rest = rest - exact @ np.linalg.lstsq(exact, rest)[0]
    squares = np.square(np.linalg.svd(rest, compute_uv=False)[-rows.n_outputs :]).sum()
    size = (end - start) * rows.n_outputs
    return size * (np.log(squares / size) + 1) if own_noise else squares


def cuts(n_rows, n_changes, min_length):
    for epochs in itertools.combinations(range(min_length, n_rows - min_length + 1), n_changes):
        if min(np.diff([0, *epochs, n_rows])) >= min_length:
            yield epochs


@given(st.integers(0, 999), SHAPES, st.booleans())
def test_the_optimum_is_that_of_brute_force(seed, shape, own_noise):
    rows, min_length = record(seed, shape, 26), 6
    table = {pair: direct(rows, *pair, own_noise) for pair in itertools.combinations(range(27), 2) if np.ptp(pair) >= 6}
    totals = {
        epochs: sum(map(table.get, itertools.pairwise([0, *epochs, 26])))
        for m in range(4)
        for epochs in cuts(26, m, min_length)
    }
    costs = Costs(rows, own_noise, 1e-12)
    for penalty in (0.5, 8.0):
        expected = min(totals, key=lambda epochs, penalty=penalty: totals[epochs] + penalty * len(epochs))
        assert tuple(_partition.penalised(costs, penalty, min_length)) == expected
    for m in (1, 2, 3):
        expected = min((epochs for epochs in totals if len(epochs) == m), key=totals.get)
        assert tuple(_partition.counted(costs, m, min_length, None)) == expected


@given(st.integers(0, 999), st.sampled_from([3, 10, 70]), st.booleans())
def test_pruning_changes_nothing(seed, min_length, own_noise):
    costs, best = Costs(record(seed, (1, 1, 1), 300), own_noise, 1e-12), np.r_[0.0, np.full(300, np.inf)]
    for end in range(min_length, 301):
        starts = np.arange(end - min_length + 1)
        best[end] = (best[starts] + costs(starts, np.array([end]))).min() + 10
    edges = np.r_[0, _partition.penalised(costs, 10.0, min_length), 300]
    assert np.sum(costs(edges[:-1], edges[1:]) + 10) == pytest.approx(best[-1])


def test_the_grid_of_a_long_record_finds_the_exact_epochs(monkeypatch):
    rng = np.random.default_rng(0)
    levels = np.repeat([0, 5, 0, 0.4, 3], [37, 901, 2500, 1100, 24])
    costs = Costs(
        Rows(np.column_stack([np.ones(len(levels)), levels + rng.normal(size=len(levels))]), 1, 1), False, 0.0
    )
    exact = _partition.penalised(costs, 22.0, 5)
    assert len(exact) == 4
    monkeypatch.setitem(_partition._EXACT_ROWS, True, 100)
    assert _partition.penalised(costs, 22.0, 5).tolist() == exact.tolist()
    assert _partition.counted(costs, 4, 5, exact[:0]).tolist() == exact.tolist()


def test_a_short_segment_keeps_its_digits_late_in_a_long_record():
    time = np.linspace(-1, 1, 200_000)
    rows = Rows(
        np.column_stack([np.ones_like(time), time, time + 1e-5 * np.random.default_rng(0).normal(size=len(time))]), 2, 1
    )
    found = Costs(rows, False, 0.0)(np.array([199_900]), np.array([199_930]))
    assert found == pytest.approx(direct(rows, 199_900, 199_930), rel=1e-3)


@given(st.integers(0, 999), st.integers(2, 3), st.integers(1, 4))
def test_paths_with_a_minimum_dwell_are_those_of_brute_force(seed, n_regimes, min_length):
    each = np.random.default_rng(seed).normal(size=(n_regimes, 9))
    paths = np.array(list(itertools.product(range(n_regimes), repeat=9)))
    switches = np.diff(paths) != 0
    borders = np.pad(switches, ((0, 0), (1, 1)), constant_values=True)
    fits = ~np.any(
        [(borders[:, lag:] & borders[:, :-lag]).any(1) for lag in range(1, min_length)] or [0 * paths[:, 0]], 0
    )
    totals, running = np.where(fits, each[paths, np.arange(9)].sum(1), np.inf), np.pad(each.cumsum(1), ((0, 0), (1, 0)))
    assert (
        _penalised_path(running, 0.7, min_length).tolist() == paths[(totals + 0.7 * switches.sum(1)).argmin()].tolist()
    )
    m = 2 if min_length < 4 else 1
    assert (
        _counted_path(running, m, min_length).tolist()
        == paths[np.where(switches.sum(1) == m, totals, np.inf).argmin()].tolist()
    )
