"""The command's arguments."""

import argparse
from typing import Any, NoReturn

from jlm import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jlm: error: {' '.join(message.split())}. See '{self.prog} --help'.\n")


def _names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty column name")
    return names


def _count_or_auto(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor 'auto'")
    return text if text == "auto" else int(text)


def _option(text: str) -> str:
    return text.replace("-", "_")


def _add_data_arguments(command: argparse.ArgumentParser, fitting: bool) -> None:
    command.add_argument("file", metavar="FILE", help="CSV, TSV, whitespace table, xlsx, npz or MATLAB file")
    default = "" if fitting else " (default: those of the fit)"
    data = command.add_argument_group("data")
    data.add_argument("--inputs", type=_names, required=fitting, metavar="A,B", help=f"input columns{default}")
    data.add_argument("--outputs", type=_names, required=fitting, metavar="C,D", help=f"output columns{default}")
    data.add_argument("--sequence", metavar="COLUMN", help="a number that changes where a new sequence begins")
    data.add_argument("--missing", choices=["raise", "marginalize"], help="refuse empty cells, or integrate them out")
    if fitting:
        data.add_argument("--weights", metavar="COLUMN", help="row weights; 2 equals a repeated row")
        data.add_argument("--labels", metavar="COLUMN", help="known regimes, from 0; -1 where unknown")
    else:
        data.add_argument("--no-outputs", action="store_true", help="predict from the inputs alone")
    reading = command.add_argument_group("reading, where the file leaves it open")
    reading.add_argument("--encoding", help="such as utf-8 or cp1252")
    reading.add_argument("--delimiter", help="one sign, or tab, space, comma, semicolon")
    reading.add_argument("--decimal", metavar="SIGN", help="the decimal sign: . or ,")
    reading.add_argument("--sheet", help="a worksheet's name or number")
    results = command.add_argument_group("results")
    results.add_argument("--json", action="store_true", help="print one JSON object")
    results.add_argument("--rows", metavar="CSV", help="write each row's regime, probabilities and true values")
    results.add_argument("--plot", metavar="IMAGE", help="write a plot (png, svg, pdf)")
    if fitting:
        results.add_argument("--save", metavar="MODEL", help="write the fitted model, for 'jlm apply' or jlm.load")


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="jlm", description="Fit jump linear models with errors in variables to a table.")
    root.add_argument("--version", action="version", version=f"jlm {__version__}")
    commands = root.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit a model and print its summary")
    _add_data_arguments(fit, fitting=True)
    # Each destination is a parameter of JumpRegression, whose default holds when the flag is absent.
    add = fit.add_argument_group("model", argument_default=argparse.SUPPRESS).add_argument
    add(
        "--regimes",
        dest="n_regimes",
        type=_count_or_auto,
        metavar="N|auto",
        help="the number of regimes (default: 2)",
    )
    add("--max-regimes", type=int, metavar="N", help="the most that 'auto' tries (default: 6)")
    add("--intercept", dest="fit_intercept", action="store_true", help="give each regime an offset")
    add(
        "--noise-ratio",
        type=float,
        metavar="R",
        help="input over output noise variance (default: 1; 0: exact inputs)",
    )
    add("--noise", type=_option, choices=["shared", "per_regime", "per_channel"])
    add(
        "--input-model",
        type=_option,
        choices=["auto", "mixture", "shared", "per_regime"],
        help="the distribution of the true inputs (default: auto)",
    )
    add("--n-input-components", type=_count_or_auto, metavar="N|auto", help="the Gaussians in a mixture of inputs")
    add("--switching", choices=["independent", "markov", "input"])
    add("--gate", choices=["kernel", "linear"], help="the form of the regions under --switching input")
    add("--outliers", action="store_true", help="send gross errors to a background, with regime -1")
    add("--weight-prior", type=float, metavar="ROWS", help="rows added to each regime's weight")
    add("--method", choices=["em", "hard"])
    add(
        "--init",
        metavar="START",
        help="auto, scs, subsets, k-subspaces, local, windows, neighbourhoods or random",
    )
    add("--n-init", type=int, metavar="N", help="the number of starts")
    add("--max-iter", type=int, metavar="N", help="the most passes from one start")
    add("--tol", type=float, help="the change in log-likelihood, for each row, at which to stop")
    add("--device", help="where PyTorch computes")
    add("--seed", dest="random_state", type=int, default=0, metavar="S", help="seeds the starts (default: 0)")

    apply = commands.add_parser("apply", help="label the rows of a table with a saved model")
    apply.add_argument("model", metavar="MODEL", help="written by 'jlm fit --save' or jlm.save")
    _add_data_arguments(apply, fitting=False)
    return root
