"""The neighbours of a form, and the most that each could add to the score of a fit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from torch.nn.functional import pad

from jlm._checks import Floats
from jlm._tensors import to_numpy
from jlm.forms._fits import FormFits
from jlm.forms._form import EQUAL, ESTIMATED, EXACT, Form
from jlm.forms._hints import Hint
from jlm.search import CLOSE, MINORITY

_NOISE_WITHIN = {  # the kinds of noise that each kind has as special cases
    "shared": (),
    "per_regime": ("shared",),
    "per_channel": ("shared",),
    "full": ("shared", "per_channel"),
    "per_regime_full": ("per_regime", "per_channel", "full"),
}


class Move(NamedTuple):
    form: Form
    n_regimes: int  # if fewer than the fits have, the rows of their smallest regimes begin as outliers
    promise: Floats  # (b,) the most that the score could gain
    needs_fresh_starts: bool = False  # the fits' own labels may be of no use there


def _least_loss_without_intercepts(fits: FormFits) -> Floats:
    """(b,) a cautious share of what Wald's test gives the regime whose intercept is clearest."""
    parameters, data = fits.parameters.pooled(), fits.fit.data
    origin = pad(-data.center / data.scale, (0, 1), value=1.0)[:, None, :, None]
    distances = (parameters.whitening.transform @ origin).square()[..., 0]  # of the origin, as if it were a row
    of_inputs, of_outputs = distances[..., : data.n_inputs].sum(2), distances[..., data.n_inputs : -1].sum(2)
    return to_numpy((fits.fit.optima.counts * (of_outputs / (1 + of_inputs)).log1p()).amax(1)) / 20


class _Neighbours:
    """Each method yields the changes to one aspect of a form, with their promise."""

    def __init__(self, fits: FormFits) -> None:
        self.fits, self.form, self.family = fits, fits.form, fits.fit.family
        self._parameter_cost = np.log(to_numpy(fits.fit.data.samples.total_weight)).clip(min=0.0) / 2
        # A plainer form loses in likelihood, and at best saves its charge and a parameter in each regime and output.
        self._saving = CLOSE + self._parameter_cost * fits.n_regimes * self.family.dims.n_outputs

    def _of_adding(self, hint: Hint) -> Floats:
        return hint.at_best - CLOSE - self._parameter_cost * hint.n_parameters

    def intercepts(self) -> Iterator[tuple[dict[str, Any], Floats]]:
        if self.form.fit_intercept:
            yield {"fit_intercept": False}, self._saving - _least_loss_without_intercepts(self.fits)
        elif self.form.fit_intercept is not None:
            offsets = self.fits.hints.offsets
            yield {"fit_intercept": True}, offsets.at_best - self._parameter_cost * offsets.n_parameters

    def afresh(self) -> Iterator[tuple[dict[str, Any], Floats]]:
        """Faults that may have spoiled all the labels, and that the residuals do not show as what they are."""
        if self.form.fit_intercept is False:  # Regimes through the origin can share out an offset between them.
            hints = self.fits.hints
            misfit = np.max([hints.curvature.excess, hints.tails.excess, hints.noise["per_regime_full"].excess], 0)
            yield {"fit_intercept": True}, misfit - self._parameter_cost * hints.offsets.n_parameters
        if self.form.outliers is False:  # A regime can turn to pass through a row that lies far out in x.
            yield {"outliers": True}, np.where(self.fits.has_far_inputs, np.inf, -np.inf)

    def noise(self) -> Iterator[tuple[dict[str, Any], Floats]]:
        if self.form.noise is None:
            return
        for kind in self.fits.freedom.noise:
            change: dict[str, Any] = {"noise": kind}
            if kind == "per_channel" and self.form.noise_ratio == ESTIMATED:
                change["noise_ratio"] = EQUAL  # That noise estimates the inputs' variances itself.
            if kind in _NOISE_WITHIN[self.form.noise] or kind == "shared":
                yield change, self._saving * self.family.dims.n_outputs
            else:
                saving = 0.0 if self.form.noise == "shared" else self._saving
                yield change, self._of_adding(self.fits.hints.noise[kind]) + saving

    def ratio(self) -> Iterator[tuple[dict[str, Any], Floats]]:
        """The place of the noise shows in the covariance of each regime's residuals, and in curvature."""
        if not any(self.fits.freedom.measured) or self.fits.freedom.has_smooth_inputs:
            return
        hints, charge = self.fits.hints, self.fits.ratio_charge
        gain = hints.noise["per_regime_full"].at_best + hints.curvature.at_best
        if self.family.noise.trades_sides:
            gain = gain + self._saving
        for ratio in (EQUAL, EXACT):  # Of these two, one is charged where the other is not.
            yield {"noise_ratio": ratio}, gain + np.where(charge > 0, charge, -CLOSE)
        yield {"noise_ratio": ESTIMATED}, gain + charge - 2 * CLOSE - self._parameter_cost
        if not self.family.noise.exact_inputs:  # Noise on the inputs makes steep regimes wider, as their own would.
            by_regime = "per_regime" if self.form.noise in ("shared", "per_regime") else "per_regime_full"
            yield {"noise_ratio": EXACT, "noise": self.form.noise and by_regime}, gain + charge - CLOSE
        if self.form.noise is not None and sum(self.family.dims[1:]) > 2:
            yield {"noise_ratio": EQUAL, "noise": "per_channel"}, gain + charge - CLOSE - self._parameter_cost

    def growth(self) -> Iterator[tuple[dict[str, Any], Floats]]:
        """On noisy inputs it is many times dearer, so it is tried with exact ones first wherever that is open."""
        if self.form.noise_power is None:
            return
        hints, grows = self.fits.hints, {"noise_power": "auto"}
        may_change_ratio = self.form.noise_ratio is not None and not self.fits.freedom.has_smooth_inputs
        if self.form.noise_power == "auto":
            yield {"noise_power": 0.0}, self._saving
        elif not may_change_ratio:
            yield grows, self._of_adding(hints.growth)
        else:
            yield grows | {"noise_ratio": EXACT}, self._of_adding(hints.growth) + self.fits.ratio_charge
            without_tails = {"tails": self.form.tails and "gaussian"}
            yield grows | without_tails, self._of_adding(hints.growth) - hints.growth.excess
        if may_change_ratio and self.form.noise_ratio == EXACT:  # The residuals may grow with x, and not with y.
            by_column = self.form.noise in ("shared", "per_channel") and self.family.dims.n_inputs > 1
            noisy = {"noise": "per_channel", "noise_ratio": EQUAL} if by_column else {"noise_ratio": ESTIMATED}
            yield grows | noisy, self._of_adding(hints.input_growth) - hints.growth.at_best - 2 * CLOSE

    def far_rows(self) -> Iterator[tuple[dict[str, Any], Floats]]:
        """Tails and outliers can each take the other's place, or join it."""
        has_tails, has_outliers = self.form.tails == "student", bool(self.form.outliers)
        if has_tails:
            yield {"tails": "gaussian"}, self._saving
            yield {"tails": "gaussian", "outliers": True}, self._saving
        elif self.form.tails is not None:
            yield {"tails": "student"}, self._of_adding(self.fits.hints.tails)
        if has_outliers:
            yield {"outliers": False}, self._saving
            yield {"outliers": False, "tails": "student"}, self._saving
        elif self.form.outliers is not None:
            yield {"outliers": True}, self._of_adding(self.fits.hints.tails)

    def floor(self) -> Iterator[tuple[dict[str, Any], Floats]]:
        yield {"below_floor": True}, np.where(self.fits.rests_on_floor, np.inf, -np.inf)


def _without_small_regimes(fits: FormFits) -> Iterator[Move]:
    """Those may be nothing but outliers or tails, and no residual then shows it."""
    dropped = np.sort(fits.shares, 1).cumsum(1)
    forms = [fits.form._replace(outliers=True)]
    if not fits.form.outliers:
        forms.append(fits.form._replace(tails="student"))
    for form in forms:
        for n_dropped in range(1, fits.n_regimes):
            yield Move(form, fits.n_regimes - n_dropped, np.where(dropped[:, n_dropped - 1] < MINORITY, CLOSE, -np.inf))


def moves(fits: FormFits) -> list[Move]:
    """To every other form that the freedom of these fits allows and that is one step away."""
    own, found = _Neighbours(fits), list(_without_small_regimes(fits))
    for aspect in (own.intercepts, own.noise, own.ratio, own.growth, own.far_rows, own.floor):
        for change, promise in aspect():
            found.append(Move(fits.form._replace(**change), fits.n_regimes, promise))
    found += [Move(fits.form._replace(**change), fits.n_regimes, promise, True) for change, promise in own.afresh()]
    return [move for move in found if move.form != fits.form and fits.freedom.allows(move.form)]
