"""Regimes that y does not tell apart, under a `transition_pattern`.

Two stages in a row with the same Θ describe durations that are not geometric. That can gain more than a real, brief
regime does, so the fit would spend one of the user's regimes on it.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from scipy.special import chdtri

from jlm._checks import Floats
from jlm._tensors import TINY
from jlm.data import StandardizedData
from jlm.models import MarkovPart, ModelFamily
from jlm.refinement import StoppingRule, maximize
from jlm.search._loop import Search
from jlm.search._pool import Candidates, Starts

_LEVEL = 0.01  # of the likelihood-ratio test that two regimes differ
_REFIT = StoppingRule(max_iter=6, tol=1e-5)


def may_have_twins(family: ModelFamily) -> bool:
    """Unless the user has tied coefficients, or the regimes can differ in their noise."""
    has_pattern = isinstance(family.switching, MarkovPart) and family.switching.pattern is not None
    return has_pattern and family.regimes.constraints is None and not family.noise.by_regime


def distinctness(data: StandardizedData, runs: Candidates) -> Floats:
    """(M,) the log-likelihood that is lost by giving the two closest regimes one Θ, under the same pattern."""
    (family, optima), members = runs, torch.arange(len(runs.sets), device=data.scale.device)[:, None]
    maps, n_regimes = family.block(optima.vector, "regimes").clone(), family.n_regimes
    gaps = torch.cdist(maps.flatten(2), maps.flatten(2))
    closest = gaps.diagonal_scatter(torch.full_like(gaps[:, 0], torch.inf), 0, 1, 2).flatten(1).argmin(1)
    pair = members, torch.stack([closest // n_regimes, closest % n_regimes], 1)
    rows = optima.counts[pair].clamp(min=TINY)[..., None, None]
    maps[pair] = (rows * maps[pair]).sum(1, keepdim=True) / rows.sum(1, keepdim=True)
    held = family.with_parts(regimes=replace(family.regimes, held=True), inputs=family.inputs.settled())
    tied = maximize(held, data, family.with_blocks(optima.vector, regimes=maps), runs.sets, "", _REFIT)
    return optima.objective - tied.objective


def has_twins(data: StandardizedData, run: Candidates) -> bool:
    return bool(2 * distinctness(data, run)[0] < chdtri(data.n_outputs * data.n_terms, _LEVEL))


def earlier_optima(first: Search, search: Search, k: int) -> Iterator[Starts]:
    """Those of the first search, among which the wanted one may only have come second."""
    if len(search.first_time(("earlier optima", k), not search.round)):
        yield from (runs.as_starts() for runs in first.pool.shelves)
