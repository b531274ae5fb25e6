"""The three switching laws, as users build and read them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components

from jlm._checks import Floats, Ints, as_columns, check_nonnegative, frozen
from jlm._tensors import CPU, slices, to_numpy, to_tensor
from jlm.models._laws import Chain, Gate, GateBasis, Law, Mixture, stationary
from jlm.models._parts import Immutable
from jlm.models._scan import follow


def check_probabilities(name: str, value: Any, ndim: int, shape: str) -> Floats:
    array = frozen(name, value, (ndim,), shape)
    if array.min() < 0 or np.abs(array.sum(-1) - 1).max() > 1e-6:
        raise ValueError(f"{name} must be non-negative and sum to 1{' in each row' * (ndim == 2)}.")
    return array


def _draw(probabilities: Floats, uniform: Floats) -> Ints:
    """Invert the distribution functions of (..., K) probabilities at uniform draws."""
    return (probabilities.cumsum(-1)[..., :-1] <= uniform[..., None]).sum(-1)


@dataclass(frozen=True, eq=False)
class IndependentSwitching(Immutable):
    """Each row draws its regime afresh, with probabilities `weights` (K,)."""

    weights: Floats

    def __post_init__(self) -> None:
        self._set(weights=check_probabilities("weights", self.weights, 1, "(K,)"))

    @property
    def n_regimes(self) -> int:
        return len(self.weights)

    def _law(self, device: torch.device) -> Mixture:
        return Mixture(to_tensor(self.weights, device).log()[None])

    def _sample(self, uniform: Floats, first: np.ndarray) -> Ints:
        return _draw(self.weights, uniform)


@dataclass(frozen=True, eq=False)
class MarkovSwitching(Immutable):
    """A chain with `transition[i, j]` = P(k_n = j | k_{n-1} = i).

    Each sequence starts from `initial` (K,), or from the stationary distribution if that is None.
    """

    transition: Floats
    initial: Floats | None = None

    def __post_init__(self) -> None:
        transition = check_probabilities("transition", self.transition, 2, "(K, K)")
        initial = None if self.initial is None else check_probabilities("initial", self.initial, 1, "(K,)")
        if {transition.shape[1], len(transition if initial is None else initial)} != {len(transition)}:
            raise ValueError(f"transition must be (K, K) and initial (K,), got {transition.shape} for the first.")
        self._set(transition=transition, initial=initial)
        if initial is None:
            self._check_one_closed_class()

    def _check_one_closed_class(self) -> None:
        n_classes, member = connected_components(self.transition > 0, connection="strong")
        source, target = (member[index] for index in np.nonzero(self.transition))
        if n_classes - len(set(source[source != target])) > 1:
            raise ValueError(
                "This chain has no unique stationary distribution, because some regimes can never reach "
                "each other. Pass initial= and use its transition matrix alone."
            )

    @property
    def n_regimes(self) -> int:
        return len(self.transition)

    @property
    def weights(self) -> Floats:
        """The stationary distribution."""
        self._check_one_closed_class()
        return to_numpy(stationary(to_tensor(self.transition)))

    def _start(self) -> Floats:
        return self.weights if self.initial is None else self.initial

    def _law(self, device: torch.device) -> Chain:
        return Chain(*(to_tensor(table, device).log()[None] for table in (self.transition, self._start())))

    def _sample(self, uniform: Floats, first: np.ndarray) -> Ints:
        # One draw fixes the next state for every possible present state; the path follows those maps.
        maps = np.stack([_draw(row, uniform) for row in self.transition])
        maps[:, first] = _draw(self._start(), uniform[first])
        return to_numpy(follow(to_tensor(maps)[None], torch.zeros(1, 1, dtype=torch.int64, device=CPU)))[0]


@dataclass(frozen=True, eq=False)
class InputSwitching(Immutable):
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
        X, gate = as_columns("X", X), self._law(CPU)
        if X.shape[1] != len(self.center):
            raise ValueError(f"X has {X.shape[1]} columns, but the gate takes {len(self.center)} inputs.")
        features = (gate.basis.features(to_tensor(X[run].T)[None]) for run in slices(len(X), gate.basis.size))
        return to_numpy(torch.cat([(gate.coef @ part)[0].softmax(0).T for part in features]))

    def _landmarks(self) -> Floats:
        return np.empty((0, len(self.center))) if self.landmarks is None else self.landmarks

    def _law(self, device: torch.device) -> Gate:
        center, scale, landmarks = (to_tensor(a, device) for a in (self.center, self.scale, self._landmarks()))
        basis = GateBasis(center, scale, landmarks, self.length_scale, self.amplitude)
        return Gate(to_tensor(self.coef, device)[None], basis)

    def _sample(self, uniform: Floats, X: Floats) -> Ints:
        return _draw(self.probabilities(X), uniform)


Switching = IndependentSwitching | MarkovSwitching | InputSwitching


def switching_of(law: Law, member: int) -> Switching:
    if isinstance(law, Mixture):
        return IndependentSwitching(to_numpy(law.log_weights[member].exp()))
    if isinstance(law, Chain):
        return MarkovSwitching(to_numpy(law.log_transition[member].exp()))
    basis = law.basis
    landmarks = to_numpy(basis.landmarks) if len(basis.landmarks) else None
    coef, center, scale = map(to_numpy, (law.coef[member], basis.center, basis.scale))
    return InputSwitching(coef, center, scale, landmarks, basis.length_scale, basis.amplitude)
