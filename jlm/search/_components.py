"""The search for a mixture of inputs: how many components, and from which starts. See docs/inputs.md."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats
from jlm._limits import MAX_MOMENTS
from jlm._tensors import TINY, best_of, invert_lower, one_hot, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.initializers import Subspaces, polish, split_clusters, vector_from_labels
from jlm.models import MixturePart, ModelFamily, responsibilities
from jlm.refinement import Optima, StoppingRule, maximize, tie_margin
from jlm.search._family_fit import FamilyFit, aic_score
from jlm.search._first_labels import agreeing
from jlm.search._moves import Moves, joined
from jlm.search._subsample import racing_family, subsample

_ROWS, _ROWS_PER_ROOT = 4_096, 6  # the components are chosen on this many rows, or this many times √N
_RARE_ROWS = 100  # a regime that would have fewer among those brings all of its own
_EXTREME_ROWS = 8  # at each end of each input
_ROWS_PER_COMPONENT = 20
_MOST_COMPONENTS = 128
_FEW = 4  # components for each regime: fewer can do worse than one, and are no reason to stop
_MANY = 16  # past this "auto" adds more only while Θ moves
_COARSE = 2.0  # components of this many times the input noise's variance blur borders that the rows could show
_STILL = 0.2  # clairvoyant deviations: a doubling that moves Θ less has no bias left to remove
_HARD_STEPS = 10
_RACE_PASSES, _RANKING_PASSES = 8, 50
_APART = 1e3  # deviations of the inputs: no cluster spans such a gap


def mixture_of(family: ModelFamily) -> MixturePart:
    assert isinstance(family.inputs, MixturePart)
    return family.inputs


class _Starts(NamedTuple):
    """What B mixtures are started from."""

    soft: Tensor  # (B, n) the optimum under one Gaussian
    hard: Tensor  # (B, n) that of hard labels next to it
    inputs: Tensor  # (B, Nd, N) each row's likeliest true input under those
    labels: Tensor  # (B, N)
    weight: Tensor  # (B, N), zero for rows with gaps and for gross errors

    @classmethod
    def near(cls, pilot: FamilyFit, n_steps: int) -> Self:
        family, _, data, optima = pilot
        resp = responsibilities(family.parameters(optima.vector, data), data.samples, standardized=True)
        if data.background is not None:  # The pilot has found the gross errors, however many they are.
            data = replace(data, start_weight=resp.sum(1) * data.with_extreme_rows().full_start_weight, trim=0.0)
        labels = polish(data, best_of(resp, 1)[:, None], family.n_regimes, n_steps, total=True)
        labels = agreeing(data, labels, family.n_regimes)
        hard, labels = vector_from_labels(family, data, labels), labels[:, 0].where(labels[:, 0] >= 0, best_of(resp, 1))
        inputs = Subspaces.of_maps(family.block(hard, "regimes"), data).project(data, labels).mT
        return cls(optima.vector, hard, inputs, labels, resp.sum(1) * data.with_extreme_rows().full_start_weight)

    def vectors(self, pilot: ModelFamily, mixture: MixturePart) -> list[Tensor]:
        """Clusters of all inputs with either Θ, and clusters within each regime: a mixture keeps its start's faults."""
        share = (self.weight / self.weight.sum(1, keepdim=True))[..., None]
        points, size = self.inputs - self.inputs @ share, mixture.n_components
        points = points / (points.square() @ share).sqrt().clamp(min=TINY)

        def block(clusters: Tensor) -> Tensor:
            members = one_hot(clusters, size)
            weighted = members * self.weight[:, None]
            means = weighted @ self.inputs.mT / weighted.sum(2, keepdim=True).clamp(min=TINY)
            gaps = self.inputs - means.mT @ members
            counts = one_hot(self.labels, pilot.n_regimes) @ weighted.mT
            return mixture.from_clusters(means, (gaps * share.mT) @ gaps.mT, counts)

        pooled = block(split_clusters(points, self.weight, 0 * self.labels, 1, size))
        starts = [(self.hard, pooled)] * mixture.by_regime + [(self.soft, pooled)]
        if mixture.by_regime and 1 < pilot.n_regimes <= size:
            apart = torch.cat([points, _APART * self.labels[:, None]], 1)
            starts.append((self.hard, block(split_clusters(apart, self.weight, self.labels, pilot.n_regimes, size))))
        return [pilot.with_blocks(vector, inputs=inputs) for vector, inputs in starts]


def race(family: ModelFamily, data: StandardizedData, starts: list[Moves], stopping: StoppingRule) -> Optima:
    """Each data set's leader after a few passes."""
    raced = maximize(family, data, *joined(*starts), "", stopping.at_most(_RACE_PASSES))
    return raced.best(tie_margin(data))


def rough_optima(
    family: ModelFamily, data: StandardizedData, vectors: list[Tensor], stopping: StoppingRule, *moves: Moves
) -> Optima:
    """Each data set's best from some (B, n) vectors and further moves, taken far enough to be ranked."""
    everyone = np.arange(data.samples.n_sets)
    starts = [*((vector, everyone) for vector in vectors), *moves]
    vector = race(family, data, starts, stopping).vector if len(starts) > 1 else vectors[0]
    return maximize(family, data, vector, everyone, "", stopping.at_most(_RANKING_PASSES))


def _places(mixture: MixturePart) -> int:
    """How many sets of components the regimes may want."""
    return mixture.dims.n_regimes if mixture.by_regime else 2


def _sizes(mixture: MixturePart, data: StandardizedData) -> list[int]:
    if mixture.components is not None:
        return [mixture.components]
    n_regimes, n_rows = mixture.dims.n_regimes, float(data.samples.total_weight[0] / data.row_unit[0])
    most = min(_MOST_COMPONENTS, n_rows / _ROWS_PER_COMPONENT, MAX_MOMENTS / n_regimes / data.samples.n_columns**2)
    doubled = [size for power in range(8) if (size := max(_places(mixture), 2) * 2**power) <= most]
    return doubled if mixture.may_keep_pilot else [1, *doubled]


def for_density(pilot: FamilyFit, size: int) -> StandardizedData:
    """About `size` rows of one data set, with those that a density must not miss."""
    family, _, data, optimum = pilot
    # Rare inputs need components too, and a law's own subsample may be a few stretches that miss them.
    ends = [data.samples.x[0].topk(_EXTREME_ROWS, largest=side).indices.flatten() for side in (False, True)]
    extra = [to_numpy(torch.cat(ends)), data.spread_rows(size // 8)]
    if (rare := optimum.counts[0] < _RARE_ROWS / size * optimum.counts.sum()).any():
        resp = responsibilities(family.parameters(optimum.vector, data), data.samples, standardized=True)
        extra.append(np.flatnonzero(to_numpy(resp[0, rare].sum(0) > 0.5)))
    return subsample(family, data, size, *extra)


def _on_learning_rows(pilot: FamilyFit, stopping: StoppingRule) -> Iterator[FamilyFit]:
    """The pilot's fit, or where there are many rows each data set's on a subsample of its own."""
    family, n_rows = pilot.family, pilot.data.samples.n_rows
    size = max(_ROWS, int(_ROWS_PER_ROOT * n_rows**0.5))
    if n_rows <= 2 * size:
        yield pilot._replace(sets=np.arange(len(pilot.sets)))
        return
    for member in np.arange(len(pilot.sets))[:, None]:
        some = for_density(own := pilot.select(member), size)
        racer = racing_family(family, some, own.data)
        yield FamilyFit(racer, member, some, rough_optima(racer, some, [own.optima.vector], stopping))


def _is_coarse(fit: FamilyFit) -> np.ndarray:
    parameters = fit.family.parameters(fit.optima.vector, fit.data)
    rows = fit.optima.moments[..., -1, -1] if fit.optima.moments is not None else fit.optima.counts
    width = (rows * parameters.inputs.root.square().sum((2, 3))).sum(1) / rows.sum(1)
    noise = parameters.noise_var.mean(1) + (0.0 if parameters.typical_errors is None else parameters.typical_errors)
    return to_numpy(width > _COARSE * noise[:, : fit.data.n_inputs].sum(1))


def _movement(fit: FamilyFit, before: Tensor) -> Floats:
    """(B,) how far the regimes are from the maps `before`: the root mean square, in clairvoyant deviations."""
    family, _, data, optima = fit
    whitening = family.parameters(optima.vector, data).pooled().whitening
    change = invert_lower(whitening.output_root) @ (family.block(optima.vector, "regimes") - before)
    terms = [*range(data.n_inputs), -1][: data.n_terms]
    scatter = data.samples.scatter(data.full_start_weight[:, None])[:, :, terms][..., terms]
    shares = optima.counts / optima.counts.sum(1, keepdim=True)
    return to_numpy((((change @ scatter) * change).mean((2, 3)) * shares).mean(1).sqrt())


def _double_components(target: ModelFamily, pilot: FamilyFit, stopping: StoppingRule) -> Iterator[FamilyFit]:
    """AIC serves the density. Θ gains from a doubling or two more, unless the noise hides the detail anyway."""
    mixture, n_sets = mixture_of(target), len(pilot.sets)
    best = aic_score(pilot) if mixture.may_keep_pilot else np.full(n_sets, -np.inf)
    # By data set: the rung of the best AIC, the rung to take (-1 is the pilot), and whether to take the next one too.
    lowest, taken, refine = np.full(n_sets, -1), np.full(n_sets, -1), np.zeros(n_sets, dtype=bool)
    # Hard labels ignore time and place, and can only spoil regimes that owe nothing to one Gaussian's shape.
    needs_hard = mixture.by_regime and not pilot.family.inputs.depends_on_regime
    starts = _Starts.near(pilot, _HARD_STEPS if needs_hard else 0)
    maps = pilot.family.block(pilot.optima.vector, "regimes").clone()
    going, rungs = np.arange(n_sets), []
    for rung, size in enumerate(_sizes(mixture, pilot.data)):
        part, index = replace(mixture, components=size), to_tensor(going, maps.device)
        family, data = pilot.family.with_parts(inputs=part), pilot.data.sets(index)
        vectors = _Starts(*(field[index] for field in starts)).vectors(pilot.family, part)
        rungs.append(fit := FamilyFit(family, going, data, rough_optima(family, data, vectors, stopping)))
        score, moved = aic_score(fit), _movement(fit, maps[index]) > _STILL
        gained = (score > best[going]) | (rung == 0 and not mixture.may_keep_pilot)
        took = gained | (refine[going] & fit.optima.sound)
        best[going[gained]], lowest[going[gained]], taken[going[took]] = score[gained], rung, rung
        refine[going] = took & _is_coarse(fit) & (gained | (moved & (lowest[going] == rung - 1)))
        maps[index] = family.block(fit.optima.vector, "regimes")
        wanted = (gained | refine[going]) & (moved | (size < _MANY * _places(mixture)) | (not mixture.may_keep_pilot))
        going = going[wanted | (size < _FEW * _places(mixture))]
        if not len(going):
            break
    for rung, fit in enumerate(rungs):
        if (won := taken[fit.sets] == rung).any():
            fit = fit.select(np.flatnonzero(won))
            yield fit._replace(sets=pilot.sets[fit.sets])


def choose_components(target: ModelFamily, pilot: FamilyFit, stopping: StoppingRule) -> Iterator[FamilyFit]:
    """Rough mixtures for the data sets that gain from one. Their `sets` are places in `pilot`."""
    for some in _on_learning_rows(pilot, stopping):
        yield from _double_components(target, some, stopping)
