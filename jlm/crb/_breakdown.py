"""The SNR below which SCS leaves the clairvoyant bound."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch
from scipy.optimize import brentq, linear_sum_assignment
from torch import Tensor

from jlm._checks import Floats
from jlm._tensors import to_numpy, to_tensor
from jlm.crb._blind import normal_points
from jlm.crb._clairvoyant import clairvoyant
from jlm.data import StandardizedData, standardize
from jlm.initializers import check_identifiability, fit_subspaces, label_scatter, spectral_clustering
from jlm.models import Scenario

_POINTS = 2**16
_PROBES = 24
_HIGHEST, _LOWEST, _STEP, _RESOLUTION = 120, -21, 4, 0.2  # dB


def _sandwich(coef: Floats, z: Floats, variance: Floats) -> float:
    """The total variance of total least squares about its limit `coef`, for (R, N, P) points with fixed design."""
    n_outputs, n_inputs = coef.shape
    mixing = np.hstack([-coef, np.eye(n_outputs)])
    precision = np.linalg.inv(mixing * variance @ mixing.T)
    pull, gain = z @ mixing.T @ precision, coef * variance[:n_inputs]
    inputs = z[..., :n_inputs] + pull @ gain
    # The estimating equation is Σ pull ⊗ inputs = 0. The noise left in those inputs takes from its slope.
    input_moments, pull_moments = (np.tensordot(a, a, ((0, 1), (0, 1))) / len(z) for a in (inputs, pull))
    doubt = np.diag(variance[:n_inputs]) - gain.T @ precision @ gain
    slope = np.kron(precision, input_moments) - np.kron(pull_moments, doubt)
    scores = (pull[..., :, None] * inputs[..., None, :]).reshape(*z.shape[:2], -1)
    return float(np.square((scores - scores.mean(0)) @ np.linalg.inv(slope)).sum() / len(z))


class _Limit:
    """SCS in the large-sample limit, on (R, N, P) quadrature points: R noisy copies of each row of the design."""

    def __init__(self, scenario: Scenario, snr_db: float, noise_points: Floats) -> None:
        model = scenario.model(snr_db)
        self._scenario, (self._variance,) = scenario, model._noise_table()
        self._bound = clairvoyant(model, scenario.inputs, scenario.labels).coef_var.sum()
        self._z = scenario._signal + noise_points * np.sqrt(self._variance)
        X, Y = np.split(self._z.reshape(1, -1, self._z.shape[2]), [model.n_inputs], axis=2)
        self._data = standardize(X, Y, intercept=model.intercept is not None, noise_ratio=scenario.noise_ratio)
        self._coef, self._labels = self._fit(self._data)

    def _fit(self, data: StandardizedData, labels: Tensor | None = None) -> tuple[Floats, Tensor]:
        """Θ and the (1, R·N) labels, numbered like the true regimes."""
        truth, n_inputs, scale = self._scenario.coef, data.n_inputs, to_numpy(data.scale[0])
        if labels is None:
            labels = spectral_clustering(data, len(truth), [np.random.default_rng(0)]).labels
        fitted = fit_subspaces(data, label_scatter(data, labels[:, None], len(truth)))
        coef = to_numpy(fitted.coef[0]) * scale[n_inputs:, None] / scale[:n_inputs]
        names = linear_sum_assignment(np.square(coef[:, None] - truth).sum((2, 3)))[1]
        return coef[np.argsort(names)], to_tensor(names)[labels]

    def excess(self) -> float:
        """Squared bias and variance over the bound, were the boundaries between the labels fixed."""
        error, z = np.square(self._coef - self._scenario.coef).sum(), self._z
        for k, coef in enumerate(self._coef):
            member = to_numpy(self._labels == k).reshape(*z.shape[:2], 1)
            if member.sum() < len(z) * (self._data.n_terms + 1):
                return np.inf
            center = z[member[..., 0]].mean(0) if self._data.intercept else 0.0
            error += _sandwich(coef, (z - center) * member, self._variance)
        return error / self._bound

    def feedback(self) -> float:
        """The variance that the boundaries add, over the bound, because SCS draws them from the same noise.

        It is the first-order response to reweighting the points, less the response with the labels held.
        """
        rng, n_copies, added = np.random.default_rng(0), len(self._z), 0.0
        halves = np.tile(2.0 * (np.arange(n_copies) % 2)[:, None], self._z.shape[1])
        for _ in range(_PROBES):
            probed = replace(self._data, start_weight=to_tensor(rng.permuted(halves, axis=0).reshape(1, -1)))
            free, held = (np.square(self._fit(probed, labels)[0] - self._coef).sum() for labels in (None, self._labels))
            added += free - held
        return (n_copies - 1) * added / _PROBES / self._bound


def breakdown_snr(scenario: Scenario, factor: float = 2.0) -> float:
    """The SNR in dB below which SCS's MSE of Θ is over `factor` times the clairvoyant bound.

    Mislabelled rows bias total least squares, and that bias does not shrink with N. It and the first-order
    variance about it come from quadrature over the noise; no trials are fitted. Returns -inf if SCS stays
    within the factor down to -20 dB.
    """
    if not (found := check_identifiability(scenario)):
        raise ValueError(f"SCS cannot identify this scenario at any SNR. {' '.join(found.problems)}")
    if not factor > 1:
        raise ValueError(f"factor must be above 1, since no unbiased estimator beats the bound; got {factor!r}.")
    n_rows, n_columns = scenario._signal.shape
    n_copies = max(4, _POINTS // 2 // n_rows)
    points = normal_points(n_copies * n_rows, n_columns)[: n_copies * n_rows]
    # Each row takes a run of the sequence and its mirror image, so that its noise has no mean to pass for bias.
    points = points.reshape(n_rows, n_copies, n_columns).swapaxes(0, 1)
    points = np.concatenate([points, -points])

    @cache
    @torch.inference_mode()
    def margin(snr_db: float, feedback: bool = True) -> float:
        limit = _Limit(scenario, snr_db, points)
        excess = limit.excess() + (max(0.0, limit.feedback()) if feedback else 0.0)
        return float(np.log(min(excess, 1e9) / factor))

    # The feedback is the costly part and only raises the threshold, so it is left out on the way down.
    low = next((snr_db for snr_db in range(_HIGHEST, _LOWEST, -_STEP) if margin(snr_db, False) > 0), None)
    if low is None:
        return -np.inf
    while low < _HIGHEST and margin(low + _STEP) > 0:
        low += _STEP
    if low == _HIGHEST:
        raise ValueError(f"SCS is off the bound even at {low} dB: A(Θ) is nearly singular (assumption A4).")
    return float(brentq(margin, low, low + _STEP, xtol=_RESOLUTION))
