"""True inputs of any shape: a mixture of Gaussians whose weights may depend on the regime."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from torch import Tensor

from jlm._checks import Floats, Ints, Seed, as_columns, as_generator, check_count, check_labels, frozen
from jlm._tensors import (
    TINY,
    cholesky,
    diagonal,
    divide,
    eigh,
    eye,
    invert_lower,
    one_hot,
    ridged,
    times,
    to_numpy,
    to_tensor,
)
from jlm.data import LEAST_WIDTH, StandardizedData
from jlm.models._densities import Mixed
from jlm.models._laws import Density, InputLaw
from jlm.models._options import Dimensions, ModelOptions, Trait, needs_em
from jlm.models._parameters import Parameters
from jlm.models._part import LOG_NEVER
from jlm.models._regimes import apply_regimes
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models.inputs._base import Inputs, InputsPart, covariance_root
from jlm.models.inputs._gaussian import (
    GaussianInputs,
    GaussianLaw,
    PerRegimeInputsPart,
    SharedInputsPart,
    StandInInputsPart,
)
from jlm.models.switching import draw, log_shares

_SINGULAR = 1e-12  # of a column's variance: what a component without width in it is given, so that it has a density
_EXCLUDED = -1000.0  # the logit of a weight of zero, which EM leaves there
_PRIOR_WEIGHT = 0.1  # α, rows added to each weight: EM then need not chase a logit to minus infinity
_MOST_CORRELATIONS = 200  # within components: standard errors and bounds take more than this as known
_STRAY_SHARE = 1e-3  # of new inputs: they may lie away from the components
_EMPTY = 1e-6  # rows; a component with fewer stays where it is
_FINEST_TOL = 1e-4  # per row. Components trade places along ridges for hundreds of passes, which moves Θ no more.


@dataclass(frozen=True, eq=False)
class MixtureInputs(Inputs):
    """The distribution of d as G Gaussian components, with `means` (G, Nd) and `covs` (G, Nd, Nd).

    `weights` sum to 1. They are (G,) for inputs that are independent of the regime. Otherwise they are (K, G),
    the probability of regime k and component g together. A model takes p(g | k) from them, and leaves the
    regimes themselves to its switching law.

    `mean` (Nd,) and `cov` (Nd, Nd) are those of all inputs together under these weights, so `per_regime` is False.
    Even so a (K, G) table belongs to its regimes, and must be reordered or cut with them.
    """

    weights: Floats
    means: Floats
    covs: Floats

    def __post_init__(self) -> None:
        means, covs = frozen("means", self.means, (2,), "(G, Nd)"), frozen("covs", self.covs, (3,), "(G, Nd, Nd)")
        GaussianInputs(means, covs)
        weights = frozen("weights", self.weights, (1, 2), "(G,) or (K, G)")
        if weights.shape[-1] != len(means):
            raise ValueError(f"weights has shape {weights.shape}, which does not fit {len(means)} components.")
        if weights.min() < 0 or abs(weights.sum() - 1) > 1e-6 or not weights.sum(-1).all():
            raise ValueError("weights must be non-negative, sum to 1 over the whole table, and give each regime some.")
        self._set(weights=weights, means=means, covs=covs)

    @property
    def n_components(self) -> int:
        return len(self.means)

    @property
    def per_regime(self) -> bool:
        return False

    @property
    def mean(self) -> Floats:  # type: ignore[override]
        return self._shares(None) @ self.means

    @property
    def cov(self) -> Floats:
        gaps = self.means - self.mean
        return np.tensordot(self._shares(None), self.covs + gaps[:, :, None] * gaps[:, None], 1)

    def sample(self, n_samples: int, random_state: Seed = None, *, labels: Any = None) -> Floats:
        """(N, Nd) draws: of all inputs together, or for rows in the regimes `labels` (N,)."""
        n_rows = check_count("n_samples", n_samples)
        return self._sample(n_rows, self._checked_labels(labels, n_rows), as_generator(random_state))

    def log_density(self, inputs: Any, labels: Any = None) -> Floats:
        """(N,) log p(d) at true `inputs` (N, Nd), or log p(d | k) for the regimes `labels` (N,)."""
        inputs = as_columns("inputs", inputs)
        if inputs.shape[1] != self.means.shape[1]:
            raise ValueError(f"inputs has {inputs.shape[1]} columns, but the mixture has {self.means.shape[1]}.")
        shares = self._shares(self._checked_labels(labels, len(inputs)))
        try:
            return logsumexp(self._log_components(inputs, 0.0), axis=1, b=shares)
        except np.linalg.LinAlgError:
            raise ValueError(
                "These inputs have no density, because a component has no width in some direction. Score measured "
                "rows with a model's log_likelihood instead."
            ) from None

    def _checked_labels(self, labels: Any, n_rows: int) -> Ints | None:
        n_regimes = len(self.weights) if self.weights.ndim == 2 else None
        return None if labels is None else check_labels(labels, n_rows, n_regimes)

    def _shares(self, labels: Ints | None) -> Floats:
        """(G,) p(g), or (N, G) p(g | k) where that differs."""
        if labels is None or self.weights.ndim == 1:
            return np.atleast_2d(self.weights).sum(0)
        return (self.weights / self.weights.sum(1, keepdims=True))[labels]

    def _log_components(self, points: Floats, noise_var: Floats | float) -> Floats:
        """(N, G) log-densities of the components, with noise of these variances added."""
        roots = np.linalg.cholesky(self.covs + noise_var * np.eye(points.shape[1]))
        squares = [np.square(np.linalg.solve(r, (points - m).T)).sum(0) for m, r in zip(self.means, roots, strict=True)]
        return -np.transpose(squares) / 2 - np.log(np.sqrt(2 * np.pi) * np.diagonal(roots, axis1=1, axis2=2)).sum(1)

    def _jitter(self) -> Floats:
        return _SINGULAR * np.where(np.diag(self.cov) > 0, np.diag(self.cov), 1.0)

    def _stacked(self) -> tuple[Floats, Floats]:
        return self.means, covariance_root(self.covs)

    def _component_shares(self, n_regimes: int) -> Floats:
        return self._shares(np.arange(n_regimes)) * np.ones((n_regimes, 1))

    def _part(self, dims: Dimensions) -> InputsPart:
        return MixturePart(dims, components=self.n_components, by_regime=self.weights.ndim == 2)

    def _fits(self, dims: Dimensions) -> bool:
        return self.means.shape[1] == dims.n_inputs and self.weights.shape[:-1] in ((), (dims.n_regimes,))

    def _law(self, n_regimes: int, device: torch.device) -> "MixtureLaw":
        means, roots = self._stacked()
        arrays = (means[..., None], roots, np.log(np.atleast_2d(self.weights).clip(min=TINY)))
        return MixtureLaw(n_regimes, *(to_tensor(array, device)[None] for array in arrays))

    def _sample(self, n_rows: int, labels: Ints | None, rng: np.random.Generator) -> Floats:
        (means, roots), component = self._stacked(), draw(self._shares(labels), rng.random(n_rows))
        return apply_regimes(roots, means, rng.standard_normal((n_rows, means.shape[1])), component)

    def _log_likelihoods(self, inputs: Floats) -> Floats | None:
        if self.weights.ndim == 1:
            return None
        relative = softmax(self._log_components(inputs, self._jitter()), axis=1)
        return np.log((relative @ self._component_shares(len(self.weights)).T).clip(min=TINY))

    def _given_measurements(
        self, inputs: Floats, X: Floats, input_var: Floats, labels: Ints, rng: np.random.Generator
    ) -> Floats:
        if self.weights.ndim == 1:
            return inputs
        variance = input_var + self._jitter()
        log_joint = self._log_components(X, variance) + np.log(self._shares(labels).clip(min=TINY))
        component, (means, roots) = draw(softmax(log_joint, axis=1), rng.random(len(X))), self._stacked()
        # A fresh draw of d and x, moved by the regression of d on x, is a draw of d given the real x.
        fresh = apply_regimes(roots, means, rng.standard_normal(X.shape), component)
        miss = X - fresh - np.sqrt(input_var) * rng.standard_normal(X.shape)
        gains: Any = np.linalg.solve(self.covs + np.diag(variance), self.covs).mT
        return np.add(fresh, apply_regimes(gains, None, miss, component))

    def _for_new_inputs(self) -> Self:
        """Each component gets a faint twin as wide as all inputs, so that an x far from them is not pulled onto one."""
        weights = np.concatenate([(1 - _STRAY_SHARE) * self.weights, _STRAY_SHARE * self.weights], -1)
        return type(self)(weights, np.vstack([self.means] * 2), np.vstack([self.covs, self.covs + self.cov]))

    def _summary(self, dims: Dimensions, columns: list[str], labels: Ints) -> list[str]:
        relation = "depend on" if self.weights.ndim == 2 else "are the same in"
        count = f"{self.n_components} Gaussian component{'s' * (self.n_components > 1)}"
        return [f"True inputs: {count}, whose weights {relation} {'the' if self.weights.ndim == 2 else 'every'} regime"]


@dataclass(frozen=True, eq=False)
class MixtureLaw(InputLaw):
    """Component c = k·G + g is Gaussian g in regime k."""

    n_regimes: int
    means: Tensor  # (M, G, Nd, 1)
    roots: Tensor  # (M, G, Nd, Nd)
    logits: Tensor  # (M, K or 1, G) of regime and component together

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        return self.means.repeat(1, self.n_regimes, 1, 1)

    @cached_property
    def root(self) -> Tensor:  # type: ignore[override]
        return self.roots.repeat(1, self.n_regimes, 1, 1)

    @cached_property
    def log_weights(self) -> Tensor:
        """(M, K or 1, G) log p(g | k)."""
        return self.logits.log_softmax(2)

    @property
    def n_components(self) -> int:
        return self.means.shape[1]

    @property
    def depends_on_regime(self) -> bool:
        return self.logits.shape[1] > 1

    def public(self, member: int) -> MixtureInputs:
        table, roots = self.logits[member], to_numpy(self.roots[member])
        weights = to_numpy(table.flatten().softmax(0).view_as(table).squeeze(0))
        return MixtureInputs(weights, to_numpy(self.means[member, ..., 0]), roots @ roots.mT)

    def rescaled(self, center: Tensor, scale: Tensor) -> Self:
        moved = GaussianLaw(self.means, self.roots).rescaled(center, scale)
        return replace(self, means=moved.mean, roots=moved.root)

    def per_component(self, values: Tensor) -> Tensor:
        return values.expand(-1, self.n_regimes, *values.shape[2:]).repeat_interleave(self.n_components, 1)

    def sum_by_regime(self, values: Tensor, dim: int = 1) -> Tensor:
        return values.unflatten(dim, (self.n_regimes, -1)).sum(dim + 1)

    @property
    def log_component_weights(self) -> Tensor:
        return self.log_weights.expand(-1, self.n_regimes, -1).flatten(1)[..., None]

    def in_use(self) -> Tensor | None:
        log_weights = self.log_weights.expand(-1, self.n_regimes, -1)
        most = int((log_weights > _EXCLUDED / 2).sum(2).max())
        if not 0 < most < self.n_components:
            return None
        firsts = self.n_components * torch.arange(self.n_regimes, device=log_weights.device)
        return (log_weights.topk(most).indices + firsts[:, None]).flatten(1)

    def mix(self, components: Density) -> Mixed:
        return Mixed(components, components.log_density.shape[1] // self.n_regimes)

    def without_evidence_of_x(self, log_density: Tensor, of_x: Callable[[], Tensor]) -> Tensor:
        if self.logits.shape[1] == 1:
            return log_density
        in_regime = of_x().unflatten(1, (self.n_regimes, -1)).logsumexp(2)
        log_shares = self.logits.logsumexp(2, keepdim=True).log_softmax(1)
        return log_density - in_regime + (in_regime + log_shares).logsumexp(1, keepdim=True)

    def pooled(self) -> GaussianLaw:
        weights = self.log_weights.exp()[..., None, None]
        mean = (weights * self.means[:, None]).sum(2)
        gaps = self.means[:, None] - mean[:, :, None]
        cov = (weights * ((self.roots @ self.roots.mT)[:, None] + gaps * gaps.mT)).sum(2)
        return GaussianLaw(mean, cholesky(ridged(cov)))


@dataclass(frozen=True, eq=False)
class MixturePart(InputsPart):
    """For each component: [Cholesky factor of Σ_g | mean], flattened, and then its logit in each regime.

    The log-prior is α Σ log(G w_kg) - κ/2 Σ log |Σ_g Λ⁻¹|, where Λ⁻¹ is the mean of the Σ_g⁻¹. It gives each component
    κ rows of the common covariance Λ. So none can collapse onto a few rows, though for discrete inputs all can shrink
    together. With n_kg the rows of a regime and a component, n_g their sum over k, and T_g the expected scatter of d
    in component g, the M-step is w_kg ∝ n_kg + α and Σ_g = (T_g + κ Λ) / (n_g + κ).
    """

    name = "mixture"
    proposals = ("finer inputs", "exclusive inputs", "other regimes", "plane cuts")
    components: int | None = None  # None until the search has chosen
    by_regime: bool = True  # the weights depend on the regime
    held: bool = False  # the M-step leaves it as it is
    gaussian: SharedInputsPart | None = None  # the stand-in, adapted to the data
    has_floor: bool = True  # under the widths

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        return cls(dims, options.n_input_components)

    def refusals(self) -> Mapping[Trait, str]:
        return {Trait.HARD_LABELS: needs_em("A mixture of inputs")}

    def for_data(self, data: StandardizedData) -> Self:
        if not self.dims.n_inputs and not self.is_optional:
            raise ValueError('There are no inputs for a mixture to describe. Leave input_model at "auto".')
        if (self.components or 0) > (n_rows := data.samples.n_rows):
            raise ValueError(f"Too few rows: {n_rows} for n_input_components={self.components}. Use fewer components.")
        return replace(self, gaussian=StandInInputsPart(self.dims).for_data(data))

    def settled(self) -> Self:
        return replace(self, held=True)

    def unsettled(self) -> Self:
        return replace(self, held=False)

    def stand_in(self) -> InputsPart:
        assert self.gaussian is not None
        return self if self.known else self.gaussian.with_regimes(self.dims.n_regimes)

    def matching(self, parameters: Parameters) -> Any:
        logits = parameters.inputs.of_kind(MixtureLaw).logits
        return replace(self, components=logits.shape[2], by_regime=logits.shape[1] == self.dims.n_regimes)

    def unbounded(self, parameters: Parameters) -> Self:
        return replace(self, has_floor=False)

    def restore(self, data: StandardizedData, parameters: Parameters) -> StandardizedData:
        return data.with_input_resolution()

    @property
    def n_components(self) -> int:
        assert self.components is not None
        return self.components

    @property
    def locates_regimes(self) -> bool:
        return self._n_tables > 1

    @property
    def is_optional(self) -> bool:
        """One Gaussian may stay where the data need no more."""
        return False

    @property
    def is_learned(self) -> bool:
        return not self.known

    @property
    def is_result(self) -> bool:
        return self.is_learned and not self.is_optional

    @property
    def finest_tol(self) -> float:
        return 0.0 if self.held or self.known else _FINEST_TOL

    @property
    def _n_tables(self) -> int:
        return self.dims.n_regimes if self.by_regime else 1

    @property
    def _prior_rows(self) -> float:
        """κ: as many rows of the common covariance as a component has parameters."""
        return self.dims.n_inputs * (self.dims.n_inputs + 3) / 2

    @property
    def shape(self) -> tuple[int, ...]:
        return self.n_components, self.dims.n_inputs * (self.dims.n_inputs + 1) + self._n_tables

    def _unpack(self, block: Tensor) -> tuple[Tensor, Tensor]:
        """(M, G, Nd, Nd + 1) Gaussians and (M, K or 1, G) logits."""
        n_inputs = self.dims.n_inputs
        gaussians, logits = block.tensor_split([n_inputs * (n_inputs + 1)], 2)
        return gaussians.unflatten(2, (n_inputs, n_inputs + 1)), logits.mT

    @staticmethod
    def _pack(roots: Tensor, means: Tensor, logits: Tensor) -> Tensor:
        return torch.cat([torch.cat([roots, means], 3).flatten(2), logits.mT], 2)

    def _least_width(self, data: StandardizedData) -> Tensor:
        """(M or 1, 1, Nd) a floor under each Cholesky factor's diagonal.

        A component that shrank onto tied values would take them as proof that there is no noise.
        """
        resolution = 0 * data.scale[:, : self.dims.n_inputs] if data.input_resolution is None else data.input_resolution
        return (resolution.clamp(min=LEAST_WIDTH) if self.has_floor else resolution - torch.inf)[:, None]

    def law(self, block: Tensor, data: StandardizedData) -> MixtureLaw:
        gaussians, logits = self._unpack(block)
        roots = gaussians[..., :-1]
        roots = roots.diagonal_scatter(diagonal(roots).maximum(self._least_width(data)), 0, -2, -1)
        return MixtureLaw(self.dims.n_regimes, gaussians[..., -1:], roots, logits)

    def log_regime_shares(self, block: Tensor) -> Tensor:
        return self._unpack(block)[1].logsumexp(2).expand(-1, self.dims.n_regimes)

    def _with_gaussians(self, logits: np.ndarray, correlations: bool = True) -> np.ndarray:
        gaussian = SharedInputsPart(self.dims).free()[0]
        gaussian[:, :-1] &= correlations | np.eye(self.dims.n_inputs, dtype=bool)
        return np.hstack([gaussian.reshape(1, -1).repeat(self.n_components, 0), logits.T])

    def free(self) -> np.ndarray:
        return self._with_gaussians(np.tile(np.arange(self.n_components) > 0, (self._n_tables, 1)))

    def interior(self, block: np.ndarray) -> np.ndarray:
        logits = block[:, -self._n_tables :].T
        # Each regime's weights are measured against its largest, since any other may be zero.
        relative = logits - logits.max(1, keepdims=True)
        weights = (relative > LOG_NEVER) & (np.arange(len(block)) != logits.argmax(1)[:, None])
        return self._with_gaussians(weights, len(block) * math.comb(self.dims.n_inputs, 2) <= _MOST_CORRELATIONS)

    def size_of_table(self, parameters: Parameters) -> Tensor:
        """(M,) the weights that say which regimes a component holds. One held at zero counts half, for its place."""
        excluded = (parameters.inputs.of_kind(MixtureLaw).logits < _EXCLUDED / 2).sum((1, 2)).double()
        return (self._n_tables - 1) * self.n_components - excluded / 2

    def n_parameters(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        """The effective number. A component of n rows has n / (n + κ) of a covariance to itself."""
        logits, n_inputs, size = parameters.inputs.of_kind(MixtureLaw).logits, self.dims.n_inputs, self.n_components
        rows = logits.logsumexp(1).softmax(1) * data.samples.total_weight[:, None]
        covariances = 1 + (size - 1) * (rows / (rows + self._prior_rows)).mean(1)
        weights = self.size_of_table(parameters) + size - self._n_tables
        return size * n_inputs + covariances * n_inputs * (n_inputs + 1) / 2 + weights

    def initial(self, labelled: LabelStatistics) -> Tensor:
        """The regimes' own Gaussians, repeated. A search starts better, with `from_clusters`."""
        gaussians = PerRegimeInputsPart(self.dims).initial(labelled)
        gaussians = gaussians[:, [g % self.dims.n_regimes for g in range(self.n_components)]]
        logits = gaussians.new_zeros(len(gaussians), self._n_tables, self.n_components)
        return self._pack(gaussians[..., :-1], gaussians[..., -1:], logits)

    def from_clusters(self, means: Tensor, within: Tensor, counts: Tensor) -> Tensor:
        """From clusters' (M, G, Nd) means, their pooled (M, Nd, Nd) covariance and (M, K, G) rows in each regime."""
        roots = cholesky(within + LEAST_WIDTH**2 * eye(self.dims.n_inputs, within))[:, None]
        table = counts.sum_to_size(len(counts), self._n_tables, self.n_components) + 1 / self._n_tables
        return self._pack(roots.expand(-1, self.n_components, -1, -1), means[..., None], _log_normalized(table))

    def from_gaussians(self, block: Tensor, counts: Tensor) -> Tensor:
        """From a block of one Gaussian for all regimes or for each, and the (M, K) rows in each regime."""
        table = torch.diag_embed(counts) if self.by_regime else counts.sum(1)[:, None, None]
        return self._pack(block[..., :-1], block[..., -1:], _log_normalized(table).clamp(min=_EXCLUDED))

    def made_exclusive(self, block: Tensor) -> Tensor:
        """Each component given wholly to the regime that holds most of it, and each regime left one at least."""
        logits = self._unpack(block)[1]
        share = logits.log_softmax(1)
        kept = (share == share.amax(1, keepdim=True)) | (share == share.amax(2, keepdim=True))
        return torch.cat([block[..., : -self._n_tables], torch.where(kept, logits.logsumexp(1, True), _EXCLUDED).mT], 2)

    def halved(self, block: Tensor, data: StandardizedData) -> Tensor:
        """A block of twice the components: each is cut across its longest axis, and keeps its mean and covariance."""
        law = self.law(block, data)
        covs = law.roots @ law.roots.mT
        values, vectors = eigh(covs)
        step = vectors[..., -1:] * (2 / math.pi * values[..., -1:, None]).sqrt()  # the mean of half a Gaussian
        roots, logits = cholesky(covs - step * step.mT), law.logits - math.log(2)
        return torch.cat([self._pack(roots, law.means + side, logits) for side in (step, -step)], 1)

    def pooled_over_regimes(self, block: Tensor) -> Tensor:
        """A block in which each regime has the weights of all regimes together."""
        logits = self._unpack(block)[1].logsumexp(1, keepdim=True).expand(-1, self._n_tables, -1)
        return torch.cat([block[..., : -self._n_tables], logits.mT], 2)

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        law = parameters.inputs.of_kind(MixtureLaw)
        roots = torch.linalg.qr(law.roots.mT, mode="r").R.mT
        roots = torch.where(diagonal(roots)[..., None, :] < 0, -roots, roots)
        # An entry that lies on its floor goes below it, where no derivative takes it for a free one.
        widths = diagonal(roots).where(diagonal(roots) > (1 + 1e-6) * self._least_width(data), 0.0)
        return self._pack(roots.diagonal_scatter(widths, 0, -2, -1), law.means, law.logits)

    @staticmethod
    def _mean_precision(law: MixtureLaw) -> Tensor:
        """(M, Nd, Nd) Λ⁻¹, for the common covariance Λ that makes the components' likeliest."""
        white = invert_lower(law.roots)
        return times(white.mT, white).mean(1)

    def log_prior(self, parameters: Parameters) -> Tensor:
        law = parameters.inputs.of_kind(MixtureLaw)
        precision, log_widths = self._mean_precision(law), diagonal(law.roots).log().sum(2).mean(1)
        spread = log_widths + diagonal(cholesky(precision)).log().sum(1)
        allowed = law.logits > _EXCLUDED / 2
        evenness = (law.log_weights + allowed.sum(2, keepdim=True).log()).masked_fill(~allowed, 0.0).sum((1, 2))
        return _PRIOR_WEIGHT * evenness - self._prior_rows * self.n_components * spread

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        if self.held:
            return block
        law, n_inputs = statistics.parameters.inputs.of_kind(MixtureLaw), self.dims.n_inputs
        moments = statistics.scores.input_moments.unflatten(1, (self.dims.n_regimes, -1))
        counts, moments = moments[..., -1, -1].sum_to_size(law.logits.shape), moments.sum(1)
        logits = _log_normalized(counts.clamp(min=0.0) + _PRIOR_WEIGHT)
        logits = logits.masked_fill(law.logits < _EXCLUDED / 2, _EXCLUDED)
        rows, total = moments[..., -1:, -1:], moments[..., :-1, -1:]
        shift, common = total / rows.clamp(min=_EMPTY), divide(eye(n_inputs, total), self._mean_precision(law))
        scatter = moments[..., :-1, :-1] - shift * total.mT + self._prior_rows * common[:, None]
        # Scaling a column keeps the regressions among the inputs, so this is the maximum above the floor.
        roots = cholesky(scatter / (rows + self._prior_rows))
        roots = roots * (self._least_width(statistics.data) / diagonal(roots)).clamp(min=1.0)[..., None, :]
        return self._pack(roots, law.means + shift, logits)

    def regroup(self, block: Tensor, source: Tensor) -> Tensor:
        if not self.by_regime:
            return block
        gaussians, logits = block.tensor_split([self.dims.n_inputs * (self.dims.n_inputs + 1)], 2)
        kept = logits.gather(2, source[:, None].expand(-1, self.n_components, -1)) + log_shares(source)[:, None]
        # The places of a regime that is left out are open to all the others.
        is_dropped = one_hot(source, logits.shape[2]).sum(2)[:, None] == 0
        freed = logits.masked_fill(~is_dropped, -torch.inf).logsumexp(2, keepdim=True) - math.log(source.shape[1])
        return torch.cat([gaussians, torch.logaddexp(kept, freed)], 2)


def _log_normalized(table: Tensor) -> Tensor:
    return (table / table.sum((1, 2), keepdim=True)).log()
