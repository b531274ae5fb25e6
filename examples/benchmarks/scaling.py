"""Time and peak memory as rows and columns grow, and one EM pass beside a plain read of the data.

    python examples/benchmarks/scaling.py [--quick] [CASE ...]

Each fit runs in a fresh process, with one Gaussian for the inputs unless its case says otherwise. Memory is read from
/proc, so this needs Linux.
"""

import argparse
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch

import jlm


def chain(n_regimes):
    """One input and three outputs, with 50 rows a regime."""
    design = partial(jlm.datasets.random_system, n_regimes, 1, 3, intercept=True, dwell=50, random_state=0)
    return design, 25, {"n_regimes": n_regimes, "switching": "markov", "fit_intercept": True}


def board(**options):
    return partial(jlm.datasets.chessboard, random_state=0), 20, options


DESIGNS = {
    "Example 2": board(),
    "mixture": board(input_model="auto"),
    "full noise": board(noise="per_regime_full"),
    "tails": board(tails="student"),
    "error bars": board(),
    "outliers": board(outliers=True),
    "gaps": board(),
    "constraints": board(fit_intercept=True, shared_coef=["intercept"]),
    "groups": (partial(jlm.datasets.random_system, 2, 1, 3, random_state=0), 20, {}),
    "gate": board(switching="input"),
    "Markov": (lambda n: jlm.datasets.siso_jump(n, dwell=50, random_state=0), 25, {"switching": "markov"}),
    **{f"Markov K={k}": chain(k) for k in (8, 16, 32, 64)},
    "wide": (lambda n: jlm.datasets.random_system(8, 10, 80, n, random_state=0), 20, {"n_regimes": 8}),
    "wide gaps": (partial(jlm.datasets.random_system, 3, 5, 25, random_state=0), 20, {"n_regimes": 3}),
}
ROWS = dict.fromkeys(DESIGNS, (10**5, 10**6)) | {
    "Example 2": (10**6, 10**7),
    "Markov": (400_000, 4 * 10**6),
    **dict.fromkeys(["Markov K=16", "Markov K=32", "Markov K=64"], (10**5,)),
    **dict.fromkeys(["error bars", "gate", "wide", "wide gaps"], (10**4, 10**5)),
}


def damage(name, data):
    """Change the data as the case asks. Returns further options, and further arguments of fit."""
    rng, n_rows = np.random.default_rng(2), len(data.X)
    if name == "outliers":
        data.Y[::10] = rng.uniform(-3, 3, data.Y[::10].shape)
    if name.endswith("gaps"):
        data.Y[rng.random(data.Y.shape) < 0.05] = np.nan
        return {"missing": "marginalize"}, {}
    if name == "error bars":
        return {}, {"error_cov": data.model.noise.output_var * np.full((n_rows, 4), [1, 1, 0.5, 0.5])}
    return {}, {"groups": np.arange(n_rows) // 20 * 2 + data.labels} if name == "groups" else {}


def megabytes(field):
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024 / 1e6


def fit(name, n_rows):
    design, snr_db, options = DESIGNS[name]
    warm_up = jlm.datasets.siso_jump(random_state=0).sample(30, 0)
    jlm.JumpRegression(2, assume="paper").fit(warm_up.X, warm_up.Y)
    interpreter = megabytes("VmRSS")
    scenario = design(n_rows)
    data = scenario.sample(snr_db, 1)
    bound = jlm.crb.clairvoyant(data.model, data.inputs, data.labels).coef_var.sum()
    more, given = damage(name, data)
    est = jlm.JumpRegression(
        assume="paper", **{"n_regimes": 2, "input_model": "shared"} | options | more, random_state=0, verbose=False
    )
    X, Y, truth = data.X, data.Y, scenario.coef
    size = sum(array.nbytes for array in (X, Y, *given.values())) / 1e6
    del data, scenario
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak, which making the data has raised.
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        est.fit(X, Y, **given)
    seconds, peak = time.perf_counter() - began, megabytes("VmHWM")
    error = np.square(est.coef_[:, None] - truth).sum((2, 3)).min(0).sum()
    return (
        f"{name:11} {n_rows:>11,} {seconds:8.2f} {est.n_iter_:7} {size:8.0f} {peak:8.0f} "
        f"{peak - interpreter:18.0f} {error / bound:10.2f}"
    )


def one_pass(n_rows):
    """A pass is the difference between fits that are held to 2 and to 12 of them."""
    data = jlm.datasets.chessboard(n_rows, random_state=0).sample(10, 1)
    both = torch.from_numpy(np.hstack([data.X, data.Y]))

    def fastest(function):
        return min((began := time.perf_counter(), function(), time.perf_counter() - began)[2] for _ in range(5))

    def held_to(passes):
        est = jlm.JumpRegression(
            2, assume="paper", input_model="shared", init=data.labels, max_iter=passes, tol=0, verbose=False
        )
        return fastest(lambda: est.fit(data.X, data.Y))

    per_pass, read = (held_to(12) - held_to(2)) / 10, fastest(both.sum)
    return (
        f"One EM pass over {n_rows:,} rows of Example 2: {per_pass * 1e3:.1f} ms, "
        f"{per_pass / read:.0f} times a sum of the data ({read * 1e3:.2f} ms)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the rows")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(DESIGNS)} (default: all)")
    arguments = parser.parse_args()
    shrink = 50 if arguments.quick else 1
    print(
        f"{'case':11} {'rows':>11} {'seconds':>8} {'passes':>7} {'data MB':>8} {'peak MB':>8} "
        f"{'above interpreter':>18} {'error/bound':>10}"
    )
    runs = [(name, n_rows) for name in arguments.cases or DESIGNS for n_rows in ROWS[name]]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, n_rows in runs:
            print(pool.submit(fit, name, n_rows // shrink).result(), flush=True)
    if not arguments.cases:
        with warnings.catch_warnings(action="ignore"):
            print(one_pass(10**6 // shrink))
