"""Train a small network ahead of a jump model: y is linear in an unknown feature of u, with a gain that switches.

python examples/network.py [--quick] [--output FOLDER]
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from _common import options

import jlm

quick, output = options(__doc__)

# An amplifier saturates, and then a channel takes one of two gains for some 50 samples at a time.
rng = np.random.default_rng(0)
u = rng.uniform(-2, 2, (1200, 1))
truth = jlm.JumpLinearModel(
    [[[0.5]], [[1.0]]], jlm.Noise(0, 0.05**2), switching=jlm.MarkovSwitching([[0.98, 0.02], [0.02, 0.98]])
)
data = truth.sample(random_state=rng, inputs=np.tanh(2 * u))
seen, unseen = slice(800), slice(800, None)

# Lines in u are the start, though their fit rightly warns of curvature. So the network adds a correction to u.
lines = jlm.JumpRegression(2, assume="paper", noise_ratio=0, switching="markov", random_state=0).fit(
    u[seen], data.Y[seen]
)
torch.manual_seed(0)
network = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)).double()
jump = lines.model_.to_torch()


def feature(u):
    u = torch.as_tensor(u)
    return u + network(u)


def loss():
    """Of y given the feature. The joint likelihood would pay the network for shrinking its output."""
    optimizer.zero_grad()
    value = -jump.log_prob(feature(u[seen]), data.Y[seen], conditional=True).mean()
    value.backward()
    return value


parameters = [*network.parameters(), *jump.parameters()]
optimizer = torch.optim.LBFGS(parameters, max_iter=10 if quick else 200, line_search_fn="strong_wolfe")
optimizer.step(loss)

model, features = jump.to_model(), feature(u).detach().numpy()
for name, own, X in (
    ("lines in u", lines.model_, u),
    ("with the network", model, features),
    ("the truth", truth, data.X),
):
    fit = own.log_likelihood(X[unseen], data.Y[unseen], conditional=True) / len(X[unseen])
    right = np.mean(own.predict_regimes(X[unseen], data.Y[unseen]) == data.labels[unseen])
    print(f"{name}: on new rows, a log-likelihood of {fit:.2f} for each, and {right:.1%} of the regimes right")
print(f"The ratio of the gains is {model.coef[1, 0, 0] / model.coef[0, 0, 0]:.3f}, for 2")

_, ax = plt.subplots(layout="constrained")
order = u[:, 0].argsort()
ax.scatter(u, data.Y, s=6, color="0.7", label="measured")
for k, (gain,) in enumerate(model.coef):
    ax.plot(u[order], gain * features[order], label=f"regime {k}")
ax.set(xlabel="u", ylabel="y", title="A learned feature ahead of two gains")
ax.legend()
ax.figure.savefig(output / "network.png", dpi=110)
print(f"Saved {output / 'network.png'}")
