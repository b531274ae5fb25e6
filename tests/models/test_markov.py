from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

import jlm
from tests.helpers import log_densities, random_model


def chain_model(seed, n_regimes):
    transition = np.random.default_rng(seed).dirichlet(np.ones(n_regimes), n_regimes)
    return random_model(seed, n_regimes, 1, 1, switching=jlm.MarkovSwitching(transition))


def enumerate_paths(model, X, Y):
    """Every path and its log-probability jointly with the data."""
    transition, emission = model.switching.transition, log_densities(model, X, Y)
    start = model.switching.initial
    start = np.linalg.matrix_power(transition, 4096)[0] if start is None else start
    paths = np.array(list(product(range(model.n_regimes), repeat=len(X))))
    with np.errstate(divide="ignore"):
        prior = np.log(start[paths[:, 0]]) + np.log(transition[paths[:, :-1], paths[:, 1:]]).sum(1)
    return paths, prior + emission[np.arange(len(X)), paths].sum(1)


def marginals(paths, scores, n_regimes):
    return np.tensordot(softmax(scores), np.eye(n_regimes)[paths], 1)


@given(st.integers(0, 999), st.integers(1, 3), st.lists(st.integers(1, 7), min_size=1, max_size=3))
def test_inference_equals_enumeration_of_all_paths(seed, n_regimes, lengths):
    model = chain_model(seed, n_regimes)
    data = model.sample(sum(lengths), seed, lengths=lengths)
    total, smoothed, filtered, best = 0.0, [], [], []
    for X, Y in zip(*(np.split(a, np.cumsum(lengths)[:-1]) for a in (data.X, data.Y)), strict=True):
        paths, scores = enumerate_paths(model, X, Y)
        total += logsumexp(scores)
        smoothed.extend(marginals(paths, scores, n_regimes))
        best.extend(paths[scores.argmax()])
        filtered += [marginals(*enumerate_paths(model, X[:n], Y[:n]), n_regimes)[-1] for n in range(1, len(X) + 1)]
    assert model.log_likelihood(data.X, data.Y, lengths=lengths) == pytest.approx(total)
    assert_allclose(model.responsibilities(data.X, data.Y, lengths=lengths), smoothed, atol=1e-10)
    assert_allclose(model.filter(data.X, data.Y, lengths=lengths), filtered, atol=1e-10)
    assert_array_equal(model.predict_regimes(data.X, data.Y, lengths=lengths), best)


def test_forbidden_moves_stay_forbidden_however_much_the_data_want_them():
    law = jlm.MarkovSwitching([[0.5, 0.5], [0.0, 1.0]], initial=[1.0, 0.0])
    model = jlm.JumpLinearModel([[[1.0]], [[-1.0]]], jlm.Noise(0, 1e-4), switching=law)
    X, Y = np.ones((7, 1)), np.array([[1.0, -1, -1, 1, 1, 1, -1]]).T
    paths, scores = enumerate_paths(model, X, Y)
    assert scores.max() < -30_000
    assert model.log_likelihood(X, Y) == pytest.approx(logsumexp(scores))
    assert_allclose(model.responsibilities(X, Y), marginals(paths, scores, 2), atol=1e-9)
    assert_array_equal(model.predict_regimes(X, Y), paths[scores.argmax()])


def test_a_sequence_long_enough_to_be_scanned_in_runs_matches_a_plain_loop():
    model = chain_model(1, 3)
    data, transition = model.sample(130_001, 0), model.switching.transition
    emission = np.exp(log_densities(model, data.X, data.Y))
    forward, backward, total, ahead = np.empty_like(emission), np.ones_like(emission), 0.0, model.switching.weights
    for n, row in enumerate(emission):
        total += np.log(ahead @ row)
        forward[n] = ahead * row / (ahead @ row)
        ahead = forward[n] @ transition
    for n in range(len(emission) - 2, -1, -1):
        message = transition @ (emission[n + 1] * backward[n + 1])
        backward[n] = message / message.sum()
    assert model.log_likelihood(data.X, data.Y) == pytest.approx(total, rel=1e-11)
    assert_allclose(model.responsibilities(data.X, data.Y), softmax(np.log(forward * backward + 1e-300), 1), atol=1e-9)
    # Viterbi decides locally on a well-mixing chain, so a window that straddles two runs must agree in its middle.
    window = slice(43_000, 43_600)
    whole = model.predict_regimes(data.X, data.Y)[window]
    assert_array_equal(whole[50:-50], model.predict_regimes(data.X[window], data.Y[window])[50:-50])


def test_filtering_a_stream_in_pieces_equals_filtering_it_whole():
    model = chain_model(2, 3)
    data = model.sample(40, 0)
    first = model.filter(data.X[:17], data.Y[:17])
    second = model.filter(data.X[17:], data.Y[17:], previous=first[-1])
    assert_allclose(np.vstack([first, second]), model.filter(data.X, data.Y), atol=1e-12)


def test_sampled_paths_follow_the_transitions():
    model = chain_model(3, 3)
    labels, counts = model.sample(200_000, 0).labels, np.zeros((3, 3))
    np.add.at(counts, (labels[:-1], labels[1:]), 1)
    assert_allclose(counts / counts.sum(1, keepdims=True), model.switching.transition, atol=0.015)
    openings = model.sample(50_000, 0, lengths=[1] * 50_000).labels
    assert_allclose(np.bincount(openings) / 50_000, model.switching.weights, atol=0.01)
