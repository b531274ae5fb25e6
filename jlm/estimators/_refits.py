"""The same data under other options: to test a remedy, or to vary an assumption."""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from jlm._checks import Floats, Ints
from jlm._silence import ignoring
from jlm._tensors import to_numpy, usable_device
from jlm.data import Samples, deviations
from jlm.estimators._results import SingleFit


class Refitter(NamedTuple):
    estimator: Any  # a JumpRegression
    X: Floats  # (N, Nd)
    Y: Floats  # (N, Ny)
    given: dict[str, Any]  # what `fit` was given besides, and the `names` of the inputs

    def on_rows(self, rows: Ints, samples: Samples) -> "Refitter":
        """Some of the rows, in order. `samples` holds all of them, and says where their sequences open."""
        kept = ("labels", "sample_weight", "error_cov")
        given = self.given | {n: np.asarray(self.given[n])[rows] for n in kept if self.given.get(n) is not None}
        opens = to_numpy(samples.first)[rows] | (np.diff(rows, prepend=-2) > 1)
        given["lengths"] = np.diff(np.flatnonzero(opens), append=len(rows))
        given["groups"] = None if samples.groups is None else to_numpy(samples.groups)[rows]
        return self._replace(X=self.X[rows], Y=self.Y[rows], given=given)

    def within_groups(self, samples: Samples) -> "Refitter":
        rows, z = deviations(np.hstack([self.X, self.Y]), to_numpy(samples.grouping[0]))
        return self.on_rows(rows, samples)._replace(X=z[:, : self.X.shape[1]], Y=z[:, self.X.shape[1] :])

    def fit(self, labels: Ints | None, n_regimes: int | str, **options: Any) -> SingleFit | None:
        """From `labels`, or by a new search. None if the options are refused, or give no sound fit."""
        other = copy.copy(self.estimator)
        vars(other).update(
            options, n_regimes=n_regimes, init="auto" if labels is None else labels, n_init="auto", verbose=False
        )
        try:
            with ignoring(), torch.inference_mode():
                other.device = usable_device(other.device)
                (fit,) = other._solve(self.X[None], self.Y[None], [np.random.default_rng(0)], **self.given)
                return fit if fit.estimates()["stop_reason_"] != "collapsed" else None
        except ValueError:
            return None


def coef_over_noise_ratio(refitter: Refitter, labels: Ints, noisy: np.ndarray) -> dict[str, Floats]:
    """Θ at the ends of the noise ratio's range, in the order of the fit's regimes. `noisy` (Nd,) marks the inputs.

    Where the outputs cannot be exact they show their own noise, and the estimated ratio takes the place of that end.
    """
    n_regimes, found = refitter.estimator.n_regimes_, {}
    ends = {"exact inputs": 0.0, "exact outputs": np.inf, "estimated ratio": "auto"}
    for name, ratio in ends.items():
        if ratio == "auto" and "exact outputs" in found:
            break
        if fit := refitter.fit(labels, n_regimes, noise_ratio=[ratio if flag else 0.0 for flag in noisy], method="em"):
            estimates, overlap = fit.estimates(), np.zeros((n_regimes + 1, n_regimes + 1))
            np.add.at(overlap, (labels, estimates["labels_"]), 1)
            found[name] = estimates["coef_"][linear_sum_assignment(overlap[:-1, :-1], maximize=True)[1]]
    return found
