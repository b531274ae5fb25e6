"""Held-out likelihoods of the candidates."""

from typing import Any

import numpy as np
from sklearn.base import clone

from jlm._checks import Floats, Generators, Ints, as_floats, check_groups, sequence_starts
from jlm.estimators import JumpRegression, Wanted
from jlm.models import JumpLinearModel, MixtureInputs

_BATCH_CELLS = 2**19  # numbers in the folds that are fitted together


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
    rngs: Generators,
) -> Floats:
    """(B, candidates, folds) for (B, N, ·) data, in the form of the `fitted` candidates.

    Under Markov switching the folds are stretches, and with groups they hold whole ones.
    """
    n_rows = X.shape[1]
    orders, first = list(fitted), next(iter(fitted.values()))
    in_time, opens = first.model_._family.switching.sequential, sequence_starts(given["lengths"], n_rows)
    estimates_start = getattr(first.model_.switching, "initial", None) is not None
    start = "estimate" if estimates_start else "stationary"
    template = clone(first).set_params(**first.options_ | {"tol": max(first.tol, tol), "initial": start})
    by_row = {name: as_floats(name, given[name]) for name in ("sample_weight", "error_cov") if given[name] is not None}
    if given["groups"] is not None:
        by_row["groups"] = check_groups(given["groups"], n_rows)  # type: ignore[assignment]
    fold = [_folds(n_rows, n_folds, by_row.get("groups"), in_time, rng) for rng in rngs]  # type: ignore[arg-type]

    def part(rows: Ints) -> dict[str, Any]:
        """No transition is counted across a cut."""
        lengths = np.diff(np.flatnonzero((np.diff(rows, prepend=-2) != 1) | opens[rows]), append=len(rows))
        return {"lengths": lengths} | {name: value[rows] for name, value in by_row.items()}

    def score(model: JumpLinearModel, X: Floats, Y: Floats, rows: Ints, conditional: bool) -> float:
        # An estimated first regime holds at an opening alone, so a stretch is scored given the rows that lead to it.
        lead = np.arange(np.flatnonzero(opens[: rows[0] + 1])[-1] if estimates_start else rows[0], rows[0])
        both = np.concatenate([lead, rows])
        before = model.log_likelihood(X[lead], Y[lead], conditional=conditional, **part(lead)) if len(lead) else 0.0
        return model.log_likelihood(X[both], Y[both], conditional=conditional, **part(both)) - before

    scores, span = np.empty((len(X), len(orders), n_folds)), range(orders[0], orders[-1] + 1)
    names, pairs = getattr(first, "feature_names_in_", None), np.argwhere(np.ones((len(X), n_folds)))
    models: list[list[list[JumpLinearModel]]] = [[] for _ in X]  # by data set, fold and candidate
    # Folds that differ in more than their values cannot be one batch.
    together = 1 if in_time or by_row else max(n_folds, _BATCH_CELLS // (X[0].size + Y[0].size))
    for batch in np.split(pairs, range(together, len(pairs), together)):
        sets, train = batch[:, :1], np.array([np.flatnonzero(fold[b] != held) for b, held in batch])
        own_rngs = [rngs[b].spawn(1)[0] for b in batch[:, 0]]
        fits = template._solve_orders(
            X[sets, train], Y[sets, train], span, own_rngs, Wanted(), **part(train[0]), names=names
        )
        for place, (b, _) in enumerate(batch):
            models[b].append([fits[k][place].model() for k in orders])
    for b, by_fold in enumerate(models):
        # Learned densities of x differ by chance, so candidates that have one are held to y given x.
        learned = any(isinstance(model.input_model, MixtureInputs) for own in by_fold for model in own)
        for held, own in enumerate(by_fold):
            scores[b, :, held] = [score(model, X[b], Y[b], np.flatnonzero(fold[b] == held), learned) for model in own]
    return scores
