"""References that share no code with jlm."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import multivariate_normal

import jlm


def paper_model(n_regimes=2, **options):
    """An estimator that chooses no form, for tests of one part of the model at a time."""
    return jlm.JumpRegression(n_regimes, **{"assume": "paper"} | options)


def paper_posterior(n_regimes=2, **options):
    return jlm.BayesianJumpRegression(n_regimes, **{"assume": "paper"} | options)


def matched(fit, coef):
    """The fit's Θ and labels, numbered like the true `coef`."""
    order = linear_sum_assignment(np.square(coef[:, None] - fit.coef_).sum((2, 3)))[1]
    return fit.coef_[order], np.where(fit.labels_ < 0, -1, np.argsort(order)[fit.labels_])


def n_mislabelled(labels, truth):
    truth = np.unique(truth, return_inverse=True)[1]
    counts = np.zeros((labels.max() + 1, truth.max() + 1))
    np.add.at(counts, (labels, truth), 1)
    return len(truth) - counts[linear_sum_assignment(counts, maximize=True)].sum()


def random_model(seed, n_regimes=2, n_inputs=2, n_outputs=2, **parts):
    """Intercepts, and inputs and noise that differ by regime and channel."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(n_regimes, n_inputs, n_inputs + 2))
    defaults = {
        "intercept": rng.normal(size=(n_regimes, n_outputs)),
        "input_model": jlm.GaussianInputs(rng.normal(size=(n_regimes, n_inputs)), roots @ roots.mT),
        "switching": jlm.IndependentSwitching(rng.dirichlet(np.full(n_regimes, 5.0))),
    }
    noise = jlm.Noise(rng.uniform(0.1, 1, (n_regimes, n_inputs)), rng.uniform(0.1, 1, (n_regimes, n_outputs)))
    return jlm.JumpLinearModel(rng.normal(size=(n_regimes, n_outputs, n_inputs)), noise, **defaults | parts)


def gaussians(model):
    """For each regime: the mean of z = [x; y], and the covariances of its signal and of its noise."""
    n_regimes, n_outputs, n_inputs = model.coef.shape
    means = np.broadcast_to(model.input_model.mean, (n_regimes, n_inputs))
    covs = np.broadcast_to(model.input_model.cov, (n_regimes, n_inputs, n_inputs))
    noise = np.hstack(
        [
            np.broadcast_to(model.noise.input_var, (n_regimes, n_inputs)),
            np.broadcast_to(model.noise.output_var, (n_regimes, n_outputs)),
        ]
    )
    for k in range(n_regimes):
        lift = np.vstack([np.eye(n_inputs), model.coef[k]])
        offset = np.zeros(n_outputs) if model.intercept is None else model.intercept[k]
        yield lift @ means[k] + np.r_[np.zeros(n_inputs), offset], lift @ covs[k] @ lift.T, np.diag(noise[k])


def log_densities(model, X, Y):
    """(N, K), by scipy, over each row's observed cells."""
    table = np.zeros((len(X), model.n_regimes))
    z = np.hstack([X, Y])
    for k, (mean, signal, noise) in enumerate(gaussians(model)):
        for seen in np.unique(~np.isnan(z), axis=0):
            rows = (~np.isnan(z) == seen).all(1)
            if seen.any():
                law = multivariate_normal(mean[seen], (signal + noise)[np.ix_(seen, seen)])
                table[rows, k] = law.logpdf(z[rows][:, seen])
    return table


def random_mixture(seed, n_regimes, n_inputs, n_components=3):
    """Its weights are the same in every regime if `n_regimes` is 0."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(n_components, n_inputs, n_inputs + 1)) / 2
    weights = rng.uniform(0.1, 1, (n_regimes, n_components) if n_regimes else n_components)
    return jlm.MixtureInputs(weights / weights.sum(), rng.normal(size=(n_components, n_inputs)), roots @ roots.mT)


def tent(n_samples=400, seed=0):
    """Slopes of -1 right of d = 1 and of 1 left of it."""
    inputs = np.random.default_rng(seed).uniform(0, 2, (n_samples, 1))
    return jlm.Scenario([[[-1]], [[1]]], inputs, inputs[:, 0] < 1, intercept=[[2], [0]])


def components(model):
    """Each component as a model of its own."""
    inputs = model.input_model
    return [
        replace(model, input_model=jlm.GaussianInputs(*pair)) for pair in zip(inputs.means, inputs.covs, strict=True)
    ]


def log_components(model, X, Y):
    """(N, K, G) log p(z, g | k), by scipy."""
    table = np.atleast_2d(model.input_model.weights)
    return np.dstack([log_densities(one, X, Y) for one in components(model)]) + np.log(table / table.sum(1)[:, None])
