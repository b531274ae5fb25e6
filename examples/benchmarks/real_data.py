"""Public benchmarks of motion segmentation, system identification and change points. The data are not part of jlm.

python examples/benchmarks/real_data.py FOLDER [CASE ...]

hopkins.csv         sequence, motion, and z0, z1, ...: the 4K leading principal components of each trajectory
adelaide.csv        pair, motion (-1 for a false match), and a match's coordinates x1, y1, x2, y2
pick_and_place.csv  u, y
tcpd.csv            series, t, y; and tcpd_labels.json, with each annotator's epochs by series
"""

import json
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from _trials import each, main, mislabelled, some
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

import jlm

FAMILIES = jlm.KSubspaces, jlm.SparseSubspaces, jlm.SequentialRansac
Affine = partial(jlm.JumpRegression, assume="paper", fit_intercept=True, random_state=0, verbose=False)


def sequences(path, key, columns):
    for _, table in some(pd.read_csv(path).groupby(key)):
        motion = table.motion.to_numpy()
        truth = np.where(motion < 0, -1, np.searchsorted(np.unique(motion[motion >= 0]), motion))
        yield table.filter(regex=columns).dropna(axis=1).to_numpy(), truth


def gaussian_mixture(z, n_components):
    floor = 1e-6 * z.var(0).min()  # Its default would swamp the small principal components.
    return GaussianMixture(n_components, n_init=10, reg_covar=floor, random_state=0).fit(z)


def lines(names, errors):
    for name, column in zip(names, errors.T, strict=True):
        done = column[~np.isnan(column)]
        yield f"{name}: mean {done.mean():.1%}, median {np.median(done):.1%}, worst {done.max():.1%}, of {len(done)}"


def hopkins(folder):
    """Hopkins 155: the share of trajectories mislabelled, with K given"""
    methods = {
        "SCS": partial(jlm.SCS, fit_intercept=True, random_state=0),
        "default": partial(jlm.JumpRegression, random_state=0, verbose=False),
        'assume="paper"': Affine,
        'noise="per_regime", tails="student"': partial(Affine, noise="per_regime", tails="student"),
        **{own.__name__: partial(own, fit_intercept=True, random_state=0) for own in FAMILIES},
        "FromClusters(KMeans)": lambda k: jlm.FromClusters(KMeans(k, n_init=10), fit_intercept=True, random_state=0),
    }

    def error(make, z, truth):
        try:
            return mislabelled(make(truth.max() + 1).fit(z[:, :3], z[:, 3:]).labels_, truth)
        except ValueError:  # A split that leaves a regime too few rows is refused.
            return np.nan

    def errors(sequence):
        z, truth = sequence
        peer = mislabelled(gaussian_mixture(z, truth.max() + 1).predict(z), truth)
        return [*(error(make, z, truth) for make in methods.values()), peer]

    yield from lines([*methods, "GaussianMixture"], each(errors, sequences(folder / "hopkins.csv", "sequence", "^z")))


def adelaide(folder):
    """AdelaideRMF: the share of matches mislabelled, and how often K is right"""

    def results(pair):
        (z, truth), n_regimes = pair, pair[1].max() + 1
        given, auto = (Affine(k, outliers=True).fit(z[:, :3], z[:, 3]) for k in (n_regimes, "auto"))
        # The peer gets one more component, and its widest is taken for the false matches.
        peers = [gaussian_mixture(z, k + 1) for k in range(1, 7)]
        peer, chosen = peers[n_regimes - 1], 1 + np.argmin([fit.bic(z) for fit in peers])
        labels = np.where(peer.predict(z) == np.linalg.det(peer.covariances_).argmax(), -1, peer.predict(z))
        errors = [mislabelled(found, truth) for found in (given.labels_, labels)]
        return [*errors, auto.n_regimes_ == n_regimes, chosen == n_regimes]

    table = each(results, sequences(folder / "adelaide.csv", "pair", "^[xy]"))
    yield from lines(["outliers=True", "GaussianMixture"], table[:, :2])
    yield "right K by BIC: jlm {:.0f}, GaussianMixture {:.0f}, of {}".format(*table[:, 2:].sum(0), len(table))


def pick_and_place(folder):
    """A pick-and-place machine: the fit of a free run on the 4,800 training rows and on the last 1,200"""
    table = pd.read_csv(folder / "pick_and_place.csv")
    train, test = (
        jlm.lagged(part.u, part.y, input_lags=[1, 2], output_lags=2) for part in (table[:4800], table[4800:])
    )
    settings = some([(1, None), *product(range(2, 7), [None, [0, 1], [2, 3]])])

    def results(setting):
        est = Affine(setting[0], shared_coef=setting[1], noise_ratio=0, switching="input", gate="linear").fit(*train)
        return train.free_run_fit(est.model_), test.free_run_fit(est.model_), -est.bic(*train)

    found = each(results, settings)
    for name, place in {
        "one regime": 0,
        "best BIC": found[:, 2].argmax(),
        "best free run": found[:, 0].argmax(),
    }.items():
        yield "{}: K = {}, shared_coef = {}: training {:.1f}, test {:.1f}".format(name, *settings[place], *found[place])


def covering(truth, found, n_rows):
    """Of one person's segments by those that were found (Van den Burg and Williams 2020)."""
    (a, b), (c, d) = ((edges[:-1], edges[1:]) for edges in (np.unique([0, *own, n_rows]) for own in (truth, found)))
    overlap = (np.minimum(b[:, None], d) - np.maximum(a[:, None], c)).clip(min=0)
    return (b - a) @ (overlap / ((b - a)[:, None] + (d - c) - overlap)).max(1) / n_rows


def tcpd(folder):
    """The Turing change point benchmark: the covering of its annotators' segments, with exact time as the input"""
    labels, scores = json.loads((folder / "tcpd_labels.json").read_text()), []
    for name, series in some(pd.read_csv(folder / "tcpd.csv").groupby("series")):
        with warnings.catch_warnings(action="ignore"):
            found = jlm.ChangePointRegression(noise_ratio=0).fit(series[["t"]], series.y).switch_times_
        scores.append(np.mean([covering(truth, found, len(series)) for truth in labels[name]]))
        yield f"{name}: {scores[-1]:.3f} with {len(found)} changes"
    yield f"mean {np.mean(scores):.3f}"


if __name__ == "__main__":
    main(__doc__, [hopkins, adelaide, pick_and_place, tcpd], needs_folder=True)
