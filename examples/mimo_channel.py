"""Detect 16-QAM symbols through a 2×2 channel that switches, without knowing the channel or when it does.

python examples/mimo_channel.py [--quick] [--output FOLDER]

X is a noisy look at the symbols, such as a second receiver with a known channel gives. Y has come through the
channel that switches.
"""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from _common import options

import jlm

quick, output = options(__doc__)

levels = np.arange(-3, 4, 2)
qam = (levels[:, None] + 1j * levels).ravel() / np.sqrt(10)
alphabet, rng = jlm.Alphabet(qam), np.random.default_rng(0)
snr_db, n_channels = (np.array([12]), 1) if quick else (np.arange(4, 17, 2), 20)


def nearest(values):
    return qam[np.abs(values[..., None] - qam).argmin(-1)]


def error_rates(data):
    """Of each detector, on one record."""
    gaussian = jlm.JumpRegression(2, assume="paper", input_model="shared", random_state=0).fit(data.X, data.Y)
    fit = jlm.JumpRegression(2, assume="paper", input_model=alphabet, random_state=0).fit(data.X, data.Y)
    decisions = {
        "X alone": nearest(data.X),
        "fitted without the alphabet": nearest(gaussian.inputs_),
        "fitted with the alphabet": fit.inputs_,
        "the channel known": replace(data.model, input_model=alphabet).predict_symbols(data.X, data.Y),
    }
    return {name: np.mean(symbols != data.inputs) for name, symbols in decisions.items()}


links = []
for _ in range(n_channels):  # Rayleigh fading
    channels = (rng.normal(size=(2, 2, 2)) + 1j * rng.normal(size=(2, 2, 2))) / np.sqrt(2)
    links.append(jlm.Scenario(channels, rng.choice(qam, (1000, 2)), rng.integers(2, size=1000)))
found = [[error_rates(link.sample(level, rng)) for link in links] for level in snr_db]
rates = {name: np.array([np.mean([own[name] for own in row]) for row in found]) for name in found[0][0]}
print(jlm.Table({"SNR, dB": snr_db} | {name: rate.round(5) for name, rate in rates.items()}))

_, ax = plt.subplots(layout="constrained")
for (name, rate), style in zip(rates.items(), ["s-", "^-", "o-", "k--"], strict=True):
    ax.semilogy(snr_db, rate, style, label=name)
ax.set(xlabel="SNR, dB", ylabel="symbol error rate", title="16-QAM through a 2×2 channel that switches")
ax.grid(alpha=0.3)
ax.legend()
ax.figure.savefig(output / "mimo_channel.png", dpi=110)
print(f"Saved {output / 'mimo_channel.png'}")
