"""From the engine's runs to solutions: gates, the order of the regimes, labels and true inputs."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from jlm._text import Table
from jlm.estimators._base import Fit, Solution, canonical_order
from jlm.initializers._kmeans import Generators
from jlm.initializers._least_squares import Subspaces
from jlm.initializers._problem import Problem
from jlm.models._inference import decode
from jlm.refinement._em import Runs, Stop
from jlm.refinement._gate import add_gate
from jlm.refinement._hard import hard_search
from jlm.refinement._ladder import ladder
from jlm.refinement._search import Plan, search
from jlm.refinement._structure import Structure


def _solution(structure: Structure, problem: Problem, runs: Runs, labels: Tensor | None = None) -> list[Fit]:
    """`labels` are those of the hard method, whose inputs are projections; EM's are decoded."""
    vector, counts = runs.vector, runs.counts
    if problem.samples.labels is None:
        order = canonical_order(structure, vector)
        vector, counts = structure.regroup(vector, order), counts.gather(1, order)
        labels = None if labels is None else order.argsort(1).gather(1, labels)
    parameters, offset = structure.parameters(vector, problem), problem.log_jacobian()
    if labels is None:
        labels, inputs = decode(parameters, problem.samples, standardised=True)
    else:
        subspaces = Subspaces(parameters.coef, parameters.intercept, problem.noise_shape)
        inputs, offset = subspaces.project(problem, labels), 0 * offset
    reasons = np.where(runs.sound, np.where(runs.stop == Stop.CONVERGED, "converged", "max_iter"), "collapsed")
    details = {
        "converged_": (reasons == "converged").tolist(),
        "stop_reason_": reasons.tolist(),
        "start_": runs.start,
        "n_iter_": [len(history) - 1 for history in runs.history],
        "history_": [history - shift for history, shift in zip(runs.history, offset, strict=True)],
    }
    solution = Solution(structure, problem, vector, labels, problem.restore_inputs(inputs), details, counts)
    return [(solution, member) for member in range(len(vector))]


def _with_gates(structure: Structure, problem: Problem, runs: Runs, plan: Plan, gate: str | None) -> list[Fit]:
    if gate is None:
        return _solution(structure, problem, runs)
    fits = []
    for member in range(len(runs.owner)):  # Each data set has its own landmarks.
        own, run = (
            problem.sets(slice(member, member + 1)),
            runs[[member]].of(0),
        )
        gated, run = add_gate(structure, own, run, plan.budget, linear=gate == "linear")
        fits += _solution(gated, own, run)
    return fits


def fit_regimes(
    structure: Structure, problem: Problem, plan: Plan, rngs: Generators, hard: bool, gate: str | None
) -> list[Fit]:
    if not hard:
        return _with_gates(structure, problem, search(structure, problem, plan, rngs), plan, gate)
    fits = []
    for member, rng in enumerate(rngs):
        one = slice(member, member + 1)
        own_plan = plan if plan.labels is None else replace(plan, labels=plan.labels[one])
        fits += _solution(structure, problem.sets(one), *hard_search(structure, problem.sets(one), own_plan, [rng]))
    return fits


def fit_orders(
    structure: Structure, problem: Problem, orders: range, plan: Plan, rngs: Generators, gate: str | None
) -> dict[int, list[Fit]]:
    best = ladder(structure, problem, orders, plan, rngs)
    return {k: _with_gates(structure.with_regimes(k), problem, runs, plan, gate) for k, runs in best.items()}


def evidence_table(fits: dict[int, Fit]) -> Table:
    """One data set's candidates. Those with a collapsed regime are not `eligible`, and get no weight."""
    columns = []
    for solution, member in fits.values():
        one = slice(member, member + 1)
        structure, problem, vector = solution.structure, solution.problem.sets(one), solution.vector[one]
        prior = float(structure.parts.switching.log_prior(structure.parameters(vector, problem).law))
        details = {name: values[member] for name, values in solution.details.items()}
        reason = details["stop_reason_"]
        columns.append(
            (
                details["history_"][-1] - prior,
                structure.n_parameters(vector, problem),
                reason == "converged",
                reason != "collapsed",
            )
        )
    log_likelihood, n_parameters, converged, eligible = map(np.array, zip(*columns, strict=True))
    if not eligible.any():
        raise ValueError(f"No sound fit was found for any K in {list(fits)}. Add rows, or try fewer regimes.")
    bic = n_parameters * np.log(float(problem.samples.total_weight)) - 2 * log_likelihood
    weight = np.exp(np.where(eligible, (bic[eligible].min() - bic) / 2, -np.inf))
    return Table(
        {
            "n_regimes": np.array(list(fits)),
            "log_likelihood": log_likelihood,
            "n_parameters": n_parameters,
            "bic": bic,
            "approx_posterior": weight / weight.sum(),
            "converged": converged,
            "eligible": eligible,
        }
    )


def pick_by_bic(orders: dict[int, list[Fit]]) -> list[Fit]:
    picks = []
    for candidates in zip(*orders.values(), strict=True):
        table = evidence_table(dict(zip(orders, candidates, strict=True)))
        solution, member = candidates[int(table["approx_posterior"].argmax())]
        solution.details.setdefault("selection_", [None] * len(solution.vector))[member] = table
        picks.append((solution, member))
    return picks
