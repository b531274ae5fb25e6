"""A `JumpLinearModel` and the user's rows, checked against each other and turned into tensors."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from jlm._checks import Floats, as_columns, check_data, check_error_cov, check_groups, check_weights, sequence_starts
from jlm._complex import real_covariance
from jlm._tensors import to_tensor
from jlm.data import Samples
from jlm.models._options import Trait, check_combination
from jlm.models._parameters import Parameters
from jlm.models._regimes import apply_regimes


def real_errors(model: Any, error_cov: Any, n_rows: int, missing: np.ndarray | None = None) -> Floats | None:
    """(N, P, P) covariances, as the model's real form takes them."""
    if error_cov is None:
        return None
    cov = check_error_cov(error_cov, n_rows, model.n_inputs + model.n_outputs, missing, model._dtype)
    return real_covariance(cov) if model._dtype is complex else cov


def bind(
    model: Any, X: Any, Y: Any, lengths: Any, error_cov: Any, groups: Any, device: torch.device, weight: Any
) -> tuple[Parameters, Samples]:
    has_outputs = Y is not None
    if not has_outputs:
        Y = np.full((len(as_columns("X", X, True, not model.n_inputs, model._dtype)), model.n_outputs), np.nan)
    X, Y = check_data(X, Y, True, not model.n_inputs, model._dtype)
    X, Y = model._check_width("X", X, model.n_inputs), model._check_width("Y", Y, model.n_outputs)
    traits = {Trait.MISSING_INPUTS: np.isnan(X).any(), Trait.ROW_WEIGHTS: weight is not None}
    check_combination(model._family.parts, traits | {Trait.GROUPS: groups is not None})
    weight = None if weight is None else check_weights(weight, len(X))
    error_cov = None if error_cov is None else real_errors(model, error_cov, len(X), np.isnan(np.hstack([X, Y])))
    real, X, Y = model._real, model._to_real(X), model._to_real(Y)
    first, groups = (
        sequence_starts(lengths, len(X)),
        None if groups is None else check_groups(groups, len(X), weight),
    )
    samples = Samples.from_arrays(X[None], Y[None], first, weight, None, device, error_cov, groups)
    parameters = model._parameters(device).for_rows(samples)
    if not has_outputs:  # Their noise does not matter then, and may be none.
        variances = parameters.noise_var.clone()
        variances[..., real.n_inputs :] += variances[..., real.n_inputs :] == 0
        parameters = replace(parameters, noise_var=variances)
    if error_cov is None and not parameters.whitening.log_peak.isfinite().all():
        raise ValueError(
            "This model has no density, because a combination of its columns is free of noise. "
            "Give it a positive output_var, or pass the rows' error_cov."
        )
    # A missing cell may hold any value. One near the data keeps its digits when the offset is large.
    if samples.missing is not None:
        mean = np.atleast_2d(real.input_model.mean)[:1]
        typical = np.hstack([mean, apply_regimes(real.coef, real.intercept, mean, np.zeros(1, int))])
        samples.z[:, :-1] += samples.missing * to_tensor(typical, device)[..., None]
    return parameters, samples
