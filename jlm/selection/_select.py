"""Fit every candidate K in one joint search, and choose among them."""

import time
from collections.abc import Callable, Iterable, Iterator
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import clone

from jlm._checks import (
    Floats,
    Generators,
    Seed,
    as_generator,
    check_count,
    check_data,
    check_fraction,
    check_n_regimes,
    check_option,
)
from jlm._naming import header, naming
from jlm._text import Table
from jlm._warnings import warn
from jlm.estimators import JumpEstimator, JumpRegression, SingleFit, Wanted, evidence_table, warn_of_doubts
from jlm.selection._criteria import CRITERIA, Case, custom, each

Criterion = str | Callable[[JumpRegression, Any, Any], float]


@dataclass(frozen=True, eq=False)
class Selection:
    """The chosen K, and the evidence for every candidate.

    `table` has one row for each candidate. Its `approx_posterior` is exp(-BIC / 2), normalised, or exp(score)
    where a candidate has a mixture of inputs: a rough approximation, which is far too sure of few regimes where they
    are close. The criterion "evidence" gives the `posterior` itself.
    A NaN in it is always explained in the column `note`.
    """

    n_regimes: int
    table: Table
    estimators: dict[int, JumpRegression]  # fitted, by K
    criterion: str

    @property
    def best_estimator(self) -> JumpRegression:
        """The fit of the chosen K."""
        return self.estimators[self.n_regimes]

    def _repr_html_(self) -> str:
        return f"<p>Chosen: K = {self.n_regimes:d}</p>{self.table._repr_html_()}"


class RegimeSelector(JumpEstimator):
    """`select_n_regimes` as an estimator, for `compare` and pipelines. It takes on the chosen fit's attributes.

    Parameters are those of `select_n_regimes`; `estimator=None` means `JumpRegression()`.

    Attributes
    ----------
    selection_ : the table of candidates.
    best_estimator_ : the chosen `JumpRegression`, for its standard errors and summary.
    """

    def __init__(
        self,
        estimator: JumpRegression | None = None,
        candidates: Iterable[int] = (1, 2, 3, 4, 5, 6),
        criterion: Criterion = "bic",
        *,
        n_bootstrap: int = 99,
        level: float = 0.05,
        n_folds: int = 5,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.candidates = candidates
        self.criterion = criterion
        self.n_bootstrap = n_bootstrap
        self.level = level
        self.n_folds = n_folds
        self.random_state = random_state

    def fit(
        self, X: Any, Y: Any, sample_weight: Any = None, lengths: Any = None, error_cov: Any = None, groups: Any = None
    ) -> Self:
        """Choose K for X (N, Nd) and Y (N, Ny) or (N,)."""
        given = {"sample_weight": sample_weight, "lengths": lengths, "error_cov": error_cov, "groups": groups}
        selection, attributes = self._select(X, Y, given)
        return self._adopt(attributes | {"best_estimator_": selection.best_estimator}, X, Y, given)

    @property
    def _template(self) -> JumpRegression:
        if not isinstance(self.estimator, JumpRegression | None):
            raise TypeError(
                "Choosing K needs maximised likelihoods, so pass a JumpRegression, "
                f"not {type(self.estimator).__name__}."
            )
        return JumpRegression() if self.estimator is None else self.estimator

    @property
    def _allows_nan(self) -> bool:
        return self._template._allows_nan

    def _as_fitted(self) -> Self:
        view = super()._as_fitted()
        view.estimator = self.best_estimator_._as_fitted()
        return view

    def _select(self, X: Any, Y: Any, given: dict[str, Any]) -> tuple[Selection, dict[str, Any]]:
        x, y = check_data(X, Y, self._allows_nan, self._template._takes_no_inputs(X))
        self._template._check_frames(X, Y, given)
        rng = as_generator(self._template.random_state if self.random_state is None else self.random_state)
        with torch.inference_mode(), naming(X, Y):
            ((selection, fit, caveat),) = self._selections(x[None], y[None], [rng], given, (X, Y))
            warn([caveat] if caveat else [])
            is_last = not caveat and len(selection.estimators) > 1 and selection.n_regimes == max(selection.estimators)
            more = f"The best K is the largest candidate, {selection.n_regimes}. There may be more: try larger K."
            warn_of_doubts(selection.best_estimator, fit.result, [more] * is_last)
            return selection, fit.attributes() | {"selection_": selection.table}

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[SingleFit]:
        """`shared` may be given: a dict, through which selectors of one `_search_settings` fit the candidates once."""
        nothing = dict.fromkeys(("sample_weight", "lengths", "error_cov", "groups"))
        return [fit for _, fit, _ in self._selections(X, Y, rngs, nothing, shared=given.get("shared"))]

    @property
    def _search_settings(self) -> list[Any]:
        """All that the candidates' fits depend on, besides the data."""
        return [self.estimator, self.candidates, self.random_state, self._wanted]

    @property
    def _wanted(self) -> Wanted:
        """Some criteria know only plain noise, and the posterior must not reward a K for its density of the inputs."""
        name = self.criterion if isinstance(self.criterion, str) else ""
        return Wanted(plain_noise=name in ("evidence", "subspace", "eigengap"), one_density=name == "evidence")

    @property
    def options_(self) -> dict[str, Any]:
        """Those of the chosen `JumpRegression`, as its fit resolved them."""
        return self.best_estimator_.options_

    def _cases(
        self, X: Floats, Y: Floats, rngs: Generators, given: dict[str, Any], as_passed: tuple[Any, Any] | None
    ) -> list[Case]:
        orders = sorted({check_n_regimes(k) for k in self.candidates}) if isinstance(self.candidates, Iterable) else []
        if not orders:
            raise ValueError(f"candidates must list numbers of regimes, such as range(1, 7); got {self.candidates!r}.")
        names = header(as_passed and as_passed[0])
        fits = self._template._solve_orders(
            X, Y, range(orders[0], orders[-1] + 1), rngs, self._wanted, **given, names=names
        )
        blanks = {
            k: clone(self._template).set_params(n_regimes=k, max_regimes=JumpRegression().max_regimes) for k in orders
        }
        found = []
        for index, (x, y, rng) in enumerate(zip(X, Y, rngs, strict=True)):
            own, passed = {k: fits[k][index] for k in orders}, as_passed or (x, y)
            fitted = {k: copy(blanks[k])._adopt(fit.attributes(), *passed, given) for k, fit in own.items()}
            table = evidence_table([fit.entry for fit in own.values()])
            found.append(Case(x, y, given, fitted, own, table, rng, passed, as_passed is None))
        return found

    def _selections(
        self,
        X: Floats,
        Y: Floats,
        rngs: Generators,
        given: dict[str, Any],
        as_passed: tuple[Any, Any] | None = None,
        shared: dict[str, Any] | None = None,
    ) -> Iterator[tuple[Selection, SingleFit, str]]:
        """For each data set: its selection, the chosen fit, and what its user should be warned of."""
        if callable(self.criterion):
            name, judge = getattr(self.criterion, "__name__", "custom"), each(custom(self.criterion))
        else:
            name = check_option("criterion", self.criterion, CRITERIA, "a function of (estimator, X, Y)")
            judge = CRITERIA[name]
        settings: dict[str, Any] = {
            "n_bootstrap": check_count("n_bootstrap", self.n_bootstrap),
            "level": check_fraction("level", self.level),
            "n_folds": check_count("n_folds", self.n_folds, 2),
        }
        shared = {} if shared is None else shared
        if "cases" not in shared:
            began = time.perf_counter()
            shared.update(cases=self._cases(X, Y, rngs, given, as_passed), seconds=time.perf_counter() - began)
        # In a study each criterion goes on from its own copy of the generator, as it would alone.
        cases = [
            replace(case, table=Table(case.table), rng=case.rng if as_passed else deepcopy(case.rng), **settings)
            for case in shared["cases"]
        ]
        for case, verdict in zip(cases, judge(cases), strict=True):
            table, orders = case.table, list(case.fits)
            flaws = np.where(table.get("distinct", True), "a regime collapsed", "regimes differ only by place")
            notes = [verdict.notes.get(i, flaw) for i, flaw in enumerate(np.where(table["eligible"], "", flaws))]
            table.update(verdict.columns, selected=np.arange(len(orders)) == verdict.choice, note=np.array(notes))
            chosen = orders[verdict.choice]
            yield (
                Selection(chosen, table, case.fitted, name),
                case.fits[chosen]._replace(lead=float(verdict.statistic)),
                verdict.caveat,
            )


def select_n_regimes(
    estimator: JumpRegression,
    X: Any,
    Y: Any,
    candidates: Iterable[int] = range(1, 7),
    criterion: Criterion = "bic",
    *,
    n_bootstrap: int = 99,
    level: float = 0.05,
    n_folds: int = 5,
    random_state: Seed = None,
    sample_weight: Any = None,
    lengths: Any = None,
    error_cov: Any = None,
    groups: Any = None,
) -> Selection:
    """Detect the number of regimes and estimate them jointly.

    Neighbouring orders start from each other by splitting and merging, so an unpenalised likelihood never falls as K
    grows. A candidate with a collapsed regime is reported and never chosen.

    Parameters
    ----------
    estimator : gives the model's options. It is not changed, and its `n_regimes` is ignored. What it leaves unstated
        is chosen by the score, and all candidates are then compared in that one form.
    criterion : "bic", "aic", "icl", "cv", "evidence" (the likeliest K under the default `Prior`), "score",
        "bootstrap", "subspace", "eigengap", or a function of (fitted estimator, X, Y) for which lower is better.
    n_bootstrap : replicates of each bootstrap test.
    level : the significance level of each score or bootstrap test.
    n_folds : for cross-validation.
    random_state : None takes the estimator's.
    """
    selector = RegimeSelector(
        estimator,
        candidates,
        criterion,
        n_bootstrap=n_bootstrap,
        level=level,
        n_folds=n_folds,
        random_state=random_state,
    )
    return selector._select(
        X, Y, {"sample_weight": sample_weight, "lengths": lengths, "error_cov": error_cov, "groups": groups}
    )[0]
