"""The sampler on densities whose integrals are known, and the prior against sums and draws."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

import jlm
from jlm.posterior._laplace import laplace
from jlm.posterior._prior import _log_tree
from jlm.posterior._reference import Reference
from jlm.posterior._target import _is_best_order
from jlm.posterior._tempering import temper


def banana(points):
    """It integrates to e³."""
    x, y = points.T
    return 3 - (x**2 + ((y - x**2) / 0.1) ** 2) / 2 - np.log(2 * np.pi * 0.1)


def unit_reference(n_dims):
    return Reference(torch.zeros(1).double(), torch.zeros(1, n_dims).double(), torch.eye(n_dims)[None].double())


def two_rounds(seed):
    rng = np.random.default_rng(seed)
    pilot = temper(banana, unit_reference(2), 500, 500, rng)
    return pilot, temper(banana, unit_reference(2).fitted(pilot.draws, rng), 1000, 500, rng)


def test_a_pilot_and_a_run_find_an_integral_and_state_its_error():
    pilots, runs = zip(*map(two_rounds, range(40)), strict=True)
    assert np.median([run.error / pilot.error for pilot, run in zip(pilots, runs, strict=True)]) < 0.5
    found, stated = np.array([run[1:] for run in runs]).T
    assert abs(logsumexp(found) - np.log(40) - 3) < 3 * found.std() / 40**0.5
    assert 0.6 < np.mean(stated**2) ** 0.5 / found.std() < 1.6
    assert torch.cat([run.draws for run in runs]).mean(0).tolist() == pytest.approx([0, 1], abs=0.15)


def test_steps_leave_the_reference_as_it_is():
    rng = np.random.default_rng(0)
    reference = Reference(
        torch.tensor([0.3, 0.7]).double().log(),
        torch.tensor([[-1.0], [1]]).double(),
        torch.tensor([[[0.5]], [[2]]]).double(),
    )
    points = reference.sample(4000, rng)
    for _ in range(10):
        points = reference.stepped(points, 0.5, rng)
    first, second = stats.t(5, -1, 0.5), stats.t(5, 1, 2)
    assert stats.kstest(points[:, 0], lambda x: 0.3 * first.cdf(x) + 0.7 * second.cdf(x)).pvalue > 0.01
    x = points[:5, 0].numpy()
    assert reference.log_density(points[:5]).exp().numpy() == pytest.approx(0.3 * first.pdf(x) + 0.7 * second.pdf(x))


@given(st.integers(0, 999))
def test_laplace_recovers_a_gaussian_whatever_its_scales(seed):
    rng = np.random.default_rng(seed)
    root = 10.0 ** rng.uniform(-6, 1, (4, 1)) * (rng.normal(size=(4, 4)) + 3 * rng.normal(size=4))
    white = torch.from_numpy(np.linalg.inv(root))
    found = laplace(
        lambda points: -(points @ white.T).square().sum(1) / 2, torch.from_numpy(root @ rng.normal(size=4))[None]
    )
    assert torch.linalg.svdvals(white @ found.roots[0]).numpy() == pytest.approx(1, rel=0.01)
    assert (white @ found.means[0]).norm() < 0.01


@given(st.integers(0, 999), st.integers(2, 5))
def test_the_prior_of_the_gaps_is_the_mean_over_all_trees(seed, n_points):
    rng = np.random.default_rng(seed)
    points, step = (
        rng.normal(size=(n_points, 3)) * 10.0 ** rng.integers(-2, 6, (n_points, 1)),
        stats.multivariate_t(np.zeros(3), 4, df=1),
    )
    trees = []
    for edges in itertools.combinations(itertools.combinations(range(n_points), 2), n_points - 1):
        incidence = np.array([np.eye(n_points)[i] - np.eye(n_points)[j] for i, j in edges])
        if np.linalg.matrix_rank(incidence) == n_points - 1:
            trees.append(np.sum(step.logpdf(incidence @ points)))
    assert _log_tree(torch.from_numpy(points)[None], 2.0).item() == pytest.approx(logsumexp(trees) - np.log(len(trees)))


def test_the_prior_of_a_chain_is_dirichlet_in_each_row():
    rows = np.random.default_rng(0).dirichlet(np.ones(3), 4)
    alphas = np.vstack([0.5 + 2.5 * np.eye(3), np.full(3, 0.5)])
    expected = sum(stats.dirichlet.logpdf(*pair) for pair in zip(rows, alphas, strict=True)) + np.log(rows).sum()
    found = jlm.Prior(weight_rows=3, move_rows=0.5)._log_switching(torch.from_numpy(np.log(rows))[None])
    assert found.item() == pytest.approx(expected)


@given(st.integers(0, 999), st.integers(1, 6))
def test_the_best_order_is_that_of_the_hungarian_method(seed, size):
    tables = np.random.default_rng(seed).normal(size=(50, size, size)) + 2 * np.eye(size)
    expected = [(linear_sum_assignment(table, maximize=True)[1] == np.arange(size)).all() for table in tables]
    assert _is_best_order(torch.from_numpy(tables)).tolist() == expected
