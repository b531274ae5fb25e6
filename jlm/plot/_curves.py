"""A column of a study's table against one of its settings."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jlm._checks import check_option
from jlm._text import Table
from jlm.plot._common import as_label, axes_or_new

_MARKERS = "osD^v<>P"
_BAND = 2.0  # standard errors
_AXES = {"snr_db": "SNR (dB)", "n_samples": "samples, N", "scenario": "scenario", "estimator": "estimator"}
_WIDE = 50.0  # a ratio of the largest setting to the least, past which the axis is logarithmic


def where(table: Table, **wanted: Any) -> Table:
    keep = np.ones(len(table["estimator"]), dtype=bool)
    for name, value in wanted.items():
        if value is not None:
            keep &= table[name] == (str(value) if name == "scenario" else value)
            if not keep.any():
                raise ValueError(
                    f"The study has no {name}={value!r}. It has {list(dict.fromkeys(table[name].tolist()))}."
                )
    return Table({name: column[keep] for name, column in table.items()})


def _positions(names: np.ndarray) -> np.ndarray:
    """Names that all read as numbers are a numeric setting."""
    try:
        numbers = names.astype(float)
        if np.isfinite(numbers).all() or names.dtype.kind != "U":
            return numbers
    except ValueError:
        pass
    return np.array([as_label(name) for name in names])


def _series(table: Table, x: str, per_estimator: bool = True) -> Iterator[tuple[str, Table]]:
    """The curves along `x`: one for each value of whatever else varies."""
    others = [name for name in ("estimator", "scenario", "snr_db") if name != x.replace("n_samples", "scenario")]
    cells = set(zip(table["scenario"].tolist(), table["snr_db"].tolist(), strict=True))
    if x in ("scenario", "n_samples") and len(cells) == len(set(table["scenario"])):
        others.remove("snr_db")  # Each scenario has one, perhaps its own.
    settings = {name: list(dict.fromkeys(table[name].tolist())) for name in others}
    if not per_estimator and x != "estimator":
        del settings["estimator"]
        table = Table({name: column[_first_of_each(table)] for name, column in table.items()})
    for values in product(*settings.values()):
        chosen = dict(zip(settings, values, strict=True))
        matches = [table[name] == value for name, value in chosen.items()]
        keep = np.flatnonzero(np.logical_and.reduce(matches or [np.ones(len(table["x"]), dtype=bool)]))
        if len(keep):
            keep = keep if table["x"].dtype.kind == "U" else keep[table["x"][keep].argsort()]
            shown = {name: value for name, value in chosen.items() if name == "estimator" or len(settings[name]) > 1}
            words = [f"{value:g} dB" if name == "snr_db" else value for name, value in shown.items()]
            yield ", ".join(words), Table({name: column[keep] for name, column in table.items()})


def _first_of_each(table: Table) -> list[int]:
    """One row for each scenario and SNR, since the bounds are the same for all estimators."""
    cells = list(zip(table["scenario"].tolist(), table["snr_db"].tolist(), strict=True))
    return [cells.index(cell) for cell in dict.fromkeys(cells)]


def _mark_partial(ax: Axes, curve: Table, y: str, figure: str, color: Any) -> bool:
    """Points whose `figure` rests on a part of the trials are hollow, and say on how many."""
    found = [
        (place, value, share.removesuffix(" trials"))
        for place, value, note in zip(curve["x"], curve[y], curve.get("note", ()), strict=False)
        for names, _, share in (clause.partition(" from ") for clause in note.split("; "))
        if figure in names.split(", ") and np.isfinite(value)
    ]
    for place, value, share in found:
        ax.scatter([place], [value], s=40, facecolor="white", edgecolor=color, zorder=2.5)
        ax.annotate(share, (place, value), (4, 5), textcoords="offset points", fontsize="x-small", color=color)
    return bool(found)


def draw_curves(
    table: Table, x: str, y: str, label: str, bounds: dict[str, str], log: bool, ax: Axes | None, figure: str = ""
) -> Axes:
    """With bands from `low` to `high`, or of two standard errors. `figure` is another name for y in the notes."""
    table = Table(table, x=_positions(table[check_option("x", x, _AXES)]))
    ax, is_partial = axes_or_new(ax), False
    for index, (name, curve) in enumerate(_series(table, x)):
        style: dict[str, Any] = {
            "marker": _MARKERS[index % len(_MARKERS)],
            "markersize": 4,
            "label": as_label(name or y),
        }
        (line,) = ax.plot(curve["x"], curve[y], **style)
        if f"{y}_se" in curve:
            ends = (curve[y] + sign * _BAND * curve[f"{y}_se"] for sign in (-1, 1))
            low, high = (curve["low"], curve["high"]) if "low" in curve else ends
            low = np.maximum(low, curve[y] / 3) if log else low
            ax.fill_between(curve["x"], low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        is_partial |= _mark_partial(ax, curve, y, figure or y, line.get_color())
    for (column, title), dashes in zip(bounds.items(), ("--", ":"), strict=False):
        for name, curve in _series(table, x, per_estimator=False):
            if column in curve and np.isfinite(curve[column]).any():
                style = {"color": "black", "linewidth": 1.2, "marker": "_" if len(curve[x]) == 1 else None, "zorder": 3}
                ax.plot(
                    curve["x"], curve[column], dashes, label=as_label(f"{title}, {name}" if name else title), **style
                )
    if is_partial:
        ax.scatter([], [], s=40, facecolor="white", edgecolor="grey", label="from a part of the trials")
    if log and (table[y] > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    places = np.unique(table["x"])
    if x == "n_samples" or (x != "snr_db" and places.dtype.kind == "f" and 0 < _WIDE * places[0] < places[-1]):
        ax.set_xscale("log")
        ax.set_xticks(places, labels=[f"{place:.10g}" for place in places])
        ax.set_xticks([], minor=True)
    ax.set(xlabel=_AXES[x], ylabel=label)
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax
