"""Held-out likelihoods of the candidates."""

from typing import Any

import numpy as np
from sklearn.base import clone

from jlm._checks import Floats, Ints, as_floats, check_groups, sequence_starts
from jlm.estimators import JumpRegression
from jlm.models import JumpLinearModel


def _folds(n_rows: int, n_folds: int, groups: Ints | None, in_time: bool, rng: np.random.Generator) -> Ints:
    """Each row's fold. They are of equal size, so that they can be one batch. The few left over always train."""
    n_units, unit = (n_rows, "rows") if groups is None else (groups.max() + 1, "groups")
    if n_folds > n_units:
        raise ValueError(f"n_folds={n_folds} is more than the {n_units} {unit}. Use fewer folds.")
    if groups is not None:
        return (rng.permutation(n_units) % n_folds)[groups]
    fold = np.arange(n_rows) // (n_rows // n_folds)
    return fold if in_time else rng.permutation(fold)


def held_out_likelihoods(
    fitted: dict[int, JumpRegression],
    X: Floats,
    Y: Floats,
    given: dict[str, Any],
    n_folds: int,
    tol: float,
    rng: np.random.Generator,
) -> Floats:
    """(candidates, folds). Under Markov switching the folds are stretches, and with groups they hold whole ones."""
    orders, first = list(fitted), next(iter(fitted.values()))
    in_time, opens = first.model_._family.switching.sequential, sequence_starts(given["lengths"], len(X))
    estimates_start = getattr(first.model_.switching, "initial", None) is not None
    template = clone(first).set_params(tol=max(first.tol, tol), initial="estimate" if estimates_start else "stationary")
    by_row = {name: as_floats(name, given[name]) for name in ("sample_weight", "error_cov") if given[name] is not None}
    if given["groups"] is not None:
        by_row["groups"] = check_groups(given["groups"], len(X))  # type: ignore[assignment]
    fold = _folds(len(X), n_folds, by_row.get("groups"), in_time, rng)  # type: ignore[arg-type]

    def part(rows: Ints) -> dict[str, Any]:
        """No transition is counted across a cut."""
        lengths = np.diff(np.flatnonzero((np.diff(rows, prepend=-2) != 1) | opens[rows]), append=len(rows))
        return {"lengths": lengths} | {name: value[rows] for name, value in by_row.items()}

    def score(model: JumpLinearModel, rows: Ints) -> float:
        # An estimated first regime holds at an opening alone, so a stretch is scored given the rows that lead to it.
        lead = np.arange(np.flatnonzero(opens[: rows[0] + 1])[-1] if estimates_start else rows[0], rows[0])
        both = np.concatenate([lead, rows])
        before = model.log_likelihood(X[lead], Y[lead], **part(lead)) if len(lead) else 0.0
        return model.log_likelihood(X[both], Y[both], **part(both)) - before

    folds, scores, names = (
        np.arange(n_folds),
        np.empty((len(orders), n_folds)),
        getattr(first, "feature_names_in_", None),
    )
    for batch in folds[:, None] if in_time or by_row else [folds]:
        train, span = np.array([np.flatnonzero(fold != held) for held in batch]), range(orders[0], orders[-1] + 1)
        fits = template._solve_orders(X[train], Y[train], span, rng.spawn(len(batch)), **part(train[0]), names=names)
        for place, held in enumerate(batch):
            scores[:, held] = [score(fits[k][place].model(), np.flatnonzero(fold == held)) for k in orders]
    return scores
