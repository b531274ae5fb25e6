"""Plots of a Monte Carlo study."""

from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes

from jlm import crb
from jlm._checks import check_option
from jlm._text import Table
from jlm.models import Scenario
from jlm.plot._common import as_label, axes_or_new
from jlm.plot._curves import draw_curves, where

_BOUND_TRIALS = 1_000
_BOUNDS = {"input_mse": {"input_crb": "clairvoyant bound"}}


class Study(Protocol):
    """What `jlm.compare` returns."""

    scenarios: dict[str, Any]

    def summary(self, by: str = "overall", *, label_blind: bool = False) -> Table: ...

    def paired(self, a: Any, b: Any, column: str = "mse", level: float = 0.95) -> Table: ...

    def roc(self, null: Any = None, alternative: Any = None) -> Table: ...


def _part(result: Study, regime: int | None, entry: tuple[int, int] | None, blind: bool) -> tuple[Table, str]:
    if entry is not None:
        table = where(result.summary("entry", label_blind=blind), regime=regime or 0, output=entry[0], input=entry[1])
        return table, f"Θ[{regime or 0}, {entry[0]}, {entry[1]}]"
    if regime is not None:
        return where(result.summary("regime", label_blind=blind), regime=regime), f"Θ[{regime}]"
    return result.summary(label_blind=blind), "Θ"


def mse(
    result: Study,
    *,
    regime: int | None = None,
    entry: tuple[int, int] | None = None,
    x: str = "snr_db",
    label_blind: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """MSE of Θ, one regime or its `entry` (output, input), with bands of two standard errors and the bounds.

    `x` is "snr_db", "n_samples", "scenario" or "estimator". Names that are all numbers make a numeric axis. Trials that
    chose a wrong K are not counted, and a point that rests on a part of the trials says on how many.
    """
    table, name = _part(result, regime, entry, label_blind)
    return draw_curves(
        table,
        x,
        "mse",
        f"MSE of {name}",
        {"crb": "clairvoyant bound", "blind_crb": "label-blind bound"},
        True,
        ax,
    )


def bias(
    result: Study,
    *,
    regime: int | None = None,
    entry: tuple[int, int] | None = None,
    x: str = "snr_db",
    ax: Axes | None = None,
) -> Axes:
    """The bias of one `entry` of a regime, or the root mean square of the biases of a regime or of all Θ."""
    table, name = _part(result, regime, entry, False)
    what = "bias" if entry else "RMS bias"
    if np.iscomplexobj(table["bias"]):
        table["bias"], what = np.abs(table["bias"]), "modulus of the bias"
    ax = draw_curves(table, x, "bias", f"{what} of {name}", {}, False, ax)
    ax.axhline(0.0, color="black", linewidth=0.8)
    return ax


def misclassification(result: Study, *, x: str = "snr_db", ax: Axes | None = None) -> Axes:
    """The share of rows mislabelled, beside that of the best classifier that knows the model."""
    bounds = {"best_misclassification": "best classifier"}
    return draw_curves(result.summary(label_blind=True), x, "misclassification", "share mislabelled", bounds, True, ax)


def detection(result: Study, *, x: str = "snr_db", level: float | None = 0.05, ax: Axes | None = None) -> Axes:
    """How often each estimator chose the right number of regimes, beside `crb.detection` at the false-alarm `level`.

    The bound takes a few seconds for each point, and `level=None` leaves it out.
    """
    table, bounds = result.summary(), {}
    del table["note"]
    if level is not None:
        cells = list(zip(table["scenario"].tolist(), table["snr_db"].tolist(), strict=True))
        power = {cell: _most_power(result.scenarios[cell[0]], cell[1], level) for cell in dict.fromkeys(cells)}
        table["bound"] = np.array([power[cell] for cell in cells])
        bounds["bound"] = f"bound at {100 * level:g}% false alarms"
    ax = draw_curves(table, x, "right_n_regimes", "share with the right K", bounds, False, ax)
    ax.set_ylim(-0.03, 1.03)
    return ax


def _most_power(scenario: Any, snr_db: float, level: float) -> float:
    if getattr(type(scenario), "sample", None) is not Scenario.sample:  # The bound is for a fixed design of rows.
        return np.nan
    if len(np.unique(scenario.labels)) < max(2, scenario.n_regimes) or np.iscomplexobj(scenario.coef):
        return np.nan
    return crb.detection(scenario, snr_db, level, n_trials=_BOUND_TRIALS)


def column(result: Study, name: str, *, x: str = "snr_db", log: bool | None = None, ax: Axes | None = None) -> Axes:
    """Any numeric column of `summary`, such as "regime_distance". By default errors and times have a `log` scale."""
    table = result.summary(label_blind=name in ("blind_crb", "best_misclassification"))
    check_option("metric", name, [own for own, values in table.items() if values.dtype.kind in "if"])
    log = any(word in name for word in ("mse", "crb", "distance", "time")) if log is None else log
    return draw_curves(table, x, name, name, _BOUNDS.get(name, {}), log, ax, "mse" * (name == "mse_over_crb"))


def paired(
    result: Study,
    a: Any,
    b: Any,
    column: str = "mse",
    *,
    level: float = 0.95,
    x: str = "snr_db",
    ax: Axes | None = None,
) -> Axes:
    """Estimator `a`'s `column` less `b`'s, with the interval of `Comparison.paired`."""
    label = f"difference in {column}, with its {100 * level:g}% interval"
    ax = draw_curves(result.paired(a, b, column, level), x, "difference", label, {}, False, ax, column)
    ax.axhline(0.0, color="black", linewidth=0.8)
    return ax


def roc(
    result: Study, null: Any = None, alternative: Any = None, *, snr_db: float | None = None, ax: Axes | None = None
) -> Axes:
    """The curves of `Comparison.roc`, at every SNR or at one."""
    table, ax = where(result.roc(null, alternative), snr_db=snr_db), axes_or_new(ax)
    for estimator, level in dict.fromkeys(zip(table["estimator"].tolist(), table["snr_db"].tolist(), strict=True)):
        curve = where(table, estimator=estimator, snr_db=level)
        name = ", ".join(filter(None, [estimator, f"{level:g} dB", curve["note"][0]]))
        ax.plot(curve["false_alarm"], curve["detection"], label=as_label(name))
    ax.plot([0, 1], [0, 1], ":", color="black", linewidth=0.8)
    ax.set(xlabel="share of false alarms", ylabel="share detected")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def chosen_n_regimes(result: Study, estimator: str, *, ax: Axes | None = None) -> Axes:
    """The distribution of the K that one estimator chose, as a stacked bar for each scenario and SNR."""
    ax, table = axes_or_new(ax), where(result.summary("n_regimes"), estimator=estimator)
    varies = {name: len(set(table[name])) > 1 for name in ("scenario", "snr_db")}
    bottom: Any = 0.0
    for k in np.unique(table["n_regimes"]):
        bars = where(table, n_regimes=k)
        ax.bar(
            np.arange(len(bars["share"])),
            bars["share"],
            bottom=bottom,
            color=f"C{k - 1}" if k else "grey",
            label=f"K = {k}" if k else "failed",
        )
        bottom = bottom + bars["share"]
    names = [
        "\n".join(
            [as_label(name)] * varies["scenario"] + [f"{snr:g} dB"] * (varies["snr_db"] or not varies["scenario"])
        )
        for name, snr in zip(bars["scenario"], bars["snr_db"], strict=True)
    ]
    ax.set_xticks(range(len(names)), labels=names)
    ax.set(ylabel="share of trials", title=as_label(estimator), ylim=(0, 1))
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
