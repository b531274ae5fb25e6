"""The posterior of K regimes on one data set, as a density on unconstrained coordinates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import pad

from jlm._limits import MAX_SAMPLED_PARAMETERS, check_limit
from jlm._tensors import CHUNK, cholesky, diagonal, join, ridged, slices, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import ModelFamily, Parameters, SharedInputsPart, are_smooth, log_conditional
from jlm.posterior._prior import Prior

_RUN = 64  # rows
_NOISY = 0.02  # of an input's variance. With less noise, holding its Gaussian narrows Θ by under 1%.


def _uncovered(family: ModelFamily, data: StandardizedData) -> Iterator[str]:
    noise = family.noise
    if family.regimes.constraints is not None:
        yield "shared_coef or coef_pattern, since its prior lets every coefficient differ between the regimes"
    if noise.is_estimated and noise.name not in ("shared", "per_regime"):
        yield f'noise="{noise.name}", since its prior knows one level of noise for each regime'
    if noise.estimates_ratio:
        yield 'noise_ratio="auto", since its prior knows one level of noise for each regime'
    if data.samples.errors is not None:
        yield "error_cov, since its prior measures the regimes' distance in a noise that all rows share"
    if family.growth.first_power:
        yield "noise that grows with the signal, since its prior measures the regimes' distance in a constant noise"
    if family.tails.trim or family.outliers.trim:
        yield "tails or outliers, for which it has no prior"
    if family.switching.conditions_on_inputs:
        yield "a gate, for which it has no prior"
    if data.samples.labels is not None or not family.is_exchangeable:
        yield "labels, a transition_pattern or known parts that set regimes apart, since its prior treats them alike"


def check_covered(family: ModelFamily, data: StandardizedData) -> None:
    for what in _uncovered(family, data):
        raise ValueError(f"The posterior does not cover {what}. Use JumpRegression, and another criterion for K.")
    size = int(family.regimes.free().sum() + family.switching.free().sum())
    check_limit("The number of parameters to sample", size, MAX_SAMPLED_PARAMETERS, "Use fewer regimes or columns.")


@dataclass(frozen=True, eq=False)
class Target:
    """The likelihood of y given x times the prior, in standard units.

    The coordinates are the free entries of the parts that are sampled. Those that are held keep the values of `fit`.
    """

    family: ModelFamily
    data: StandardizedData
    fit: Tensor  # (1, n) a vector of the family
    prior: Prior
    pivot: Tensor | None = None  # (K, f) `features`. Points count only if their regimes are in its order.

    @property
    def is_symmetric(self) -> bool:
        """Regimes that have inputs of their own are numbered by those, and their shares are held with them."""
        return not (self.family.inputs.depends_on_regime and self.family.n_regimes > 1)

    @cached_property
    def _fitted(self) -> Parameters:
        return self.family.parameters(self.fit, self.data)

    @cached_property
    def _is_smooth(self) -> bool:
        return bool(are_smooth(self._fitted, self.data.samples))

    @cached_property
    def _of_x(self) -> tuple[Tensor, Tensor]:
        """The mean and the Cholesky factor of the measured inputs, under the fit's one Gaussian."""
        inputs, noise = self._fitted.inputs, self._fitted.noise_var[0, :, : self.data.n_inputs].mean(0)
        return inputs.mean[0, 0], cholesky(inputs.root[0, 0] @ inputs.root[0, 0].T + noise.diag())

    @cached_property
    def input_noise_share(self) -> float:
        """The largest share of noise in the variance of any combination of the inputs."""
        inputs, noise = self._fitted.inputs.pooled(), self._fitted.noise_var[0, :, : self.data.n_inputs].mean(0)
        if not noise.any():
            return 0.0
        white = torch.linalg.solve_triangular(
            cholesky(inputs.root[0] @ inputs.root[0].mT + noise.diag()), noise.sqrt().diag(), upper=False
        )
        return float(torch.linalg.matrix_norm(white.nan_to_num(), 2).max() ** 2)

    @cached_property
    def samples_inputs(self) -> bool:
        inputs = self.family.inputs
        is_one_gaussian = isinstance(inputs, SharedInputsPart) and not inputs.known
        return is_one_gaussian and not self._is_smooth and self.input_noise_share > _NOISY

    @cached_property
    def _free(self) -> Tensor:
        """(n,) the entries of a vector that are coordinates as they stand."""
        family = self.family
        sampled = (family.regimes, family.noise, family.switching)[: 2 + self.is_symmetric]
        is_sampled = np.repeat([part in sampled for part in family.parts], family.sizes)
        return to_tensor(np.flatnonzero(family.free() & is_sampled), self.fit.device)

    def _gauged(self, vector: Tensor) -> Tensor:
        logits = self.family.block(vector, "switching")
        return self.family.with_blocks(vector, switching=logits - logits[..., :1])

    def points(self, vector: Tensor) -> Tensor:
        """The (M, d) coordinates of vectors, with the inputs as they were fitted."""
        n_inputs = self.data.n_inputs * self.samples_inputs
        return pad(self._gauged(vector)[:, self._free], (0, n_inputs * (n_inputs + 3) // 2))

    def vectors(self, points: Tensor) -> Tensor:
        vector, size = self._gauged(self.fit).repeat(len(points), 1), len(self._free)
        vector[:, self._free] = points[:, :size]
        if not self.samples_inputs:
            return vector
        # The Gaussian of x has its own posterior given X, in which these coordinates are standard normal.
        (mean, root), n_inputs = self._of_x, self.data.n_inputs
        shifts = points[:, size:] / self.data.samples.total_weight.sqrt()
        change = points.new_zeros(len(points), n_inputs, n_inputs)
        change[(slice(None), *torch.tril_indices(n_inputs, n_inputs, device=points.device))] = shifts[:, n_inputs:]
        root_of_x = root @ change.diagonal_scatter((diagonal(change) / math.sqrt(2)).exp(), 0, 1, 2)
        noise = self.family.noise.covariance(self.family.block(vector, "noise"), self.data)[0][..., :n_inputs].mean(1)
        gaussian = (
            cholesky(root_of_x @ root_of_x.mT - torch.diag_embed(noise)),
            mean + root @ shifts[:, :n_inputs, None],
        )
        return self.family.with_blocks(vector, inputs=torch.cat(gaussian, 2))

    @cached_property
    def _terms_root(self) -> Tensor:
        """(T, T) the Cholesky factor of the second moments of x, or of [x; 1]."""
        samples, terms = self.data.samples, [*range(self.data.n_inputs), -1][: self.data.n_terms]
        moments = samples.scatter(samples.weighted(samples.z[:, -1:]))[0, 0][terms][:, terms] / samples.total_weight
        return cholesky(ridged(moments))

    def _log_deviations(self, vector: Tensor) -> Tensor:
        """(M, K or 1) of the noise, averaged over the outputs, or over the noisy inputs if the outputs are exact."""
        shape = self.data.noise_shape[0]
        shape = shape[shape > 0] if self.family.noise.exact_outputs else shape[self.data.n_inputs :]
        return (self.family.block(vector, "noise")[..., 0] + shape.log().mean()) / 2

    def _residual_deviation(self, vector: Tensor) -> Tensor:
        """(M, Ny) under the mean of the regimes and of their noise."""
        family, n_inputs = self.family, self.data.n_inputs
        noise = family.noise.covariance(family.block(vector, "noise"), self.data)[0].mean(1)
        coef = family.block(vector, "regimes")[..., :n_inputs].mean(1)
        return (noise[:, n_inputs:] + (coef.square() * noise[:, None, :n_inputs]).sum(2)).sqrt()

    def log_prior(self, points: Tensor, vector: Tensor) -> Tensor:
        family, prior, root = self.family, self.prior, self._terms_root
        maps = family.block(vector, "regimes") @ root
        total = prior._log_maps(maps, self._residual_deviation(vector), root.diagonal().log().sum())
        if family.noise.is_estimated:  # The coordinates are logarithms of variances.
            total += prior._log_noise(self._log_deviations(vector)) - family.noise.shape[0] * math.log(2)
        if self.is_symmetric:
            total += prior._log_switching(family.block(vector, "switching"))
        of_inputs = points[:, len(self._free) :]
        return total - (of_inputs.square() + math.log(2 * math.pi)).sum(1) / 2

    def log_likelihood(self, vector: Tensor) -> Tensor:
        family, samples = self.family, self.data.samples
        x_tells_regime = not self.is_symmetric or (family.noise.by_regime and not family.noise.exact_inputs)
        # Independent rows are taken a run at a time, and then many models share each run.
        rows = samples.n_rows if family.switching.sequential or samples.groups is not None else _RUN
        runs = slices(len(vector), min(samples.n_rows, rows) * family.row_cost(self.data), 2 * CHUNK)
        models = (family.parameters(vector[run], self.data) for run in runs)
        return join([log_conditional(model, samples, x_tells_regime, self._is_smooth) for model in models])

    def __call__(self, points: Tensor) -> Tensor:
        """(M,) the log-density, whose integral is the evidence."""
        vector = self.vectors(points)
        values, inside = torch.full_like(points[:, 0], -torch.inf), vector.sum(1).isfinite()
        if self.pivot is not None:
            inside &= _is_best_order(self._agreement(vector, self.pivot))
        if inside.any():
            points, vector = points[inside], vector[inside]
            values[inside] = self.log_likelihood(vector) + self.log_prior(points, vector)
        # The posterior has a copy of these points for every other order of the regimes.
        return values.nan_to_num_(-torch.inf, -torch.inf, -torch.inf) + math.lgamma(self.family.n_regimes + 1)

    # Numbering the regimes

    @cached_property
    def unit(self) -> Tensor:
        """(Ny, 1) the deviations of the fit's residuals."""
        return self._residual_deviation(self.fit)[0, :, None].clamp(min=1e-12)

    def features(self, vector: Tensor) -> Tensor:
        """(M, K, f) what tells regimes apart, about their mean: outputs in deviations, and levels of noise."""
        features = (self.family.block(vector, "regimes") @ self._terms_root / self.unit).flatten(2)
        if self.family.noise.by_regime:  # A row tells a log-deviation with a variance of 1/2 for each output.
            features = torch.cat(
                [features, self._log_deviations(vector)[..., None] * math.sqrt(2 * self.data.n_outputs)], 2
            )
        return features - features.mean(1, keepdim=True)

    def _agreement(self, vector: Tensor, pivot: Tensor) -> Tensor:
        return pivot @ self.features(vector).mT

    def aligned(self, points: Tensor, pivot: Tensor) -> Tensor:
        """The points, each with its regimes in the order that is closest to the pivot's."""
        vector = self.vectors(points)
        tables = to_numpy(self._agreement(vector, pivot))
        order = np.array([linear_sum_assignment(table, maximize=True)[1] for table in tables])
        return self.reordered(points, to_tensor(order, points.device))

    def reordered(self, points: Tensor, order: Tensor) -> Tensor:
        """With regime order[m, j] as regime j."""
        moved = self._gauged(self.family.regroup(self.vectors(points), order))[:, self._free]
        return torch.cat([moved, points[:, len(self._free) :]], 1)


def _is_best_order(agreement: Tensor) -> Tensor:
    """(M,) no cycle of exchanges raises the trace of the (M, K, K) tables, by the recursion of Floyd and Warshall."""
    gains = agreement - diagonal(agreement)[..., None]
    for through in range(gains.shape[1]):
        gains = gains.maximum(gains[:, :, through, None] + gains[:, None, through])
    return (diagonal(gains) <= 0).all(1)
