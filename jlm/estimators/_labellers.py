"""Estimators that label the rows first and then fit each regime: SCS, the paper's benchmarks, and the oracle."""

from typing import Any, Self

import numpy as np
from torch import Tensor

from jlm._checks import (
    Floats,
    Generators,
    Seed,
    check_count,
    check_flag,
    check_labels,
    check_n_regimes,
    check_nonnegative,
    check_option,
)
from jlm._complex import real_form
from jlm._limits import MAX_STARTS, check_limit
from jlm._tensors import check_device, one_hot, to_numpy, to_tensor
from jlm._warnings import warn_of_first
from jlm.baselines import algebraic, local_kmeans
from jlm.data import NoiseRatio, StandardizedData, standardize
from jlm.diagnostics import far_from_regimes, review, thin_regimes
from jlm.estimators._base import JumpEstimator
from jlm.estimators._options import check_size
from jlm.estimators._results import FitResult, SingleFit, canonical_order
from jlm.initializers import (
    AUTO_DENSE_ROWS,
    Subspaces,
    check_dense,
    fit_subspaces,
    label_scatter,
    spectral_clustering,
    vector_from_labels,
)
from jlm.models import Constraints, Dimensions, ModelFamily, ModelOptions


def number_of_draws(name: str, value: Any) -> int:
    check_limit(name, check_count(name, value), MAX_STARTS, "Use fewer.")
    return int(value)


class Labeller(JumpEstimator):
    n_regimes: Any
    fit_intercept: bool
    noise_ratio: Any

    def fit(self, X: Any, Y: Any) -> Self:
        """Fit to measured inputs X (N, Nd) and outputs Y (N, Ny) or (N,)."""
        return self._fit(X, Y)

    def _prepare(self, X: Floats, Y: Floats, n_regimes: Any, names: Any) -> tuple[ModelFamily, StandardizedData]:
        n_regimes, intercept = check_n_regimes(n_regimes), check_flag("fit_intercept", self.fit_intercept)
        ratio, device = (
            NoiseRatio.from_option(self.noise_ratio, X.shape[2], Y.shape[2], names=names).for_inputs(X),
            check_device(getattr(self, "device", None)),
        )
        dims, constraints = Dimensions(n_regimes, X.shape[2], Y.shape[2]), None
        if is_complex := np.iscomplexobj(X):
            shape = n_regimes, dims.n_outputs, dims.n_inputs + intercept
            constraints = Constraints.from_options(shape, intercept, None, None, is_complex=True)
            dims, ratio, X, Y = dims.real_form(), ratio.real_form(), real_form(X), real_form(Y)
        family = ModelFamily.from_options(dims, ModelOptions(intercept, ratio, constraints=constraints))
        check_size(family, X.shape[1])
        return family, standardize(X, Y, intercept=intercept, noise_ratio=ratio, is_complex=is_complex, device=device)

    def _scatter(self, data: StandardizedData, labels: Tensor, n_regimes: int, needs_rows: bool = True) -> Tensor:
        scatter = label_scatter(data, labels[:, None], n_regimes)
        counts = scatter[..., -1, -1]
        if needs_rows and (counts < data.regime_rank).any():
            member, k = (counts < data.regime_rank).nonzero()[0].tolist()
            raise ValueError(
                f"{type(self).__name__} has {counts[member, k]:.0f} rows in regime {k}, and Θ needs "
                f"{data.regime_rank}. Fit fewer regimes, or use JumpRegression."
            )
        return scatter

    def _result(
        self,
        family: ModelFamily,
        data: StandardizedData,
        labels: Tensor,
        subspaces: Subspaces | None = None,
        **details: Any,
    ) -> list[SingleFit]:
        """Total least squares on (B, N) labels, unless the method has its own `subspaces`."""
        scatter = self._scatter(data, labels, family.n_regimes, needs_rows=subspaces is None)
        subspaces = subspaces or fit_subspaces(data, scatter)
        vector = vector_from_labels(family, data, labels[:, None], subspaces, scatter)
        inputs = subspaces.project(data, labels.clamp(min=0))
        inputs = data.restore_inputs(inputs.where(labels[..., None] >= 0, data.samples.x.mT))
        if not self.needs_labels:
            order = canonical_order(family, vector)
            vector = family.regroup(vector, order)
            labels = order.argsort(1).gather(1, labels.clamp(min=0)).where(labels >= 0, -1)
        result = FitResult(family, data, vector, labels, inputs, details)
        return [SingleFit(result, member) for member in range(len(labels))]

    def _review(self, result: FitResult) -> None:
        family, data = result.family, result.data
        causes = list(review(family, data, result.standard_parameters, result.vector, None).values())
        if far := far_from_regimes(result.standard_parameters, data):
            causes.append(f'{far}. Use more regimes, or JumpRegression with outliers=True or tails="student".')
        if not self.needs_labels:
            causes += thin_regimes(data, one_hot(result.labels[0], family.n_regimes).sum(1))
        warn_of_first(causes)


class SCS(Labeller):
    """Spectral Clustering on Subspace: the paper's Algorithm 1. Exact without noise.

    It needs K · Nd <= Nd + Ny (assumption A4), where an intercept adds one to Nd. X and Y may be complex.

    Parameters
    ----------
    n_regimes : K.
    affinity : "abs" is the paper's |VVᵀ|, quadratic in N. "squared" is its entrywise square, linear in N.
        "auto" takes "abs" up to 2,000 rows.
    fit_intercept : give each regime an offset.
    noise_ratio : σe² / σw², for all inputs or one for each. 0 means an exact input, and inf exact outputs.
    device : where PyTorch computes.
    random_state : seeds the K-means restarts, which only K > 2 uses.

    Attributes
    ----------
    affinity_ : the affinity that was used.
    singular_values_ : of Z, largest first, relative to the largest.
    eigenvalues_ : the K + 1 smallest of the normalised Laplacian. A jump before the last means a clear split.
    """

    _fitted_dtype = None

    def __init__(
        self,
        n_regimes: int = 2,
        affinity: str = "auto",
        *,
        fit_intercept: bool = False,
        noise_ratio: Any = 1.0,
        device: Any = None,
        random_state: Seed = None,
    ) -> None:
        self.n_regimes = n_regimes
        self.affinity = affinity
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.device = device
        self.random_state = random_state

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[SingleFit]:
        affinity = check_option("affinity", self.affinity, ("auto", "abs", "squared"))
        if affinity == "auto":
            affinity = "abs" if X.shape[1] <= AUTO_DENSE_ROWS else "squared"
        if affinity == "abs":
            check_dense(X.shape[1])
        family, data = self._prepare(X, Y, self.n_regimes, given.get("names"))
        found = spectral_clustering(data, family.n_regimes, rngs, dense=affinity == "abs")
        if not found.full_rank.all():
            raise ValueError(
                f"SCS needs [X, Y] to have rank {family.n_regimes * data.regime_rank} (assumptions A3 and A4), "
                "and it has less: there are fewer regimes, two of them agree in some direction, or columns "
                "repeat. JumpRegression fits such data from other starts."
            )
        return self._result(
            family,
            data,
            found.labels,
            affinity_=[affinity] * len(X),
            singular_values_=to_numpy(found.singular_values / found.singular_values[:, :1]),
            eigenvalues_=to_numpy(found.eigenvalues),
        )


class Clairvoyant(Labeller):
    """Maximum likelihood given the true labels: the paper's C-ML. `compare` supplies the labels."""

    needs_labels = True
    _fitted_dtype = None

    def __init__(self, *, fit_intercept: bool = False, noise_ratio: Any = 1.0, device: Any = None) -> None:
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.device = device

    def fit(self, X: Any, Y: Any, labels: Any = None) -> Self:
        """Fit to X (N, Nd) and Y (N, Ny) with the true `labels` (N,). A -1 leaves a gross error out."""
        return self._fit(X, Y, labels=labels)

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, labels: Any = None, **given: Any) -> list[SingleFit]:
        if labels is None:
            raise ValueError("Clairvoyant needs the true labels: call fit(X, Y, labels).")
        labels = check_labels(labels, X.shape[1], unknown=True)
        family, data = self._prepare(X, Y, int(labels.max(initial=0)) + 1, given.get("names"))
        return self._result(family, data, to_tensor(labels, data.scale.device).repeat(len(X), 1))


class Algebraic(Labeller):
    """Vidal's algebraic method: a hybrid decoupling polynomial, differentiated for each Θ. Exact without noise.

    Parameters
    ----------
    n_regimes, fit_intercept, noise_ratio : as in `SCS`.
    refit : follow the differentiation by total least squares on its labels. The paper's benchmark does not.
    """

    def __init__(
        self,
        n_regimes: int = 2,
        *,
        fit_intercept: bool = False,
        noise_ratio: Any = 1.0,
        refit: bool = False,
    ) -> None:
        self.n_regimes = n_regimes
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.refit = refit

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[SingleFit]:
        family, data = self._prepare(X, Y, self.n_regimes, given.get("names"))
        ratio = check_nonnegative("For Algebraic, noise_ratio", self.noise_ratio)
        found = algebraic(X, Y, family.n_regimes, fit_intercept=data.intercept, noise_ratio=ratio)
        coef, intercept, labels = map(to_tensor, found)
        if not coef.isfinite().all():
            raise ValueError("The decoupling polynomial is degenerate for these data. Fit fewer regimes.")
        if check_flag("refit", self.refit):
            return self._result(family, data, labels)
        center, scale = (t[:, None, :, None].split([X.shape[2], Y.shape[2]], 2) for t in (data.center, data.scale))
        offset = (intercept[..., None] + coef @ center[0] - center[1]) / scale[1]
        standard = Subspaces(coef * scale[0].mT / scale[1], offset if data.intercept else None, data.noise_shape)
        return self._result(family, data, labels, standard)


class LocalKMeans(Labeller):
    """Ferrari-Trecate's method: fit each row's nearest neighbours, and cluster those fits by confidence.

    Parameters
    ----------
    n_regimes, fit_intercept, noise_ratio : as in `SCS`.
    local_size : c, the rows in a local data set. None takes three times one more than the coefficients.
    weighted : weight the final fit of each regime by the rows' confidence, as the original method does.
    use_position : cluster on where a local set lies, too. It suits convex regions and ruins a chessboard.
    n_init : K-means restarts.
    """

    def __init__(
        self,
        n_regimes: int = 2,
        local_size: int | None = None,
        *,
        fit_intercept: bool = False,
        noise_ratio: Any = 1.0,
        weighted: bool = True,
        use_position: bool = False,
        n_init: int = 10,
        random_state: Seed = None,
    ) -> None:
        self.n_regimes = n_regimes
        self.local_size = local_size
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.weighted = weighted
        self.use_position = use_position
        self.n_init = n_init
        self.random_state = random_state

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[SingleFit]:
        family, data = self._prepare(X, Y, self.n_regimes, given.get("names"))
        found, confidence = local_kmeans(
            X,
            Y,
            family.n_regimes,
            local_size=None if self.local_size is None else check_count("local_size", self.local_size),
            fit_intercept=data.intercept,
            n_init=number_of_draws("n_init", self.n_init),
            rngs=rngs,
            use_position=check_flag("use_position", self.use_position),
        )
        labels = to_tensor(found.astype(np.int64))
        members = one_hot(labels, family.n_regimes)
        if not check_flag("weighted", self.weighted) or (members.sum(2) < data.regime_rank).any():
            return self._result(family, data, labels)
        weight = members * to_tensor(confidence)[:, None]
        scatter = data.samples.scatter(weight / weight.amax(2, keepdim=True))
        return self._result(family, data, labels, fit_subspaces(data, scatter))
