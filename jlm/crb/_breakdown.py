"""The SNR below which SCS leaves the clairvoyant bound."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from jlm._checks import Floats
from jlm._tensors import to_numpy
from jlm._warnings import warn
from jlm.crb._clairvoyant import clairvoyant
from jlm.data import NoiseRatio, standardize
from jlm.initializers import AUTO_DENSE_ROWS, check_identifiability, fit_subspaces, label_scatter, spectral_clustering
from jlm.models import Scenario, check_model

_LOWEST, _HIGHEST = -20.0, 120.0  # dB
_NARROWEST, _WIDEST = 1.0, 4.0  # dB to each side of the crossing, over which a line is fitted to the trials
_STRAIGHT = 0.4  # the relative change of the MSE within which a line describes it
_FLAT = 1e-3  # a floor on its relative fall per dB, so that Newton's step has the right sign
_NEWTON_STEPS = 8
_TOLERANCE = 1.5  # dB; doubt beyond this calls for a warning
_PRECISE, _ENOUGH_TRIALS = 0.15, 1_000  # the standard error in dB that ends the search, once rare errors had a chance
_ROUNDS = 40
_WORK = 4e6  # for one round, in the units of `_batch_size`: about a fifth of a second


def _batch_size(scenario: Scenario) -> int:
    """Trials in a round. It comes from the cost of a fit and not from the clock, so that results repeat."""
    n_rows, rank = scenario.n_samples, scenario.coef[:, 0].size
    cost = n_rows * (16 + rank**2 + (n_rows / 8 if n_rows <= AUTO_DENSE_ROWS else 0))
    return int(np.clip(_WORK / cost, 4, 128))


@torch.inference_mode()
def _error_ratios(scenario: Scenario, snr_db: Floats, rng: np.random.Generator) -> Floats:
    """One trial at each of (B,) SNRs: unbiased estimates of SCS's MSE of Θ over the clairvoyant bound."""
    truth, model, intercept = scenario.coef, scenario.model(0.0), scenario.intercept is not None
    n_regimes, _, n_inputs = truth.shape
    rngs, gain = rng.spawn(len(snr_db)), 10 ** (-snr_db / 20)
    noise = rng.standard_normal((len(snr_db), *scenario._signal.shape)) * np.sqrt(model._noise_table())  # at 0 dB
    X, Y = np.split(scenario._signal + gain[:, None, None] * noise, [n_inputs], axis=2)

    data = standardize(X, Y, intercept=intercept, noise_ratio=NoiseRatio(scenario.noise_ratio))
    labels = spectral_clustering(data, n_regimes, rngs, dense=scenario.n_samples <= AUTO_DENSE_ROWS).labels
    coef = to_numpy(fit_subspaces(data, label_scatter(data, labels[:, None], n_regimes)).coef)
    scale = to_numpy(data.scale)[:, None]
    coef = coef * scale[..., n_inputs:, None] / scale[..., None, :n_inputs]
    costs = np.square(coef[:, :, None] - truth).sum((3, 4))
    excess = np.array([cost[linear_sum_assignment(cost)].sum() for cost in costs]) / gain**2

    # A control variate: regressing y - Θx on the true inputs errs much as SCS does, and its MSE is the bound.
    for k, theta in enumerate(truth):
        inputs, rows = scenario.inputs[scenario.labels == k], noise[:, scenario.labels == k]
        residuals = rows[..., n_inputs:] - rows[..., :n_inputs] @ theta.T
        excess -= np.square(np.linalg.pinv(inputs - intercept * inputs.mean(0)) @ residuals).sum((1, 2))
    return 1 + excess / clairvoyant(model, scenario.inputs, scenario.labels).coef_var.sum()


def _crossing(snr_db: Floats, margins: Floats) -> tuple[float, float, float]:
    """Where the mean of (T,) `margins` falls through zero, its standard error, and the fit's half-width, in dB."""
    # The best decreasing fit crosses zero at the t that maximises Σ margins[snr_db <= t]. That is global, but
    # rough, so Newton's method on a local line takes it from there.
    order = np.argsort(snr_db)
    center, width = snr_db[order[margins[order].cumsum().argmax()]], _WIDEST
    for _ in range(_NEWTON_STEPS):
        offset = snr_db - center
        # The line is in the noise variance, as squared bias over the bound is, and scaled to have its slope per dB.
        design = np.column_stack([np.ones_like(offset), (1 - 10 ** (-offset / 10)) * 10 / np.log(10)])
        root_weight = np.sqrt(np.maximum(0.0, 1 - (offset / width) ** 2))
        to_line = np.linalg.pinv(design * root_weight[:, None]) * root_weight
        line = to_line @ margins
        fall = max(-line[1], _FLAT)
        center = np.clip(center + np.clip(line[0] / fall, -width / 4, width / 4), _LOWEST, _HIGHEST)
        width = np.clip(_STRAIGHT / fall, max(_NARROWEST, width / 2), _WIDEST)
    error = np.linalg.norm(to_line[0] * (margins - design @ line)) / fall
    return float(center), float(error), float(width)


def _doubt(snr_db: Floats, margins: Floats) -> str | None:
    """Why the crossing of these trials cannot be trusted, if it cannot."""
    center, error, _ = _crossing(snr_db, margins)
    worst = np.where(snr_db > center - _WIDEST, margins, -np.inf).argmax()
    shift = abs(center - _crossing(np.delete(snr_db, worst), np.delete(margins, worst))[0])
    if max(2.5 * error, shift) <= _TOLERANCE:
        return None
    squares = np.sort(margins[snr_db > center - _WIDEST] ** 2)
    if shift > _TOLERANCE or squares[-1 - len(squares) // 100 :].sum() > squares.sum() / 2:
        cause = "rare, very large errors drive SCS's MSE, as when A(Θ) is nearly singular or a regime has few rows"
    else:
        cause = "SCS's MSE over the bound changes too slowly with the SNR"
    return (
        f"The breakdown SNR of {center:.1f} dB may be off by more than {_TOLERANCE} dB: {cause}, and "
        f"{len(margins)} trials do not settle it. Measure the MSE around that SNR with jlm.compare and more trials."
    )


def breakdown_snr(scenario: Scenario, factor: float = 2.0) -> float:
    """The SNR in dB below which SCS's MSE of Θ is over `factor` times the clairvoyant bound.

    It simulates SCS, with its default affinity, from a fixed seed. A large-sample expansion would miss the few trials
    that mislabel rows far from their regime, and those can carry most of the excess. Returns -inf if SCS stays within
    the factor down to -20 dB. A `FitWarning` says when the result may be off by more than 1.5 dB, and why.
    Failures too rare to occur in its trials go unseen, and so may a second crossing far above the first.
    """
    if not (found := check_identifiability(scenario)):
        raise ValueError(f"SCS cannot identify this scenario at any SNR. {' '.join(found.problems)}")
    check_model(scenario.model(0.0))
    if not factor > 1:
        raise ValueError(f"factor must be above 1, since no unbiased estimator beats the bound; got {factor!r}.")
    # Spawned, so that no trial shares its noise with those of `compare`, which may be used to check the result.
    rng, size = np.random.default_rng(0).spawn(1)[0], _batch_size(scenario)
    snr_db = np.linspace(_LOWEST, _HIGHEST, max(size, 36))  # at most 4 dB apart
    batches = np.array_split(snr_db, len(snr_db) // size)
    ratios = np.concatenate([_error_ratios(scenario, levels, rng) for levels in batches])
    center, error, width = _crossing(snr_db, ratios / factor - 1)
    for _ in range(_ROUNDS):
        levels = center + rng.uniform(-width, width, size)
        snr_db, ratios = np.append(snr_db, levels), np.append(ratios, _error_ratios(scenario, levels, rng))
        center, error, width = _crossing(snr_db, ratios / factor - 1)
        if error < _PRECISE and len(ratios) >= _ENOUGH_TRIALS:
            break
    if center == _LOWEST:
        return -np.inf
    if center == _HIGHEST:
        raise ValueError(f"SCS is off the bound even at {center:.0f} dB: A(Θ) is nearly singular (assumption A4).")
    if doubt := _doubt(snr_db, ratios / factor - 1):
        warn([doubt])
    return center
