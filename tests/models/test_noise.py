"""Correlated, heavy-tailed and known errors, against densities that SciPy evaluates or integrates."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import jlm
from tests.helpers import gaussians, random_model


def correlated(model, seed):
    roots = np.random.default_rng(seed).normal(size=(model.n_regimes, model.n_outputs, model.n_outputs + 1))
    roots /= np.linalg.norm(roots, axis=2, keepdims=True)
    return replace(model, noise=replace(model.noise, output_corr=roots @ roots.mT))


def error_bars(seed, n_rows, n_columns):
    roots = np.random.default_rng(seed).normal(size=(n_rows, n_columns, n_columns)) / 3
    return roots @ roots.mT


def reference(model, z, errors, log_tau=(0.0,), log_weights=(0.0,)):
    """For one row: log p(z) and E[d | z], summed over the regimes and over these scales of the noise."""
    seen, n_inputs, terms, means = ~np.isnan(z), model.n_inputs, [], []
    for k, (mean, signal, noise) in enumerate(gaussians(model)):
        if (corr := model.noise.output_corr) is not None:
            deviation = np.sqrt(np.diag(noise)[n_inputs:])
            noise[n_inputs:, n_inputs:] = corr[k] * np.outer(deviation, deviation)
        covs = (signal + (noise + errors) * np.exp(-np.array(log_tau))[:, None, None])[:, seen][..., seen]
        pull = np.linalg.solve(covs, (z - mean)[seen, None])[..., 0]
        log_density = -(pull @ (z - mean)[seen] + np.linalg.slogdet(2 * np.pi * covs)[1]) / 2
        terms.extend(log_density + log_weights + np.log(model.switching.weights[k]))
        means.extend(mean[:n_inputs] + pull @ signal[seen, :n_inputs])
    return logsumexp(terms), np.exp(terms - logsumexp(terms)) @ means


def with_gaps(data, seed):
    z = np.hstack([data.X, data.Y])
    z[np.random.default_rng(seed).random(z.shape) < 0.25] = np.nan
    return z


@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 3), st.booleans(), st.booleans())
def test_correlations_and_error_bars_give_the_gaussian_density(seed, n_inputs, n_outputs, bars, gaps):
    model = correlated(random_model(seed, 2, n_inputs, n_outputs), seed)
    errors = error_bars(seed, 8, n_inputs + n_outputs) if bars else None
    data = model.sample(8, seed, error_cov=errors)
    z = with_gaps(data, seed) if gaps else np.hstack([data.X, data.Y])
    X, Y = np.split(z, [n_inputs], 1)
    log_densities, inputs = zip(*(reference(model, z[n], errors[n] if bars else 0) for n in range(8)), strict=True)
    assert model.log_likelihood(X, Y, error_cov=errors) == pytest.approx(sum(log_densities), abs=1e-9)
    assert_allclose(model.denoise(X, Y, error_cov=errors), inputs, atol=1e-9)


@given(st.integers(0, 999), st.sampled_from([1, 3, 30, 1000]), st.sampled_from([1, 2, 9]), st.booleans(), st.booleans())
def test_student_tails_give_the_integral_over_the_rows_quality(seed, dof, n_outputs, bars, gaps):
    model = replace(correlated(random_model(seed, 2, 2, n_outputs), seed), tails=jlm.StudentTails(dof))
    errors = error_bars(seed, 6, 2 + n_outputs) if bars else None
    data = model.sample(6, seed, error_cov=errors)
    z = with_gaps(data, seed) if gaps else np.hstack([data.X, data.Y])
    log_tau, step = np.linspace(-30, 5, 3500, retstep=True)
    log_weights = stats.gamma(dof / 2, scale=2 / dof).logpdf(np.exp(log_tau)) + log_tau + np.log(step)
    for n, row in enumerate(z):
        own = errors[n : n + 1] if bars else None
        log_density, inputs = reference(model, row, errors[n] if bars else 0, log_tau, log_weights)
        assert model.log_likelihood(row[None, :2], row[None, 2:], error_cov=own) == pytest.approx(log_density, abs=2e-3)
        assert_allclose(model.denoise(row[None, :2], row[None, 2:], error_cov=own)[0], inputs, atol=1e-2)


def test_with_exact_inputs_student_tails_are_scipys_t_however_far_a_row_lies():
    noise = jlm.Noise(0, [1.0, 4.0], output_corr=[[1, 0.5], [0.5, 1]])
    model = jlm.JumpLinearModel([[[1.0], [2.0]]], noise, tails=jlm.StudentTails(2.5))
    X, Y = np.array([[0.3], [1.0], [-2.0]]), np.array([[0.0, 1.0], [1e9, -1e9], [np.nan, 3.0]])
    residuals = Y - X * [1, 2]
    expected = stats.multivariate_t(shape=[[1, 1], [1, 4]], df=2.5).logpdf(residuals[:2]).sum()
    expected += stats.t(2.5, scale=2).logpdf(residuals[2, 1])
    assert model.log_likelihood(X, Y, conditional=True) == pytest.approx(expected, abs=1e-6)


def test_samples_have_the_correlations_error_bars_and_tails():
    noise, errors = jlm.Noise(0.1, [1.0, 4.0], output_corr=[[1, -0.5], [-0.5, 1]]), np.full((3, 3), 0.3)
    model = jlm.JumpLinearModel(np.zeros((1, 2, 1)), noise)
    data = model.sample(20_000, 0, error_cov=np.tile(errors, (20_000, 1, 1)))
    expected = errors + np.array([[0.1, 0, 0], [0, 1, -1], [0, -1, 4]])
    assert_allclose(np.cov(np.hstack([data.X - data.inputs, data.Y]).T), expected, atol=0.1)
    heavy = replace(model, tails=jlm.StudentTails(3)).sample(5_000, 0).Y[:, 0]
    assert stats.kstest(heavy, stats.t(3).cdf).pvalue > 0.01 > stats.kstest(heavy, stats.norm.cdf).pvalue


def test_a_reshaped_background_is_a_density_and_samples_follow_it():
    histogram = np.array([[0.1, 0.2, 0.3, 0.4], [0.7, 0.1, 0.1, 0.1]])
    outliers = jlm.Outliers(1 - 1e-9, [0.0, 1.0], [1.0, 2.0], histogram)
    model = jlm.JumpLinearModel([[[1.0]]], jlm.Noise(1, 1), outliers=outliers)
    data = model.sample(5_000, 0)
    assert_allclose(np.histogram(data.Y, [-np.inf, -1, 1, 3, np.inf])[0] / 5_000, histogram[1], atol=0.02)
    expected = np.log(4 * 0.3 * stats.cauchy.pdf(0.5) * 4 * 0.7 * stats.cauchy(1, 2).pdf(-4))
    assert model.log_likelihood([[0.5]], [-4.0]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        (np.ones((3, 1)), r"shape \(3, 2\) for variances"),
        ([[1, 1], [1, -1], [1, 1]], "negative variance in row 1"),
        ([[1, 1], [1, np.nan], [1, 1]], "NaN at row 1"),
        (np.tile([[1, 2], [2, 1]], (3, 1, 1)), "row 0 is not symmetric and positive"),
        (np.tile([[0, 1], [1, 1]], (3, 1, 1)), "row 0 is not symmetric and positive"),
    ],
)
def test_bad_error_bars_are_refused(errors, message):
    with pytest.raises(ValueError, match=message):
        jlm.JumpLinearModel([[[1.0]]], jlm.Noise(1, 1)).log_likelihood(np.ones((3, 1)), np.ones(3), error_cov=errors)


@pytest.mark.parametrize("corr", [[[2, 0], [0, 1]], [[1, 1], [1, 1]], [[1, 0.5], [0.2, 1]]])
def test_what_is_no_correlation_matrix_is_refused(corr):
    with pytest.raises(ValueError, match="ones on its diagonal"):
        jlm.Noise(1, 1, output_corr=corr)
