"""The command's arguments."""

import argparse
import json
from typing import Any, NoReturn

from jlm import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jlm: error: {' '.join(message.split())}. See '{self.prog} --help'.\n")


class _AppendText(argparse.Action):
    def __call__(self, parser: Any, namespace: argparse.Namespace, text: Any, flag: str | None = None) -> None:
        text = "--" if text == [] else text  # Before Python 3.13, argparse gives [] for --flag=--.
        setattr(namespace, self.dest, [*getattr(namespace, self.dest), text])


def _names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty column name")
    return names


def _count_or_auto(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor 'auto'")
    return text if text == "auto" else int(text)


def _ratios(text: str) -> Any:
    try:
        ratios = [entry if entry == "auto" else float(entry) for entry in _names(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number, 'auto', nor a list of those") from None
    return ratios[0] if len(ratios) == 1 else ratios


def _number_or_auto(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'auto'") from None


def _pattern(text: str) -> Any:
    try:
        return json.loads(text)
    except (RecursionError, ValueError):
        raise argparse.ArgumentTypeError("it must be a list of whole numbers, such as [-1,0,1,1]") from None


def _option(text: str) -> str:
    return text.replace("-", "_")


def _add_data_arguments(command: argparse.ArgumentParser, fitting: bool) -> None:
    command.add_argument(
        "file", metavar="FILE", help="a text table (perhaps gzipped), or a spreadsheet, Parquet, NumPy or MATLAB file"
    )
    default = "" if fitting else " (default: those of the fit)"
    data = command.add_argument_group("data")
    data.add_argument(
        "--inputs", type=_names, metavar="A,B", help="input columns" + (default or "; none for switching means")
    )
    data.add_argument("--outputs", type=_names, required=fitting, metavar="C,D", help=f"output columns{default}")
    data.add_argument("--sequence", metavar="COLUMN", help="a number or name that changes where a new sequence begins")
    data.add_argument("--time", metavar="COLUMN", help="for change points: numbers, or dates such as 2024-01-31")
    data.add_argument("--groups", metavar="COLUMN", help="a number or name that rows with one regime share")
    data.add_argument(
        "--errors",
        type=_names,
        metavar="A,B",
        help="columns of error bars, as deviations: one for each input and output, or 'none' where it is exact",
    )
    data.add_argument(
        "--error-correlations",
        type=_names,
        metavar="A,B",
        help="columns of their correlations, or 'none', for the pairs (1,2), (1,3), ..., (2,3), ...",
    )
    data.add_argument("--missing", choices=["raise", "marginalize"], help="refuse empty cells, or integrate them out")
    data.add_argument(
        "--missing-code",
        dest="missing_codes",
        action=_AppendText,
        default=(),
        metavar="CODE",
        help="a text or number that marks a missing value, such as '***' or -999; repeat the flag for several",
    )
    if fitting:
        data.add_argument("--weights", metavar="COLUMN", help="row weights; 2 equals a repeated row")
        data.add_argument(
            "--labels", metavar="COLUMN", help="known regimes, by name or from 0; empty or -1 where unknown"
        )
    else:
        data.add_argument("--no-outputs", action="store_true", help="predict from the inputs alone")
    reading = command.add_argument_group("reading, where the file leaves it open")
    reading.add_argument("--encoding", help="such as utf-8 or cp1252")
    reading.add_argument("--delimiter", help="one sign, or tab, space, comma, semicolon")
    reading.add_argument("--decimal", metavar="SIGN", help="the decimal sign: . or ,")
    reading.add_argument("--sheet", help="a worksheet's name or number")
    results = command.add_argument_group("results")
    results.add_argument("--json", action="store_true", help="print one JSON object")
    results.add_argument(
        "--rows",
        metavar="CSV",
        help="write each row's regime, probabilities and true values (complex ones as _real and _imag)",
    )
    results.add_argument("--plot", metavar="IMAGE", help="write a plot (png, svg, pdf)")
    if fitting:
        results.add_argument("--diagnosis", metavar="IMAGE", help="write a plot of the residuals")
        results.add_argument("--save", metavar="MODEL", help="write the fitted model, for 'jlm apply' or jlm.load")


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="jlm", description="Fit jump linear models with errors in variables to a table.")
    root.add_argument("--version", action="version", version=f"jlm {__version__}")
    commands = root.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit a model and print its summary")
    _add_data_arguments(fit, fitting=True)
    # Each destination is a parameter of JumpRegression, whose default holds when the flag is absent.
    unstated = "Intercepts, outliers and the form of the noise are chosen from the data, unless a flag states them."
    add = fit.add_argument_group("model", unstated, argument_default=argparse.SUPPRESS).add_argument
    add(
        "--regimes",
        dest="n_regimes",
        type=_count_or_auto,
        metavar="N|auto",
        help="the number of regimes (default: auto, or 2 pieces with --border)",
    )
    add("--max-regimes", type=int, metavar="N", help="the most that 'auto' tries (default: 6)")
    add("--assume", choices=["paper"], help="choose no form: what is not stated is as in the paper's model")
    add("--intercept", dest="fit_intercept", action="store_true", help="give each regime an offset")
    add("--no-intercept", action="store_const", const=True, default=None, help="fit lines through the origin")
    add(
        "--noise-ratio",
        type=_ratios,
        metavar="R",
        help="input over output noise variance, or one for each input (0: exact; inf: exact outputs; auto)",
    )
    add("--noise", type=_option, choices=["shared", "per_regime", "per_channel", "full", "per_regime_full", "none"])
    add(
        "--noise-power",
        type=_number_or_auto,
        metavar="P|auto",
        help="how noise grows with the signal: 0 not at all, 0.5 as in counts, 1 as a percentage",
    )
    add("--tails", choices=["gaussian", "student"], help="student: for rows of uneven quality")
    add(
        "--shared-coef", type=_names, metavar="A,B", help="inputs, or 'intercept', with one coefficient for all regimes"
    )
    add(
        "--coef-pattern",
        type=_pattern,
        metavar="JSON",
        help="nested lists by regime, output and term: -1 free, 0 zero, equal positive tied",
    )
    add(
        "--input-model",
        type=_option,
        choices=["auto", "mixture", "shared", "per_regime"],
        help="the distribution of the true inputs (default: auto)",
    )
    add("--n-input-components", type=_count_or_auto, metavar="N|auto", help="the Gaussians in a mixture of inputs")
    add("--switching", choices=["independent", "markov", "input"])
    add("--initial", choices=["auto", "stationary", "estimate"], help="the first regime under --switching markov")
    add(
        "--transition-pattern",
        type=_pattern,
        metavar="JSON",
        help="nested lists of 0 and 1: the moves that a chain may make",
    )
    add("--gate", choices=["kernel", "linear"], help="the form of the regions under --switching input")
    add("--outliers", action="store_true", help="send gross errors to a background, with regime -1")
    add("--no-outliers", action="store_const", const=True, default=None, help="give every row a regime")
    add("--weight-prior", type=float, metavar="ROWS", help="rows added to each regime's weight")
    add("--method", choices=["em", "hard"])
    add(
        "--init",
        metavar="START",
        help="auto, scs, subsets, k-subspaces, local, windows, neighbourhoods, random, consensus or clusters",
    )
    add("--n-init", type=int, metavar="N", help="the number of starts")
    add("--max-iter", type=int, metavar="N", help="the most passes from one start")
    add("--tol", type=float, help="the change in log-likelihood, for each row, at which to stop")
    add("--device", help="where PyTorch computes")
    add("--seed", dest="random_state", type=int, default=0, metavar="S", help="seeds the starts (default: 0)")
    add = fit.add_argument_group("the posterior").add_argument
    add("--posterior", action="store_true", help="report the posterior of the coefficients, and of K if that is 'auto'")
    add("--gap-scale", type=float, metavar="S", help="the prior's distance between regimes, in deviations (default: 2)")
    add("--n-draws", type=int, metavar="N", help="for each K (default: 1000)")
    add = fit.add_argument_group("change points, which have intercepts by default").add_argument
    add("--changes", dest="n_changes", type=_count_or_auto, metavar="N|auto", help="fit contiguous segments instead")
    add("--min-length", type=_count_or_auto, metavar="N|auto", help="the fewest rows in a segment")
    add = fit.add_argument_group("piecewise models, which have intercepts by default too").add_argument
    add("--border", choices=["threshold", "linear", "quadratic"], help="let the true inputs decide the regime")
    add("--split-on", metavar="COLUMN", help="the input that has the thresholds (default: the first)")
    add("--continuous", action="store_true", help="join the pieces at their thresholds")

    apply = commands.add_parser("apply", help="label the rows of a table with a saved model")
    apply.add_argument("model", metavar="MODEL", help="written by 'jlm fit --save' or jlm.save")
    _add_data_arguments(apply, fitting=False)
    return root
