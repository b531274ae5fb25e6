"""From a search's fits to the posterior of each K, and from that to what `BayesianJumpRegression` stores."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from jlm._checks import Floats, Generators
from jlm._tensors import to_numpy
from jlm._text import Table
from jlm.estimators._results import FitResult, SingleFit, canonical_order, lead_of_more_regimes, switches_within
from jlm.models import JumpLinearModel, Parameters, decode
from jlm.posterior import Prior, Sampled, Target, check_covered, mean_over_draws, sample, starts

_MOST_OTHERS, _OTHERS_REACH = 8, 20.0  # of the search's other optima, and how far they may trail in the score
_LARGE_ERROR = 0.15  # of a log-evidence. No good reference was found then, and the true error may be twice it.
_PLAUSIBLE = 0.01
_TOO_NOISY = 0.2  # of an input's variance: beyond this a held density narrows Θ by a tenth and more


def _other_optima(fit: SingleFit) -> Tensor:
    """(S, n) the search's best optima of as many regimes, with this fit's inputs."""
    result, member, _ = fit
    family, (shelves, sets), found = result.family, result.searched, list[tuple[float, Tensor]]()
    least = fit.score + float(fit.entry.fits.charges[fit.entry.member]) - _OTHERS_REACH
    for own, optima in (runs for runs in shelves if runs.family.n_regimes == family.n_regimes):
        near = np.flatnonzero((optima.set_index == sets[member]) & (optima.score > least))
        blocks = {name: own.block(optima.vector, name)[near] for name in ("regimes", "noise", "switching")}
        found += zip(optima.score[near], family.with_blocks(result.vector[[member] * len(near)], **blocks), strict=True)
    best = sorted(found, key=lambda pair: -pair[0])[:_MOST_OTHERS]
    return torch.stack([vector for _, vector in best]) if best else result.vector[:0]


def _starts(fits: list[SingleFit], prior: Prior, rngs: Generators) -> dict[int, Tensor]:
    """By data set. Those whose fits are in one family climb as one batch."""
    places: dict[FitResult, list[int]] = defaultdict(list)
    for b, fit in enumerate(fits):
        places[fit.result].append(b)
    found: dict[int, Tensor] = {}
    for result, sets in places.items():
        others, own = [_other_optima(fits[b]) for b in sets], [rngs[b] for b in sets]
        found.update(zip(sets, starts(result.family, result.data, result.vector, others, prior, own), strict=True))
    return found


def posteriors(
    orders: dict[int, list[SingleFit]], prior: Prior, n_draws: int, rngs: Generators, bar: Any = None
) -> list["PosteriorFit"]:
    """For each data set, from its fit of each K. A data set and a K draw from a stream of their own."""
    largest = orders[max(orders)][0].result
    check_covered(largest.family, largest.data)
    log_odds = dict(zip(orders, prior._log_odds(np.array(list(orders))), strict=True))
    seeds = [int(rng.integers(2**63)) for rng in rngs]
    streams = {k: [np.random.default_rng([seed, k]) for seed in seeds] for k in orders}
    first, results = {k: _starts(fits, prior, streams[k]) for k, fits in orders.items()}, []
    for b in range(len(seeds)):
        fits, sampled, best = {k: orders[k][b] for k in orders}, {}, -np.inf
        for k, (result, member, _) in sorted(fits.items(), key=lambda item: -item[1].score):
            one = slice(member, member + 1)
            target = Target(result.family, result.data.sets(one), result.vector[one], prior)
            sampled[k] = sample(target, first[k][b], n_draws, streams[k][b], best - log_odds[k])
            best = max(best, sampled[k].log_evidence + log_odds[k])
            if bar is not None:
                bar.update()
        results.append(PosteriorFit(fits, {k: _in_canonical_order(sampled[k]) for k in orders}, prior))
    return results


def _in_canonical_order(sampled: Sampled) -> Sampled:
    target, points = sampled.target, sampled.points
    order = canonical_order(target.family, target.vectors(points.mean(0, keepdim=True)))
    renumbered = replace(target, fit=target.family.regroup(target.fit, order), pivot=None)
    return sampled._replace(target=renumbered, points=target.reordered(points, order.expand(len(points), -1)))


def _drawn(sampled: Sampled) -> Parameters:
    return sampled.target.family.parameters(sampled.target.vectors(sampled.points), sampled.target.data)


def _mean_vector(sampled: Sampled) -> Tensor:
    """(1, n) with the means of Θ and of the probabilities, and the geometric means of the variances."""
    family, vector = sampled.target.family, sampled.target.vectors(sampled.points)
    probabilities = family.block(vector, "switching").softmax(-1).mean(0, keepdim=True)
    return family.with_blocks(vector.mean(0, keepdim=True), switching=probabilities.log())


@dataclass(frozen=True, eq=False)
class PosteriorFit:
    """The posterior on one data set."""

    fits: dict[int, SingleFit]  # of maximum likelihood
    sampled: dict[int, Sampled]
    prior: Prior

    @cached_property
    def table(self) -> Table:
        orders, runs = np.array(list(self.sampled)), self.sampled.values()
        log_odds, log_evidence = self.prior._log_odds(orders), np.array([run.log_evidence for run in runs])
        columns = {
            "n_regimes": orders,
            "log_evidence": log_evidence,
            "log_evidence_se": np.array([run.error for run in runs]),
            "prior": softmax(log_odds),
            "posterior": softmax(log_evidence + log_odds),
        }
        return Table(columns)

    @cached_property
    def full_table(self) -> Table:
        """With the posterior under other scales of the prior."""
        table = Table(self.table)
        for name, factor in (("if_gap_halved", 0.5), ("if_gap_doubled", 2.0)):
            prior = replace(self.prior, gap_scale=factor * self.prior.gap_scale)
            table[name] = softmax(
                [run.log_evidence_under(prior) for run in self.sampled.values()] + np.log(table["prior"])
            )
        return table

    @property
    def n_regimes(self) -> int:
        return int(self.table["n_regimes"][self.table["posterior"].argmax()])

    @property
    def result(self) -> "PosteriorFit":
        return self

    @property
    def likeliest_fit(self) -> FitResult:
        return self.fits[self.n_regimes].result

    def _mean(self, k: int) -> Parameters:
        target = self.sampled[k].target
        return target.family.parameters(_mean_vector(self.sampled[k]), target.data)

    def _model(self, k: int) -> JumpLinearModel:
        target = self.sampled[k].target
        model = JumpLinearModel._from_parameters(self._mean(k).in_user_units(target.data), 0)
        known = target.family.known.get("inputs")
        return model if known is None else replace(model, input_model=known)

    def _draws(self, k: int) -> dict[str, Floats]:
        target = self.sampled[k].target
        drawn, n_inputs = _drawn(self.sampled[k]).in_user_units(target.data), target.data.n_inputs
        arrays = {
            "coef": drawn.coef,
            "intercept": None if drawn.intercept is None else drawn.intercept[..., 0],
            "input_var": drawn.noise_var[..., :n_inputs],
            "output_var": drawn.noise_var[..., n_inputs:],
            "transition" if target.family.switching.sequential else "weights": drawn.switching.probabilities(),
        }
        return {name: to_numpy(array).copy() for name, array in arrays.items() if array is not None}

    def statistic(self) -> float:
        return lead_of_more_regimes(self.table["log_evidence"] + np.log(self.table["prior"]))

    def estimates(self) -> dict[str, Any]:
        sampled = self.sampled[self.n_regimes]
        (family, data), mean = (sampled.target.family, sampled.target.data), self._mean(self.n_regimes)
        vector, own = sampled.target.vectors(sampled.points), mean.in_user_units(data)
        inputs = mean_over_draws(
            lambda some: family.parameters(vector[some], data), len(vector), data.samples, False, True
        )
        coef = to_numpy(own.coef[0])
        return {
            "coef_": coef,
            "intercept_": np.zeros(coef.shape[:2]) if own.intercept is None else to_numpy(own.intercept[0, ..., 0]),
            "labels_": to_numpy(decode(mean, data.samples, standardized=True).labels[0]),
            "inputs_": to_numpy(data.restore_inputs(inputs[None])[0]),
            "converged_": not any(self.failures()),
        }

    def attributes(self) -> dict[str, Any]:
        found, k = self.estimates(), self.n_regimes
        models = {order: self._model(order) for order in self.sampled}
        found |= self.fits[k].of_the_form(_mean_vector(self.sampled[k]))
        return found | {
            "switch_times_": switches_within(found["labels_"], self.sampled[k].target.data.samples),
            "model_": models[k],
            "models_": models,
            "draws_": {order: self._draws(order) for order in self.sampled},
            "n_regimes_": k,
            "n_parameters_": self.fits[k].n_parameters(),
            "selection_": self.full_table,
            "prior_": self.prior,
        }

    def failures(self) -> Iterator[str]:
        """Of the sampler, for those K that may matter."""
        table = self.table
        error, log_posterior = table["log_evidence_se"], table["log_evidence"] + np.log(table["prior"])
        doubtful = (error > _LARGE_ERROR) & (log_posterior + 3 * error > log_posterior.max() + np.log(_PLAUSIBLE))
        if doubtful.any():
            yield (
                f"The sampler mixed poorly for K = {table['n_regimes'][doubtful].tolist()}: the log-evidence has a "
                f"standard error of {error[doubtful].max():.2f} or more, so the draws and the posterior of K are "
                "rough. Raise n_draws, or try fewer regimes."
            )

    def doubts(self) -> Iterator[str]:
        """Of the posterior itself, at the likeliest K."""
        sampled = self.sampled[self.n_regimes]
        target = sampled.target
        of_draws = target.log_likelihood(target.vectors(sampled.points[:50]))
        if target.log_likelihood(_mean_vector(sampled)) < 2 * of_draws.min() - of_draws.median():
            yield (
                "The posterior mean fits the rows far worse than the draws do, so it lies between rival fits that "
                "the data do not decide between. Look at draws(), add rows, or try fewer regimes."
            )
        if target.family.inputs.is_learned and target.input_noise_share > _TOO_NOISY:
            yield (
                f"Noise makes up {target.input_noise_share:.0%} of an input's variance, and the posterior holds the "
                "learned density of the inputs fixed, so its intervals are too narrow. Use those of JumpRegression."
            )
