"""JumpRegression's options and data, resolved once into what the engine takes."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from jlm._checks import (
    Floats,
    check_count,
    check_flag,
    check_labels,
    check_nonnegative,
    check_option,
    check_weights,
    sequence_starts,
)
from jlm._limits import MAX_STARTS, check_limit
from jlm._tensors import check_device, to_tensor
from jlm.estimators._base import check_size
from jlm.initializers._kmeans import Generators
from jlm.initializers._problem import Problem, prepare
from jlm.initializers._starts import STARTS
from jlm.models import Noise
from jlm.models._model import CHAIN_WITH_WEIGHTS, GATE_WITH_GAPS, GATE_WITH_REGIME_INPUTS
from jlm.refinement._em import Budget
from jlm.refinement._search import Plan
from jlm.refinement._structure import Structure

if TYPE_CHECKING:
    from jlm.estimators._regression import JumpRegression


def _check_combination(est: "JumpRegression") -> None:
    check_option("switching", est.switching, ("independent", "markov", "input"))
    check_option("gate", est.gate, ("kernel", "linear"))
    check_option("method", est.method, ("em", "hard"))
    check_option("missing", est.missing, ("raise", "marginalize"))
    if est.switching == "input" and est.input_model == "per_regime":
        raise ValueError(GATE_WITH_REGIME_INPUTS)
    if est.switching == "input" and est.weight_prior:
        raise ValueError("A gate has no weights for weight_prior to act on. Leave it at 0.")
    needs_em = {
        f'switching="{est.switching}"': est.switching != "independent",
        'noise="per_channel"': isinstance(est.noise, str) and est.noise == "per_channel",
        'missing="marginalize"': est.missing != "raise",
        "outliers=True": est.outliers,
        "weight_prior": est.weight_prior,
    }
    for option in (option for option, used in needs_em.items() if used and est.method == "hard"):
        raise ValueError(
            f'{option} needs the mixture\'s likelihood, and method="hard" maximises the joint likelihood of Θ, D '
            'and the labels instead. Use method="em".'
        )


def resolve(
    est: "JumpRegression",
    n_regimes: int,
    X: Floats,
    Y: Floats,
    labels: Any = None,
    sample_weight: Any = None,
    lengths: Any = None,
) -> tuple[Structure, Problem]:
    """The model family, without its gate, and the data sets X (B, N, Nd), Y (B, N, Ny) made ready."""
    (_, n_rows, n_inputs), n_outputs = X.shape, Y.shape[2]
    ratio, known = check_nonnegative("noise_ratio", est.noise_ratio), None
    if isinstance(est.noise, Noise):
        noise, (known,) = "known", est.noise._table(n_inputs, n_outputs)
        if known[n_inputs:].min() == 0:
            raise ValueError("A known output_var must be positive, or the likelihood has no maximum.")
    else:
        noise = check_option("noise", est.noise, ("shared", "per_regime", "per_channel"), "a jlm.Noise")
    structure = Structure(
        n_regimes,
        n_inputs,
        n_outputs,
        intercept=check_flag("fit_intercept", est.fit_intercept),
        exact_inputs=ratio == 0,
        noise=noise,
        input_model=check_option("input_model", est.input_model, ("shared", "per_regime")),
        markov=est.switching == "markov",
        outliers=check_flag("outliers", est.outliers),
        weight_prior=check_nonnegative("weight_prior", est.weight_prior),
    )
    _check_combination(est)
    if est.switching == "input" and np.isnan(X).any():
        raise ValueError(GATE_WITH_GAPS)
    weight = None if sample_weight is None else check_weights(sample_weight, n_rows)
    if weight is not None and structure.markov:
        raise ValueError(CHAIN_WITH_WEIGHTS)
    if labels is not None:
        labels = check_labels(labels, n_rows, n_regimes, unknown=True)
    check_size(structure, n_rows if weight is None else int(np.count_nonzero(weight)))
    problem = prepare(
        X,
        Y,
        intercept=structure.intercept,
        noise_ratio=ratio,
        noise_var=known,
        per_channel=noise == "per_channel",
        robust=structure.outliers,
        first=sequence_starts(lengths, n_rows),
        weight=weight,
        labels=None if labels is None or labels.max() < 0 else labels,
        device=check_device(est.device),
    )
    return replace(structure, fixed_inputs=problem.lumpy is not None and structure.input_model == "shared"), problem


def budget_of(est: Any, bar: Any = None) -> Budget:
    return Budget(check_count("max_iter", est.max_iter), check_nonnegative("tol", est.tol), bar)


def plan_of(est: "JumpRegression", n_regimes: int | None, X: Floats, Y: Floats, rngs: Generators, bar: Any) -> Plan:
    """`n_regimes` is None in a search over K."""
    automatic = isinstance(est.n_init, str) and est.n_init == "auto"
    n_init = None if automatic else check_count('n_init, if not "auto",', est.n_init)
    check_limit("n_init", n_init or 1, MAX_STARTS, "Use fewer starts, or several seeds.")
    if isinstance(est.init, str):
        name = check_option("init", est.init, ("auto", "scs", *STARTS), "an estimator or an array of labels")
        if name == "scs" and n_regimes is None:
            raise ValueError('SCS cannot start every K (assumption A4). To search over K, use init="auto".')
        return Plan(budget_of(est, bar), name, n_init, regions=est.switching == "input")
    if n_regimes is None:
        raise ValueError(
            'An estimator or labels as init serve one number of regimes. To search over K, use init="auto".'
        )
    if not hasattr(est.init, "fit"):
        name, found = "labels", [est.init] * len(X)
    else:
        name, found = (
            type(est.init).__name__,
            [_labels_from(est.init, *one) for one in zip(X, Y, rngs, strict=True)],
        )
    first = np.stack([check_labels(labels, X.shape[1], n_regimes, unknown=True) for labels in found])
    if empty := [k for k in range(n_regimes) if not (first == k).any(1).all()]:
        raise ValueError(f"init gives no row to regime {empty[0]}. It must use all of 0..{n_regimes - 1}.")
    return Plan(budget_of(est, bar), name, n_init, to_tensor(first, check_device(est.device)))


def seeded_copy(estimator: Any, seed: int) -> Any:
    """An unfitted copy whose `random_state` parameters that were None, nested ones too, are `seed`."""
    copy = clone(estimator, safe=False)
    if hasattr(copy, "get_params"):
        unset = [name for name, value in copy.get_params().items() if name.endswith("random_state") and value is None]
        return copy.set_params(**dict.fromkeys(unset, seed))
    if getattr(copy, "random_state", 0) is None:
        copy.random_state = seed
    return copy


def _labels_from(estimator: Any, X: Floats, Y: Floats, rng: np.random.Generator) -> Tensor:
    copy = seeded_copy(estimator, int(rng.integers(2**31)))
    with torch.inference_mode(False):
        copy.fit(X, Y)
    return copy.labels_
