"""Time and peak memory as rows and columns grow, and one EM pass beside a plain read of the data.

    python examples/benchmarks/scaling.py [--quick]

Each fit takes one Gaussian for the inputs, and runs in a fresh process. Memory is read from /proc, so this needs Linux.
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


DESIGNS = {
    "Example 2": (lambda n: jlm.datasets.chessboard(n, random_state=0), 20, {}),
    "Markov": (lambda n: jlm.datasets.siso_jump(n, dwell=50, random_state=0), 25, {"switching": "markov"}),
    **{f"Markov K={k}": chain(k) for k in (8, 16, 32, 64)},
    "wide": (lambda n: jlm.datasets.random_system(8, 10, 80, n, random_state=0), 20, {"n_regimes": 8}),
}


def megabytes(field):
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024 / 1e6


def fit(name, n_rows):
    design, snr_db, options = DESIGNS[name]
    est = jlm.JumpRegression(input_model="shared", random_state=0, verbose=False, **options)
    warm_up = jlm.datasets.siso_jump(random_state=0).sample(30, 0)
    jlm.JumpRegression().fit(warm_up.X, warm_up.Y)
    interpreter = megabytes("VmRSS")
    scenario = design(n_rows)
    data = scenario.sample(snr_db, 1)
    bound = jlm.crb.clairvoyant(data.model, data.inputs, data.labels).coef_var.sum()
    X, Y, truth = data.X, data.Y, scenario.coef
    del data, scenario
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak, which making the data has raised.
    began = time.perf_counter()
    est.fit(X, Y)
    seconds, peak = time.perf_counter() - began, megabytes("VmHWM")
    error = np.square(est.coef_[:, None] - truth).sum((2, 3)).min(0).sum()
    return (
        f"{name:11} {n_rows:>11,} {seconds:8.2f} {est.n_iter_:7} {(X.nbytes + Y.nbytes) / 1e6:8.0f} {peak:8.0f} "
        f"{peak - interpreter:18.0f} {error / bound:10.2f}"
    )


def one_pass(n_rows):
    """A pass is the difference between fits that are held to 2 and to 12 of them."""
    data = jlm.datasets.chessboard(n_rows, random_state=0).sample(10, 1)
    both = torch.from_numpy(np.hstack([data.X, data.Y]))

    def fastest(function):
        return min((began := time.perf_counter(), function(), time.perf_counter() - began)[2] for _ in range(5))

    def held_to(passes):
        est = jlm.JumpRegression(input_model="shared", init=data.labels, max_iter=passes, tol=0, verbose=False)
        return fastest(lambda: est.fit(data.X, data.Y))

    per_pass, read = (held_to(12) - held_to(2)) / 10, fastest(both.sum)
    return (
        f"One EM pass over {n_rows:,} rows of Example 2: {per_pass * 1e3:.1f} ms, "
        f"{per_pass / read:.0f} times a sum of the data ({read * 1e3:.2f} ms)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the rows")
    shrink = 50 if parser.parse_args().quick else 1
    print(
        f"{'case':11} {'rows':>11} {'seconds':>8} {'passes':>7} {'data MB':>8} {'peak MB':>8} "
        f"{'above interpreter':>18} {'error/bound':>10}"
    )
    runs = [
        ("Example 2", 10**6),
        ("Example 2", 10**7),
        ("Markov", 10**5),
        ("Markov", 10**6),
        ("Markov", 4 * 10**6),
        ("Markov K=8", 10**5),
        ("Markov K=8", 10**6),
        ("Markov K=16", 10**5),
        ("Markov K=32", 10**5),
        ("Markov K=64", 10**5),
        ("wide", 10**5),
    ]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, n_rows in runs:
            print(pool.submit(fit, name, n_rows // shrink).result(), flush=True)
    with warnings.catch_warnings(action="ignore"):
        print(one_pass(10**6 // shrink))
