"""Every result figure of the paper's simulation section, with the refined estimate added.

python examples/paper.py [--quick] [--output FOLDER]

The full run takes the paper's 10,000 and 1,000 trials, and resumes from its checkpoints if it is interrupted.
"""

import matplotlib.pyplot as plt
from _common import options

import jlm

quick, output = options(__doc__)


def study(name, scenario, local_size, snr_db, n_trials):
    estimators = {
        "SCS": jlm.SCS(2),
        "SCS, then EM": jlm.JumpRegression(2, assume="paper"),
        "K-means": jlm.LocalKMeans(2, local_size, weighted=False),
        "K-means, weighted": jlm.LocalKMeans(2, local_size),
        "algebraic": jlm.Algebraic(2),
        "C-ML": jlm.Clairvoyant(),
    }
    run = {"n_trials": n_trials, "n_jobs": -1, "checkpoint": output / f"{name}.checkpoint"}
    if quick:
        snr_db, run = snr_db[-1:], {"n_trials": 2}
    result = jlm.compare(estimators, scenario, snr_db, random_state=0, **run)
    summary = result.summary()
    summary.to_csv(output / f"{name}.csv")
    print(f"\n{name}: MSE of Θ over the clairvoyant bound; {summary['n_failed'].sum()} fits failed")
    ratios = {label: summary["mse_over_crb"][summary["estimator"] == label].round(2) for label in estimators}
    print(jlm.Table(snr_db=snr_db, **ratios))
    return result


def save(name, *panels):
    """Each panel is a function that draws on the axes given."""
    n_rows, n_columns = -(-len(panels) // 2), min(2, len(panels))
    figure = plt.figure(figsize=(5.6 * n_columns, 4.2 * n_rows), layout="constrained")
    for place, panel in enumerate(panels, 1):
        panel(figure.add_subplot(n_rows, n_columns, place))
    figure.savefig(output / f"{name}.png", dpi=110)
    plt.close(figure)


lines, board = jlm.datasets.siso_jump(random_state=0), jlm.datasets.chessboard(320 if quick else 1_600, random_state=0)
first = study("example1", lines, 4, [20, 25, 30, 35, 40, 45, 50, 60], 10_000)
second = study("example2", board, 5, [10, 15, 20, 25, 30, 35, 40, 50], 1_000)

save("example1_mse", *(lambda ax, k=k: first.plot("mse", ax, regime=k) for k in range(2)))
save("example1_bias", *(lambda ax, k=k: first.plot("bias", ax, regime=k, entry=(0, 0)) for k in range(2)))
save("example1_misclassification", lambda ax: first.plot("misclassification", ax))
parts = [{"regime": k, "entry": entry} for entry in ((0, 0), None) for k in range(2)]
save("example2_mse", *(lambda ax, part=part: second.plot("mse", ax, **part) for part in parts))
save("example2_misclassification", lambda ax: second.plot("misclassification", ax))
save(
    "headline",
    lambda ax: first.plot("mse", ax, label_blind=True).set(title="Example 1: two close slopes"),
    lambda ax: second.plot("mse", ax, label_blind=True).set(title="Example 2: the chessboard"),
)

data = board.sample(snr_db=30, random_state=1)
scs = jlm.SCS(2).fit(data.X, data.Y)
save(
    "example2_domain",
    lambda ax: ax.set(title="The true partition") and ax.scatter(*data.inputs.T, c=[f"C{k}" for k in data.labels], s=8),
    lambda ax: jlm.plot.affinity(scs, data.X, data.Y, ax=ax).set(title="|VVᵀ| at 30 dB"),
)
print(f"\nSaved the figures and tables in {output}")
