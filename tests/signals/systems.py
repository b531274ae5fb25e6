"""Lagged systems by plain loops, as references."""

import warnings

import numpy as np

import jlm

FIRST_ORDER = np.array([[[0.5, 0.9]], [[1.0, 0.5]]])
RESONANT = np.array([[[0.5, 0.3, 1.5, -0.8]], [[0.7, 0.1, 1.2, -0.7]]])


def run(coef, u, labels, input_lags, output_lags, first=None, added=None, intercept=None):
    """The outputs from rest, or from the `first` ones."""
    y = np.zeros((len(u), coef.shape[1]), dtype=np.result_type(coef, u))
    for n in range(len(u)):
        if first is not None and n < len(first):
            y[n] = first[n]
            continue
        past = [u[n - lag] * (n >= lag) for lag in input_lags] + [y[n - lag] * (n >= lag) for lag in output_lags]
        y[n] = coef[labels[n]] @ np.concatenate(past) + (0 if added is None else added[n])
        y[n] += 0 if intercept is None else intercept[labels[n]]
    return y


def plant(coef=FIRST_ORDER, lags=(0, 1), n_samples=1200, dwell=200, seed=0, **options):
    u = np.random.default_rng(seed).normal(size=n_samples)
    return jlm.DynamicScenario(coef, u, np.arange(n_samples) // dwell % len(coef), *lags, **options)


def said(estimator, *data, **given):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(*data, **given)
    return " ".join(str(own.message) for own in caught)
