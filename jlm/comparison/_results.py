"""The results of a study, as tables."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from jlm import crb
from jlm._checks import Floats, check_option
from jlm._text import PathLike, Table
from jlm.comparison._scoring import BLANK, Design, Row
from jlm.signals import DynamicScenario

_MEASURES = ("mse", "intercept_mse", "misclassification", "input_mse", "switch_error")


def _mean(name: str, values: Floats) -> Row:
    """The mean over the trials that have a value, and its Monte Carlo standard error."""
    values = values[~np.isnan(values)]
    stderr = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return {name: values.mean() if len(values) else np.nan, f"{name}_se": stderr}


def _table(rows: list[Row]) -> Table:
    return Table({name: np.array([row[name] for row in rows]) for name in rows[0]})


def _bound(kind: str, scenario: Design, snr_db: float) -> Any:
    if isinstance(scenario, DynamicScenario):
        return crb.dynamic(scenario, snr_db).coef_var if kind == "crb" else np.full(scenario.coef.shape, np.nan)
    model, design = scenario.model(snr_db), (scenario.inputs, scenario.labels)
    shaped = partial(scenario.model, snr_db, input_model="mixture")
    compute = {
        "crb": lambda: crb.clairvoyant(model, *design).coef_var,
        "input_crb": lambda: np.diagonal(crb.clairvoyant(model, *design).input_cov, axis1=1, axis2=2).real.mean(),
        "blind_crb": lambda: crb.label_blind(shaped(), scenario.n_samples).coef_var,
        "best_misclassification": lambda: crb.misclassification(shaped(), *design),
    }
    return compute[kind]()


class Comparison:
    """What `compare` found. NaN marks a figure that does not exist, such as the MSE of a failed trial.

    Attributes
    ----------
    rows : one row for each estimator, scenario, SNR and trial, failed ones included.
    scenarios : by name; a single scenario has the name "".
    seed : as `random_state`, it repeats the study.
    """

    def __init__(
        self, results: dict[tuple[str, str, float], list[Row]], scenarios: dict[str, Design], seed: int
    ) -> None:
        self.scenarios, self.seed = scenarios, seed
        self._cells: dict[tuple[str, str, float], Table] = {}
        for cell, rows in results.items():
            coef = scenarios[cell[1]].coef
            blank = [np.nan] * coef.size * (1 + np.iscomplexobj(coef))
            errors = np.array([row["coef_error"] or blank for row in rows]).view(coef.dtype).reshape(-1, *coef.shape)
            columns = {name: np.array([row[name] for row in rows]) for name in BLANK if name != "coef_error"}
            self._cells[cell] = Table(columns, error=columns["error"].astype(object), coef_error=errors)
        self._bounds: dict[tuple[str, str, float], Any] = {}

    @cached_property
    def rows(self) -> Table:
        """Every trial, failed ones included."""
        parts = [
            {
                name: np.full(len(trials["mse"]), key)
                for name, key in zip(("estimator", "scenario", "snr_db"), cell, strict=True)
            }
            | {"trial": np.arange(len(trials["mse"]))}
            | {name: column for name, column in trials.items() if name != "coef_error"}
            for cell, trials in self._cells.items()
        ]
        return Table({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    def coef_errors(self, estimator: str, snr_db: float, scenario: Any = "") -> Floats:
        """(n_trials, K, Ny, Nd) estimate less truth, with the regimes matched."""
        if (cell := (estimator, str(scenario), snr_db)) not in self._cells:
            raise KeyError(f"The study has no {cell}. It has {list(self._cells)}.")
        return self._cells[cell]["coef_error"]

    def summary(self, by: str = "overall", *, label_blind: bool = False) -> Table:
        """Means over the trials, with standard errors (`_se`) and bounds.

        `by` is "overall", "regime" or "entry" for the errors of Θ, which cover the trials that found the right K,
        or "n_regimes" for how often each K was chosen. `label_blind` adds the bounds that take a moment to
        integrate: `blind_crb`, and overall `best_misclassification`.
        """
        parts = {
            "overall": self._overall,
            "regime": self._by_regime,
            "entry": self._by_entry,
            "n_regimes": self._by_order,
        }
        rows = []
        for (estimator, name, snr_db), trials in self._cells.items():
            scenario = self.scenarios[name]
            key = {
                "estimator": estimator,
                "scenario": name,
                "n_samples": scenario.n_samples,
                "snr_db": snr_db,
            }
            rows += [key | row for row in parts[check_option("by", by, parts)](trials, name, snr_db, label_blind)]
        return _table(rows)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def to_csv(self, path: PathLike) -> None:
        """Write `rows`. For a summary, use `summary().to_csv(path)`."""
        self.rows.to_csv(path)

    def plot(self, metric: str = "mse", ax: Any = None, **options: Any) -> Any:
        """Draw `jlm.plot.<metric>`: "mse", "bias", "misclassification" or "detection". Returns the axes."""
        from jlm import plot  # Here, because it needs matplotlib and this class does not.

        check_option("metric", metric, ("mse", "bias", "misclassification", "detection"))
        return getattr(plot, metric)(self, ax=ax, **options)

    def _bound(self, kind: str, name: str, snr_db: float) -> Any:
        """NaN where the bound does not apply, as `label_blind` does not to a gate."""
        scenario = self.scenarios[name]
        if (kind, name, snr_db) not in self._bounds:
            try:
                self._bounds[kind, name, snr_db] = _bound(kind, scenario, snr_db)
            except ValueError:
                self._bounds[kind, name, snr_db] = np.full(scenario.coef.shape, np.nan)
        return self._bounds[kind, name, snr_db]

    def _errors(self, trials: Table, name: str, snr_db: float, blind: bool, part: tuple[int, ...]) -> Row:
        """The figures of one part of Θ: all of it, a regime, or an entry."""
        errors = np.moveaxis(trials["coef_error"], 0, -1)[part].reshape(-1, len(trials["mse"])).T
        row = _mean("mse", np.square(np.abs(errors)).mean(1))
        for kind in ("crb", "blind_crb")[: 1 + blind]:
            row[kind] = self._bound(kind, name, snr_db)[part].mean()
        row["mse_over_crb"] = row["mse"] / row["crb"] if row["crb"] > 0 else np.nan
        entries = _table([_mean("bias", column) for column in errors.T])
        if len(part) == 3:
            return row | {figure: values[0] for figure, values in entries.items()}
        return row | {figure: np.sqrt(np.square(np.abs(values)).mean()) for figure, values in entries.items()}

    def _overall(self, trials: Table, name: str, snr_db: float, blind: bool) -> Iterator[Row]:
        row: Row = {
            "n_trials": len(trials["mse"]),
            "n_failed": trials["failed"].sum(),
            "n_unconverged": np.sum(~trials["converged"] & ~trials["failed"]),
            "right_n_regimes": np.mean(trials["n_regimes"] == self.scenarios[name].n_regimes),
            **self._errors(trials, name, snr_db, blind, ()),
        }
        for measure in _MEASURES[1 + (all(s.intercept is None for s in self.scenarios.values())) :]:
            row |= _mean(measure, trials[measure])
        for kind in ("input_crb", "best_misclassification")[: 1 + blind]:
            row[kind] = np.mean(self._bound(kind, name, snr_db))
        yield row | {"time": trials["time"].mean()}

    def _by_regime(self, trials: Table, name: str, snr_db: float, blind: bool) -> Iterator[Row]:
        for k in range(self.scenarios[name].n_regimes):
            yield {"regime": k} | self._errors(trials, name, snr_db, blind, (k,))

    def _by_entry(self, trials: Table, name: str, snr_db: float, blind: bool) -> Iterator[Row]:
        for entry, value in np.ndenumerate(self.scenarios[name].coef):
            place = dict(zip(("regime", "output", "input"), entry, strict=True))
            yield place | {"true": value} | self._errors(trials, name, snr_db, blind, entry)

    def _by_order(self, trials: Table, name: str, snr_db: float, blind: bool) -> Iterator[Row]:
        """A failed trial counts as K = 0."""
        seen = np.unique(np.concatenate([cell["n_regimes"] for cell in self._cells.values()]))
        for k in np.union1d(seen, [scenario.n_regimes for scenario in self.scenarios.values()]):
            chosen = _mean("share", (trials["n_regimes"] == k).astype(float))
            yield {"n_regimes": k, "is_true": k == self.scenarios[name].n_regimes} | chosen
