"""Every family of estimators on both of the paper's examples, and under heavy tails with a fresh design in each trial.

python examples/families.py [--quick] [--output FOLDER]
"""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from _common import options
from sklearn.mixture import GaussianMixture

import jlm

quick, output = options(__doc__)

FAMILIES = {
    "default": jlm.JumpRegression(2, assume="paper"),
    "SCS": jlm.SCS(2),
    "algebraic": jlm.Algebraic(2),
    "local K-means": jlm.LocalKMeans(2),
    "K-subspaces": jlm.KSubspaces(2),
    "SSC": jlm.SparseSubspaces(2),
    "RANSAC": jlm.SequentialRansac(2),
    "Gaussian mixture": jlm.FromClusters(GaussianMixture(2, init_params="random_from_data", n_init=3, tol=1e-5)),
}


def heavy_tails(snr_db, rng):
    """Two random planes in four columns, with Student's t noise of 3 degrees of freedom at the scale of this SNR."""
    design = jlm.datasets.random_system(2, 2, 2, 300, random_state=rng)
    model = replace(design.model(snr_db), tails=jlm.StudentTails(3))
    return model.sample(random_state=rng, inputs=design.inputs, labels=design.labels)


student = {"Student-t": jlm.JumpRegression(2, assume="paper", tails="student")}
STUDIES = {
    "Example 1": (FAMILIES, jlm.datasets.siso_jump(random_state=0), [20, 25, 30, 40], 50),
    "Example 2, 400 rows": (FAMILIES, jlm.datasets.chessboard(400, random_state=0), [10, 15, 20, 30], 30),
    "t(3) noise, fresh designs": (FAMILIES | student, heavy_tails, [10, 20, 30], 30),
}

figure, axes = plt.subplots(2, 3, figsize=(15, 9), layout="constrained")
for number, ((title, (estimators, source, snr_db, n_trials)), (upper, lower)) in enumerate(
    zip(STUDIES.items(), axes.T, strict=True), 1
):
    snr_db, n_trials, n_jobs = (snr_db[-1:], 2, None) if quick else (snr_db, n_trials, -1)
    result = jlm.compare(estimators, source, snr_db, n_trials, n_jobs=n_jobs, random_state=0)
    summary = result.summary()
    ratios = summary["mse_over_crb"].reshape(len(snr_db), -1)
    table = jlm.Table({"family": np.array(list(estimators))})
    table.update({f"{level} dB": own.round(2) for level, own in zip(snr_db, ratios, strict=True)})
    print(f"{title}, {n_trials} trials: MSE over the clairvoyant bound\n\n{table}\n")
    table.to_latex(output / f"families-{number}.tex")

    print("The same less the default's, with its paired 95% interval\n")
    intervals = jlm.Table({"family": table["family"][1:]} | {f"{level} dB": [] for level in snr_db})
    for name in intervals["family"]:
        paired = result.paired(name, "default")
        ends = np.array([paired["low"], paired["high"]]).T / summary["crb"][:: len(estimators), None]
        for level, (low, high), note in zip(snr_db, ends, paired["note"], strict=True):
            intervals[f"{level} dB"].append(f"[{low:.3g}, {high:.3g}]" + f" ({note})" * bool(note))
    print(intervals, end="\n\n")

    result.plot("mse", upper).set(title=title)
    for name in ("SCS", "K-subspaces", *estimators.keys() & student):
        jlm.plot.paired(result, name, "default", "regime_distance", ax=lower)
figure.savefig(output / "families.png", dpi=90)
print(f"Saved {output / 'families.png'} and the tables for LaTeX")
