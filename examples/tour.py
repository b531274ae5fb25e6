"""The main job: find the species of penguins without options, refine SCS on Example 1, and fit a piecewise line.

python examples/tour.py [--quick] [--output FOLDER]
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from _common import options
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix

import jlm

quick, output = options(__doc__)

n_trials, columns = 2 if quick else 100, ("estimator", "snr_db", "mse", "mse_se", "crb", "mse_over_crb")


def study(title, estimators, scenario, snr_db):
    """Every estimator sees the same noisy draws."""
    snr_db, n_jobs = (snr_db[-1:], None) if quick else (snr_db, -1)
    result = jlm.compare(estimators, scenario, snr_db, n_trials, n_jobs=n_jobs, random_state=0)
    summary = result.summary()
    print(f"{title}, {n_trials} trials: MSE of the slopes beside the clairvoyant bound (crb)\n")
    print(jlm.Table({name: summary[name] for name in columns}), end="\n\n")
    return result


# Bill and flipper sizes against body mass. The fit is told neither the species nor their number.
penguins = np.genfromtxt(Path(__file__).parent / "data/penguins.csv", delimiter=",", names=True, dtype=None)
sizes = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm"]
X, Y = penguins["body_mass_g"][:, None], np.column_stack([penguins[name] for name in sizes])
fit = jlm.JumpRegression(3 if quick else "auto", random_state=0).fit(X, Y)
counts = contingency_matrix(penguins["species"], fit.labels_)
agreed = counts[linear_sum_assignment(counts, maximize=True)].sum()
print(f"Penguins: {fit.n_regimes_} regimes, with {fit.chosen_}")
print(f"They agree with the species for {agreed} of {len(X)} birds ({agreed / len(X):.1%})\n")
print(
    jlm.Table(species=np.unique(penguins["species"]), **{f"regime {k}": counts[:, k] for k in range(fit.n_regimes_)}),
    end="\n\n",
)

# Two lines of slope 0.7 and 0.8, with noise on both axes.
lines = jlm.datasets.siso_jump(random_state=0)
on_lines = study("Example 1", {"SCS": jlm.SCS(2), "SCS, then EM": jlm.JumpRegression(2)}, lines, [25, 30, 35, 40])

# A tent: the true input decides the regime, so the fit has to learn where each one lives.
inputs = np.random.default_rng(0).uniform(0, 2, (400, 1))
tent = jlm.Scenario([[[1]], [[-1]]], inputs, labels=inputs[:, 0] > 1, intercept=[[0], [2]])
estimators = {
    "hard labels": jlm.JumpRegression(2, assume="paper", fit_intercept=True, method="hard"),
    "EM, the default": jlm.JumpRegression(2),
    "EM, one Gaussian for the inputs": jlm.JumpRegression(2, assume="paper", fit_intercept=True, input_model="shared"),
}
on_tent = study("A tent", estimators, tent, [15, 20, 25, 30])

figure, ((first, second), (third, fourth)) = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
on_lines.plot("mse", first).set(title="Example 1: two close slopes")
on_tent.plot("mse", second).set(title="A tent: the input decides the regime")
data = tent.sample(snr_db=20, random_state=1)
piecewise = jlm.JumpRegression(2, random_state=0).fit(data.X, data.Y)
jlm.plot.regimes(piecewise, data.X, data.Y, ax=third).set(title="A tent, 20 dB")
jlm.plot.regimes(fit, X, Y, ax=fourth).set(title="Penguins", xlabel="body mass (g)", ylabel="bill length (mm)")
figure.savefig(output / "tour.png", dpi=100)
print(f"\nSaved {output / 'tour.png'}")
