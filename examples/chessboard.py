"""Learn the regions of the paper's chessboard, and predict the regime of new inputs without their outputs.

python examples/chessboard.py [--output FOLDER]
"""

import matplotlib.pyplot as plt
import numpy as np
from _common import options

import jlm

quick, output = options(__doc__)

data = jlm.datasets.chessboard(400 if quick else 1_600, random_state=0).sample(snr_db=20, random_state=1)
new = jlm.datasets.chessboard(16_000, random_state=2).sample(snr_db=20, random_state=3)

for switching in ("independent", "input"):
    fit = jlm.JumpRegression(2, assume="paper", switching=switching, random_state=0).fit(data.X, data.Y)
    print(
        f"switching={switching!r:14} {np.mean(fit.labels_ != data.labels):.1%} mislabelled; on new inputs alone "
        f"{np.mean(fit.predict_regimes(new.X) == new.labels):.1%} right, R² {fit.score(new.X, new.Y):.3f}"
    )

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.8), layout="constrained")
jlm.plot.regions(fit, data.X, ax=left).set(title="Learned regions, 20 dB")
jlm.plot.convergence(fit, ax=right).set(title="EM with the gate")
figure.savefig(output / "chessboard.png", dpi=110)
print(f"Saved {output / 'chessboard.png'}")
