"""ChangePointRegression's options resolved, its fit, and what it stores of that."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jlm._checks import Floats, Ints, check_count, check_flag, check_n_regimes, check_option
from jlm._limits import MAX_SEGMENTS, check_limit
from jlm.data import NoiseRatio, standardize, with_ties
from jlm.epochs import (
    Problem,
    Record,
    Regimes,
    check_determined,
    merged,
    no_change_p_value,
    recurring,
    segments,
    undetermined,
)
from jlm.estimators._regression import JumpRegression
from jlm.models import Noise, shared_terms
from jlm.uncertainty import StandardErrors, errors_of_maps


def known_variances(noise: Any, n_inputs: int, n_outputs: int, *others: str) -> Floats | None:
    if not isinstance(noise, Noise):
        check_option("noise", noise, ("shared", "per_regime"), " or ".join(["a jlm.Noise", *others]))
        return None
    (known,) = noise._table(n_inputs, n_outputs)
    if noise.output_corr is not None or not known[n_inputs:].all():
        raise ValueError("A known Noise must have a positive output_var here, and no output_corr. Whiten Y first.")
    return known


def record_of(est: Any, X: Floats, Y: Floats, names: Any) -> tuple[Record, Problem]:
    (n_rows, n_inputs), n_outputs = X.shape, Y.shape[1]
    intercept = check_flag("fit_intercept", est.fit_intercept) or not n_inputs
    ratio = NoiseRatio.from_option(est.noise_ratio, n_inputs, n_outputs, names=names).for_inputs(X[None])
    if not ratio.outputs:
        raise ValueError("The segments' costs need outputs with some noise. Give a finite noise_ratio.")
    known, shared = (
        known_variances(est.noise, n_inputs, n_outputs),
        set(shared_terms(est.shared_coef, n_inputs, intercept, names)),
    )
    own_noise, n_own = known is None and est.noise == "per_regime", n_inputs + intercept - len(shared)
    if not (n_own or own_noise):
        raise ValueError(
            'shared_coef names every coefficient, so nothing can change. Share fewer, or use noise="per_regime".'
        )
    if isinstance(est.min_length, str) and est.min_length == "auto":
        min_length = (3 * max(n_own, 1) + 2) * (1 + own_noise)
    else:  # A segment must be longer than it could fit exactly, if that would make its noise vanish.
        min_length = check_count('min_length, if not "auto",', est.min_length, max(1, n_own + own_noise))
    if n_rows <= n_inputs + intercept:
        raise ValueError(
            f"Too few rows: got {n_rows} sample{'s' * (n_rows != 1)} for {n_inputs + intercept} coefficients. Add rows."
        )
    data = standardize(
        X[None], Y[None], intercept=intercept, centred=n_inputs not in shared, noise_ratio=ratio, noise_var=known
    )
    record = Record(with_ties(data) if known is None else data)
    return record, record.problem(list(shared), own_noise, known is not None, min_length)


def _n_changes(est: Any, n_regimes: int | None, problem: Problem) -> int | None:
    n_rows, is_chosen = len(problem.rows.z), isinstance(est.n_changes, str) and est.n_changes == "auto"
    least = (n_regimes or 1) - 1
    n_changes = least if is_chosen else check_count('n_changes, if not "auto",', est.n_changes, 0)
    check_limit("The number of segments", n_changes + 1, MAX_SEGMENTS, "Split the record.")
    if n_changes < least or (n_regimes == 1 and n_changes):
        raise ValueError(f"{n_changes} changes cannot pass through exactly {n_regimes} regimes. Change one of the two.")
    # A record that is too short for any change is one segment, unless a minimum was asked for.
    if (n_changes or not isinstance(est.min_length, str)) and (n_changes + 1) * problem.min_length > n_rows:
        raise ValueError(
            f"{n_changes + 1} segments of at least {problem.min_length} rows do not fit into {n_rows} rows. Lower "
            "n_changes or min_length."
        )
    return 0 if n_regimes == 1 or n_rows < 2 * problem.min_length else None if is_chosen else n_changes


def _first_labels(
    est: Any, X: Floats, Y: Floats, problem: Problem, n_changes: int | None, rng: Any, names: Any
) -> list[Ints]:
    """For segments that share regimes: free segments merged, and the labels of a chain."""
    free = segments(problem, n_changes)
    starts = [
        merged(free if len(free.counts) >= est.n_regimes else segments(problem, est.n_regimes - 1), est.n_regimes)
    ]
    options = {name: getattr(est, name) for name in ("fit_intercept", "noise_ratio", "noise", "shared_coef")}
    chain = JumpRegression(
        est.n_regimes, assume="paper", switching="markov", input_model="shared", tol=1e-5, verbose=False, **options
    )
    with suppress(ValueError):  # It finds no fit.
        starts.append(chain._solve(X[None], Y[None], [rng], names=names)[0].estimates()["labels_"])
    return starts


def fit_segments(est: Any, X: Floats, Y: Floats, rng: np.random.Generator, names: Any) -> "SegmentFit":
    record, problem = record_of(est, X, Y, names)
    n_regimes = None if est.n_regimes is None else check_n_regimes(est.n_regimes)
    n_changes = _n_changes(est, n_regimes, problem)
    if n_changes == 0:
        fit = Regimes.fit(problem, np.zeros(len(Y), dtype=np.int64))
    elif n_regimes is None:
        fit = segments(problem, n_changes)
    else:
        fit = recurring(problem, _first_labels(est, X, Y, problem, n_changes, rng, names), n_regimes, n_changes)
    check_determined(record, fit)
    return SegmentFit(record, fit)


class SegmentFit(NamedTuple):
    record: Record
    regimes: Regimes

    @property
    def result(self) -> "SegmentFit":
        return self

    def statistic(self) -> float:
        return np.nan

    def estimates(self) -> dict[str, Any]:
        record, fit = self
        coef, intercept = record.maps(fit)
        return {
            "coef_": coef,
            "intercept_": intercept,
            "labels_": fit.labels,
            "inputs_": record.inputs(fit),
            "converged_": bool(fit.converged),
        }

    def attributes(self) -> dict[str, Any]:
        record, fit = self
        problem, n_regimes = fit.problem, len(fit.counts)
        common = problem.shared.sum() * problem.rows.n_outputs + (problem.variance is None and not problem.own_noise)
        return self.estimates() | {
            "switch_times_": fit.epochs,
            "model_": record.model(fit),
            "n_regimes_": n_regimes,
            "n_changes_": len(fit.epochs),
            "n_parameters_": int(n_regimes * problem.n_own + common + len(fit.epochs)),
            "no_change_p_value_": no_change_p_value(fit),
            "autocorrelation_": fit.autocorrelation,
            "min_length_": problem.min_length,
        }


def segment_errors(record: Record, fit: Regimes) -> StandardErrors:
    cov, unsure, variances, rho = (
        record.covariance(fit),
        undetermined(fit),
        record.noise_variances(fit),
        fit.autocorrelation,
    )
    cov[unsure] = cov[:, :, :, unsure] = np.inf
    if not record.data.intercept:
        cov[:, :, -1] = cov[..., -1] = 0.0
    of_noise = variances * np.sqrt(2 * (1 + rho**2) / (1 - rho**2) / fit.dof[: len(variances), None])
    return errors_of_maps(cov, of_noise, fit.dof, fit.variance_factor)
