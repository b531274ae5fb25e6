"""From the columns that the flags name to the arguments of a fit."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np

from jlm._checks import Floats
from jlm._complex import Numbers
from jlm.cli._tables import read_columns

_ABSENT = "none"  # in place of a column of error bars or correlations


@dataclass(frozen=True, eq=False)
class Data:
    X: Numbers
    Y: Numbers | None
    inputs: list[str]
    outputs: list[str]
    rows: np.ndarray  # the line of the file behind each row
    where: dict[str, Any]  # lengths, error_cov and groups
    sample_weight: Floats | None
    labels: Floats | None
    regime_names: list[str]  # in the order of the regimes, if the labels were text
    times: np.ndarray | None


def _error_cov(arguments: Namespace, columns: dict[str, Floats], z: Floats, n_columns: int, rows: np.ndarray) -> Floats:
    """(N, P, P), for the (N, P or Nd) cells `z` that were read."""
    pairs = np.triu_indices(n_columns, 1)
    correlations = arguments.error_correlations or [_ABSENT] * len(pairs[0])
    for flag, names, size in (
        ("errors", arguments.errors, n_columns),
        ("error-correlations", correlations, len(pairs[0])),
    ):
        if len(names) != size:
            raise ValueError(f"--{flag} needs {size} entries here, and has {len(names)}. Write '{_ABSENT}' for a zero.")
    unused = np.pad(np.isnan(z), ((0, 0), (0, n_columns - z.shape[1])), constant_values=True)

    def table(names: list[str], unused: np.ndarray, low: float, high: float, what: str) -> Floats:
        values = np.array([columns.get(name, np.zeros(len(z))) for name in names]).reshape(-1, len(z)).T
        for row, column in np.argwhere(~((low <= values) & (values <= high) | unused))[:1]:
            raise ValueError(f"Row {rows[row]}, column {names[column]!r} is no {what}. Correct it.")
        return np.where(unused, 0.0, values)

    deviations, matrix = (
        table(arguments.errors, unused, 0, np.inf, "error bar"),
        np.tile(np.eye(n_columns), (len(z), 1, 1)),
    )
    matrix[:, *pairs] = matrix.mT[:, *pairs] = table(
        correlations, unused[:, pairs[0]] | unused[:, pairs[1]], -1, 1, "correlation"
    )
    return deviations[:, :, None] * matrix * deviations[:, None]


def _labels(key: np.ndarray) -> tuple[Floats, list[str]]:
    """Names are numbered in alphabetical order."""
    names = sorted({cell for cell in key if isinstance(cell, str)} - {"-1"})
    numbers = {None: -1, "-1": -1} | {name: number for number, name in enumerate(names)}
    return np.array([numbers.get(cell, cell) for cell in key], dtype=float), names


def _times(key: np.ndarray, name: str, rows: np.ndarray) -> np.ndarray:
    """Only ISO dates are read, since the order of day and month is open in the others."""
    if not isinstance(key[0], str):
        return key.astype(float)
    times = []
    for cell, row in zip(key, rows, strict=True):
        try:
            times.append(np.datetime64(cell))
        except ValueError:
            raise ValueError(
                f"Row {row}, column {name!r} is no date. Write numbers, or dates such as 2024-01-31."
            ) from None
    return np.array(times)


def read_data(
    arguments: Namespace, inputs: list[str], outputs: list[str], allow_missing: bool, n_unread: int = 0
) -> Data:
    """`n_unread` counts the outputs that the model has and the table need not."""
    if arguments.error_correlations and not arguments.errors:
        raise ValueError("--error-correlations needs the error bars too. Add --errors.")
    weights, bars = (
        getattr(arguments, "weights", None),
        [*(arguments.errors or []), *(arguments.error_correlations or [])],
    )
    numeric = list(dict.fromkeys([name for name in bars if name != _ABSENT] + [weights] * bool(weights)))
    keyed = {
        flag: name for flag in ("labels", "sequence", "groups", "time") if (name := getattr(arguments, flag, None))
    }
    if not inputs + outputs:
        raise ValueError("This model has no inputs, so --no-outputs leaves nothing to read. Drop it.")
    reading = {name: getattr(arguments, name) for name in ("encoding", "delimiter", "decimal", "sheet")}
    table = read_columns(
        arguments.file,
        [*inputs, *outputs, *numeric],
        keys=list(keyed.values()),
        allow_missing=allow_missing,
        missing_codes=arguments.missing_codes,
        n_complex=len(inputs + outputs),
        **reading,
    )
    n_x, n_xy = sum(table.widths[: len(inputs)]), sum(table.widths[: len(inputs) + len(outputs)])
    if len(set(table.names[:n_xy])) < n_xy:
        raise ValueError("A column is named twice among --inputs and --outputs. Name each once.")
    if len(table.names) != n_xy + len(numeric):
        raise ValueError("--weights, --errors and --error-correlations take single columns, and no matrices.")

    columns, keys = (
        dict(zip(numeric, table.values[:, n_xy:].real.T, strict=True)),
        dict(zip(keyed, table.keys, strict=True)),
    )
    gaps = {keyed[flag]: np.array([cell is None for cell in key]) for flag, key in keys.items() if flag != "labels"}
    for name, empty in (gaps | ({weights: np.isnan(columns[weights])} if weights else {})).items():
        if empty.any():
            raise ValueError(f"Row {table.rows[empty.argmax()]}, column {name!r} is empty. Fill it in.")
    where: dict[str, Any] = {"lengths": None, "error_cov": None, "groups": keys.get("groups")}
    if (key := keys.get("sequence")) is not None:
        where["lengths"] = np.diff(np.flatnonzero(np.r_[True, key[1:] != key[:-1], True]))
    if arguments.errors:
        where["error_cov"] = _error_cov(arguments, columns, table.values[:, :n_xy], n_xy + n_unread, table.rows)
    labels, regime_names = _labels(keys["labels"]) if "labels" in keys else (None, [])
    X, Y = table.values[:, :n_x], table.values[:, n_x:n_xy] if outputs else None
    times = _times(keys["time"], keyed["time"], table.rows) if "time" in keys else None
    names = list(table.names[:n_x]), list(table.names[n_x:n_xy])
    return Data(X, Y, *names, table.rows, where, columns[weights] if weights else None, labels, regime_names, times)
