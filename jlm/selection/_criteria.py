"""The criteria. Each looks at one data set's fitted candidates and returns a verdict."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy.special import chdtri

from jlm._checks import Floats, Generators
from jlm._tensors import TINY, to_numpy
from jlm._text import Table
from jlm.diagnostics import score_test
from jlm.estimators import JumpRegression, SingleFit, lead_of_more_regimes, model_vector, posteriors, stopping_rule
from jlm.initializers import RANK_TOLERANCE, max_regimes, row_space, spectral_clustering
from jlm.models import NOISE_FLOOR
from jlm.posterior import Prior
from jlm.selection._folds import held_out_likelihoods
from jlm.uncertainty import likelihood_ratios, replicate, simulator

_TEST_TOL = 1e-6  # per row: a likelihood ratio needs far fewer digits than an estimate
_BEYOND_CHANCE = 1e-6  # under a χ² of twice the parameters: no replicate would reach such a likelihood ratio
_OVERLOOKED = 0.01  # the level at which the score test doubts BIC
_RANK_MARGIN = 3.0  # standard errors of a noise eigenvalue
_CLEAR_GAP = 0.5
_DRAWS = 500  # of the posterior, where only its evidence is wanted


@dataclass(frozen=True, eq=False)
class Case:
    """One data set, its fitted candidates in ascending K, and the settings of the criteria."""

    X: Floats
    Y: Floats
    given: dict[str, Any]  # sample_weight, lengths, error_cov and groups
    fitted: dict[int, JumpRegression]
    fits: dict[int, SingleFit]  # the same, as the engine sees them
    table: Table
    rng: np.random.Generator
    as_passed: tuple[Any, Any]  # X and Y as the user gave them
    only_choice: bool  # nobody reads the table, so a criterion may stop once its choice is certain
    n_bootstrap: int = 0
    level: float = 0.0
    n_folds: int = 0

    @property
    def density_sizes(self) -> Floats:
        """The parameters that each candidate has in a learned density of x."""
        return np.array([fit.density_size() for fit in self.fits.values()])


@dataclass(frozen=True, eq=False)
class Verdict:
    choice: int  # an index into the candidates
    columns: dict[str, np.ndarray]
    notes: dict[int, str] = field(default_factory=dict)  # by candidate: why a column has no value
    caveat: str = ""
    statistic: float = field(kw_only=True)  # it rises with the evidence against the least K, for ROC curves


def _lowest(case: Case, name: str, scores: Any) -> Verdict:
    scores = np.asarray(scores, dtype=float)
    open_scores = np.where(case.table["eligible"], scores, np.inf)
    return Verdict(int(open_scores.argmin()), {name: scores}, statistic=lead_of_more_regimes(-open_scores))


def _like_with_like(case: Case, name: str, values: Any, density_cost: float) -> Verdict:
    """Candidates that learn a density of x differ in it by chance, so the choice takes the score for their BIC.

    `density_cost` is what the criterion charges for each parameter of that density, beyond what BIC does.
    """
    table, values = case.table, np.asarray(values, dtype=float)
    shift = -2 * table["score"] - table["bic"] - density_cost * sizes if (sizes := case.density_sizes).any() else 0.0
    return replace(_lowest(case, name, values + shift), columns={name: values})


def _score_test(case: Case, choice: int) -> float:
    result, member, _ = list(case.fits.values())[choice]
    data = result.data.sets(one := slice(member, member + 1))
    return score_test(result.family.parameters(result.vector[one], data), data)


def _by_bic(case: Case) -> Verdict:
    return _like_with_like(case, "bic", case.table["bic"], 0.0)


def bic(case: Case) -> Verdict:
    verdict = _by_bic(case)
    if case.only_choice or verdict.choice + 1 == len(case.fits) or not _score_test(case, verdict.choice) < _OVERLOOKED:
        return verdict
    caveat = (
        f"The residuals of K={list(case.fits)[verdict.choice]} show signs of a further, close regime. BIC overlooks "
        'those, so its approx_posterior is too sure. Use BayesianJumpRegression, or criterion="evidence".'
    )
    return replace(verdict, caveat=caveat)


def aic(case: Case) -> Verdict:
    table = case.table
    values = 2 * (table["n_parameters"] - table["log_likelihood"])
    return _like_with_like(case, "aic", values, ((values - table["bic"]) / table["n_parameters"])[0])


def icl(case: Case) -> Verdict:
    return _like_with_like(case, "icl", [est.icl(*case.as_passed, **case.given) for est in case.fitted.values()], 0.0)


def custom(function: Callable[..., float]) -> Callable[[Case], Verdict]:
    def criterion(case: Case) -> Verdict:
        with torch.inference_mode(False), torch.enable_grad():  # The user's function may need autograd.
            scores = np.array([float(function(est, *case.as_passed)) for est in case.fitted.values()])
        if np.isnan(scores).any():
            raise ValueError(
                f"The criterion gave NaN for K={list(case.fitted)[np.isnan(scores).argmax()]}. It must return a number."
            )
        return _lowest(case, "score", scores)

    return criterion


def cross_validation(cases: list[Case]) -> list[Verdict]:
    """For all data sets at once, so that the folds of those with one form are one batch."""
    by_form: dict[str, list[Case]] = defaultdict(list)
    for case in cases:
        by_form[repr(next(iter(case.fitted.values())).chosen_)].append(case)
    verdicts: dict[Case, Verdict] = {}
    for own in by_form.values():
        first, X, Y = own[0], np.array([case.X for case in own]), np.array([case.Y for case in own])
        rngs = [case.rng for case in own]
        scores = held_out_likelihoods(first.fitted, X, Y, first.given, first.n_folds, _TEST_TOL, rngs)
        verdicts.update(zip(own, map(_within_one_error, own, scores), strict=True))
    return [verdicts[case] for case in cases]


def _within_one_error(case: Case, scores: Floats) -> Verdict:
    """The smallest K whose held-out likelihood is within one standard error of the best."""
    n_rows = len(case.X)
    total = scores.sum(1)
    best = np.where(case.table["eligible"], total, -np.inf).argmax()
    error = (scores - scores[best]).std(1, ddof=1) * np.sqrt(case.n_folds)
    choice = (case.table["eligible"] & (total + error >= total[best] - _TEST_TOL * n_rows)).argmax()
    return Verdict(
        int(choice),
        {"cv_log_likelihood": total, "cv_stderr": error},
        statistic=lead_of_more_regimes(np.where(case.table["eligible"], total, np.nan)),
    )


def _p_value(case: Case, null: JumpRegression, gain: float) -> tuple[float, float]:
    """The statistic and its p-value. `gain` is that of the next candidate's log-likelihood, and only saves time."""
    family, data, vector = model_vector(null, case.X, case.Y, **case.given)
    extra = family.with_regimes(family.n_regimes + 1).free().sum() - family.free().sum()
    if case.only_choice and 2 * gain > chdtri(2 * extra, _BEYOND_CHANCE):
        return 2 * gain, 1 / (1 + case.n_bootstrap)
    simulate, stopping = simulator(family, data, vector), replace(stopping_rule(null), tol=_TEST_TOL)
    # Any statistic gives a valid test. Tuning a law for every replicate would only make it slow.
    family, vector = family.under_stand_in_law(vector)
    family = family.with_switching(family.switching).with_parts(tails=family.tails.stand_in())
    observed: list[float] = []  # the real data's statistic, once the first batch has run

    def run(rngs: Generators) -> tuple[np.ndarray, np.ndarray]:
        """The real data join the first batch, where they cost as little as a replicate."""
        real = [] if observed else [case.rng]
        ratios, usable = likelihood_ratios(family, simulate(rngs, bool(real)), vector, stopping, [*real, *rngs])
        observed.extend(ratios[: len(real)])
        return ratios[len(real) :], usable[len(real) :]

    def p_value(ratios: Floats) -> float:
        return (1 + np.sum(ratios + _TEST_TOL >= observed)) / (1 + case.n_bootstrap)

    # Small batches are slower, and pay only if K is likely to stand.
    stop_early = case.only_choice and 2 * gain < chdtri(extra, case.level)
    ratios = replicate(
        data,
        case.n_bootstrap,
        run,
        case.rng,
        null.verbose,
        (lambda ratios: p_value(ratios) > case.level) if stop_early else None,
    )
    return observed[0], p_value(ratios)


def bootstrap(case: Case) -> Verdict:
    """Test K against K + 1 by a parametric bootstrap of the likelihood ratio, and stop at the first K that stands."""
    orders, eligible = list(case.fitted), case.table["eligible"]
    if orders != list(range(orders[0], orders[-1] + 1)):
        raise ValueError(f"The bootstrap tests each K against K + 1, so candidates must have no gaps; got {orders}.")
    if case.given["sample_weight"] is not None:
        raise ValueError("The bootstrap test cannot simulate weighted rows. Repeat the rows, or use another criterion.")
    if 1 / (1 + case.n_bootstrap) > case.level:
        raise ValueError(
            f"With n_bootstrap={case.n_bootstrap} no p-value can reach level={case.level}. Raise n_bootstrap."
        )
    statistic, p_value = np.full((2, len(orders)), np.nan)
    choice, gains = int(eligible.argmax()), np.diff(case.table["log_likelihood"])
    # A learned density of x gains by itself, whatever the regimes are.
    is_learned = np.array([fit.result.family.inputs.is_learned for fit in case.fits.values()])
    gains[is_learned[1:] | is_learned[:-1]] = 0.0
    while choice + 1 < len(orders) and eligible[choice + 1]:
        statistic[choice], p_value[choice] = _p_value(case, case.fitted[orders[choice]], gains[choice])
        if p_value[choice] > case.level:
            break
        choice += 1
    notes = dict.fromkeys(np.flatnonzero(np.isnan(p_value)).tolist(), "not tested")
    return Verdict(
        choice, {"lr_statistic": statistic, "p_value": p_value}, notes, statistic=np.nan_to_num(statistic[0])
    )


def score(case: Case) -> Verdict:
    """Test each K against K + 1 from its own residuals, and stop at the first K that stands."""
    p_value, candidates = np.full(len(case.fits), np.nan), np.flatnonzero(case.table["eligible"]).tolist()
    for choice in candidates:
        p_value[choice] = _score_test(case, choice)
        if not p_value[choice] <= case.level:
            break
    caveat = (
        f"The score test could not test K={list(case.fits)[choice]}, since no regime has 20 rows with noise. Use "
        'criterion="bic" or "evidence".'
    )
    notes = dict.fromkeys(np.flatnonzero(np.isnan(p_value)).tolist(), "not tested")
    return Verdict(
        choice, {"p_value": p_value}, notes, caveat if choice in notes else "", statistic=-np.log(p_value[0] + TINY)
    )


def evidence(cases: list[Case]) -> list[Verdict]:
    """The likeliest K under the posterior. For all data sets at once, so that their starts are one batch."""
    orders = {k: [case.fits[k] for case in cases] for k in cases[0].fits}
    verdicts = []
    for case, found in zip(cases, posteriors(orders, Prior(), _DRAWS, [case.rng for case in cases]), strict=True):
        columns = {name: found.table[name] for name in ("log_evidence", "log_evidence_se", "posterior")}
        verdict = _lowest(case, "", -found.table["log_evidence"] - np.log(found.table["prior"]))
        verdicts.append(replace(verdict, columns=columns, caveat=" ".join(found.failures())))
    return verdicts


def _geometry(case: Case) -> tuple[Any, Any, Any, list[int], int]:
    """The engine's view of the best model by BIC, the candidates that Z's rank can show, and the most it can."""
    est = list(case.fitted.values())[_by_bic(case).choice]
    if est.model_.outliers is not None or np.isnan(case.X).any() or np.isnan(case.Y).any():
        raise ValueError("Subspace evidence needs complete rows without gross errors. Use a likelihood criterion.")
    if not est.model_.n_inputs:
        raise ValueError("Subspace evidence needs inputs. Use a likelihood criterion.")
    noise = est.model_.noise
    if est.model_.tails or noise.power or noise.output_corr is not None or case.given["error_cov"] is not None:
        raise ValueError(
            "Subspace evidence needs independent noise that is alike in all rows. Use a likelihood criterion."
        )
    family, data, vector = model_vector(est, case.X, case.Y, **case.given)
    ceiling = max_regimes(data)
    if not (visible := [k for k in case.fitted if k <= ceiling]):
        raise ValueError(f"Subspace evidence cannot see past K={ceiling} here (A4). Use a likelihood criterion.")
    return family, data, vector, visible, ceiling


def _within_sight(case: Case, choice: int, name: str, values: list[float], ceiling: int, statistic: float) -> Verdict:
    orders, column = list(case.fitted), np.full(len(case.fitted), np.nan)
    column[: len(values)] = values
    notes = dict.fromkeys(range(len(values), len(orders)), f"cannot see past K={ceiling}")
    caveat = (
        f"Subspace evidence cannot see past K={ceiling}, which is (Nd + Ny) / Nd here, so it shows only that there "
        "are at least that many regimes. Use a likelihood criterion to look further."
    )
    return Verdict(choice, {name: column}, notes, caveat if orders[choice] == ceiling else "", statistic=statistic)


def subspace(case: Case) -> Verdict:
    """The smallest K for which Z's singular value after the first K·Nd lies at the noise floor.

    The floor is the noise of the best model by BIC, since Z alone does not show it when one value is left.
    """
    family, data, vector, visible, ceiling = _geometry(case)
    n_rows, n_columns = float(data.samples.total_weight), data.samples.n_columns
    # Per-channel noise changes the metric too. Exact inputs carry none, and stay ahead of the noise.
    variance = family.parameters(vector, data).noise_var.amax(1).clamp(min=0.0)
    variance = torch.where(variance > 0, variance, NOISE_FLOOR**0.5 * variance.amax())
    singular = to_numpy(row_space(replace(data, noise_shape=variance), 0)[0][0])
    energy = np.append(
        np.where(singular > RANK_TOLERANCE * singular[0], singular**2 / n_rows, 0.0), np.zeros(n_columns)
    )
    ratios = [energy[k * data.n_terms - data.intercept] for k in visible]
    edge = (1 + np.sqrt(n_columns / n_rows)) ** 2 + _RANK_MARGIN * np.sqrt(2 / n_rows)
    choice = next((index for index, ratio in enumerate(ratios) if ratio <= edge), len(ratios) - 1)
    return _within_sight(case, choice, "over_noise_floor", ratios, ceiling, ratios[0])


def eigengap(case: Case) -> Verdict:
    """The largest K for which the K-th eigenvalue of SCS's Laplacian is under half of the next."""
    _, data, _, visible, ceiling = _geometry(case)
    gaps = []
    for k in visible:
        found = spectral_clustering(data, k, [case.rng], max_iter=1)
        gaps.append(
            1.0 if k == 1 else float(found.full_rank * (1 - found.eigenvalues[0, -2] / found.eigenvalues[0, -1]))
        )
    choice = max((index for index, gap in enumerate(gaps) if gap > _CLEAR_GAP), default=0)
    return _within_sight(case, choice, "eigengap", gaps, ceiling, max(gaps[1:], default=np.nan))


def each(criterion: Callable[[Case], Verdict]) -> Callable[[list[Case]], list[Verdict]]:
    return lambda cases: list(map(criterion, cases))


CRITERIA: dict[str, Callable[[list[Case]], list[Verdict]]] = {
    "bic": each(bic),
    "aic": each(aic),
    "icl": each(icl),
    "cv": cross_validation,
    "bootstrap": each(bootstrap),
    "score": each(score),
    "evidence": evidence,
    "subspace": each(subspace),
    "eigengap": each(eigengap),
}
