"""The recursions on stretches, against every path of a tiny chain and against the tree on long ones."""

from itertools import product
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

from jlm.models.switching import _recursions, _stretches
from jlm.models.switching._arithmetic import Scaled
from jlm.models.switching._recursions import Recursions
from jlm.models.switching._tree import Tree

CHAINS = {
    "mixing": lambda odds, stay: odds,
    "sticky": lambda odds, stay: stay + 3e-10 * odds,
    "stickier": lambda odds, stay: stay + 1e-40 * odds,
    "cyclic": lambda odds, stay: stay + 0.05 * np.roll(stay, 1, 1),
    "periodic": lambda odds, stay: np.roll(stay, 1, 1) + 0 * odds,
    "left to right": lambda odds, stay: stay + 0.02 * np.triu(odds),
    "absorbing": lambda odds, stay: np.where(stay[:, :1], stay, odds),
}
SPREADS = (1e-3, 1.0, 30.0, 3e3)  # nats between the emissions
SEEDS = st.integers(0, 2**16)


def problem(chain, seed, n_regimes, n_rows, spread):
    """Two chains, perhaps with several sequences, a long run of missing rows, known labels and a ruled-out start."""
    rng, stay = np.random.default_rng(seed), np.eye(n_regimes)
    transition = np.array([CHAINS[chain](rng.uniform(0.2, 1, stay.shape), stay) for _ in range(2)])
    initial = rng.uniform(0.2, 1, (2, n_regimes)) * (np.arange(n_regimes) <= rng.integers(n_regimes))
    first = (rng.random(n_rows) < rng.choice([0, 0, 0.01, 0.3])) | (np.arange(n_rows) == 0)
    emission = spread * rng.standard_normal((2, n_regimes, n_rows))
    if rng.random() < 0.5:
        emission[..., slice(*np.sort(rng.integers(n_rows, size=2)))] = 0.0
    if rng.random() < 0.5 and chain != "periodic":  # Every other chain can stay in regime 0.
        emission[:, 1:, rng.random(n_rows) < 0.05] = -1e100
    logs = (torch.tensor(odds / odds.sum(-1, keepdims=True)).log() for odds in (transition, initial))
    return *logs, torch.tensor(emission), torch.tensor(first)


def path_scores(paths, member, log_transition, log_initial, log_emission, first):
    moves = log_transition[member].numpy()[np.roll(paths, 1, -1), paths]
    prior = np.where(first, log_initial[member].numpy()[paths], moves)
    return (prior + log_emission[member].numpy()[paths, np.arange(len(first))]).sum(-1)


def in_segments(n_rows, parts):
    with patch.multiple(_recursions, _SEGMENT=n_rows, _SHORTEST_SEGMENT=n_rows):
        return Recursions(*parts)


@settings(max_examples=20)
@given(
    st.sampled_from(list(CHAINS)),
    SEEDS,
    st.integers(1, 3),
    st.integers(1, 6),
    st.sampled_from(SPREADS),
    st.integers(1, 6),
)
def test_recursions_equal_enumeration_of_all_paths(chain, seed, n_regimes, n_rows, spread, segment):
    parts = problem(chain, seed, n_regimes, n_rows, spread)
    scan, paths = in_segments(segment, parts), np.array(list(product(range(n_regimes), repeat=n_rows)))
    found, scores, members = scan.infer(), path_scores(paths, 1, *parts), np.eye(n_regimes)[paths]
    moves = np.einsum("p,pni,pnj,n->ij", softmax(scores), members[:, :-1], members[:, 1:], ~parts[3][1:].numpy())
    assert found.log_evidence[1].sum() == pytest.approx(logsumexp(scores), rel=1e-12, abs=1e-12)
    assert_allclose(found.resp[1].T, np.tensordot(softmax(scores), members, 1), atol=1e-10)
    assert_allclose(found.transitions[1], moves, atol=1e-10)
    assert path_scores(scan.decode()[1].numpy(), 1, *parts) == pytest.approx(scores.max(), rel=1e-12)


@pytest.mark.parametrize("chain", CHAINS)
@settings(max_examples=3)
@given(SEEDS)
def test_stretches_join_as_exactly_as_the_tree(chain, seed):
    rng = np.random.default_rng([seed, len(chain)])
    n_regimes, n_rows, spread = int(rng.integers(2, 6)), int(rng.integers(65, 160)), rng.choice(SPREADS)
    segment, cheap_calls = int(rng.choice([80, 999])), rng.random() < 0.5
    parts = problem(chain, seed, n_regimes, n_rows, spread)
    scan, tree, uniform = in_segments(segment, parts), Tree(*parts), rng.random(n_rows)
    # Where calls cost little, a chain that does not forget goes row by row, and otherwise by its responses.
    with patch.object(_stretches, "_STEP_OVERHEAD", 20 if cheap_calls else 2**13):
        for ours, theirs in zip((*scan.infer(), scan.filter()), (*tree.infer(), tree.filter()), strict=True):
            assert_allclose(ours, theirs, rtol=1e-9, atol=1e-8)
        assert_array_equal(scan.draw(torch.tensor(uniform)), tree.draw(torch.tensor(uniform)))
        ours, theirs = (path_scores(each.decode()[1].numpy(), 1, *parts) for each in (scan, tree))
    assert ours == pytest.approx(theirs, rel=1e-12)  # Missing rows leave several paths as likely.


@pytest.mark.parametrize("chain", ["sticky", "left to right"])
def test_a_chain_that_never_forgets_is_joined_by_its_responses(chain):
    parts = problem(chain, 0, 3, 1_500, 1e-3)
    parts = *parts[:2], parts[2].clamp(min=-1.0), torch.arange(1_500) % 1_200 == 0
    entering = _stretches._Stretches.entering
    with patch.object(_stretches._Stretches, "entering", autospec=True, side_effect=entering) as spy:
        found = Recursions(*parts).infer()
    assert spy.called
    for ours, theirs in zip(found, Tree(*parts).infer(), strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


def test_a_failed_member_leaves_the_others_alone_and_all_stay_on_their_device():
    parts = problem("mixing", 0, 4, 200, 1.0)
    expected = Tree(*parts).infer().resp[1]
    parts[0][0] = torch.nan
    with torch.device("meta"):
        found, labels = Recursions(*parts).infer(), Recursions(*parts).decode()
    assert found.log_evidence[0].sum().isnan()
    assert_allclose(found.resp[1], expected, atol=1e-12)
    assert labels.device.type == "cpu"


@settings(max_examples=6)
@given(SEEDS, st.sampled_from(["mixing", "sticky"]), st.integers(1, 70), st.sampled_from(SPREADS))
def test_second_derivatives_in_probabilities_equal_those_in_logarithms(seed, chain, n_rows, spread):
    log_transition, log_initial, log_emission, first = problem(chain, seed, 4, n_rows, spread)

    def derivatives():
        free = [part.clamp(min=-700 if part is log_initial else -np.inf).requires_grad_() for part in parts]
        evidence = Tree(*free, first).log_evidence()
        slopes = torch.autograd.grad(evidence.sum(), free, create_graph=True)
        bends = torch.autograd.grad(sum(slope.square().sum() for slope in slopes), free)
        return [each.detach() for each in (evidence, *slopes, *bends)]

    parts = log_transition, log_initial, log_emission
    ours = derivatives()
    with patch.object(Scaled, "suits", return_value=False):
        for found, expected in zip(ours, derivatives(), strict=True):
            assert_allclose(found, expected, rtol=1e-7, atol=1e-7)
