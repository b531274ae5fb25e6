"""Assumptions that no residual can test, and that the look of the data speaks against."""

from collections.abc import Iterator

import numpy as np

from jlm._checks import Floats, Ints
from jlm._naming import by_input, label
from jlm._tensors import TINY, to_numpy
from jlm.data import UNLIKE_UNITS, StandardizedData, few_valued, is_set_by_design
from jlm.diagnostics._residuals import Residuals
from jlm.diagnostics._screening import SCREENED_ROWS, some_rows
from jlm.models import ModelFamily, Parameters, are_smooth, profiled

# An assumption matters if it moves a coefficient by this share of its size, and by this many standard errors.
_SHIFT, _SHIFT_ERRORS = 0.05, 1.0
_PURITY = 0.85  # rows where the regimes cross get either label, whatever decides it
_WEIGHTS_RATIO = 12.0  # twice the log-likelihood ratio of variances ∝ 1 / weight against equal ones
_UNLIKE_COUNTS = 5.0  # a mean weight above this, or below its inverse, is far from that of plain rows
_SURPLUS_SWITCHES = 1.25  # a factor: two ways of decoding weak regimes differ by chance too


def _least_squares_shifts(z: Floats, labels: Ints, data: StandardizedData, noise: Floats, other: Floats) -> np.ndarray:
    """(Nd,) whether a coefficient of that input moves much, in some regime, from one shape of the noise to another."""
    n_inputs, moved = data.n_inputs, np.zeros(data.n_inputs, dtype=bool)
    for k in np.unique(labels[labels >= 0]):
        own = z[:, labels == k]
        if own.shape[1] < data.n_terms + 3:
            continue
        own = own - own.mean(1, keepdims=True) * data.intercept
        first, second = (_total_least_squares(own, n_inputs, shape) for shape in (noise, other))
        variance = np.square(own[n_inputs:] - first @ own[:n_inputs]).mean(1)
        errors = np.sqrt(np.outer(variance, np.linalg.pinv(own[:n_inputs] @ own[:n_inputs].T).diagonal().clip(min=0.0)))
        moved |= (np.abs(first - second) > np.maximum(_SHIFT * np.abs(first), _SHIFT_ERRORS * errors)).any(0)
    return moved


def _total_least_squares(z: Floats, n_inputs: int, noise: Floats) -> Floats:
    deviation = np.sqrt(np.maximum(noise / noise.max(), 1e-12))[:, None]
    span = np.linalg.svd(z / deviation, full_matrices=False).U[:, :n_inputs] * deviation
    return span[n_inputs:] @ np.linalg.pinv(span[:n_inputs])


def implausible_noise_ratio(data: StandardizedData, labels: Ints, is_default: bool) -> Iterator[str]:
    """For one ratio that was given to all inputs alike. It is let pass unless a likelier one would move Θ."""
    (rows, z), shape, n_inputs = some_rows(data), to_numpy(data.noise_shape[0]), data.n_inputs
    if len(rows) <= data.n_terms:
        return
    noisy = np.flatnonzero(shape[:n_inputs]).tolist()
    if settings := [j for j in noisy if is_set_by_design(z[j])]:
        exact = np.where(np.isin(np.arange(len(shape)), settings), 0.0, shape)
        if exact.any() and (moved := _least_squares_shifts(z, labels[rows], data, shape, exact)).any():
            j = next((j for j in settings if moved[j]), settings[0])
            ratios = [int(ratio > 0) for ratio in exact[: n_inputs : data.n_parts]]
            yield (
                f"Column {label('X', j // data.n_parts)} of X takes only a few or evenly spaced values, so it is "
                "probably exact, but noise_ratio gives it noise and Θ depends on that. Use "
                f"noise_ratio={by_input(ratios)}, or give one ratio for each input to say that it is noisy."
            )
            return
    if is_default and noisy:
        spread = to_numpy(data.scale[0])
        unlike = np.abs(np.log(spread[noisy] / spread[n_inputs:].max()))
        if unlike.max() > np.log(UNLIKE_UNITS) and (
            _least_squares_shifts(z, labels[rows], data, shape, np.sign(shape)).any()
        ):
            yield (
                f"Column {label('X', noisy[unlike.argmax()] // data.n_parts)} of X and the outputs differ "
                f"{np.exp(unlike.max()):.3g} times in spread, as if in different units, but the default noise_ratio=1 "
                "gives them equal noise and Θ depends on that. "
                'Use noise_ratio=0 for exact inputs, the true ratio of the variances, or noise="per_channel".'
            )


def copied_input(data: StandardizedData, labels: Ints) -> Iterator[str]:
    """Each regime holds one value of some input, and not all the same one."""
    rows, z = some_rows(data)
    labels = labels[rows]
    for j in np.flatnonzero(few_valued(z[: data.n_inputs])).tolist():
        values, codes = np.unique(z[j], return_inverse=True)
        counts = np.zeros((labels.max() + 2, len(values)))
        np.add.at(counts, (labels, codes), 1)
        counts = counts[:-1][counts[:-1].any(1)]
        if len(set(counts.argmax(1))) == len(counts) > 1 and (counts.max(1) >= _PURITY * counts.sum(1)).all():
            yield (
                f"Column {label('X', j // data.n_parts)} of X decides the regime: the regimes merely copy its values, "
                "so they are not hidden, and its coefficients rest on nothing. Pass it as labels, or fit one regime "
                "with its interactions."
            )
            return


def look_like_inverse_variances(parameters: Parameters, data: StandardizedData, labels: Ints) -> bool:
    """Whether the weights do. Counts of binned rows are large where residuals are small too, but are whole numbers."""
    regimes = Residuals.of(parameters, data, labels, SCREENED_ROWS, thin=False).regimes
    if data.samples.weight is None or not regimes:
        return False
    weight = np.concatenate([to_numpy(data.samples.weight[0])[own.rows] for own in regimes])
    relative = weight / weight.max()
    squares = np.concatenate([np.square(own.values).mean(1) for own in regimes])
    gain = np.log(squares.mean() / (relative @ squares / len(weight) + TINY)) + np.log(relative + TINY).mean()
    ratio = len(weight) * data.n_outputs * gain
    if ratio > _WEIGHTS_RATIO and (weight != weight.round()).any():
        return True
    # True inverse variances also bring the weighted squares of the residuals to 1 in the user's units.
    deviation = to_numpy(
        parameters.pooled().whitening.output_root[0].square().sum(2).sqrt() * data.scale[0, data.n_inputs :]
    )
    variances = np.concatenate([np.full(len(own.rows), np.square(deviation[own.regime]).mean()) for own in regimes])
    log_chi2 = np.log(np.mean(relative * squares * variances) + TINY) + np.log(weight.max())
    return bool(
        ratio > -1e-6 and abs(log_chi2) < np.log(1.5) and abs(np.log(np.median(weight))) > np.log(_UNLIKE_COUNTS)
    )


def switches_from_smooth_inputs(
    family: ModelFamily, data: StandardizedData, parameters: Parameters, labels: Ints
) -> Iterator[str]:
    """Regimes with inputs of their own can follow a smooth input through time, with no change in their maps."""
    if family.n_regimes == 1 or not parameters.inputs.depends_on_regime or not are_smooth(parameters, data.samples):
        return
    paths = labels, to_numpy(parameters.switching.decode(profiled(parameters, data.samples)[0], data.samples)[0])
    found, supported = (np.count_nonzero(np.diff(path[labels >= 0])) for path in paths)
    if found > _SURPLUS_SWITCHES * supported + 1:
        yield (
            f"Only {supported} of the {found} switches remain if rows are judged by their distance from the regimes "
            "alone. The others follow inputs that are smooth in time. Unless the input does decide the regime, use "
            'input_model="shared".'
        )
