"""A model family: its parts, laid end to end in one vector of unconstrained parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._checks import Ints
from jlm._limits import MAX_INFORMATION_PARAMETERS
from jlm._tensors import diagonal, to_numpy, to_tensor
from jlm.initializers._least_squares import Subspaces, fit_subspaces, label_scatter
from jlm.initializers._problem import Problem
from jlm.models._inference import spans
from jlm.models._laws import GateBasis
from jlm.models._parameters import Background, Parameters
from jlm.refinement._parts import (
    GrossErrorsPart,
    InputsPart,
    KnownNoisePart,
    NoisePart,
    RegimesPart,
    Statistics,
)
from jlm.refinement._switching_parts import ChainPart, GatePart, MixturePart, SwitchingPart

# A regime with its own noise or inputs can raise the likelihood without end by shrinking onto a few rows.
_COLLAPSED = 1e-8  # of the widest regime's variance: collapsed, however many rows it holds
_NARROW = 1 / 16  # of the typical variance: believed only on `_NARROW_SUPPORT` times the usual rows
_NARROW_SUPPORT = 5
_EPSILON = torch.finfo(torch.float64).eps


class Parts(NamedTuple):
    regimes: RegimesPart
    noise: NoisePart
    inputs: InputsPart
    switching: SwitchingPart
    gross_errors: GrossErrorsPart


@dataclass(frozen=True)
class Structure:
    n_regimes: int
    n_inputs: int
    n_outputs: int
    intercept: bool
    exact_inputs: bool
    noise: str = "shared"
    input_model: str = "shared"
    markov: bool = False
    gate: GateBasis | None = None
    outliers: bool = False
    weight_prior: float = 0.0
    # Inputs that mostly hold one value would let a fitted distribution shrink onto it and call the rest outliers.
    fixed_inputs: bool = False

    @cached_property
    def parts(self) -> Parts:
        n_regimes, n_inputs = self.n_regimes, self.n_inputs

        def levels(n_groups: int, n_channels: int) -> NoisePart:
            return NoisePart(n_groups, n_channels, n_inputs, self.exact_inputs, self.gate is not None)

        noise: dict[str, Callable[[], NoisePart]] = {
            "shared": lambda: levels(1, 1),
            "per_regime": lambda: levels(n_regimes, 1),
            "per_channel": lambda: levels(1, n_inputs + self.n_outputs),
            "known": KnownNoisePart,
        }
        counted = ChainPart if self.markov else MixturePart
        return Parts(
            RegimesPart(n_regimes, self.n_outputs, n_inputs, self.intercept),
            noise[self.noise](),
            InputsPart({"shared": 1, "per_regime": n_regimes}[self.input_model], n_inputs, self.fixed_inputs),
            counted(n_regimes, self.weight_prior) if self.gate is None else GatePart(n_regimes, self.gate),
            GrossErrorsPart(self.outliers),
        )

    @cached_property
    def sizes(self) -> list[int]:
        return [math.prod(part.shape) for part in self.parts]

    @property
    def is_small(self) -> bool:
        """Whether its information matrix is within the stated limit."""
        return int(self.free().sum()) <= MAX_INFORMATION_PARAMETERS

    @property
    def lacks_noise_ratio(self) -> bool:
        """One regime with free noise on every column has more unknowns than its covariance has entries."""
        unknown = self.noise == "per_channel" and not self.exact_inputs and self.n_regimes == 1
        return unknown and self.n_outputs * (self.n_outputs - 1) // 2 < self.n_inputs

    def with_regimes(self, n_regimes: int) -> Self:
        return replace(self, n_regimes=n_regimes)

    def free(self) -> np.ndarray:
        """Which entries of the vector are parameters in their own right."""
        return np.concatenate([part.free().ravel() for part in self.parts])

    def interior(self, vector: Tensor) -> Tensor:
        """The free entries of one vector that do not sit on a boundary, where no derivative vanishes."""
        masks = (part.interior(to_numpy(block[0])) for part, block in zip(self.parts, self.split(vector), strict=True))
        return to_tensor(np.concatenate([mask.ravel() for mask in masks]), vector.device)

    def n_parameters(self, vector: Tensor, problem: Problem) -> float:
        count, switching = int(self.free().sum()), self.parts.switching
        if isinstance(switching, GatePart):
            return count - math.prod(switching.shape) + switching.freedom(self.expect(vector, problem)[1])
        return count

    def split(self, vector: Tensor) -> list[Tensor]:
        pieces = vector.split_with_sizes(self.sizes, 1)
        return [piece.view(vector.shape[0], *part.shape) for piece, part in zip(pieces, self.parts, strict=True)]

    @staticmethod
    def join(blocks: list[Tensor]) -> Tensor:
        return torch.cat([block.flatten(1) for block in blocks], 1)

    def parameters(self, vector: Tensor, problem: Problem) -> Parameters:
        """`problem` holds one data set for each row of `vector`, or one for all."""
        regimes, noise, inputs, switching, gross = self.split(vector)
        background = None
        if problem.background is not None:
            background = Background(self.parts.gross_errors.log_odds(gross), *problem.background.unbind(1))
        return Parameters(
            regimes[..., : self.n_inputs],
            regimes[..., self.n_inputs :] if self.intercept else None,
            self.parts.noise.variances(noise, problem.noise_shape),
            inputs[..., -1:],
            inputs[..., :-1],
            self.parts.switching.law(switching),
            background,
        )

    def encode(self, parameters: Parameters, problem: Problem) -> Tensor:
        """The inverse of `parameters`."""
        maps = [parameters.coef] + ([] if parameters.intercept is None else [parameters.intercept])
        triangle = torch.linalg.qr(parameters.input_root.mT, mode="r").R.mT
        background = parameters.background
        return self.join(
            [
                torch.cat(maps, 3),
                self.parts.noise.encode(parameters.noise_var, problem.noise_shape),
                torch.cat([triangle, parameters.input_mean], 3),
                parameters.law.logits,
                triangle[:, :0] if background is None else background.logit,
            ]
        )

    def expect(self, vector: Tensor, problem: Problem) -> tuple[Tensor, Statistics]:
        """The E-step: (M,) log-likelihoods in standard units, and the statistics that the parts refit from."""
        parameters, samples = self.parameters(vector, problem), problem.samples
        totals: list[Tensor] = []
        for span in spans(parameters, samples, standardised=True):
            rows, belief = span.rows, parameters.law.infer(span.log_emission, span.rows)
            found = [
                rows.total(belief.log_evidence),
                span.density.moments(rows.weighted(span.of_inliers(belief.resp))),
                self.parts.switching.accumulate(parameters.law, belief, rows, samples.n_rows),
            ]
            totals = list(map(torch.add, totals, found)) if totals else found
        return totals[0], Statistics(parameters, totals[1], totals[2], samples)

    def step(self, vector: Tensor, problem: Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """One pass: the objective at `vector`, the (M, K) rows in each regime, the next vector, and the rounding."""
        log_likelihood, statistics = self.expect(vector, problem)
        blocks = [part.refit(block, statistics) for part, block in zip(self.parts, self.split(vector), strict=True)]
        objective = log_likelihood + self.parts.switching.log_prior(statistics.parameters.law)
        grain = _EPSILON * diagonal(statistics.parameters.whitening.transform).amax((1, 2))
        return objective, statistics.counts[..., 0, 0], self.join(blocks), grain

    def from_labels(
        self,
        problem: Problem,
        labels: Tensor,
        subspaces: Subspaces | None = None,
        scatter: Tensor | None = None,
    ) -> Tensor:
        """(B·S, n) vectors from (B, S, N) labels, by total least squares unless `subspaces` are given."""
        scatter = label_scatter(problem, labels, self.n_regimes) if scatter is None else scatter
        subspaces = subspaces or fit_subspaces(problem, scatter)
        residual_sums = subspaces.residual_sums(scatter).view(-1, self.n_regimes)
        to_terms = pad(subspaces.to_inputs, (0, 0, 0, 1))
        to_terms[..., -1, -1] = 1.0
        moments = (to_terms @ scatter @ to_terms.mT).view(-1, self.n_regimes, self.n_inputs + 1, self.n_inputs + 1)
        counts, unit = moments[..., -1, -1], problem.row_unit.repeat_interleave(labels.shape[1], 0)
        freedom = self.n_outputs * (counts / unit - problem.n_terms).clamp(min=0.0)
        # One average row keeps a small regime from starting with a singular input covariance.
        moments = moments + moments.sum(1, keepdim=True) * (unit / counts.sum(1, keepdim=True))[..., None, None]
        if self.fixed_inputs:
            moments = _broad_inputs(problem).repeat_interleave(labels.shape[1], 0)
        return self.join(
            [
                subspaces.maps.reshape(len(counts), -1),
                self.parts.noise.initial(residual_sums / unit, freedom),
                self.parts.inputs.from_moments(moments),
                self.parts.switching.initial(labels.flatten(0, 1), counts),
                self.parts.gross_errors.initial(counts),
            ]
        )

    def regroup(self, vector: Tensor, source: Tensor) -> Tensor:
        """Vectors of `with_regimes(K')`, whose regime j copies regime source[m, j].

        Copies share their regime's weight, and a regime that is left out leaves its rows to the others.
        """
        parts = self.with_regimes(source.shape[1]).parts
        return self.join([part.regroup(block, source) for part, block in zip(parts, self.split(vector), strict=True)])

    def is_sound(self, vector: Tensor, counts: Tensor, problem: Problem, owner: Ints) -> np.ndarray:
        """(M,) all regimes are sound, for runs on the data sets `owner`."""
        return to_numpy(self.sound_regimes(vector, counts, problem.constants(owner)).all(1))

    def sound_regimes(self, vector: Tensor, counts: Tensor, problem: Problem) -> Tensor:
        """(M, K) the regime rests on more rows than it could fit exactly, and has not collapsed."""
        parameters, support = self.parameters(vector, problem), counts / problem.row_unit
        widths = []
        if self.noise == "per_regime":
            widths.append(parameters.noise_var[..., -1:])
        if self.input_model == "per_regime":
            widths.append(diagonal(parameters.input_root).square() + parameters.noise_var[..., : self.n_inputs])
        needed = problem.n_terms + 0.5 + len(widths) * (self.n_regimes > 1)
        sound = support >= needed
        if problem.background is not None:
            spread = diagonal(parameters.input_root).square() + parameters.noise_var[..., : self.n_inputs]
            sound &= (spread > _COLLAPSED * problem.background[:, 1:, : self.n_inputs].square()).all(2)
        for width in widths:
            typical = (width.log() * counts[..., None]).sum(1, keepdim=True) / counts.sum(1)[:, None, None]
            narrow = (width < _NARROW * typical.exp()).any(2)
            collapsed = (width < _COLLAPSED * width.amax(1, keepdim=True)).any(2)
            sound &= ~collapsed & (~narrow | (support >= _NARROW_SUPPORT * needed))
        return sound


def _broad_inputs(problem: Problem) -> Tensor:
    """(B, 1, Nd + 1, Nd + 1) moments of the measured inputs, with the lumpy ones as wide as the background."""
    assert problem.lumpy is not None
    assert problem.background is not None
    terms = [*range(problem.n_inputs), -1]
    moments = problem.samples.scatter(problem.reliance[:, None])[:, :, terms][..., terms]
    extra = pad((problem.lumpy * problem.background[:, 1, : problem.n_inputs]).square(), (0, 1))
    return moments / moments[..., -1:, -1:] + torch.diag_embed(extra)[:, None]
