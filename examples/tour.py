"""The main job: refine SCS on the paper's Example 1, fit a piecewise line, and find penguin species.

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

# Two lines of slope 0.7 and 0.8, with noise on both axes. Every estimator sees the same noisy draws.
scenario, n_trials = jlm.datasets.siso_jump(random_state=0), 50 if quick else 1000
estimators = {"SCS": jlm.SCS(2), "SCS, then EM": jlm.JumpRegression(2), "labels known": jlm.Clairvoyant()}
summary = jlm.compare(estimators, scenario, snr_db=25, n_trials=n_trials, random_state=0).summary()
print(f"Example 1 at 25 dB, {n_trials} trials: MSE of the slopes beside the clairvoyant bound (crb)\n")
print(jlm.Table({name: summary[name] for name in ("estimator", "mse", "mse_se", "crb", "mse_over_crb")}))

# A tent: the true input decides the regime, so the fit has to learn where each one lives.
inputs = np.random.default_rng(0).uniform(0, 2, (400, 1))
tent = jlm.Scenario([[[1]], [[-1]]], inputs, labels=inputs[:, 0] > 1, intercept=[[0], [2]])
estimators = {
    "hard labels": jlm.JumpRegression(2, fit_intercept=True, method="hard"),
    "EM, one Gaussian for the inputs": jlm.JumpRegression(2, fit_intercept=True, input_model="shared"),
    "EM, the default": jlm.JumpRegression(2, fit_intercept=True),
}
summary = jlm.compare(estimators, tent, snr_db=20, n_trials=n_trials // 5, random_state=0).summary()
print(f"\nA tent at 20 dB, {n_trials // 5} trials\n")
print(jlm.Table({name: summary[name] for name in ("estimator", "mse", "mse_se", "crb", "mse_over_crb")}))

# Bill and flipper sizes against body mass. The species are hidden from the fit.
penguins = np.genfromtxt(Path(__file__).parent / "data/penguins.csv", delimiter=",", names=True, dtype=None)
sizes = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm"]
X, Y = penguins["body_mass_g"][:, None], np.column_stack([penguins[name] for name in sizes])
fit = jlm.JumpRegression(3, fit_intercept=True, noise="per_channel", input_model="per_regime", random_state=0).fit(X, Y)
counts = contingency_matrix(penguins["species"], fit.labels_)
agreed = counts[linear_sum_assignment(counts, maximize=True)].sum()
print(f"\nPenguins: the regimes agree with the species for {agreed} of {len(X)} birds ({agreed / len(X):.1%})\n")
print(jlm.Table(species=np.unique(penguins["species"]), **{f"regime {k}": counts[:, k] for k in range(3)}))

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
data = scenario.sample(snr_db=25, random_state=1)
jlm.plot.regimes(jlm.JumpRegression(2).fit(data.X, data.Y), data.X, data.Y, ax=left).set(title="Example 1, 25 dB")
data = tent.sample(snr_db=20, random_state=1)
piecewise = jlm.JumpRegression(2, fit_intercept=True, random_state=0).fit(data.X, data.Y)
jlm.plot.regimes(piecewise, data.X, data.Y, ax=middle).set(title="A tent, 20 dB")
jlm.plot.regimes(fit, X, Y, ax=right).set(title="Penguins", xlabel="body mass (g)", ylabel="bill length (mm)")
figure.savefig(output / "tour.png", dpi=130)
print(f"\nSaved {output / 'tour.png'}")
