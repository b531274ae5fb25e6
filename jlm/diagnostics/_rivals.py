"""What the runs that lost the search say about the one that won."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment

from jlm._naming import either
from jlm._tensors import TINY, to_numpy
from jlm._text import Table
from jlm.data import StandardizedData
from jlm.models import ModelFamily, responsibilities
from jlm.refinement import Stop, signatures
from jlm.search import CLOSE, Candidates, differ, subsample

_MOST_OPTIMA = 8
_ROWS = 4_096  # on which two fits' labels are compared
_OTHER_ROWS = 0.4  # of an average regime's rows: so many must change regime for a rival to tell another story
_CLOSE_MIXTURES = 2 * CLOSE  # where the components happen to lie moves a score by about as much again
_FAR_BETTER = 25.0  # in the score


def _by_score(runs: list[Candidates]) -> list[Candidates]:
    """The sound ones, one by one."""
    places = [(-own.score[i], shelf, i) for shelf, own in enumerate(runs) for i in np.flatnonzero(own.optima.sound)]
    return [runs[shelf].only([i]) for _, shelf, i in sorted(places)]


def _distinct(winner: Candidates, runs: list[Candidates]) -> list[Candidates]:
    found, maps = [winner], {winner.family.n_regimes: signatures(winner.family, winner.optima.vector)}
    for run in runs:
        own, k = signatures(run.family, run.optima.vector), run.family.n_regimes
        if len(found) < _MOST_OPTIMA and run.score <= winner.score and differ(own, maps.get(k, own[:0])).all():
            found, maps[k] = [*found, run], np.vstack([maps.get(k, own[:0]), own])
    return sorted(found, key=lambda run: -run.score[0])


def _moved(optima: list[Candidates], data: StandardizedData) -> list[float]:
    """The share of the rows that each puts in another regime than the first does, however it numbers them."""
    if len(optima) == 1:
        return [0.0]
    some, shares = subsample(optima[0].family, data, _ROWS), []
    tables = [responsibilities(f.parameters(run.vector, some), some.samples, standardized=True) for f, run in optima]
    ours, *others = (to_numpy(some.samples.weighted(table)[0]) for table in tables)
    for theirs in others:
        shared = np.nan_to_num(np.minimum(ours[:, None], theirs).sum(2))
        shares.append(1 - shared[linear_sum_assignment(shared, maximize=True)].sum() / max(ours.sum(), TINY))
    return [0.0, *shares]


def optima_table(
    winner: Candidates, data: StandardizedData, finished: list[Candidates], others: list[Candidates]
) -> Table:
    """One data set's distinct optima on all rows, from the best score down."""
    optima = _distinct(winner, _by_score(finished) + _by_score(others))
    priors = [float(family.log_prior(family.parameters(run.vector, data))) for family, run in optima]
    units = data.log_jacobian()[0] * (winner.optima.labels is None)
    return Table(
        origin=np.array([str(run.start[0]) for _, run in optima]),
        n_regimes=np.array([family.n_regimes for family, _ in optima]),
        score=np.concatenate([run.score for run in optima]),
        log_likelihood=np.concatenate([run.objective for _, run in optima]) - priors - units,
        passes=np.array([len(run.history[0]) - 1 for _, run in optima]),
        converged=np.concatenate([run.stop == Stop.CONVERGED for _, run in optima]),
        rows_moved=np.array(_moved(optima, data)),
    )


def other_optimum(table: Table, family: ModelFamily, data: StandardizedData) -> Iterator[str]:
    """From an `optima_table`."""
    gaps, n_regimes, moved = table["score"][0] - table["score"], table["n_regimes"], table["rows_moved"]
    for run in np.flatnonzero(
        (gaps < (_CLOSE_MIXTURES if family.inputs.is_learned else CLOSE))
        & (n_regimes == n_regimes[0])
        & (moved * n_regimes > _OTHER_ROWS)
    )[:1]:
        has_groups, has_ties = data.samples.groups is not None, family.regimes.constraints is not None
        others = not has_groups and "pass groups", not has_ties and "use shared_coef", "add rows at other inputs"
        remedy = either("Label more rows", *others)
        yield (
            f"A different optimum is about as likely: its score differs by {gaps[run]:.2f}, and it puts "
            f"{moved[run]:.0%} of the rows in another regime; see search_. The data do not decide between them, and "
            f"the intervals ignore that. {remedy}."
        )


def collapsed_but_better(winner: Candidates, data: StandardizedData, runs: list[Candidates]) -> Iterator[str]:
    """A far better run that was refused for one of its regimes.

    A regime with a noise of its own can gain so much on any few rows, so it must hold more than chance would give it.
    """
    refused, n_regimes = [], winner.family.n_regimes
    for own in runs:
        # Under another background, its regimes may only be too wide.
        is_alike = own.family.outliers.shape == winner.family.outliers.shape
        if is_alike and (is_better := ~own.optima.sound & (own.score > winner.score + _FAR_BETTER)).any():
            family, optima = own = own.only(is_better)
            unsound = ~family.sound_regimes(optima.vector, optima.counts, data)
            rows = to_numpy((optima.counts / data.row_unit).where(unsound, np.inf).amin(1))
            is_bounded = (
                not (family.noise.by_regime or family.inputs.depends_on_regime) and family.n_regimes == n_regimes
            )
            least = 0.5 if is_bounded else 2 * data.n_terms + 0.5
            refused += [(s, n, family.n_regimes) for s, n in zip(own.score, rows, strict=True) if least < n < np.inf]
    for score, n_rows, order in sorted(refused)[-1:]:
        shared = winner.family.noise.by_regime and 'use noise="shared"'
        remedy = either("Remove such rows", data.background is None and "use outliers=True", shared)
        yield (
            f"The fit of {n_regimes} regime{'s' * (n_regimes > 1)} passed over one of {order} whose score is higher by "
            f"{score - winner.score[0]:.0f}, because a regime of that one collapsed onto {n_rows:.0f} rows that it "
            f"fits almost exactly. Repeated rows can cause this too. {remedy}."
        )
