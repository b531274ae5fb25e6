"""The families from subspace clustering and robust fitting that a study sets beside SCS. See docs/comparing.md."""

from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning

from jlm._checks import Floats, Generators, Seed, check_count, check_labels, check_nonnegative
from jlm._limits import MAX_SPARSE_ROWS, check_limit
from jlm._tensors import to_numpy, to_tensor
from jlm._warnings import warn
from jlm.baselines import k_subspaces, sequential_ransac, sparse_subspaces
from jlm.data import StandardizedData
from jlm.estimators._labellers import Labeller, number_of_draws
from jlm.estimators._options import seeded_copy
from jlm.estimators._results import FitResult, SingleFit
from jlm.initializers import fit_subspaces, nearest


def _each(data: StandardizedData, rngs: Generators) -> list[tuple[StandardizedData, np.random.Generator]]:
    return [(data.sets(slice(b, b + 1)), rng) for b, rng in enumerate(rngs)]


class KSubspaces(Labeller):
    """K-subspaces (Bradley and Mangasarian 2000; Tseng 2000): fit each regime, and move each row to the nearest.

    Parameters
    ----------
    n_regimes, fit_intercept, noise_ratio : as in `SCS`.
    n_init : runs, each from subspaces through random rows. That of the least sum of squared distances wins.
    max_iter : the most turns in a run.

    Attributes
    ----------
    converged_, n_iter_ : whether the winning run's labels stopped changing, and its turns.
    """

    def __init__(
        self,
        n_regimes: int = 2,
        *,
        fit_intercept: bool = False,
        noise_ratio: Any = 1.0,
        n_init: int = 10,
        max_iter: int = 300,
        random_state: Seed = None,
    ) -> None:
        self.n_regimes = n_regimes
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.n_init = n_init
        self.max_iter = max_iter
        self.random_state = random_state

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[SingleFit]:
        family, data = self._prepare(X, Y, self.n_regimes, given.get("names"))
        settings = family.n_regimes, number_of_draws("n_init", self.n_init), check_count("max_iter", self.max_iter)
        labels, settled, n_iter = zip(
            *(k_subspaces(own, *settings, rng) for own, rng in _each(data, rngs)), strict=True
        )
        return self._result(family, data, torch.stack(labels), converged_=settled, n_iter_=n_iter)

    def _review(self, result: FitResult) -> None:
        if not result.details["converged_"][0]:
            warn([f"The labels still changed after max_iter={self.max_iter} turns. Raise it."], ConvergenceWarning)
        super()._review(result)


class SparseSubspaces(Labeller):
    """Sparse subspace clustering (SSC; Elhamifar and Vidal 2013), and then total least squares on its labels.

    Parameters
    ----------
    n_regimes, fit_intercept, noise_ratio : as in `SCS`.
    fidelity : the paper's α, above 1. The larger it is, the more closely the other rows must reproduce each one.
    """

    def __init__(
        self,
        n_regimes: int = 2,
        fidelity: float = 800.0,
        *,
        fit_intercept: bool = False,
        noise_ratio: Any = 1.0,
        random_state: Seed = None,
    ) -> None:
        self.n_regimes = n_regimes
        self.fidelity = fidelity
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.random_state = random_state

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[SingleFit]:
        check_limit("The number of rows for SparseSubspaces", X.shape[1], MAX_SPARSE_ROWS, "Use SCS, or fewer rows.")
        if not check_nonnegative("fidelity", self.fidelity) > 1:
            raise ValueError(f"fidelity must be above 1, or some rows get no neighbours; got {self.fidelity!r}.")
        (family, data), labels = self._prepare(X, Y, self.n_regimes, given.get("names")), []
        for own, rng in _each(data, rngs):
            rows = to_numpy(own.samples.z[0, :-1] * own.equalizer[0, :, None]).T
            labels.append(
                sparse_subspaces(rows, family.n_regimes, self.fidelity, data.intercept, int(rng.integers(2**31)))
            )
        return self._result(family, data, to_tensor(labels))


class SequentialRansac(Labeller):
    """RANSAC (Fischler and Bolles 1981) for one regime after another, each on the rows that the others left.

    Θ is total least squares on each consensus set. Every row then takes the label of the nearest regime.

    Parameters
    ----------
    n_regimes, fit_intercept, noise_ratio : as in `SCS`.
    threshold : the distance from a regime within which a row agrees with it, in the units of Y. None estimates one
        that keeps 99% of a regime's rows, from the first regime's hypotheses.
    n_hypotheses : the minimal subsets that are drawn for each regime.
    """

    def __init__(
        self,
        n_regimes: int = 2,
        threshold: float | None = None,
        *,
        fit_intercept: bool = False,
        noise_ratio: Any = 1.0,
        n_hypotheses: int = 500,
        random_state: Seed = None,
    ) -> None:
        self.n_regimes = n_regimes
        self.threshold = threshold
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.n_hypotheses = n_hypotheses
        self.random_state = random_state

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[SingleFit]:
        (family, data), found = self._prepare(X, Y, self.n_regimes, given.get("names")), []
        n_regimes, n_hypotheses = family.n_regimes, number_of_draws("n_hypotheses", self.n_hypotheses)
        for own, rng in _each(data, rngs):
            variances = (own.noise_shape * own.scale.square())[0]  # in the user's units, at the level 1
            unit = float(variances[-1] or variances.max())
            limit = None if self.threshold is None else check_nonnegative("threshold", self.threshold) ** 2 / unit
            found.append(sequential_ransac(own, n_regimes, limit, n_hypotheses, rng))
        subspaces = fit_subspaces(data, self._scatter(data, torch.stack(found), n_regimes))
        return self._result(family, data, nearest(data, subspaces, n_regimes)[1][:, 0], subspaces)


class FromClusters(Labeller):
    """Any scikit-learn clusterer on the rows [x, y], and then total least squares on each cluster.

    Parameters
    ----------
    clusterer : anything with `fit_predict`, such as `KMeans(2)` or a pipeline. Its clusters are the regimes, and the
        rows that it labels -1 are left out.
    fit_intercept, noise_ratio : as in `SCS`.
    random_state : seeds the clusterer, unless it has a seed of its own.
    """

    def __init__(
        self, clusterer: Any, *, fit_intercept: bool = False, noise_ratio: Any = 1.0, random_state: Seed = None
    ) -> None:
        self.clusterer = clusterer
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.random_state = random_state

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[SingleFit]:
        if not hasattr(self.clusterer, "fit_predict") or isinstance(self.clusterer, type):
            raise TypeError(f"clusterer must be an object with fit_predict, such as KMeans(2); got {self.clusterer!r}.")
        fits = []
        for x, y, rng in zip(X, Y, rngs, strict=True):
            with torch.inference_mode(False):
                found = np.asarray(seeded_copy(self.clusterer, int(rng.integers(2**31))).fit_predict(np.hstack([x, y])))
            if not len(clusters := np.unique(found[found >= 0])):
                raise ValueError("The clusterer took every row for noise. Loosen its settings.")
            family, data = self._prepare(x[None], y[None], len(clusters), given.get("names"))
            labels = check_labels(np.where(found < 0, -1, clusters.searchsorted(found)), len(x), unknown=True)
            fits += self._result(family, data, to_tensor(labels[None]))
        return fits
