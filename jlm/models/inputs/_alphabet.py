"""True inputs from a known, finite set, such as the symbols of a constellation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints, check_probabilities, frozen
from jlm._complex import Numbers, from_real_form, real_form
from jlm._limits import MAX_SYMBOLS, check_limit
from jlm.data import StandardizedData
from jlm.models._laws import InputLaw
from jlm.models._options import Dimensions, Trait, needs_em
from jlm.models._part import EmptyBlock
from jlm.models.inputs._base import Inputs, InputsPart
from jlm.models.inputs._gaussian import GaussianInputs
from jlm.models.inputs._mixture import MixtureInputs
from jlm.models.switching import draw


@dataclass(frozen=True, eq=False)
class Alphabet(Inputs):
    """True inputs that take one of a few known values, real or complex, whatever the regime.

    `points` (G,) are those of one input. Several inputs then each take one independently, and a model holds all their
    combinations. `points` (G, Nd) list the whole vectors. `weights` (G,) are their probabilities, equal by default.
    """

    points: Numbers
    weights: Floats | None = None

    def __post_init__(self) -> None:
        points = frozen("points", self.points, (1, 2), "(G,) or (G, Nd)", dtype=None)
        check_limit("The number of points", len(points), MAX_SYMBOLS, 'Use input_model="shared".')
        if not 1 < len(np.unique(points, axis=0)) == len(points):
            raise ValueError("points must be two or more, and all different. List each one once.")
        self._set(points=points)
        if self.weights is not None:
            weights = check_probabilities("weights", self.weights, 1, "(G,)")
            if len(weights) != len(points) or not weights.all():
                raise ValueError(f"weights must hold a positive probability for each of the {len(points)} points.")
            self._set(weights=weights)

    @property
    def mean(self) -> Numbers:  # type: ignore[override]
        """(Nd,)."""
        return self._shares @ self._vectors

    @property
    def _vectors(self) -> Numbers:
        return self.points.reshape(len(self.points), -1)

    @property
    def _shares(self) -> Floats:
        return np.full(len(self.points), 1 / len(self.points)) if self.weights is None else self.weights

    @cached_property
    def _mixture(self) -> MixtureInputs:
        """Of Gaussians without width."""
        size, width = self._vectors.shape
        return MixtureInputs(self._shares, self._vectors, np.zeros((size, width, width)))

    @property
    def _is_complex(self) -> bool:
        return np.iscomplexobj(self.points)

    def _for_inputs(self, n_inputs: int) -> Self:
        if self.points.ndim == 2 or n_inputs < 2:
            return self
        size = len(self.points) ** n_inputs
        check_limit(f"The number of combinations of {n_inputs} symbols", size, MAX_SYMBOLS, 'Use input_model="shared".')
        choices = np.indices([len(self.points)] * n_inputs).reshape(n_inputs, size).T
        weights = None if self.weights is None else (self.weights / self.weights.sum())[choices].prod(1)
        return type(self)(self.points[choices], weights)

    def _real_form(self, n_inputs: int) -> Self:
        return replace(self, points=real_form(self._vectors))

    def _from_real_form(self) -> Self:
        points = from_real_form(self.points)
        return replace(self, points=points[:, 0] if points.shape[1] == 1 else points)

    def _stacked(self) -> tuple[Floats, Floats]:
        return self._mixture.means, self._mixture.covs

    def _component_shares(self, n_regimes: int) -> Floats:
        return self._mixture._component_shares(n_regimes)

    def _part(self, dims: Dimensions) -> InputsPart:
        return AlphabetPart(dims, known=self)

    def _fits(self, dims: Dimensions) -> bool:
        return self._vectors.shape[1] == dims.n_inputs

    def _law(self, n_regimes: int, device: torch.device) -> InputLaw:
        return self._mixture._law(n_regimes, device)

    def _sample(self, n_rows: int, labels: Ints | None, rng: np.random.Generator) -> Floats:
        return self._vectors[draw(self._shares, rng.random(n_rows))]

    def _summary(self, dims: Dimensions, columns: list[str], labels: Ints) -> list[str]:
        return [f"True inputs: from a known alphabet of {len(self.points)} points"]


@dataclass(frozen=True, eq=False)
class AlphabetPart(EmptyBlock, InputsPart):
    """It is always known, and so an empty block."""

    name = "alphabet"

    def refusals(self) -> Mapping[Trait, str]:
        return {Trait.HARD_LABELS: needs_em("An Alphabet")}

    def for_data(self, data: StandardizedData) -> Self:
        errors = 0.0 if data.typical_errors is None else data.typical_errors
        if not (data.noise_shape + errors)[:, : data.n_inputs].all():
            raise ValueError(
                "An Alphabet serves to remove the inputs' noise, and some inputs here are exact or constant. Give "
                'every input a positive noise_ratio, or leave input_model at "auto".'
            )
        return self

    def stand_in(self) -> InputsPart:
        """The symbols do not depend on the regime, so their Gaussian has the same optima, for a G-th of the work."""
        return GaussianInputs(self.known.mean, self.known._mixture.cov)._holding(self.dims)

    @property
    def symbols(self) -> Floats:
        return self.known._vectors

    @property
    def n_components(self) -> int:
        return len(self.symbols)

    def law(self, block: Tensor, data: StandardizedData) -> Any:
        return None  # The family puts that of `known` in its place.
