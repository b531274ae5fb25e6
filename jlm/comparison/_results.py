"""The results of a study, as tables."""

import copy
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from jlm import crb
from jlm._checks import Floats, check_fraction, check_option
from jlm._complex import Numbers
from jlm._text import PathLike, Table
from jlm.comparison._cells import Cell, joined, mean, partial_note, ratio, stacked, trial_table, with_design
from jlm.comparison._contrasts import paired_difference, roc
from jlm.comparison._fingerprint import fingerprint
from jlm.comparison._scoring import BLANK, Row
from jlm.comparison._sources import Design, is_fixed
from jlm.models import JumpLinearModel
from jlm.signals import DynamicScenario

_MEASURES = ("intercept_mse", "misclassification", "input_mse", "switch_error", "regime_distance", "coverage")
_COLUMNS = ("trial", *(name for name in BLANK if name != "coef_error"), "n_samples", "true_n_regimes", "seed")
_PLOTS = ("mse", "bias", "misclassification", "detection", "roc")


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


def _over_entries(values: Numbers, part: tuple[int, ...]) -> Numbers:
    """(T, n) from (T, K, Ny, Nd)."""
    return np.moveaxis(values, 0, -1)[part].reshape(-1, len(values)).T


class Comparison:
    """What `compare` found. NaN marks a figure that does not exist, such as the MSE of a failed trial.

    Attributes
    ----------
    rows : one row for each estimator, scenario, SNR and trial, failed ones included.
    scenarios : by name; a single scenario has the name "". A pickle leaves functions out, as None.
    seed : as `random_state`, it repeats the study. In joined studies it is the first one's.
    """

    def __init__(self, results: dict[Cell, list[Row]], scenarios: dict[str, Any], seed: int) -> None:
        self.scenarios, self.seed = scenarios, seed
        self._cells = {cell: trial_table(rows, scenarios[cell[1]], seed) for cell, rows in results.items()}
        self._bounds: dict[tuple[str, str, float], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"scenarios": {name: None if callable(s) else s for name, s in self.scenarios.items()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for cell, trials in self._cells.items():
            if "seed" not in trials:  # It is from an earlier release.
                size = len(trials["mse"])
                added = {name: np.full(size, blank) for name, blank in BLANK.items() if name not in trials}
                added |= {"seed": np.full(size, self.seed), "trial": np.arange(size)}
                self._cells[cell] = with_design(Table(trials | added), self.scenarios[cell[1]])
                vars(self).pop("rows", None)

    @cached_property
    def rows(self) -> Table:
        """Every trial, failed ones included."""
        parts = [
            {
                name: np.full(len(trials["mse"]), key)
                for name, key in zip(("estimator", "scenario", "snr_db"), cell, strict=True)
            }
            | {name: trials[name] for name in _COLUMNS}
            | {"crb": self._bounds_of("crb", cell)}
            for cell, trials in self._cells.items()
        ]
        return Table({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    def coef_errors(self, estimator: str, snr_db: float, scenario: Any = "") -> Floats:
        """(n_trials, K, Ny, Nd) estimate less truth, with the regimes matched."""
        if (cell := (str(estimator), str(scenario), snr_db)) not in self._cells:
            raise KeyError(f"The study has no {cell}. It has {list(self._cells)}.")
        if "coef_error" not in self._cells[cell]:
            raise ValueError("Θ has another shape from trial to trial, so its entries have no errors. Use the rows.")
        return self._cells[cell]["coef_error"]

    def summary(self, by: str = "overall", *, label_blind: bool = False) -> Table:
        """Means over the trials, with standard errors (`_se`) and bounds.

        `by` is "overall", "regime" or "entry" for the errors of Θ, or "n_regimes" for how often each K was chosen.
        The errors of Θ cover the `n_scored` trials that found the right K, and `note` names every figure that rests on
        a part of the trials. `label_blind` adds the bounds that take a moment to integrate: `blind_crb`, and overall
        `best_misclassification`. `n_unconverged` counts unfinished fits, and `intercept_mse` is the error of b.
        """
        parts = {
            "overall": self._overall,
            "regime": self._by_regime,
            "entry": self._by_entry,
            "n_regimes": self._by_order,
        }
        part = parts[check_option("by", by, parts)]
        return stacked([self._key(cell) | row for cell in self._cells for row in part(cell, label_blind)])

    def paired(self, a: Any, b: Any, column: str = "mse", level: float = 0.95) -> Table:
        """For each scenario and SNR: the mean of estimator `a`'s `column` less `b`'s, over the trials that both have.

        `low` and `high` are the ends of its interval. For estimators that choose K, use "regime_distance".
        """
        check_option("column", column, ("mse", *_MEASURES, "time", "n_regimes"))
        names, level = list(dict.fromkeys(cell[0] for cell in self._cells)), check_fraction("level", level)
        a, b = (check_option("estimator", str(name), names) for name in (a, b))
        cells = [cell for cell in self._cells if cell[0] == a and (b, *cell[1:]) in self._cells]
        if not cells:
            raise ValueError(f"{a!r} and {b!r} have no scenario and SNR in common. Run them on the same.")
        found = [paired_difference(self._cells[cell], self._cells[b, *cell[1:]], column, level) for cell in cells]
        keys = [self._key(cell) | {"estimator": f"{a} less {b}"} for cell in cells]
        return stacked([key | row for key, row in zip(keys, found, strict=True)])

    def roc(self, null: Any = None, alternative: Any = None) -> Table:
        """For each estimator that has a `statistic`, and each SNR: `detection` against `false_alarm`, by `threshold`.

        `null` and `alternative` name scenarios. By default they are the trials with the least true K, and the others.
        """
        rows, parts = self.rows, []
        is_null = rows["true_n_regimes"] == rows["true_n_regimes"].min()
        if null is not None:
            is_null = rows["scenario"] == check_option("null", str(null), self.scenarios)
        is_other = ~is_null
        if alternative is not None:
            is_other = rows["scenario"] == check_option("alternative", str(alternative), self.scenarios)
        for estimator, snr_db in dict.fromkeys((cell[0], cell[2]) for cell in self._cells):
            own = (rows["estimator"] == estimator) & (rows["snr_db"] == snr_db)
            sides = [rows["statistic"][own & side] for side in (is_null & ~is_other, is_other)]
            if not any(np.isnan(side).all() for side in sides):
                curve = roc(*sides)
                note = partial_note([("statistic", np.concatenate(sides))])
                labels = {"estimator": estimator, "snr_db": snr_db, "note": note}
                parts.append({name: np.full(len(curve["threshold"]), key) for name, key in labels.items()} | curve)
        if not parts:
            raise ValueError(
                "A ROC curve needs an estimator that chooses K, on trials of two true K at one SNR. Add a scenario of "
                "fewer regimes, and RegimeSelectors."
            )
        names = ("estimator", "snr_db", "threshold", "false_alarm", "detection", "note")
        return Table({name: np.concatenate([part[name] for part in parts]) for name in names})

    def join(self, *others: "Comparison") -> Self:
        """A new study with the estimators, scenarios, SNRs and trials of all. The same name means the same thing."""
        whole = copy.copy(self)
        whole.scenarios, whole._cells, whole._bounds = dict(self.scenarios), dict(self._cells), {}
        vars(whole).pop("rows", None)
        for other in others:
            if not isinstance(other, Comparison):
                raise TypeError(f"Join what jlm.compare returns, not a {type(other).__name__}.")
            for name, source in other.scenarios.items():
                whole.scenarios.setdefault(name, source)
                if any(cell[1] == name for cell in whole._cells) and not whole._has_scenario_of(other, name):
                    raise ValueError(f"The studies have different scenarios of the name {name!r}. Name them apart.")
            for cell, trials in other._cells.items():
                whole._cells[cell] = joined(whole._cells[cell], trials, cell) if cell in whole._cells else trials
        return whole

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def to_csv(self, path: PathLike) -> None:
        """Write `rows`. For a summary, use `summary().to_csv(path)`."""
        self.rows.to_csv(path)

    def plot(self, metric: str = "mse", ax: Any = None, **options: Any) -> Any:
        """Draw `jlm.plot.<metric>` for "mse", "bias", "misclassification", "detection" or "roc". Returns the axes.

        Any other column of `summary` goes to `jlm.plot.column`.
        """
        from jlm import plot  # Here, because it needs matplotlib and this class does not.

        return (getattr(plot, metric) if metric in _PLOTS else partial(plot.column, name=metric))(
            self, ax=ax, **options
        )

    def _has_scenario_of(self, other: "Comparison", name: str) -> bool:
        """As far as can be seen: a pickle has lost its functions, and a model does not hold its number of rows."""
        ours, theirs = self.scenarios[name], other.scenarios[name]
        if ours is None or theirs is None:
            return all(own is None or callable(own) for own in (ours, theirs))
        cells = (trials for study in (self, other) for cell, trials in study._cells.items() if cell[1] == name)
        has_one_size = not isinstance(ours, JumpLinearModel) or len({own["n_samples"][0] for own in cells}) == 1
        return has_one_size and fingerprint(ours) == fingerprint(theirs)

    def _key(self, cell: Cell) -> Row:
        sizes = self._cells[cell]["n_samples"]
        n_samples = sizes.mean() if np.ptp(sizes) else sizes[0]
        return {"estimator": cell[0], "scenario": cell[1], "n_samples": n_samples, "snr_db": cell[2]}

    def _bounds_of(self, kind: str, cell: Cell, part: tuple[int, ...] = ()) -> Floats:
        """(T,) each trial's, or NaN where it does not apply, as `label_blind` does not to drawn designs."""
        trials, scenario, key = self._cells[cell], self.scenarios[cell[1]], (kind, *cell[1:])
        if not is_fixed(scenario):
            if kind == "crb" and part:
                return _over_entries(trials["coef_var"], part).mean(1)
            return trials.get(kind, np.full(len(trials["mse"]), np.nan))
        if key not in self._bounds:
            try:
                self._bounds[key] = _bound(kind, scenario, cell[2])
            except ValueError:
                self._bounds[key] = np.full(scenario.coef.shape, np.nan)
        return np.full(len(trials["mse"]), np.mean(np.asarray(self._bounds[key])[part]))

    def _errors(self, cell: Cell, blind: bool, part: tuple[int, ...]) -> Row:
        """The figures of one part of Θ: all of it, a regime, or an entry."""
        trials, bounds = self._cells[cell], self._bounds_of("crb", cell, part)
        has_entries = "coef_error" in trials and trials["coef_error"].size
        errors = _over_entries(trials["coef_error"], part) if has_entries else np.full((len(bounds), 1), np.nan)
        squares = np.square(np.abs(errors)).mean(1) if part else trials["mse"]
        row = mean("mse", squares) | {"crb": mean("crb", bounds)["crb"]}
        row |= {"blind_crb": self._bounds_of("blind_crb", cell, part)[0]} if blind else {}
        row |= ratio("mse_over_crb", squares, bounds)
        for figure, values in stacked([mean("bias", column) for column in errors.T]).items():
            row[figure] = values[0] if len(part) == 3 else np.sqrt(np.square(np.abs(values)).mean())
        counts = {"n_trials": len(squares), "n_scored": np.count_nonzero(~np.isnan(squares))}
        return row | counts | {"note": partial_note([("mse", squares), ("bias", errors[:, 0]), ("crb", bounds)])}

    def _overall(self, cell: Cell, blind: bool) -> Iterator[Row]:
        trials, everyone = self._cells[cell], self._cells.values()
        errors = self._errors(cell, blind, ())
        row: Row = {
            "n_trials": len(trials["mse"]),
            "n_failed": trials["failed"].sum(),
            "n_unconverged": np.sum(~trials["converged"] & ~trials["failed"]),
            **mean("right_n_regimes", (trials["n_regimes"] == trials["true_n_regimes"]).astype(float)),
        } | {name: value for name, value in errors.items() if name != "note"}
        is_absent = {
            "intercept_mse": not any(own["has_intercept"].any() for own in everyone),
            "coverage": all(np.isnan(own["coverage"]).all() for own in everyone),
        }
        measures = [name for name in _MEASURES if not is_absent.get(name)]
        for measure in measures:
            row |= mean(measure, trials[measure])
        for kind in ("input_crb", "best_misclassification")[: 1 + blind]:
            row[kind] = mean(kind, self._bounds_of(kind, cell))[kind]
        notes = errors["note"], partial_note((name, trials[name]) for name in measures)
        yield row | {"time": trials["time"].mean(), "note": "; ".join(filter(None, notes))}

    def _by_regime(self, cell: Cell, blind: bool) -> Iterator[Row]:
        for k in range(self.coef_errors(cell[0], cell[2], cell[1]).shape[1]):
            yield {"regime": k} | self._errors(cell, blind, (k,))

    def _by_entry(self, cell: Cell, blind: bool) -> Iterator[Row]:
        self.coef_errors(cell[0], cell[2], cell[1])
        scenario = self.scenarios[cell[1]]
        for entry, value in np.ndenumerate(scenario.coef if is_fixed(scenario) else self._cells[cell]["coef"].mean(0)):
            place = dict(zip(("regime", "output", "input"), entry, strict=True))
            yield place | {"true": value} | self._errors(cell, blind, entry)

    def _by_order(self, cell: Cell, blind: bool) -> Iterator[Row]:
        """A failed trial counts as K = 0."""
        trials, names = self._cells[cell], ("n_regimes", "true_n_regimes")
        for k in np.unique(np.concatenate([own[name] for own in self._cells.values() for name in names])):
            chosen = mean("share", (trials["n_regimes"] == k).astype(float))
            yield {"n_regimes": k, "is_true": (trials["true_n_regimes"] == k).all()} | chosen
