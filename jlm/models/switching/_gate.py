"""Switching by a gate: the measured input decides the regime."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.special import softmax
from torch import Tensor

from jlm._checks import Floats, Ints, as_columns, check_nonnegative, frozen
from jlm._tensors import CPU, diagonal, divide, ridged, slices, times_rows, to_numpy, to_tensor
from jlm.data import Samples, StandardizedData
from jlm.models._laws import PointwiseLaw, Posterior, SwitchingLaw
from jlm.models._options import Dimensions, ModelOptions, Trait
from jlm.models._parameters import Parameters
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models.switching._base import Switching, SwitchingPart, draw, log_shares
from jlm.models.switching._gate_basis import GateBasis, curvature, derivatives
from jlm.models.switching._gate_evidence import choose_basis
from jlm.models.switching._independent import IndependentPart

_CURVATURE_ROWS = 20_000  # about this many rows shape a Newton step; all rows enter its gradient
_TUNING_ROWS = 8_000


@dataclass(frozen=True, eq=False)
class InputSwitching(Switching):
    """A gate from the measured input to the regime: softmax(coef @ [1; s; bumps(s)]), s = (x - center) / scale.

    There is one Gaussian bump of width `length_scale` at each of the `landmarks` (L, Nd), so `coef` is
    (K, 1 + Nd + L). Without landmarks the gate is linear and the regions are polyhedra. `amplitude` is the
    prior deviation of the logits under which a fitted gate was regularised.
    """

    coef: Floats
    center: Floats
    scale: Floats
    landmarks: Floats | None = None
    length_scale: float = 1.0
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        self._set(
            coef=frozen("coef", self.coef, (2,), "(K, 1 + Nd + L)"),
            center=frozen("center", self.center, (1,), "(Nd,)"),
            scale=frozen("scale", self.scale, (1,), "(Nd,)"),
            length_scale=check_nonnegative("length_scale", self.length_scale),
            amplitude=check_nonnegative("amplitude", self.amplitude),
        )
        if self.landmarks is not None:
            self._set(landmarks=frozen("landmarks", self.landmarks, (2,), "(L, Nd)"))
        n_landmarks, n_inputs = self._landmarks().shape
        if {len(self.center), len(self.scale), self.coef.shape[1] - 1 - n_landmarks} != {n_inputs}:
            raise ValueError("A gate needs coef (K, 1 + Nd + L), center and scale (Nd,) and landmarks (L, Nd).")
        if min(self.scale.min(), self.length_scale, self.amplitude) <= 0:
            raise ValueError("A gate's scale, length_scale and amplitude must be positive.")

    @property
    def n_regimes(self) -> int:
        return len(self.coef)

    def probabilities(self, X: Any) -> Floats:
        """p(k | x), as (N, K)."""
        X = as_columns("X", X)
        if X.shape[1] != len(self.center):
            raise ValueError(f"X has {X.shape[1]} columns, but the gate takes {len(self.center)} inputs.")
        return np.concatenate([self._given_inputs(X[run]) for run in slices(len(X), self.coef.shape[1])])

    def _landmarks(self) -> Floats:
        return np.empty((0, len(self.center))) if self.landmarks is None else self.landmarks

    def _law(self, device: torch.device) -> "GateLaw":
        center, scale, landmarks = (to_tensor(a, device) for a in (self.center, self.scale, self._landmarks()))
        basis = GateBasis(center, scale, landmarks, self.length_scale, self.amplitude)
        return GateLaw(to_tensor(self.coef, device)[None], basis)

    def _part(self, dims: Dimensions) -> "GatePart":
        return GatePart(dims)

    def _holding(self, dims: Dimensions) -> "GatePart":
        return GatePart(dims, chosen_basis=self._law(CPU).basis, known=self)

    def _fits(self, dims: Dimensions) -> bool:
        return super()._fits(dims) and len(self.center) == dims.n_inputs

    def _sample(self, uniform: Floats, first: np.ndarray, X: Floats | None = None) -> Ints:
        return draw(self.probabilities(X), uniform)

    def _given_inputs(self, X: Floats) -> Floats:
        """In NumPy, since a simulation asks one row at a time."""
        scaled = (X - self.center) / self.scale
        bumps = np.exp(-cdist(scaled, self._landmarks(), "sqeuclidean") / (2 * self.length_scale**2))
        return softmax(self.coef[:, 0] + np.hstack([scaled, bumps]) @ self.coef[:, 1:].T, axis=1)

    def _transition_matrix(self) -> Floats:
        raise AttributeError("A gate has no transition matrix: the input alone decides the regime.")


@dataclass(frozen=True, eq=False)
class GateLaw(PointwiseLaw):
    coef: Tensor  # (M, K, F)
    basis: GateBasis
    conditions_on_inputs = True

    def public(self, member: int) -> InputSwitching:
        basis = self.basis
        landmarks = to_numpy(basis.landmarks) if len(basis.landmarks) else None
        coef, center, scale = map(to_numpy, (self.coef[member], basis.center, basis.scale))
        return InputSwitching(coef, center, scale, landmarks, basis.length_scale, basis.amplitude)

    def rescaled(self, center: Tensor, scale: Tensor) -> Self:
        n_inputs = len(self.basis.center)
        return replace(self, basis=self.basis.rescaled(center[0, :n_inputs], scale[0, :n_inputs]))

    @property
    def row_cost(self) -> int:
        return self.basis.size // 8  # Its matrix products favour longer runs than the cache does.

    def log_weights(self, rows: Samples) -> Tensor:
        return times_rows(self.coef, self.basis.features(rows.x)).log_softmax(1)


@dataclass(frozen=True, eq=False)
class GatePart(SwitchingPart):
    """The coefficients of a gate. Its features are chosen for each data set, after a fit with constant weights."""

    name = "input"
    conditions_on_inputs = True
    linear: bool = False
    chosen_basis: GateBasis | None = None

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        if not dims.n_inputs:
            raise ValueError('A gate picks the regime from the inputs, and there are none. Use switching="markov".')
        return cls(dims, linear=options.gate == "linear")

    def refusals(self) -> Mapping[Trait, str]:
        return {
            Trait.REGIME_INPUTS: "A gate picks the regime from x, so the distribution of x cannot also depend on the "
            'regime. With a gate, use input_model="shared" and the same input noise in every regime.',
            Trait.GROUPS: "A gate picks each row's regime from its own inputs, so groups cannot share one. Use "
            'switching="independent".',
            **super().refusals(),
            Trait.MISSING_INPUTS: "A gate needs every input, and X contains NaN. Drop the rows with missing inputs, "
            "or use another switching law; missing outputs are fine.",
        }

    def stand_in(self) -> SwitchingPart:
        return self if self.known else IndependentPart(self.dims)

    def tuned(self, data: StandardizedData, log_emission: Callable[[StandardizedData], Tensor]) -> tuple[Self, Tensor]:
        if data.samples.n_rows > _TUNING_ROWS:
            data = data.rows(to_tensor(data.spread_rows(_TUNING_ROWS), data.scale.device))
        table = log_emission(data)
        basis, coef = choose_basis(data, table - table.amax(1, keepdim=True), self.linear)
        return replace(self, chosen_basis=basis), coef

    def matching(self, parameters: Parameters) -> Self:
        return replace(self, chosen_basis=parameters.switching.of_kind(GateLaw).basis)

    @property
    def basis(self) -> GateBasis:
        assert self.chosen_basis is not None
        return self.chosen_basis

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dims.n_regimes, self.basis.size

    def free(self) -> np.ndarray:
        return np.ones(self.shape, dtype=bool)  # The prior pins the shift that softmax ignores.

    def n_parameters(self, parameters: Parameters, data: StandardizedData) -> float:
        """The effective number, tr H (H + precision)⁻¹: the prior leaves most coefficients almost no freedom."""
        samples, law = data.samples, parameters.switching
        runs = map(samples.rows, slices(samples.n_rows, self.dims.n_regimes + law.row_cost))
        bounds = [curvature(*self._evaluate(law, rows), rows, _stride(samples.n_rows))[0] for rows in runs]
        bound = sum(bounds[1:], bounds[0])
        each = diagonal(divide(bound, ridged(bound + self.basis.precision))).sum(1)
        return float(each.mean()) * (self.dims.n_regimes - 1)

    def law(self, block: Tensor) -> GateLaw:
        return GateLaw(block, self.basis)

    def initial(self, labelled: LabelStatistics) -> Tensor:
        return labelled.counts.new_zeros(len(labelled.counts), *self.shape)

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        return parameters.switching.of_kind(GateLaw).coef

    def _evaluate(self, law: SwitchingLaw, rows: Samples) -> tuple[Tensor, Tensor]:
        """The rows' features, and the gate's probabilities."""
        features = self.basis.features(rows.x)
        return features, times_rows(law.of_kind(GateLaw).coef, features).softmax(1)

    def accumulate(self, law: SwitchingLaw, posterior: Posterior, rows: Samples, n_rows: int) -> Tensor:
        if self.known:
            return posterior.log_evidence[:, :0]
        return derivatives(*self._evaluate(law, rows), posterior.resp, rows, _stride(n_rows))

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        return self.basis.newton_step(block, statistics.switching)

    def log_prior(self, parameters: Parameters) -> Tensor:
        return self.basis.log_prior(parameters.switching.of_kind(GateLaw).coef)

    def regroup(self, block: Tensor, source: Tensor) -> Tensor:
        block = super().regroup(block, source).clone()
        block[..., 0] += log_shares(source)
        return block


def _stride(n_rows: int) -> int:
    return -(-n_rows // _CURVATURE_ROWS)
