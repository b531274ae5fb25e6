"""The trials of one estimator on one source at one SNR, as columns, and their means."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jlm._complex import Numbers
from jlm._text import Table
from jlm.comparison._scoring import BLANK, Row

Cell = tuple[str, str, float]  # estimator, scenario, SNR


def stacked(rows: list[Row]) -> Table:
    return Table({name: np.array([row[name] for row in rows]) for name in rows[0]})


def mean(name: str, values: Numbers) -> Row:
    """The mean over the trials that have a value, and its Monte Carlo standard error."""
    values = values[~np.isnan(values)]
    stderr = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return {name: values.mean() if len(values) else np.nan, f"{name}_se": stderr}


def ratio(name: str, values: Numbers, bounds: Numbers) -> Row:
    """Of two means over the trials that have both, and its standard error by the delta method."""
    both = ~np.isnan(values) & (bounds > 0)
    if not both.any():
        return {name: np.nan, f"{name}_se": np.nan}
    values, bounds = values[both], bounds[both]
    found = values.mean() / bounds.mean()
    return mean(name, found + (values - found * bounds) / bounds.mean()) | {name: found}


def partial_note(columns: Iterable[tuple[str, Numbers]]) -> str:
    """Which of these rest on some of the trials, but not on all."""
    names: dict[str, list[str]] = {}
    for name, values in columns:
        if 0 < (count := np.count_nonzero(~np.isnan(values))) < len(values):
            names.setdefault(f"{count} of {len(values)} trials", []).append(name)
    return "; ".join(f"{', '.join(own)} from {share}" for share, own in names.items())


def _arrays(lists: Iterable[Any], shape: tuple[int, ...], dtype: type) -> Numbers:
    """(T, *shape) from each trial's real form, with NaN where it has none."""
    blank = [np.nan] * int(np.prod(shape)) * (1 + (dtype is complex))
    rows = [own or blank for own in lists]
    return np.array(rows).view(dtype).reshape(len(rows), *shape)


def trial_table(rows: list[Row], source: Any, seed: int) -> Table:
    """Those of `BLANK`, and of the truth. The entries of Θ have columns only if it has one shape in all trials."""
    columns = {
        name: np.array([row.get(name, blank) for row in rows]) for name, blank in BLANK.items() if blank is not None
    }
    trials = Table(seed=np.full(len(rows), seed), trial=np.arange(len(rows))) | columns
    trials["error"] = trials["error"].astype(object)
    errors = (row["coef_error"] for row in rows)
    if "truth" not in rows[0]:
        dtype = complex if np.iscomplexobj(source.coef) else float
        return with_design(Table(trials, coef_error=_arrays(errors, source.coef.shape, dtype)), source)
    truths = [row["truth"] for row in rows]
    trials |= {name: np.array([own[name] for own in truths]) for name in ("n_samples", "has_intercept", "input_crb")}
    trials["true_n_regimes"] = np.array([own["shape"][0] for own in truths])
    trials["crb"] = np.array([np.mean(own["coef_var"] or np.nan) for own in truths])
    if len(forms := {(tuple(own["shape"]), complex if own["is_complex"] else float) for own in truths}) == 1:
        ((shape, dtype),) = forms
        trials["coef_error"] = _arrays(errors, shape, dtype)
        trials["coef"] = _arrays((own["coef"] for own in truths), shape, dtype)
        trials["coef_var"] = _arrays((own["coef_var"] for own in truths), shape, float)
    return Table(trials)


def with_design(trials: Table, scenario: Any) -> Table:
    """With what a fixed design gives all its trials alike. Its bounds are computed when they are asked for."""
    facts = {"n_samples": scenario.n_samples, "true_n_regimes": scenario.n_regimes}
    facts["has_intercept"] = scenario.intercept is not None
    return Table(trials | {name: np.full(len(trials["mse"]), value) for name, value in facts.items()})


def joined(first: Table, second: Table, cell: Cell) -> Table:
    if set(keys(first)) & set(keys(second)):
        raise ValueError(
            f"Both studies hold the same trials of {cell}, which would count twice. Give the second another "
            "random_state, or its estimator another name."
        )
    alike = (name for name in first if name in second and first[name].shape[1:] == second[name].shape[1:])
    return Table({name: np.concatenate([first[name], second[name]]) for name in alike})


def keys(trials: Table) -> list[tuple[int, int]]:
    """What decides each trial's draws."""
    return list(zip(trials["seed"].tolist(), trials["trial"].tolist(), strict=True))
