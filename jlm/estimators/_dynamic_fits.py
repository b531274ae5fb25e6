"""DynamicJumpRegression's options resolved, its fit, and what it stores of that."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jlm._checks import (
    Floats,
    Ints,
    check_count,
    check_flag,
    check_labels,
    check_n_regimes,
    check_nonnegative,
    check_option,
    sequence_starts,
)
from jlm._limits import MAX_DYNAMIC_REGIMES, MAX_INFORMATION_PARAMETERS, MAX_SIGNAL_CELLS, check_limit
from jlm._progress import progress_bar
from jlm._text import Table
from jlm.data import NoiseRatio
from jlm.dynamics import check_sequences
from jlm.estimators._regression import JumpRegression
from jlm.estimators._results import lead_of_more_regimes
from jlm.models import GaussianInputs, IndependentSwitching, JumpLinearModel, MarkovSwitching, Noise
from jlm.signals import (
    Problem,
    Record,
    Settings,
    Solution,
    Structure,
    best_lags,
    doubts,
    given_labels,
    given_some_labels,
    search,
)

_LAG_ROUNDS = 4  # in which the labels and the lags take turns


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _noise_shape(est: Any, structure: Structure, u: Floats, names: Any) -> Floats:
    """(Nu + Ny,) the variances, up to a factor unless they are known."""
    sizes = structure.n_inputs, structure.n_outputs
    if isinstance(est.noise, Noise):
        (known,) = est.noise._table(*sizes)
        if est.noise.output_corr is not None or not known[structure.outputs].all() or est.noise_ratio is not None:
            raise ValueError("A known Noise needs a positive output_var here, and no output_corr or noise_ratio.")
        return known
    check_option("noise", est.noise, ("shared",), "a jlm.Noise")
    given = structure.usual_noise_ratio if est.noise_ratio is None else est.noise_ratio
    if not (ratio := NoiseRatio.from_option(given, *sizes, names=names)).outputs:
        raise ValueError("A lagged system needs outputs with some noise. Give a finite noise_ratio.")
    return ratio.for_inputs(u[None]).variances(*sizes)


def check_size(problem: Problem, n_regimes: int, with_chain: bool) -> None:
    structure, n_samples = problem.record.structure, len(problem.record.position)
    size = n_regimes * structure.n_outputs * structure.n_terms
    check_limit("The number of coefficients", size, MAX_INFORMATION_PARAMETERS, "Use fewer lags or regimes.")
    width = max(size, (structure.depth + 1) * structure.n_channels)
    if with_chain:
        check_limit("n_regimes", n_regimes, MAX_DYNAMIC_REGIMES, "Fit fewer regimes, or give every label.")
        width = max(width, len(problem.contexts(n_regimes, problem.longest_memory).labels))
    cells = n_samples * structure.n_outputs * width
    check_limit("The size of a table over all rows", cells, MAX_SIGNAL_CELLS, "Use fewer rows, lags or regimes.")


def _problem(est: Any, u: Floats, y: Floats, first: np.ndarray, n_regimes: int, names: Any) -> Problem:
    """With the most lags that "auto" may choose."""
    sizes, intercept = (u.shape[1], y.shape[1]), check_flag("fit_intercept", est.fit_intercept)
    markov = check_option("switching", est.switching, ("markov", "independent")) == "markov"
    # The choice must leave most of each sequence, and a few rows for each coefficient.
    room = min(check_sequences(first, 0).min() // 2, len(y) // (4 * n_regimes * sum(sizes)))
    most = max(1, min(check_count("max_lags", est.max_lags), int(room)))
    lags = (most if _is_auto(own) else own for own in (est.input_lags, est.output_lags))
    structure = Structure.from_options(*sizes, next(lags), next(lags), intercept, est.noise_at)
    check_sequences(first, structure.depth)
    record = Record.of(structure, u, y, first, shape := _noise_shape(est, structure, u, names))
    return Problem(record, markov, shape[-1] / record.user_variances(1.0)[-1] if isinstance(est.noise, Noise) else None)


def _row_labels(est: Any, rng: np.random.Generator, record: Record, n_regimes: int) -> list[Ints]:
    structure = record.structure
    columns = slice(structure.n_terms - structure.intercept)
    by_rows = JumpRegression(
        n_regimes,
        assume="paper",
        fit_intercept=structure.intercept,
        noise_ratio=record.noise_mask[structure.terms][columns],
        input_model="shared",
        switching=est.switching,
        n_init=est.n_init,
        max_iter=50,
        tol=1e-4,
        verbose=False,
    )
    X, Y = (own.T[None, record.rows] for own in (record.regressors[columns], record.z[structure.outputs]))
    with suppress(ValueError):  # It finds no fit.
        return [by_rows._solve(X, Y, [rng])[0].estimates()["labels_"]]
    return []


def _fits(problem: Problem, n_regimes: int, chooses: bool, settings: Settings) -> list[Solution]:
    """The last has `n_regimes`, unless a choice ended sooner."""
    record = problem.record
    n_rows, n_terms = len(record.rows), record.structure.n_terms
    most = (n_rows - 1) // n_terms
    if most < (1 if chooses else n_regimes):
        raise ValueError(
            f"Too few rows: the lags leave {n_rows} sample{'s' * (n_rows != 1)} for {1 if chooses else n_regimes} "
            f"regime(s) of {n_terms} terms. Add rows, or use fewer lags or regimes."
        )
    if problem.labels is None:
        return list(search(problem, min(n_regimes, most), chooses, settings))
    if (labels := problem.all_labels) is None:
        return [given_some_labels(problem, n_regimes, settings)]
    for k in np.flatnonzero((counts := np.bincount(labels[record.rows], minlength=n_regimes)) < n_terms)[:1]:
        raise ValueError(
            f"The labels give regime {k} only {counts[k]} rows for {n_terms} terms. Label more, or lower n_regimes."
        )
    return [given_labels(problem, labels, n_regimes, settings)]


def fit_signals(
    est: Any, u: Floats, y: Floats, rng: np.random.Generator, labels: Any = None, lengths: Any = None, names: Any = None
) -> "SignalFit":
    chooses, first = _is_auto(est.n_regimes), sequence_starts(lengths, len(y))
    if chooses and labels is not None:
        raise ValueError('Given labels fix the number of regimes. Pass it in place of n_regimes="auto".')
    n_regimes = check_n_regimes(est.max_regimes if chooses else est.n_regimes)
    widest = _problem(est, u, y, first, 1 if chooses else n_regimes, names)
    if labels is not None and (labels := check_labels(labels, len(y), n_regimes, unknown=True)).max() >= 0:
        widest = replace(widest, labels=labels)
    is_labelled = widest.all_labels is not None
    check_size(widest, n_regimes, not is_labelled)
    if not _is_auto(est.n_init):
        check_count('n_init, if not "auto",', est.n_init)
    stopping = check_count("max_iter", est.max_iter), check_nonnegative("tol", est.tol)
    free_lags = _is_auto(est.input_lags) and bool(u.shape[1]), _is_auto(est.output_lags)

    with progress_bar(est.verbose, "fitting", unit="pass") as bar:
        settings = Settings(*stopping, partial(_row_labels, est, rng), bar)

        def fitted(structure: Structure) -> SignalFit:
            record = replace(widest.record, structure=structure, skipped=structure.depth)
            return SignalFit.of(_fits(replace(widest, record=record), n_regimes, chooses, settings), chooses)

        if not any(free_lags):
            return fitted(widest.record.structure)
        held = np.zeros(len(y), np.int64) if widest.all_labels is None else widest.all_labels
        tried: dict[Structure, SignalFit] = {}
        for _ in range(_LAG_ROUNDS):
            structure, table = best_lags(widest, held, free_lags)
            if structure in tried:
                break
            tried[structure] = fitted(structure)
            held = tried[structure].solution.drawn_labels
    at_most = np.equal(structure.orders, widest.record.structure.orders) & free_lags
    return replace(tried[structure], lag_selection=table, has_most_lags=bool(at_most.any()))


@dataclass(frozen=True, eq=False)
class SignalFit:
    solution: Solution
    others: list[Solution]  # of other K
    selection: Table | None = None
    lag_selection: Table | None = None
    has_most_lags: bool = False

    @classmethod
    def of(cls, fits: list[Solution], chooses: bool) -> "SignalFit":
        problem, best, table = fits[0].problem, fits[-1], None
        if chooses:
            orders = np.array([own.n_regimes for own in fits])
            log_likelihood = np.array([own.log_likelihood(problem.longest_memory) for own in fits])
            table = Table(
                n_regimes=orders,
                log_likelihood=log_likelihood,
                n_parameters=np.array([problem.n_parameters(k) for k in orders]),
                bic=2 * (np.array([problem.penalty(k) for k in orders]) - log_likelihood),
                converged=np.array([own.converged for own in fits]),
            )
            best = fits[table["bic"].argmin()]
        return cls(best, [own for own in fits if own is not best], table)

    @property
    def result(self) -> "SignalFit":
        return self

    def doubts(self) -> Iterator[str]:
        fit = self.solution
        yield from doubts(fit, np.argsort(self._order), [own for own in self.others if own.n_regimes < fit.n_regimes])
        if self.selection is not None and fit.n_regimes == self.selection["n_regimes"][-1]:
            yield f"The best K is the largest tried, {fit.n_regimes}, so there may be more. Raise max_regimes."
        if self.selection is None and self.others and self.others[-1].score(fit.memory) >= fit.score(fit.memory):
            yield f'BIC prefers fewer than {fit.n_regimes} regimes, so some are arbitrary. Use n_regimes="auto".'
        if self.has_most_lags:
            yield "The best lags are the longest tried, so there may be more. Raise max_lags, or add rows."

    @property
    def _order(self) -> Ints:
        fit = self.solution
        leading = fit.problem.record.user_coef(fit.system.coef)[:, 0, 0]
        return np.argsort(leading, kind="stable") if fit.problem.labels is None else np.arange(fit.n_regimes)

    def statistic(self) -> float:
        return np.nan if self.selection is None else lead_of_more_regimes(-self.selection["bic"] / 2)

    def estimates(self) -> dict[str, Any]:
        fit, record, order = self.solution, self.solution.problem.record, self._order
        maps, (inputs, outputs) = record.user_coef(fit.system.coef)[order], record.user_signals(fit.projection.signals)
        return {
            "coef_": maps[..., : maps.shape[2] - record.structure.intercept].copy(),
            "intercept_": maps[..., -1].copy() if record.structure.intercept else np.zeros(maps.shape[:2]),
            "labels_": np.argsort(order)[fit.labels],
            "inputs_": inputs,
            "outputs_": outputs,
            "converged_": fit.converged,
        }

    def attributes(self) -> dict[str, Any]:
        fit, found, problem, order = self.solution, self.estimates(), self.solution.problem, self._order
        record, structure = problem.record, problem.record.structure
        variances, transition = record.user_variances(fit.system.variance), fit.system.transition[np.ix_(order, order)]
        rows = record.terms_of(np.vstack([found["inputs_"].T, found["outputs_"].T, record.z[-1]]))
        rows = rows[: found["coef_"].shape[2]].take(record.rows, 1)
        model = JumpLinearModel(
            found["coef_"],
            structure.noise_of_row(variances),
            intercept=found["intercept_"] if structure.intercept else None,
            input_model=GaussianInputs(rows.mean(1), np.atleast_2d(np.cov(rows, bias=True))),
            switching=MarkovSwitching(transition, problem.initial(fit.system))
            if problem.markov
            else IndependentSwitching(transition[0]),
        )
        tables = {"selection_": self.selection, "lag_selection_": self.lag_selection}
        return (
            found
            | {name: table for name, table in tables.items() if table is not None}
            | {
                "switch_times_": np.flatnonzero(np.diff(fit.labels) * record.position[1:]) + 1,
                "model_": model,
                "noise_": Noise(
                    variances[: structure.n_inputs] if structure.n_inputs else 0.0, variances[structure.outputs]
                ),
                "n_regimes_": fit.n_regimes,
                "n_parameters_": problem.n_parameters(fit.n_regimes),
                "n_features_in_": structure.n_inputs,
                "input_lags_": structure.input_lags,
                "output_lags_": structure.output_lags,
                "memory_": fit.memory,
                "n_iter_": fit.n_iter,
            }
        )
