"""What the rows say of the form before any fit: what is ruled out, and where to begin."""

import numpy as np
from scipy.special import chdtri

from jlm._checks import Floats
from jlm._complex import Numbers, real_form
from jlm._tensors import TINY, to_numpy
from jlm.data import UNLIKE_UNITS, Samples, is_set_by_design, lagged_copies, stretches
from jlm.forms._form import EQUAL, EXACT, Form, Freedom
from jlm.models import inputs_are_autocorrelated

_ROWS = 2_048  # enough to see all this in
# These two only decide which form is searched first.
_OFFSET_LEVEL = 1e-3  # of the test for an offset
_UNLIKE_OUTPUTS = 4.0  # the ratio of two outputs' spreads, beyond which their noise is hardly alike
# The origin's leverage. Beyond this it lies over one deviation from the inputs' mean, and dropping the intercept would
# halve the slopes' variance on no evidence but an extrapolation.
_FAR_ORIGIN = 0.5


def _origin(X: Floats, Y: Floats, weight: Floats) -> tuple[np.ndarray, np.ndarray]:
    """(B,) whether the inputs lie far from the origin, and whether one regression of all rows plainly has an offset."""
    root = np.sqrt(weight * ~(np.isnan(X).any(2) | np.isnan(Y).any(2)))[..., None]
    X, Y = np.nan_to_num(X) * root, np.nan_to_num(Y) * root
    basis = np.linalg.qr(X).Q
    constant, Y = (side - basis @ (basis.mT @ side) for side in (root, Y))  # what the inputs leave unexplained
    n_rows, constant_left = np.square(root).sum((1, 2)), np.square(constant).sum((1, 2))
    explained = np.square(constant.mT @ Y)[:, 0] / (constant_left[:, None] * np.square(Y).sum(1) + TINY)
    return constant_left <= (1 - _FAR_ORIGIN) * n_rows, n_rows * explained.max(1) > chdtri(1, _OFFSET_LEVEL)


def _spreads(columns: Numbers) -> Floats:
    """(B, P) mean absolute deviations, which a gross error moves less than it does a variance."""
    seen = ~np.isnan(columns)
    n_seen = seen.sum(1).clip(min=1)
    return np.nansum(np.abs(columns - (np.nansum(columns, 1) / n_seen)[:, None]), 1) / n_seen


def _measured_inputs(X: Numbers, Y: Numbers, rows: np.ndarray) -> np.ndarray:
    """(B, Nd) those that may be noisy: they vary, are not set by design, and are no lagged outputs."""
    values = X.real[:, rows]
    steps = np.diff(np.sort(values, 1), axis=1)
    measured = _spreads(X[:, rows]) > 1e-14 * np.abs(np.nan_to_num(X[:, rows])).max(1)
    has_even_steps = np.isclose(steps[:, 1:], steps[:, :-1], 1e-6, 0).mean(1) > 0.5 if len(rows) > 2 else False
    for b, j in np.argwhere((steps == 0).any(1) | has_even_steps):
        measured[b, j] &= not is_set_by_design(values[b, ~np.isnan(values[b, :, j]), j])
    n_inputs = X.shape[2]
    for b, columns in enumerate(np.concatenate([X.real[:, -_ROWS:], Y.real[:, -_ROWS:]], 2)):
        for j, (source, _) in lagged_copies(columns.T, n_inputs).items():
            measured[b, j] &= source < n_inputs
    return measured


def _with_plausible_ratios(freedom: Freedom, X: Numbers, Y: Numbers, rows: np.ndarray, is_chain: bool) -> list[Freedom]:
    measured = _measured_inputs(X, Y, rows)
    relative = (_spreads(X[:, rows]) + TINY) / (_spreads(Y[:, rows]).max(1, keepdims=True) + TINY)
    has_like_units = ((np.abs(np.log(relative)) < np.log(UNLIKE_UNITS)) | ~measured).all(1)
    is_smooth = np.zeros(len(X), dtype=bool)
    if is_chain:
        inputs = real_form(X) if np.iscomplexobj(X) else X
        is_smooth = to_numpy(inputs_are_autocorrelated(Samples.from_arrays(inputs, inputs[..., :0])))
    found = []
    for own, is_alike, smooth in zip(measured.tolist(), has_like_units.tolist(), is_smooth.tolist(), strict=True):
        ratios = tuple(ratio for ratio in freedom.noise_ratio if is_alike or ratio != EQUAL) if any(own) else (EXACT,)
        found.append(freedom._replace(noise_ratio=ratios, measured=tuple(own), has_smooth_inputs=smooth))
    return found


def _repeats_a_zero_row(X: Numbers, Y: Numbers) -> np.ndarray:
    """(B,). Noise that grows from zero would vanish on such rows, and gain without limit."""
    is_zero, found = (Y == 0).all(2), np.zeros(len(X), dtype=bool)
    for b in np.flatnonzero(is_zero.sum(1) > 1):
        found[b] = len(np.unique(X[b, is_zero[b]], axis=0)) <= is_zero[b].sum() / 2
    return found


def _first_form(freedom: Freedom, has_offset: bool, has_unlike_outputs: bool) -> Form:
    form = Form(**{name: getattr(freedom, name)[0] for name in freedom.open_options})
    if has_offset:
        form = form._replace(fit_intercept=True)
    if has_unlike_outputs and "per_channel" in freedom.noise and not freedom.has_smooth_inputs:
        form = form._replace(noise="per_channel", noise_ratio=EXACT if freedom.noise_ratio else None)
    return form


def first_forms(
    freedom: Freedom, X: Numbers, Y: Numbers, weight: Floats | None, is_chain: bool
) -> list[tuple[Freedom, Form]]:
    """For each of the data sets X (B, N, Nd), Y (B, N, Ny): what is left of the `freedom`, and the form to begin in."""
    counted = np.arange(X.shape[1]) if weight is None else np.flatnonzero(weight)
    rows = counted[stretches(len(counted), _ROWS)]
    freedoms = _with_plausible_ratios(freedom, X, Y, rows, is_chain) if freedom.noise_ratio else [freedom] * len(X)
    has_offset = np.zeros(len(X), dtype=bool)
    if len(freedom.fit_intercept) > 1:
        sides = [real_form(side[:, rows]) if np.iscomplexobj(side) else side[:, rows] for side in (X, Y)]
        is_far, has_offset = _origin(sides[0], sides[1], np.ones(len(rows)) if weight is None else weight[rows])
        for b in np.flatnonzero(is_far):
            freedoms[b] = freedoms[b]._replace(fit_intercept=(True,))
    if freedom.noise_power:
        for b in np.flatnonzero(_repeats_a_zero_row(X[:, rows], Y[:, rows])):
            freedoms[b] = freedoms[b]._replace(noise_power=(0.0,))
    spreads = _spreads(Y[:, rows])
    has_unlike_outputs = spreads.max(1) > _UNLIKE_OUTPUTS * spreads.min(1)
    return [(own, _first_form(own, *seen)) for own, *seen in zip(freedoms, has_offset, has_unlike_outputs, strict=True)]
