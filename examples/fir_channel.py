"""Find when a noisy FIR channel switches between two impulse responses, and what its Toeplitz structure is worth.

python examples/fir_channel.py [--quick] [--output FOLDER]
"""

import matplotlib.pyplot as plt
import numpy as np
from _common import options

import jlm

quick, output = options(__doc__)

# A channel with three taps, which keeps its response for about 150 samples at a time.
rng = np.random.default_rng(0)
taps = np.array([[[0.8, -0.2, 0.3]], [[1.0, 0.3, 0.1]]])
channel = jlm.JumpLinearModel(
    taps, jlm.Noise(0.0, 0.3**2), switching=jlm.MarkovSwitching([[0.993, 0.007], [0.007, 0.993]])
)
sent = rng.standard_normal(1500)
received, true_regimes = jlm.lagged(sent, sent, input_lags=2).simulate(channel, sent, random_state=rng)

# The sent signal is known exactly, so the inputs carry no noise.
design = jlm.lagged(sent, received, input_lags=2)
fit = jlm.JumpRegression(2, assume="paper", switching="markov", noise_ratio=0, random_state=0).fit(design.X, design.Y)
alone = jlm.JumpRegression(2, assume="paper", noise_ratio=0, random_state=0).fit(design.X, design.Y)

truth = true_regimes[design.index]
print("true switches: ", design.index[np.flatnonzero(np.diff(truth)) + 1])
print("found switches:", design.index[fit.switch_times_])
print(f"mislabelled: {np.mean(fit.labels_ != truth):.1%}, or {np.mean(alone.labels_ != truth):.1%} row by row")
print("impulse responses:", design.impulse_response(fit.coef_)[:, :, 0, 0].round(2).tolist())

figure, (top, bottom) = plt.subplots(2, figsize=(10, 5.5), layout="constrained", sharex=True)
jlm.plot.probabilities(alone, design.X, design.Y, ax=top).set(title="Each row alone", xlabel="")
jlm.plot.probabilities(fit, design.X, design.Y, true_labels=truth, ax=bottom).set(title="Markov switching")
figure.savefig(output / "fir_channel.png", dpi=110)
print(f"Saved {output / 'fir_channel.png'}")

# Now the sent signal is measured with noise too, and the channel switches between blocks of four samples.
# A block of outputs is a banded Toeplitz matrix times the six inputs that reach it.
pattern = jlm.toeplitz_pattern(n_regimes=2, n_taps=3, block_length=4)
coef = np.array([[np.convolve(np.eye(4)[row], h[0, ::-1]) for row in range(4)] for h in taps])
blocks = jlm.Scenario(coef, rng.standard_normal((300, 6)), rng.integers(2, size=300))
estimators = {
    "free": jlm.JumpRegression(2, assume="paper", n_init=8),
    "Toeplitz": jlm.JumpRegression(2, assume="paper", n_init=8, coef_pattern=pattern),
}
study = jlm.compare(estimators, blocks, snr_db=20, n_trials=4 if quick else 400, random_state=0).summary()
bound = jlm.crb.clairvoyant(blocks.model(20), blocks.inputs, blocks.labels, coef_pattern=pattern).coef_var.mean()

free, toeplitz = study["mse"]
print(f"At 20 dB the Toeplitz fit's MSE is {toeplitz / bound:.2f} ± {study['mse_se'][1] / bound:.2f} times its bound,")
print(f"and {free / toeplitz:.1f} times smaller than the free fit's.")
