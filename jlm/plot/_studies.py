"""Plots of a Monte Carlo study."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes

from jlm import crb
from jlm._checks import check_option
from jlm._text import Table
from jlm.models import Scenario
from jlm.plot._common import as_label, axes_or_new

_MARKERS = "osD^v<>P"
_BAND = 2.0  # standard errors
_BOUND_TRIALS = 1_000
_AXES = {"snr_db": "SNR (dB)", "n_samples": "samples, N", "scenario": "scenario"}


class Study(Protocol):
    """What `jlm.compare` returns."""

    scenarios: dict[str, Scenario]

    def summary(self, by: str = "overall", *, label_blind: bool = False) -> Table: ...


def _where(table: Table, **wanted: Any) -> Table:
    keep = np.ones(len(table["estimator"]), dtype=bool)
    for name, value in wanted.items():
        if value is not None:
            keep &= table[name] == (str(value) if name == "scenario" else value)
            if not keep.any():
                raise ValueError(
                    f"The study has no {name}={value!r}. It has {list(dict.fromkeys(table[name].tolist()))}."
                )
    return Table({name: column[keep] for name, column in table.items()})


def _series(table: Table, x: str, per_estimator: bool = True) -> Iterator[tuple[str, Table]]:
    """The curves along `x`: one for each estimator and each value of whatever else varies."""
    other = "scenario" if check_option("x", x, _AXES) == "snr_db" else "snr_db"
    for estimator in list(dict.fromkeys(table["estimator"]))[: None if per_estimator else 1]:
        for value in (values := dict.fromkeys(table[other])):
            curve = _where(table, estimator=estimator, **{other: value})
            order = np.arange(len(curve[x])) if x == "scenario" else np.argsort(curve[x])
            curve = Table({name: column[order] for name, column in curve.items()})
            curve["scenario"] = np.array([as_label(name) for name in curve["scenario"]])
            suffix = "" if len(values) == 1 else f", {value:g} dB" if other == "snr_db" else f", {value}"
            yield as_label(f"{estimator if per_estimator else ''}{suffix}"), curve


def _draw(table: Table, x: str, y: str, label: str, bounds: dict[str, str], log: bool, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    for index, (name, curve) in enumerate(_series(table, x)):
        (line,) = ax.plot(curve[x], curve[y], marker=_MARKERS[index % len(_MARKERS)], markersize=4, label=name)
        low, high = (curve[y] + sign * _BAND * curve[f"{y}_se"] for sign in (-1, 1))
        ax.fill_between(
            curve[x],
            np.maximum(low, curve[y] / 3) if log else low,
            high,
            color=line.get_color(),
            alpha=0.2,
            linewidth=0,
        )
    for (column, title), style in zip(bounds.items(), ("--", ":"), strict=False):
        for suffix, curve in _series(table, x, per_estimator=False):
            if column in curve and np.isfinite(curve[column]).any():
                ax.plot(
                    curve[x],
                    curve[column],
                    style,
                    color="black",
                    linewidth=1.2,
                    marker="_" if len(curve[x]) == 1 else None,
                    label=title + suffix,
                    zorder=3,
                )
    if log and (table[y] > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    if x == "n_samples":
        ax.set_xscale("log")
        ax.set_xticks(np.unique(table[x]), labels=[str(n) for n in np.unique(table[x])])
        ax.set_xticks([], minor=True)
    ax.set(xlabel=_AXES[x], ylabel=label)
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def _part(result: Study, regime: int | None, entry: tuple[int, int] | None, blind: bool) -> tuple[Table, str]:
    if entry is not None:
        table = _where(result.summary("entry", label_blind=blind), regime=regime or 0, output=entry[0], input=entry[1])
        return table, f"Θ[{regime or 0}, {entry[0]}, {entry[1]}]"
    if regime is not None:
        return _where(result.summary("regime", label_blind=blind), regime=regime), f"Θ[{regime}]"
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

    `x` is "snr_db", "n_samples" or "scenario". Trials that chose a wrong K are not counted.
    """
    table, name = _part(result, regime, entry, label_blind)
    return _draw(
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
    ax = _draw(table, x, "bias", f"{what} of {name}", {}, False, ax)
    ax.axhline(0.0, color="black", linewidth=0.8)
    return ax


def misclassification(result: Study, *, x: str = "snr_db", ax: Axes | None = None) -> Axes:
    """The share of rows mislabelled, beside that of the best classifier that knows the model."""
    bounds = {"best_misclassification": "best classifier"}
    return _draw(result.summary(label_blind=True), x, "misclassification", "share mislabelled", bounds, True, ax)


def detection(result: Study, *, x: str = "snr_db", level: float | None = 0.05, ax: Axes | None = None) -> Axes:
    """How often each estimator chose the right number of regimes, beside `crb.detection` at the false-alarm `level`.

    The bound takes a few seconds for each point, and `level=None` leaves it out.
    """
    table, bounds = _where(result.summary("n_regimes"), is_true=True), {}
    if level is not None:
        cells = list(zip(table["scenario"].tolist(), table["snr_db"].tolist(), strict=True))
        power = {cell: _most_power(result.scenarios[cell[0]], cell[1], level) for cell in dict.fromkeys(cells)}
        table["bound"] = np.array([power[cell] for cell in cells])
        bounds["bound"] = f"bound at {100 * level:g}% false alarms"
    ax = _draw(table, x, "share", "share with the right K", bounds, False, ax)
    ax.set_ylim(-0.03, 1.03)
    return ax


def _most_power(scenario: Scenario, snr_db: float, level: float) -> float:
    if len(np.unique(scenario.labels)) < max(2, scenario.n_regimes) or np.iscomplexobj(scenario.coef):
        return np.nan
    return crb.detection(scenario, snr_db, level, n_trials=_BOUND_TRIALS)


def chosen_n_regimes(result: Study, estimator: str, *, ax: Axes | None = None) -> Axes:
    """The distribution of the K that one estimator chose, as a stacked bar for each scenario and SNR."""
    ax, table = axes_or_new(ax), _where(result.summary("n_regimes"), estimator=estimator)
    varies = {name: len(set(table[name])) > 1 for name in ("scenario", "snr_db")}
    bottom: Any = 0.0
    for k in np.unique(table["n_regimes"]):
        bars = _where(table, n_regimes=k)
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
