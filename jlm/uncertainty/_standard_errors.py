"""The standard errors of one fitted model."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats
from jlm._limits import MAX_INFORMATION_PARAMETERS
from jlm._tensors import to_numpy, to_tensor
from jlm._warnings import warn
from jlm.data import StandardizedData
from jlm.models import ModelFamily, responsibilities
from jlm.refinement import StoppingRule
from jlm.uncertainty._bootstrap import Replicates, refits
from jlm.uncertainty._borders import Blur, blur_warning, border_blur, has_places
from jlm.uncertainty._complex_errors import ComplexErrors
from jlm.uncertainty._errors import Intervals, StandardErrors
from jlm.uncertainty._information import (
    Covariance,
    estimate_covariance,
    flatten,
    information,
    reported,
    sample_covariance,
)
from jlm.uncertainty._input_bias import coarse_density, without_input_bias
from jlm.uncertainty._learned_density import information_with_density
from jlm.uncertainty._mixture_information import assembled_information
from jlm.uncertainty._over_ratios import ErrorsOverRatios
from jlm.uncertainty._weak_inputs import undetermined_slopes

__all__ = ["Intervals", "StandardErrors"]  # Pickles of earlier releases look for them here.


def standard_errors(
    family: ModelFamily,
    data: StandardizedData,
    vector: Tensor,
    method: str,
    stopping: StoppingRule,
    replicate: Callable[[Replicates], np.ndarray],
    ratio_shifts: Floats | None = None,
) -> StandardErrors:
    """`method` is "observed", "sandwich" or "bootstrap"; only the last calls `replicate`.

    `ratio_shifts` say how [Θ | b] would move under other noise ratios, if none was stated.
    """
    has_probabilities = family.parameters(vector, data).switching.probabilities() is not None
    with torch.no_grad():
        blur = border_blur(family, data, vector, with_planes=True)
    if family.is_two_stage:
        family, vector = family.under_stand_in_law(vector)
    fitted, matrices = (family, data, vector), information if family.n_components == 1 else assembled_information
    matrices = information_with_density if family.inputs.is_learned else matrices
    if method == "bootstrap":
        found = sample_covariance(family, data, to_tensor(replicate(refits(*fitted, stopping)), vector.device))
        if family.free().sum() <= MAX_INFORMATION_PARAMETERS:
            # Replicates stay near their start along a flat direction, so only the curvature can reveal one.
            found = found._replace(unidentified=estimate_covariance(*fitted, *matrices(*fitted)).unidentified)
    else:
        found = estimate_covariance(*fitted, *matrices(*fitted, scores=method == "sandwich"))
    # Both name the same bias, and more components are the easier remedy.
    warn(list(coarse_density(*fitted, stopping, found.deviations()["coef"])) or blur_warning(family, blur, True))
    if has_places(family) and blur.is_harmful:
        found = _widened(found, *fitted, blur)
    parameters = family.parameters(vector, data)
    resp = responsibilities(parameters, data.samples, standardized=True)[0]
    warn(undetermined_slopes(family, data, parameters, resp))
    ours, theirs = (reported(family, data, point) for point in (vector, without_input_bias(*fitted, stopping)))
    bias = {f"{name}_bias": to_numpy(ours[name] - theirs[name])[0] for name in ("coef", "intercept")}
    errors = _tabulated(found, bias | _small_sample(family, data, resp, method), method, has_probabilities)
    errors = errors if ratio_shifts is None else ErrorsOverRatios.of(errors, ratio_shifts)
    errors = ComplexErrors.of(errors) if data.is_complex else errors
    if names := errors.unidentified:
        shown = ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
        warn([f"The data do not identify {shown}, so their standard errors are inf. Fit a simpler model."])
    return errors


def _widened(found: Covariance, family: ModelFamily, data: StandardizedData, vector: Tensor, blur: Blur) -> Covariance:
    """The curvature takes the borders as fixed by the components, though others may explain y as well."""
    moved = family.with_blocks(vector, regimes=family.block(vector, "regimes") + blur.change)
    shift = flatten(reported(family, data, moved)) - flatten(reported(family, data, vector))
    return found._replace(cov=found.cov + shift.T @ shift)


def _small_sample(family: ModelFamily, data: StandardizedData, resp: Tensor, method: str) -> dict[str, Floats]:
    """Intervals widen by √(n / (n - p)) and use Student's t on n - p degrees of freedom, as is exact for least squares.

    Here n counts the rows that share a level of noise, and p their coefficients for one output. Outputs that share
    that level pool their degrees of freedom.
    """
    samples, noise = data.samples, family.noise
    resp = samples.weighted(resp[None])[0]
    rows = to_numpy(resp.sum(1) / data.row_unit[0])
    terms = np.full(len(rows), family.regimes.free().sum() / len(rows) / data.n_outputs)
    if method == "observed":
        if not noise.is_estimated:
            return {"residual_dof": rows + np.inf, "variance_factor": np.ones(len(rows))}
        if not noise.by_regime:
            rows, terms = np.full(len(rows), rows.sum()), len(rows) * terms
        n_pooled = 1 if noise.correlates_outputs or noise.isotropic_in_standard_units else data.n_outputs
    else:  # The spread of each regime's own rows, or of its groups, is all that these methods see.
        n_pooled = 1
        if samples.groups is not None:
            rows, terms = to_numpy(resp[:, samples.grouping[1]].sum(1) / data.row_unit[0]), np.ones(len(rows))
    spare = np.maximum(rows - terms, 1.0)
    return {"residual_dof": n_pooled * spare, "variance_factor": (spare + terms) / spare}


def _tabulated(found: Covariance, further: dict[str, Floats], method: str, with_switching: bool) -> StandardErrors:
    errors = {name: error for name, error in found.deviations().items() if with_switching or name != "switching"}
    names = StandardErrors._unidentified(errors)
    size, switching = errors["coef"].size, errors.pop("switching", None)
    of_intercepts = size + np.arange(errors["intercept"].size).reshape(errors["intercept"].shape)
    places = np.dstack([np.arange(size).reshape(errors["coef"].shape), of_intercepts]).ravel()
    cov = to_numpy(found.cov.masked_fill(found.unidentified | found.unidentified[:, None], torch.inf))
    covs = {"coef_cov": cov[:size, :size], "cov": cov[np.ix_(places, places)]}
    return StandardErrors(**errors, **further, **covs, switching=switching, method=method, unidentified=names)


def errors_of_maps(cov: Floats, of_noise: Floats, dof: Floats, variance_factor: Floats) -> StandardErrors:
    """From the (K, Ny, Nd + 1) by (K, Ny, Nd + 1) covariance of [Θ | b], and the (K or 1, P) errors of the noise."""
    deviations = np.sqrt(np.abs(np.einsum("kiakia->kia", cov)))
    coef, intercept = deviations[..., :-1], deviations[..., -1]
    names = StandardErrors._unidentified({"coef": coef})
    warn([f"The data do not identify {', '.join(names[:6])}, so their standard errors are inf."] * bool(names))
    return StandardErrors(
        coef=coef,
        intercept=intercept,
        input_var=of_noise[:, : coef.shape[2]],
        output_var=of_noise[:, coef.shape[2] :],
        switching=None,
        coef_cov=cov[:, :, :-1, :, :, :-1].reshape(coef.size, coef.size),
        coef_bias=np.zeros_like(coef),
        intercept_bias=np.zeros_like(intercept),
        method="observed",
        unidentified=names,
        residual_dof=dof,
        variance_factor=variance_factor,
        cov=cov.reshape(deviations.size, -1),
    )
