"""Complex scenarios."""

import numpy as np

import jlm

QPSK = np.exp(1j * np.pi * (np.arange(4) / 2 + 0.25))
QAM16 = (np.arange(-3, 4, 2)[:, None] + 1j * np.arange(-3, 4, 2)).ravel() / 10**0.5
GAINS = np.reshape([0.8 + 0.6j, 1], (2, 1, 1))


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def two_gains(symbols=QPSK, n_rows=400, seed=0):
    rng = np.random.default_rng(seed)
    return jlm.Scenario(GAINS, rng.choice(symbols, (n_rows, 1)), rng.integers(2, size=n_rows))


def drawn(seed, shape=(2, 2, 2), n_rows=300, intercept=False, symbols=None):
    """Its regimes are in the order in which estimators return them."""
    rng = np.random.default_rng(seed)
    coef = normal(rng, *shape)
    inputs = normal(rng, n_rows, shape[2]) + 0.5j if symbols is None else rng.choice(symbols, (n_rows, shape[2]))
    offsets = normal(rng, *shape[:2]) if intercept else None
    labels = rng.permutation(n_rows) % shape[0]
    return jlm.Scenario(coef[coef[:, 0, 0].real.argsort()], inputs, labels, intercept=offsets)
