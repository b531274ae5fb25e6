"""Find when a plant's valve sticks and its damping fades, from a noisy input sensor and a noisy output sensor.

python examples/plant_fault.py [--quick] [--output FOLDER]
"""

import matplotlib.pyplot as plt
import numpy as np
from _common import options

import jlm

quick, output = options(__doc__)

# y[n] = b0 u[n] + b1 u[n-1] + a1 y[n-1] + a2 y[n-2]. The fault comes and goes once, and then stays.
faulty, healthy = [0.3, 0.2, 1.5, -0.85], [0.5, 0.3, 1.4, -0.7]
rng = np.random.default_rng(0)
regimes = np.repeat([1, 0, 1, 0], [700, 150, 550, 600])
plant = jlm.DynamicScenario([[faulty], [healthy]], rng.standard_normal(2000), regimes, input_lags=1, output_lags=2)
data = plant.sample(snr_db=15, random_state=rng)
u, y = data.X, data.Y

orders = (2, 1, 2) if quick else ("auto", "auto", "auto")
fit = jlm.DynamicJumpRegression(*orders).fit(u, y)
print(fit.summary(u, y))
print("\ntrue switches: ", np.flatnonzero(np.diff(regimes)) + 1)
print("found switches:", fit.switch_times_)
print(f"denoising leaves {np.var(fit.outputs_ - plant.outputs) / np.var(y - plant.outputs):.0%} of y's noise variance")

# The same records as lagged rows, whose past outputs are taken as exact, as an ARX model takes them.
estimators = {
    "from the signals": jlm.DynamicJumpRegression(2, input_lags=1, output_lags=2),
    "from lagged rows": jlm.JumpRegression(2, assume="paper", switching="markov", noise_ratio=[1, 1, 0, 0]),
}
study = jlm.compare(estimators, plant, snr_db=15, n_trials=2 if quick else 50, random_state=0).summary()
for name, ratio, missed in zip(study["estimator"], study["mse_over_crb"], study["switch_error"], strict=True):
    print(f"{name}: the MSE is {ratio:.1f} times the bound, and a switch is {missed:.1f} samples off")

figure, axes = plt.subplot_mosaic("aaa;bbb;cdd", figsize=(10, 7.5), layout="constrained")
near = np.arange(620, 930)
axes["a"].plot(near, y[near], ".", color="0.6", label="measured")
axes["a"].plot(near, fit.outputs_[near], label="denoised")
axes["a"].set(title="The output around the first fault", ylabel="y")
axes["a"].legend()
axes["b"].fill_between(np.arange(len(y)), regimes == 0, color="0.85", step="mid", label="true")
axes["b"].plot(fit.responsibilities(u, y)[:, 0], label="found")
axes["b"].set(xlabel="sample", ylabel="probability of the fault")
axes["b"].legend()
circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
axes["c"].plot(circle.real, circle.imag, color="0.6")
for k, (poles, response) in enumerate(zip(fit.poles(), fit.impulse_response(), strict=True)):
    axes["c"].plot(poles.real, poles.imag, "x")
    axes["d"].plot(response[:, 0, 0], ".-", label=f"regime {k}")
axes["c"].set(title="Poles", aspect="equal")
axes["d"].set(title="Impulse responses", xlabel="samples")
axes["d"].legend()
figure.savefig(output / "plant_fault.png", dpi=110)
print(f"Saved {output / 'plant_fault.png'}")
