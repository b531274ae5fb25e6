"""The Cramér-Rao bound of a lagged system whose labels are known."""

import numpy as np
from scipy.linalg import block_diag

from jlm._checks import Floats
from jlm._limits import MAX_INFORMATION_PARAMETERS, check_limit
from jlm.crb._clairvoyant import Bound
from jlm.models import Noise
from jlm.signals import Curvature, DynamicScenario, Projection, Record, companions


def _of_disturbance(scenario: DynamicScenario, record: Record, coef: Floats) -> Floats:
    """(K, q, q) the expected moments of the terms that noise in the equation drives, at unit noise."""
    structure, (lags, channels) = record.structure, record.structure.terms
    steps, size = companions(structure, coef), structure.n_outputs
    cov, sums = np.zeros(steps.shape[1:]), np.zeros(steps.shape)
    entering = np.diag(np.arange(len(cov)) < size)
    for label, is_row in zip(scenario.labels, record.is_row, strict=True):
        sums[label] += cov * is_row
        cov = steps[label] @ cov @ steps[label].T + entering
    is_output = (channels >= structure.n_inputs) & (channels < structure.outputs.stop)
    chosen = (np.arange(len(cov)) == ((lags - 1) * size + channels - structure.n_inputs)[:, None]) & is_output[:, None]
    return chosen @ sums @ chosen.T


def dynamic(scenario: DynamicScenario, snr_db: float | None = None, *, noise: Noise | None = None) -> Bound:
    """The clairvoyant bound when a sample's lagged copies are one unknown. Give `snr_db`, or the `noise` of u and y.

    The information is XᵀC⁻¹X, for the true lagged rows X and the banded covariance C of their residuals. Noise in the
    equation excites the system, and adds its expected part. The first samples are given, as they are to the fit.
    """
    if not isinstance(scenario, DynamicScenario):
        raise TypeError(f"Pass a jlm.DynamicScenario, not {type(scenario).__name__}.")
    if (snr_db is None) == (noise is None) or not isinstance(noise, Noise | None):
        raise ValueError("Give either snr_db, or a jlm.Noise as noise.")
    structure, (n_regimes, n_outputs, n_columns) = scenario._structure, scenario.coef.shape
    check_limit("The number of coefficients", scenario._maps.size, MAX_INFORMATION_PARAMETERS, "Use fewer lags.")
    variances = scenario._variances(noise or scenario.noise(snr_db))  # type: ignore[arg-type]
    if noise is not None and (noise.output_corr is not None or not variances[structure.outputs].all()):
        raise ValueError("The noise needs a positive output_var here, and no output_corr.")
    shape = scenario._variances(noise or Noise(scenario.noise_ratio, 1.0))
    record = Record.of(structure, scenario.inputs, scenario.outputs, np.arange(scenario.n_samples) == 0, shape)
    variance, coef = variances[-1] / record.user_variances(1.0)[-1], record.standard_coef(scenario._maps)

    white = Projection(record, coef, scenario.labels).white_design.reshape(coef.size, -1)
    information = white @ white.T
    if structure.noise_at == "equation":
        information += variance * block_diag(
            *(np.kron(np.eye(n_outputs), own) for own in _of_disturbance(scenario, record, coef))
        )
    shares, root = Curvature(information, information).directions()
    if len(shares) < coef.size:
        raise ValueError(
            "The information matrix is singular: some regime has too little excitation for its lags, or poles and "
            "zeros that cancel. Give it a richer input, or fewer lags."
        )
    root = (record.to_user_maps(n_regimes) @ root).reshape(*coef.shape, -1) * np.sqrt(variance)
    slopes, spreads = root[:, :, :n_columns].reshape(n_regimes, n_outputs * n_columns, -1), np.square(root).sum(3)
    return Bound(spreads[..., :n_columns], slopes @ slopes.mT, spreads[..., -1] * structure.intercept)
