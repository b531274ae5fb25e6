"""`jlm fit` and `jlm apply`. Each returns the text to print."""

import json
import re
import warnings
from argparse import Namespace
from ast import literal_eval
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from jlm._storage import load, save
from jlm._text import align, write_csv
from jlm.cli._data import Data, read_data
from jlm.cli._estimators import check_data_flags, estimator
from jlm.cli._records import of_fit, of_model, reader
from jlm.estimators import ChangePointRegression, JumpEstimator, JumpRegression, PiecewiseRegression, column_names

_PARAMETERS = "max_iter|max_regimes|noise_ratio|weight_prior|n_init|n_input_components|shared_coef|coef_pattern|n_draws"
_PARAMETERS += "|min_length|transition_pattern|split_on|noise_power"
_FLAGS = {
    "fit_intercept=True": "--intercept",
    r"""noise_ratio=(\d\b|"auto"|\[[\w, "]+\]|\{.*?: (\d|'auto')\}(?=[,.]))""": lambda m: _ratio_flag(
        literal_eval(m[1])
    ),
    r"jlm\.within_groups": "the library's within_groups",
    r" \(jlm.lagged\)": "",
    r'standard errors by method="sandwich"': "the library's sandwich standard errors",
    r"\bas labels\b": "as --labels",
    r"\bor groups for\b": "or --groups for",
    "DynamicJumpRegression": "the library's DynamicJumpRegression",
    "BayesianJumpRegression": "--posterior",
    "ChangePointRegression": "--changes auto",
    "PiecewiseRegression": "--border",
    r"(, or)? continuous=False": lambda m: f"{m[1] or ''} leave out --continuous",
    r"\bn_changes\b": "--changes",
    "pass X=None": "leave out --inputs",
    r"\berror_cov\b": "--errors",
    r"^lengths\b": "--sequence",
    r"\bpass (groups|lengths)\b": lambda m: f"pass --{m[1].replace('lengths', 'sequence')}",
    "(JumpRegression with )?outliers=True": "--outliers",
    'n_regimes="?(auto)"?': r"--regimes \1",
    r"\b(Give|pass) n_regimes\b": r"\1 --regimes",
    r"Look at selection_": "Look at the summary",
    r'\b(border|noise|input_model|switching|method|missing|init|tails|initial|noise_power)="(\w+)"': lambda m: (
        f"--{m[1].replace('_', '-')} {m[2]}"
    ),
    rf"\b({_PARAMETERS})\b": lambda m: f"--{m[1].replace('_', '-')}",
}


def _ratio_flag(ratio: Any) -> str:
    values = ratio.values() if isinstance(ratio, dict) else ratio if isinstance(ratio, list) else [ratio]
    return "--noise-ratio " + ",".join(map(str, values))


def as_flags(message: str) -> str:
    """The library's advice, in the command's terms."""
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)  # type: ignore[call-overload]
    return message


def _check_destinations(arguments: Namespace) -> None:
    """Before any work, so that a slip costs no fit and overwrites no data."""
    taken = [Path(path).resolve() for path in (arguments.file, getattr(arguments, "model", None)) if path]
    for flag in ("save", "rows", "plot", "diagnosis"):
        if name := getattr(arguments, flag, None):
            path = Path(name).resolve()
            if any(path == other or (path.exists() and other.exists() and path.samefile(other)) for other in taken):
                raise ValueError(f"--{flag} {name} would overwrite another file of this command. Choose another name.")
            if path.is_dir() or not path.parent.is_dir():
                raise ValueError(f"--{flag} {name} is not a file in a folder that exists. Choose another path.")
            taken.append(path)
    for flag in ("plot", "diagnosis"):
        if name := getattr(arguments, flag, None):
            import_module("jlm.plot")  # It fails now if matplotlib is absent.
            if Path(name).suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
                raise ValueError(f"--{flag} {name} must end in .png, .svg, .pdf or .jpg.")


def _write_results(arguments: Namespace, est: Any, data: Data, labels: np.ndarray) -> None:
    model, where, (inputs, outputs) = est.model_, data.where, column_names(est)
    if arguments.rows:
        own, given = reader(est, data)
        resp = own.responsibilities(data.X, data.Y, **given)
        true = np.column_stack(own.denoise(data.X, data.Y, return_outputs=True, **given))
        columns = {"row": data.rows, "regime": labels} | {f"probability_{k}": p for k, p in enumerate(resp.T)}
        for name, column in zip(inputs + outputs, true.T, strict=True):
            parts = {"_real": column.real, "_imag": column.imag} if np.iscomplexobj(column) else {"": column}
            columns |= {f"{name}_denoised{suffix}": part for suffix, part in parts.items()}
        write_csv(arguments.rows, columns)
    if arguments.plot:
        from matplotlib.figure import Figure

        from jlm import plot

        panels: list[Callable[..., Any]] = []
        has_segments, is_real = isinstance(est, ChangePointRegression), model._dtype is float
        if has_segments:
            panels.append(lambda ax: plot.segments(est, data.X, data.Y, ax=ax))
        elif data.Y is not None and inputs and is_real:
            panels.append(lambda ax: plot.regimes(est, data.X, data.Y, **where, ax=ax))
        has_regions = isinstance(est, PiecewiseRegression) and len(inputs) > 1
        if (model._family.switching.conditions_on_inputs and is_real) or has_regions:
            panels.append(lambda ax: plot.regions(est, data.X, data.Y, error_cov=where["error_cov"], ax=ax))
        elif (model._family.switching.sequential and not has_segments) or not panels:
            panels.append(lambda ax: plot.probabilities(est, data.X, data.Y, **where, ax=ax))
        if len(getattr(est, "draws_", ())) > 1:
            panels.append(lambda ax: plot.posterior(est, ax=ax))
        figure = Figure((6 * len(panels), 4.5), layout="constrained")
        for panel, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
            panel(ax)
        figure.savefig(arguments.plot, dpi=130)


def _draw_diagnosis(path: str, est: JumpRegression, data: Data, given: dict[str, Any]) -> None:
    from matplotlib.figure import Figure

    from jlm import plot

    figure = Figure((9, 7), layout="constrained")
    plot.diagnosis(est, data.X, data.Y, **given, ax=figure.subplots(2, 2))
    figure.savefig(path, dpi=130)


def _name_columns(message: str, data: Data) -> str:
    """The library counts columns and rows from 0; the file has names and line numbers."""
    message = re.sub(
        r"Column (\d+) of ([XY])",
        lambda m: f"Column {(data.inputs if m[2] == 'X' else data.outputs)[int(m[1])]!r}",
        message,
    )
    message = re.sub(
        r"Columns \[([\d, ]+)\] of X",
        lambda m: f"Columns {[data.inputs[int(j)] for j in m[1].split(',')]}",
        message,
    )
    message = re.sub(r"^times (.*) at row (\d+)", lambda m: f"--time {m[1]} at row {data.rows[int(m[2])]}", message)
    message = re.sub(
        r"rows (\d+) to (\d+)", lambda m: f"rows {data.rows[int(m[1])]} to {data.rows[int(m[2])]}", message
    )
    return re.sub(r"(?<=the first is row )\d+", lambda m: str(data.rows[int(m[0])]), message)


def _positions(flag: str, shared: list[str], asked: list[str], found: list[str], *others: str) -> list[int | str]:
    """Of the inputs that a flag names, as --inputs or the file spells them."""
    places = {name: j for names in (asked * (len(asked) == len(found)), found) for j, name in enumerate(names)}
    for name in (name for name in shared if name not in places and name not in others):
        raise ValueError(f"{flag} names {name!r}. Choose from the inputs {', or '.join(map(repr, [found, *others]))}.")
    return [places.get(name, name) for name in shared]


def fit(arguments: Namespace) -> str:
    _check_destinations(arguments)
    est = estimator(arguments)
    data = read_data(arguments, arguments.inputs or [], arguments.outputs, est._allows_nan)
    if arguments.diagnosis and np.iscomplexobj(data.X):
        raise ValueError("--diagnosis does not draw complex residuals. Drop it: the summary has the checks.")
    given: dict[str, Any] = data.where | {"labels": data.labels, "sample_weight": data.sample_weight}
    given = {"times": data.times} if isinstance(est, ChangePointRegression) else given
    given = {"error_cov": given["error_cov"]} if isinstance(est, PiecewiseRegression) else given
    if est.shared_coef is not None:
        est.set_params(
            shared_coef=_positions("--shared-coef", est.shared_coef, arguments.inputs or [], data.inputs, "intercept")
        )
    if arguments.split_on is not None:
        est.set_params(split_on=_positions("--split-on", [arguments.split_on], arguments.inputs or [], data.inputs)[0])
    try:
        with warnings.catch_warnings(record=True) as caught:
            est.fit(data.X if data.inputs else None, data.Y, **given)
    except ValueError as error:
        raise ValueError(_name_columns(str(error), data)) from None
    for warning in caught:
        warnings.warn(_name_columns(str(warning.message), data), warning.category, stacklevel=1)
    est.feature_names_in_, est.output_names_ = np.array(data.inputs, dtype=object), data.outputs
    if arguments.missing_codes:
        est.missing_codes_ = arguments.missing_codes
    if arguments.save:
        save(est, arguments.save)
    # The arrays have no names to check against those just set, and they are the same columns.
    warnings.filterwarnings("ignore", "X does not have valid feature names")
    _write_results(arguments, est, data, est.labels_)
    if arguments.diagnosis:
        _draw_diagnosis(arguments.diagnosis, est, data, given)
    if arguments.json:
        return json.dumps(of_model(est, data, est.labels_) | of_fit(est, data, given), allow_nan=False)
    names = [[f"regime {k}", name] for k, name in enumerate(data.regime_names)]
    summary = est.summary(data.X, data.Y, **given if isinstance(est, JumpRegression | PiecewiseRegression) else {})
    summary = re.sub(r"(?m)^  (For|The intervals cover) .*", lambda line: as_flags(line[0]), summary)
    return summary + (f"\n\nLabels\n{align(names, '  ')}" if names else "")


def _as_requested(names: list[str]) -> list[str]:
    """The columns X[0], X[1], ... of a matrix are asked for as X."""
    stems = [re.sub(r"\[\d+\]$", "", name) for name in names]
    return list(dict.fromkeys(stem if f"{stem}[0]" in names else name for stem, name in zip(stems, names, strict=True)))


def apply(arguments: Namespace) -> str:
    _check_destinations(arguments)
    est = load(arguments.model)
    if not isinstance(est, JumpEstimator):
        raise ValueError(f"{arguments.model} holds a {type(est).__name__}. Save a fitted estimator to apply.")
    check_data_flags(est, arguments)
    inputs, outputs = column_names(est)
    wanted = [] if arguments.no_outputs else arguments.outputs or _as_requested(outputs)
    arguments.missing_codes = arguments.missing_codes or getattr(est, "missing_codes_", ())
    gaps = est._allows_nan if arguments.missing is None else arguments.missing == "marginalize"
    data = read_data(arguments, arguments.inputs or _as_requested(inputs), wanted, gaps, len(outputs) * (not wanted))
    warnings.filterwarnings("ignore", "X does not have valid feature names")
    est.model_._check_width("X", data.X, len(inputs))
    est._checked(data.X, data.Y, **data.where)  # It asks for the error bars and groups that the fit had.
    own, given = reader(est, data)
    labels = own.predict_regimes(data.X, data.Y, **given)
    _write_results(arguments, est, data, labels)
    record = of_model(est, data, labels)
    if arguments.json:
        return json.dumps(record | {"labels": labels.tolist()}, allow_nan=False)
    counts = [["regime", "rows"], *zip(*np.unique(labels, return_counts=True), strict=True)]
    likelihood = f", log-likelihood {record['log_likelihood']:.4f}" if data.Y is not None else ""
    hint = "" if arguments.rows else "\nUse --rows FILE.csv for each row's regime and true values."
    return f"{len(labels)} rows{likelihood}\n{align(counts)}{hint}"


COMMANDS = {"fit": fit, "apply": apply}
