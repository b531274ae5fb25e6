"""JumpRegression's options and data, resolved once into what the engine takes."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from torch import Tensor

from jlm._checks import (
    Floats,
    Generators,
    as_numbers,
    check_count,
    check_error_cov,
    check_flag,
    check_groups,
    check_labels,
    check_nonnegative,
    check_option,
    check_weights,
    sequence_starts,
)
from jlm._compat import input_model_meant
from jlm._complex import Numbers, real_covariance, real_form
from jlm._limits import MAX_INPUT_COMPONENTS, MAX_MOMENTS, MAX_STARTS, check_limit
from jlm._silence import ignoring
from jlm._tensors import check_device, to_tensor, usable_device
from jlm._warnings import FitWarning
from jlm.data import NoiseRatio, StandardizedData, standardize, with_ties
from jlm.estimators._open_options import assumes_paper, is_named, with_form
from jlm.estimators._wrapped import frozen_labels
from jlm.initializers import STARTS
from jlm.models import (
    Constraints,
    Dimensions,
    Inputs,
    JumpLinearModel,
    ModelFamily,
    ModelOptions,
    Noise,
    Outliers,
    Trait,
    TransitionPattern,
    check_combination,
)
from jlm.refinement import EM, HardLabels, Optimizer, StoppingRule
from jlm.search import SearchOptions

_OPTIMIZERS: dict[str, Optimizer] = {"em": EM(), "hard": HardLabels()}


def check_size(family: ModelFamily, n_rows: int) -> None:
    n_regimes, n_outputs, n_terms = family.regimes.shape
    moments = n_regimes * (family.dims.n_inputs + n_outputs) ** 2
    check_limit("n_regimes times the squared number of columns", moments, MAX_MOMENTS, "Use fewer of either.")
    if n_rows <= n_regimes * n_terms:
        raise ValueError(
            f"Too few rows: got {n_rows} sample{'s' * (n_rows != 1)}, and {n_regimes} regimes with {n_terms} "
            f"coefficients for each output need more than {n_regimes * n_terms}. Add rows, or fit fewer regimes."
        )


def _count_or_auto(name: str, value: Any, limit: int, remedy: str) -> int | None:
    if isinstance(value, str) and value == "auto":
        return None
    check_limit(name, check_count(f'{name}, if not "auto",', value), limit, remedy)
    return int(value)


def _optimizer(est: Any) -> Optimizer:
    return _OPTIMIZERS[check_option("method", est.method, _OPTIMIZERS)]


def _noise_ratio(est: Any, dims: Dimensions, error_bars: bool, names: Any) -> NoiseRatio:
    ratio = NoiseRatio.from_option(est.noise_ratio, dims.n_inputs, dims.n_outputs, may_estimate=True, names=names)
    # Error bars hold the inputs' errors, and the noise is the scatter of the outputs alone.
    return NoiseRatio(0.0) if error_bars else ratio


def _initial(est: Any, first: np.ndarray, pattern: TransitionPattern | None) -> str:
    returns = pattern is None or pattern.lets_regimes_return
    if check_option("initial", est.initial, ("auto", "stationary", "estimate")) == "auto":
        return "estimate" if first.sum() > 1 or not returns else "stationary"
    if est.initial == "stationary" and not returns:
        raise ValueError(
            "Under this transition_pattern some regimes never return, so the chain has no stationary start. Use "
            'initial="auto".'
        )
    return est.initial


def _model_options(
    est: Any, dims: Dimensions, X: Numbers, first: np.ndarray, error_bars: bool, naming: tuple[Any, bool]
) -> ModelOptions:
    """`dims` and X are the user's, and complex ones give the options of their real form."""
    is_complex, noise, inputs = np.iscomplexobj(X), est.noise, input_model_meant(est.input_model)
    ratio = _noise_ratio(est, dims, error_bars, naming[0]).for_inputs(X)
    if isinstance(inputs, Inputs):
        if inputs._is_complex and not is_complex:
            raise ValueError("input_model is complex, and X and Y are real. Pass them as complex numbers.")
        inputs = inputs._for_inputs(dims.n_inputs)
        inputs = inputs._real_form(dims.n_inputs) if is_complex else inputs
    intercept = check_flag("fit_intercept", est.fit_intercept) or not dims.n_inputs
    shape = (dims.n_regimes, dims.n_outputs, dims.n_inputs + intercept)
    is_chain = is_named(est.switching, "markov")
    pattern = TransitionPattern.from_option(est.transition_pattern, dims.n_regimes, naming[1]) if is_chain else None
    return ModelOptions(
        fit_intercept=intercept,
        constraints=Constraints.from_options(shape, intercept, est.shared_coef, est.coef_pattern, *naming, is_complex),
        initial=_initial(est, first, pattern),
        transition_pattern=pattern,
        noise_ratio=ratio.real_form() if is_complex else ratio,
        noise=noise._real_form(*dims[1:]) if is_complex and isinstance(noise, Noise) else noise,
        noise_power=est.noise_power,
        tails=est.tails,
        error_bars=error_bars,
        input_model=inputs,
        n_input_components=_count_or_auto(
            "n_input_components", est.n_input_components, MAX_INPUT_COMPONENTS, "Use fewer."
        ),
        exact_inputs_may_tell=is_named(est.switching, "independent") and not assumes_paper(est),
        switching=est.switching,
        gate=check_option("gate", est.gate, ("kernel", "linear")),
        outliers=est.outliers if isinstance(est.outliers, Outliers) else check_flag("outliers", est.outliers),
        weight_prior=check_nonnegative("weight_prior", est.weight_prior),
    )


def resolve(
    est: Any,
    n_regimes: int,
    X: Numbers,
    Y: Numbers,
    labels: Any = None,
    sample_weight: Any = None,
    lengths: Any = None,
    error_cov: Any = None,
    groups: Any = None,
    names: list[Any] | None = None,
    any_order: bool = False,
) -> tuple[ModelFamily, StandardizedData]:
    """The model family, and the data sets X (B, N, Nd), Y (B, N, Ny) in standard units.

    `names` are those of X's columns. With `any_order`, the family must serve every number of regimes.
    """
    est = with_form(est, {})
    dims, n_rows = Dimensions(n_regimes, X.shape[2], Y.shape[2]), X.shape[1]
    first, is_complex = sequence_starts(lengths, n_rows), np.iscomplexobj(X)
    options = _model_options(est, dims, X, first, error_cov is not None, (names, any_order))
    family = ModelFamily.from_options(dims.real_form() if is_complex else dims, options)
    if any_order and family.regimes.are_exchangeable and not family.is_exchangeable:
        raise ValueError("A known switching law, or known inputs for each regime, fix the number of regimes. Pass it.")
    if (
        n_regimes > 1
        and family.regimes.are_all_tied
        and not (family.noise.by_regime or Trait.REGIME_INPUTS in family.inputs.traits())
    ):
        raise ValueError(
            "The constraints give every regime the same coefficients, and nothing else tells them apart. Equal numbers "
            'in coef_pattern tie across regimes too: give each its own, or use noise="per_regime".'
        )
    allows_gaps = check_option("missing", est.missing, ("raise", "marginalize")) != "raise"
    traits = {
        Trait.COMPLEX: is_complex,
        Trait.MISSING_CELLS: allows_gaps,
        Trait.MISSING_INPUTS: allows_gaps and np.isnan(X).any(),
        Trait.ROW_WEIGHTS: sample_weight is not None,
        Trait.GROUPS: groups is not None,
        Trait.ERROR_BARS: error_cov is not None,
    }
    check_combination([*family.parts, _optimizer(est)], traits)
    weight = None if sample_weight is None else check_weights(sample_weight, n_rows)
    if labels is not None:
        labels = check_labels(labels, n_rows, n_regimes, unknown=True)
    if error_cov is not None:
        missing = np.isnan(np.hstack([X[0], Y[0]]))
        error_cov = check_error_cov(error_cov, n_rows, sum(dims[1:]), missing, complex if is_complex else float)
    if is_complex:
        X, Y, error_cov = real_form(X), real_form(Y), None if error_cov is None else real_covariance(error_cov)
    check_size(family, n_rows if weight is None else int(np.count_nonzero(weight)))
    data = standardize(
        X,
        Y,
        intercept=options.fit_intercept,
        noise_ratio=options.noise_ratio,
        noise_var=family.noise.known_variances,
        per_channel=family.noise.isotropic_in_standard_units,
        noise_power=family.growth.first_power,
        trim=max(family.outliers.trim, family.tails.trim),
        outliers=bool(options.outliers),
        errors=error_cov,
        first=first,
        groups=None if groups is None else check_groups(groups, n_rows, weight, labels),
        centred=family.regimes.allows_centring,
        least_squares=family.is_least_squares
        and est.method == "em"
        and error_cov is None
        and not (allows_gaps and np.isnan(X).any()),
        weight=weight,
        labels=None if labels is None or labels.max() < 0 else labels,
        is_complex=is_complex,
        device=check_device(est.device),
    )
    if family.noise.is_estimated and not family.noise.exact_outputs:
        data = with_ties(data)
    return family.for_data(data), data


def model_vector(est: Any, X: Floats, Y: Floats, **given: Any) -> tuple[ModelFamily, StandardizedData, Tensor]:
    """A fitted JumpRegression's model, as the engine sees it on these data."""
    est = est._as_fitted()
    est.model_._check_width("Y", Y, est.model_.n_outputs)
    names = getattr(est, "feature_names_in_", None)
    any_order = np.ndim(est.coef_pattern) == 3 and len(est.coef_pattern) not in (1, est.n_regimes_)
    est.device = usable_device(est.device)
    family, data = resolve(est, est.n_regimes_, X[None], Y[None], **given, names=names, any_order=any_order)
    parameters = est.model_._parameters(data.scale.device).in_standard_units(data)
    family, data = family.matching(parameters, data)
    return family, data, family.encode(parameters, data)


def stopping_rule(est: Any, bar: Any = None) -> StoppingRule:
    return StoppingRule(check_count("max_iter", est.max_iter), check_nonnegative("tol", est.tol), bar)


def trial_options(est: Any, bar: Any) -> SearchOptions:
    """Those of a search that has no starts of the user's."""
    return SearchOptions(stopping_rule(est, bar), optimizer=_optimizer(est))


def search_options(est: Any, n_regimes: int | None, X: Floats, Y: Floats, rngs: Generators, bar: Any) -> SearchOptions:
    """`n_regimes` is None in a search over K."""
    n_init = _count_or_auto("n_init", est.n_init, MAX_STARTS, "Use fewer starts, or several seeds.")
    if isinstance(est.init, str):
        name = check_option("init", est.init, ("auto", "scs", *STARTS), "a model, an estimator or an array of labels")
        if name == "scs" and n_regimes is None:
            raise ValueError('SCS cannot start every K (assumption A4). To search over K, use init="auto".')
        return SearchOptions(stopping_rule(est, bar), name, n_init, optimizer=_optimizer(est))
    if n_regimes is None:
        raise ValueError(
            'A model, an estimator or labels as init serve one number of regimes. To search over K, use init="auto".'
        )
    given = getattr(est.init, "model_", None) if isinstance(est.init, FrozenEstimator) else est.init
    if isinstance(given, JumpLinearModel):
        if (shape := given.coef.shape) != (wanted := (n_regimes, Y.shape[2], X.shape[2])):
            raise ValueError(
                f"The model given as init has (n_regimes, n_outputs, n_inputs) = {shape}, and this fit has {wanted}. "
                "Start from a model of that shape."
            )
        coef = as_numbers("the model given as init", given.coef, complex if np.iscomplexobj(X) else float)
        model = replace(given, coef=coef)._real
        return SearchOptions(stopping_rule(est, bar), "model", n_init, model=model, optimizer=_optimizer(est))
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
    return SearchOptions(
        stopping_rule(est, bar), name, n_init, to_tensor(first, check_device(est.device)), optimizer=_optimizer(est)
    )


def seeded_copy(estimator: Any, seed: int) -> Any:
    """An unfitted copy whose `random_state` parameters that were None, nested ones too, are `seed`."""
    fresh = clone(estimator, safe=False)
    if hasattr(fresh, "get_params"):
        unset = [name for name, value in fresh.get_params().items() if name.endswith("random_state") and value is None]
        fresh.set_params(**dict.fromkeys(unset, seed))
    elif getattr(fresh, "random_state", 0) is None:
        fresh.random_state = seed
    return fresh


def _labels_from(estimator: Any, X: Floats, Y: Floats, rng: np.random.Generator) -> Tensor:
    if isinstance(estimator, FrozenEstimator):
        return frozen_labels(estimator, X, Y)
    fresh = seeded_copy(estimator, int(rng.integers(2**31)))
    with torch.inference_mode(False), ignoring(FitWarning):  # Its doubts are of its own fit, which is only a start.
        fresh.fit(X, Y)
    return fresh.labels_
