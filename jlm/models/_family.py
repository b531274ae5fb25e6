"""A model family: its parts, laid end to end in one vector of unconstrained parameters."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from jlm._checks import check_option
from jlm._tensors import to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models._imputed import Imputed
from jlm.models._inference import gaussians_for
from jlm.models._options import Dimensions, ModelOptions
from jlm.models._outliers import CauchyPart, Outliers, OutliersPart
from jlm.models._parameters import Parameters
from jlm.models._part import COLLAPSED, Part
from jlm.models._regimes import RegimesPart
from jlm.models._tails import TAILS, StudentPart, StudentTails, TailsPart
from jlm.models.inputs import INPUT_MODELS, Inputs, InputsPart
from jlm.models.noise import NOISE_MODELS, GrowthPart, KnownNoisePart, Noise, NoisePart, growth_part
from jlm.models.switching import SWITCHING_LAWS, Switching, SwitchingPart

_NARROW = 1 / 16  # of the typical variance: believed only on `_NARROW_SUPPORT` times the usual rows
_NARROW_SUPPORT = 5
# A regime without noise is believed on three times the usual rows and a tenth of all, or on fifty times the usual.
_EXACT_SUPPORT, _EXACT_SHARE, _PLAIN_SUPPORT = 3, 0.1, 50
_SHAPE_TOL = 1e-3
_GATE_TOL = 1e-5  # of a gate that is fitted alone, and that Θ does not depend on
_PART_NAMES = ("regimes", "noise", "tails", "inputs", "switching", "outliers", "growth")


def _holding(name: str, known: Any, dims: Dimensions, options: ModelOptions) -> Any:
    if isinstance(known, Noise):
        return KnownNoisePart.from_options(dims, options)
    if not known._fits(dims):
        raise ValueError(
            f"The {type(known).__name__} given as {name} does not fit {dims.n_regimes} regimes, {dims.n_inputs} inputs "
            f"and {dims.n_outputs} outputs. Give one of that shape, or the n_regimes that it has."
        )
    return known._holding(dims)


@dataclass(frozen=True, eq=False)
class ModelFamily:
    """An (M, n) `vector` holds M of its models. `data` holds one data set for each, or one for all."""

    regimes: RegimesPart
    noise: NoisePart
    tails: TailsPart
    inputs: InputsPart
    switching: SwitchingPart
    outliers: OutliersPart
    growth: GrowthPart

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        """The one place where the names of options become parts."""

        def part(name: str, kinds: Mapping[str, Any], base: type, public: type, example: str) -> Any:
            value = getattr(options, name)
            if isinstance(value, public):
                return _holding(name, value, dims, options)
            if isinstance(value, base):  # The user's own, with settings.
                return replace(value, dims=dims)  # type: ignore[type-var]
            is_own = isinstance(value, type) and issubclass(value, base)
            kind = value if is_own else kinds[check_option(name, value, kinds, f"a jlm.{example}")]
            return kind.from_options(dims, options)

        gross = {False: OutliersPart, True: CauchyPart}
        family = cls(
            RegimesPart.from_options(dims, options),
            part("noise", NOISE_MODELS, NoisePart, Noise, "Noise"),
            part("tails", TAILS, TailsPart, StudentTails, "StudentTails"),
            part("input_model", INPUT_MODELS, InputsPart, Inputs, "GaussianInputs, jlm.MixtureInputs or jlm.Alphabet"),
            part("switching", SWITCHING_LAWS, SwitchingPart, Switching, "MarkovSwitching or another law"),
            _holding("outliers", options.outliers, dims, options)
            if isinstance(options.outliers, Outliers)
            else gross[options.outliers](dims),
            growth_part(dims, options.noise_power, options.noise),
        )
        return family.with_switching(family.switching)

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.regimes, self.noise, self.tails, self.inputs, self.switching, self.outliers, self.growth

    @property
    def dims(self) -> Dimensions:
        return self.regimes.dims

    @property
    def n_regimes(self) -> int:
        return self.dims.n_regimes

    @property
    def n_components(self) -> int:
        """C, the Gaussians in all regimes together."""
        return self.n_regimes * self.inputs.n_components

    @property
    def is_exchangeable(self) -> bool:
        """Nothing that is known or constrained sets a regime apart, so they can be reordered, split and merged."""
        has_known_places = self.inputs.known and self.inputs.depends_on_regime
        return self.regimes.are_exchangeable and self.switching.is_exchangeable and not has_known_places

    @property
    def is_least_squares(self) -> bool:
        """On complete rows without error bars, whatever the noise is."""
        plain = self.regimes.constraints is None and not (self.tails.trim or self.outliers.trim)
        return self.n_regimes == 1 and self.noise.exact_inputs and plain and not self.growth.first_power

    @property
    def finest_tol(self) -> float:
        """The change of the objective for each row below which EM stops, whatever tolerance was asked for."""
        if self.is_two_stage:
            return _GATE_TOL
        # Where the inputs' shape is all that tells the noise ratio, Θ goes on moving as long as the density does.
        return self.inputs.finest_tol * (_SHAPE_TOL if self.noise.needs_input_shape else 1.0)

    def row_cost(self, data: StandardizedData, for_derivatives: bool = False) -> int:
        """Elements of working memory for one model and one row, in an E-step."""
        sizes = self.switching.states_per_regime * self.n_regimes, self.n_components * self.tails.n_scales(data)
        imputed = Imputed.serves(data.samples) and not (for_derivatives or data.rows_differ)
        kind = Imputed if imputed else gaussians_for(data.samples, True, sizes[1], data.signal_sizes is not None)
        return kind.row_cost(max(sizes), data.samples)

    def _of(self, parts: Iterable[Any]) -> Self:
        return type(self)(*parts)

    def with_parts(self, **parts: Any) -> Self:
        return replace(self, **parts)

    def with_switching(self, switching: SwitchingPart) -> Self:
        """And with the noise as that law needs it."""
        noise = self.noise.with_common_input_noise(switching.conditions_on_inputs)
        return replace(self, noise=noise, switching=switching)

    def with_regimes(self, n_regimes: int) -> Self:
        return self._of(part.with_regimes(n_regimes) for part in self.parts)

    def for_data(self, data: StandardizedData) -> Self:
        return self._of(part.for_data(data) for part in self.parts)

    def matching(self, parameters: Parameters, data: StandardizedData) -> tuple[Self, StandardizedData]:
        """The family and the data as they were when these models were fitted."""
        family = self._of(part.matching(parameters) for part in self.parts)
        parameters = family.growth.adopted(parameters, data := family.growth.restore(data, parameters))
        for part in reversed(family.parts[:-1]):  # The background first, since the inputs' constants depend on it.
            data = part.restore(data, parameters)
        return family, data

    def stand_in(self) -> Self:
        """The family in which the search begins."""
        return self.with_switching(self.switching.stand_in()).with_parts(
            inputs=self.inputs.stand_in(), tails=self.tails.stand_in()
        )

    @cached_property
    def is_two_stage(self) -> bool:
        """The inputs and the switching law both say where each regime lives, and cannot be estimated together.

        The other parts are then estimated under the law's stand-in, and held while the law is fitted.
        """
        return self.switching.conditions_on_inputs and self.inputs.locates_regimes and not self.switching.known

    def estimates(self, part: Part) -> bool:
        return not part.known and (part is self.switching or not self.is_two_stage)

    def under_stand_in_law(self, vector: Tensor) -> tuple[Self, Tensor]:
        """The same models with independent switching in place of a gate: equal weights, unless the inputs hold some."""
        stand_in = self.switching.stand_in()
        if stand_in is self.switching:
            return self, vector
        logits = self.inputs.log_regime_shares(self.block(vector, "inputs"))
        return self.with_parts(switching=stand_in), self.with_blocks(vector, switching=logits)

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        return [part.shape for part in self.parts]

    @cached_property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self._shapes]

    def split(self, vector: Tensor) -> list[Tensor]:
        """Each part's block, as a view."""
        pieces = vector.split_with_sizes(self.sizes, 1)
        n_members, shaped = vector.shape[0], zip(pieces, self._shapes, strict=True)
        return [piece if len(shape) == 1 else piece.view(n_members, *shape) for piece, shape in shaped]

    def block(self, vector: Tensor, name: str) -> Tensor:
        place = _PART_NAMES.index(name)
        return vector.narrow(1, sum(self.sizes[:place]), self.sizes[place]).view(vector.shape[0], *self._shapes[place])

    @staticmethod
    def join(blocks: Iterable[Tensor]) -> Tensor:
        return torch.cat([block if block.ndim == 2 else block.flatten(1) for block in blocks], 1)

    def with_blocks(self, vector: Tensor, **blocks: Tensor) -> Tensor:
        """`vector` with some blocks replaced. It is of another family if their shapes differ."""
        return self.join(blocks.get(name, own) for name, own in zip(_PART_NAMES, self.split(vector), strict=True))

    def parameters(self, vector: Tensor, data: StandardizedData) -> Parameters:
        return self.parameters_of(self.split(vector), data)

    def parameters_of(self, blocks: list[Tensor], data: StandardizedData) -> Parameters:
        regimes, noise, tails, inputs, switching, outliers, growth = blocks
        parameters = Parameters(
            *self.regimes.maps(self.regimes.enforced(regimes, data)),
            *self.noise.covariance(noise, data),
            self.tails.law(tails),
            self.inputs.law(inputs, data),
            self.switching.law(switching),
            self.outliers.law(outliers, data),
            data.typical_errors,
            self.growth.law(growth, data),
        )
        return replace(parameters, **self._known_laws(len(regimes), data)) if self.known else parameters

    @cached_property
    def known(self) -> dict[str, Any]:
        """The parts that the user gave as objects, but for the noise, which the data's units hold."""
        return {name: part.known for name, part in zip(_PART_NAMES, self.parts, strict=True) if part.known}

    def _known_laws(self, n_members: int, data: StandardizedData) -> dict[str, Any]:
        device, units = data.scale.device, (-data.center / data.scale, 1 / data.scale)
        laws = {n: k._law(self.n_regimes, device) if n == "inputs" else k._law(device) for n, k in self.known.items()}
        laws = {name: law.rescaled(*units).repeated(n_members) for name, law in laws.items()}
        if "tails" in laws:
            laws["tails"] = replace(laws["tails"], rough=cast(StudentPart, self.tails).rough)
        return laws

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        """The inverse of `parameters`."""
        parameters = self.growth.adopted(parameters, data)
        return self.join(part.encode(parameters, data) for part in self.parts)

    def adopting(self, parameters: Parameters, data: StandardizedData, vector: Tensor) -> Tensor:
        """`vector`, with the blocks of those parts that can express what these models hold."""
        blocks, parameters = self.split(vector), self.growth.adopted(parameters, data)
        for place, part in enumerate(self.parts):
            with suppress(RuntimeError, ValueError):  # Their law is of another kind or shape.
                block = part.encode(parameters, data)
                if not part.known and block[0].numel() == self.sizes[place] and block.isfinite().all():
                    blocks[place] = block.expand(len(vector), *block.shape[1:])
        return self.join(blocks)

    def regroup(self, vector: Tensor, source: Tensor) -> Tensor:
        """Vectors of `with_regimes(K')`, whose regime j copies regime source[m, j].

        Copies share their regime's weight, and a regime that is left out leaves its rows to the others.
        """
        parts = self.parts if source.shape[1] == self.n_regimes else self.with_regimes(source.shape[1]).parts
        return self.join(part.regroup(block, source) for part, block in zip(parts, self.split(vector), strict=True))

    def counts(self, moments: Tensor) -> Tensor:
        """(M, K) the rows in each regime, from the moments of an E-step."""
        return moments[..., -1, -1].unflatten(1, (self.n_regimes, -1)).sum(2)

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        """(M,) the objective less the log-likelihood."""
        return sum(part.log_prior(parameters) for part in self.parts if not part.known)

    def free(self) -> np.ndarray:
        """Which entries of the vector are parameters in their own right."""
        return np.concatenate([part.free().ravel() for part in self.parts]) & self._is_unknown

    @property
    def _is_unknown(self) -> np.ndarray:
        return np.repeat([not part.known for part in self.parts], self.sizes)

    def interior(self, vector: Tensor) -> Tensor:
        """The free entries of one vector that do not sit on a boundary, where no derivative vanishes."""
        masks = (part.interior(to_numpy(block[0])) for part, block in zip(self.parts, self.split(vector), strict=True))
        return to_tensor(np.concatenate([mask.ravel() for mask in masks]) & self._is_unknown, vector.device)

    def learned(self, vector: Tensor) -> Tensor:
        """Which of one vector's interior entries are those of a density estimate."""
        mask = torch.zeros_like(vector, dtype=torch.bool)
        self.block(mask, "inputs").fill_(self.inputs.is_learned)
        return mask[0, self.interior(vector)]

    def n_parameters(self, vector: Tensor, data: StandardizedData) -> float:
        """Of one model. A law that is fitted second describes the same regions again, and adds nothing."""
        if self.is_two_stage:
            family, vector = self.under_stand_in_law(vector)
            return family.n_parameters(vector, data)
        parameters = self.parameters(vector, data)
        count = sum(part.n_parameters(parameters, data) for part in self.parts if not part.known)
        return count.item() if isinstance(count, Tensor) else count

    def sound_regimes(self, vector: Tensor, counts: Tensor, data: StandardizedData) -> Tensor:
        """(M, K) the regime rests on more of the (M, K) rows than it could fit exactly, and has not collapsed.

        A regime with variances of its own can raise the likelihood without end by shrinking onto a few rows.
        """
        parameters, support = self.parameters(vector, data), counts / data.row_unit
        needed = data.n_terms + 0.5 + sum(part.spare_rows for part in self.parts)
        sound, total = support >= needed, support.sum(1, keepdim=True)
        distinct = support if data.repeated_share is None else support - data.repeated_share * total
        exact = distinct >= (_EXACT_SHARE * total).clamp(_EXACT_SUPPORT * needed, _PLAIN_SUPPORT * needed)
        for part in (part for part in self.parts if not part.known):
            if (collapsed := part.collapsed(parameters, data)) is not None:
                sound &= ~collapsed
            if (variance := part.regime_variances(parameters)) is None:
                continue
            vanished = variance < COLLAPSED * variance.amax(1, keepdim=True)
            rows = counts[..., None] * ~vanished
            typical = (variance.log() * rows).nansum(1, keepdim=True) / rows.sum(1, keepdim=True)
            believed = ~(variance < _NARROW * typical.exp()).any(2) | (support >= _NARROW_SUPPORT * needed)
            sound &= torch.where(vanished.any(2), exact & (part is self.noise), believed)
        return sound
