"""Add an estimator of your own to the paper's study.

python examples/own_estimator.py [--quick] [--output FOLDER]
"""

import numpy as np
from _common import options

import jlm

quick, output = options(__doc__)


class SplitAtPooledLine:
    """Label each row by its side of the pooled line. Any object with fit, coef_ and labels_ can take part."""

    def fit(self, X, Y):
        slope = np.vdot(X, Y) / np.vdot(X, X)
        self.labels_ = (X * (Y - slope * X) > 0).ravel().astype(int)
        self.coef_ = jlm.joint_ml(X, Y, self.labels_).coef
        return self


estimators = {
    "mine": SplitAtPooledLine(),
    "SCS": jlm.SCS(2),
    "EM": jlm.JumpRegression(2, assume="paper"),
    "C-ML": jlm.Clairvoyant(),
}
scenario = jlm.datasets.siso_jump(random_state=0)
result = jlm.compare(estimators, scenario, snr_db=[25, 30, 35, 40], n_trials=10 if quick else 500, random_state=0)
result.summary().to_csv(output / "own_estimator.csv")
result.plot(label_blind=True).figure.savefig(output / "own_estimator.png", dpi=130)
print(f"Saved own_estimator.csv and own_estimator.png in {output}")
