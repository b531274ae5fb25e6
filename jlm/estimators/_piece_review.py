"""What the user of a PiecewiseRegression is warned of. docs/pieces.md lists it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from jlm._checks import Ints
from jlm._tensors import to_tensor
from jlm._warnings import warn, warn_of_first
from jlm.diagnostics import Screening, implausible_noise_ratio, thin_regimes
from jlm.estimators._piece_fits import PieceFit
from jlm.models import KnownNoisePart, Noise
from jlm.pieces import Uncertainty
from jlm.search import CLOSE

_MAX_REGIMES = 6  # the default
_FADED = "One piece lost its rows or turned vertical. Fit fewer pieces, or check noise_ratio."
_REMEDIES = {
    "offsets": "Use fit_intercept=True",
    "curvature": "Use {more}another border or split_on, or another noise_ratio",
    "lack of fit": "Use {more}another border or split_on. If that column is a time, use ChangePointRegression",
    "growing noise": 'Pass the rows\' variances as error_cov, or use JumpRegression with noise_power="auto"',
    "noise by input": "Pass variances that follow the residuals' size as error_cov",
    "stated noise": 'Use noise="shared"',
    "correlated outputs": 'Whiten Y, or use JumpRegression with noise="full"',
    "unequal outputs": "Rescale the outputs to noise of one size, or give a known Noise",
    "unequal regimes": 'Use noise="per_regime", or another noise_ratio',
    "heavy tails": "Remove gross errors, or try another border. If the input does not decide the regime, use "
    "JumpRegression",
    "autocorrelation": "The intervals are then too narrow. Use earlier outputs as inputs (jlm.lagged)",
}


def _idle_options(est: Any, fit: PieceFit) -> Iterator[str]:
    has_ratio = not isinstance(est.noise_ratio, int | float) or est.noise_ratio not in (0, 1)
    reasons = {
        "split_on": est.border != "threshold" and est.split_on != 0 and 'unless border="threshold"',
        "max_regimes": est.max_regimes != _MAX_REGIMES and fit.candidates is None and 'unless n_regimes="auto"',
        "noise_ratio": (has_ratio and isinstance(est.noise, Noise) and "beside a known Noise")
        or (has_ratio and fit.problem.errors is not None and "with error_cov, which has the inputs' errors"),
    }
    return (f"{name} has no effect {why}. Leave it at its default." for name, why in reasons.items() if why)


def _borders(found: Uncertainty) -> Iterator[str]:
    what = "border" if found.problem.split_on is None else "threshold"
    for k, j in found.pairs[found.undetermined[:1]]:
        yield (
            f"The data do not determine the {what} between pieces {k} and {j}: they differ no more than chance would "
            "make them, so it could lie anywhere. Fit fewer pieces."
        )
    for k in np.flatnonzero(found.unidentified)[: int(not len(found.undetermined))]:
        yield (
            f"The inputs of piece {k} vary too little, or no more than their noise, to determine its coefficients. "
            "Fit fewer pieces, or share coefficients. If the inputs are exact, as time is, use noise_ratio=0."
        )


def _order(est: Any, fit: PieceFit) -> Iterator[str]:
    if fit.candidates is None:
        return
    if (chosen := fit.model.n_regimes) == est.max_regimes:
        yield f"The best K is the largest tried, {chosen}, so there may be more. Raise max_regimes."
    gaps = {k: fit.optimum.score - other.score for k, other in fit.candidates.items() if k < chosen}
    for k in [k for k, gap in gaps.items() if gap < CLOSE][:1]:
        yield (
            f"K = {k} is about as likely as the chosen {chosen}: its score differs by {gaps[k]:.2f}. The intervals "
            "ignore that. Look at selection_, and pass n_regimes or add rows."
        )


def _user_rows(fit: PieceFit) -> Ints:
    """The user's number of each of the problem's rows."""
    if not fit.problem.is_sorted:
        return np.arange(fit.problem.n_rows)
    return np.argsort(fit.fitted_to[0][:, fit.problem.split_on], kind="stable")


def _far_rows(fit: PieceFit, found: Uncertainty) -> Iterator[str]:
    if len(far := found.far_rows):
        yield (
            f"{len(far)} of the rows (the first is row {_user_rows(fit)[far].min()}) lie far from their piece. They "
            "may be gross errors, or a small piece that the fit has missed. Correct them, or fit more pieces."
        )


def _misfit(est: Any, fit: PieceFit) -> Iterator[str]:
    problem, labels = fit.problem, fit.optimum.labels
    data, family = problem.data, fit.model._family
    if problem.is_sorted:  # The test of autocorrelation needs the user's order.
        order = _user_rows(fit).argsort()
        data, labels = data.rows(to_tensor(order)), labels[order]
    if problem.known_level is not None:
        family = replace(family, noise=KnownNoisePart(family.dims))
    elif problem.errors is None and np.isscalar(est.noise_ratio) and est.noise_ratio:
        yield from implausible_noise_ratio(data, labels, est.noise_ratio == 1)
    symptoms = Screening(family, problem.parameters(fit.optimum.pieces), data, labels).symptoms()
    more = 'more pieces (n_regimes="auto"), ' * (fit.candidates is None)
    yield from (f"{symptom}. {_REMEDIES[name].format(more=more)}." for name, symptom in symptoms.items())


def warn_of_pieces(est: Any, fit: PieceFit) -> None:
    if not fit.optimum.converged:
        advice = "Raise max_iter, or fit fewer pieces." if fit.optimum.n_iter == est.max_iter else _FADED
        warn([f"The fit did not converge in {fit.optimum.n_iter} turns. {advice}"], ConvergenceWarning)
    found = Uncertainty(fit.problem, fit.optimum.pieces)
    warn(_idle_options(est, fit))
    thin = thin_regimes(fit.problem.data, to_tensor(found.counts))
    warn_of_first(chain(_misfit(est, fit), _far_rows(fit, found), _borders(found), thin, _order(est, fit)))
