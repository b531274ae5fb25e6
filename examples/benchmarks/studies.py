"""Whether a study's own standard errors and paired intervals hold.

python examples/benchmarks/studies.py [--quick]
"""

import numpy as np
from _trials import each_seed, main

import jlm

ESTIMATORS = {"SCS": jlm.SCS(2, "squared"), "oracle": jlm.Clairvoyant()}
COLUMNS = ("mse", "regime_distance", "misclassification")


def fresh(snr_db, rng):
    return jlm.datasets.siso_jump(100, slopes=(0.7, rng.uniform(0.9, 1.1)), random_state=rng)


def repeated():
    """400 studies of 100 trials, each trial with new slopes, inputs and labels: SCS against the oracle, at 20 dB"""

    def study(seed):
        result = jlm.compare(ESTIMATORS, fresh, 20, 100, random_state=seed, verbose=False)
        summary, pairs = result.summary(), [result.paired("SCS", "oracle", column) for column in COLUMNS]
        return [
            [summary[column][0], summary[f"{column}_se"][0], *(own[name][0] for name in ("difference", "low", "high"))]
            for column, own in zip(COLUMNS, pairs, strict=True)
        ]

    for column, (means, errors, differences, low, high) in zip(
        COLUMNS, each_seed(study, 400).transpose(1, 2, 0), strict=True
    ):
        stated = np.sqrt(np.mean(errors**2)) / means.std(ddof=1)
        covered = np.mean((low < differences.mean()) & (differences.mean() < high))
        yield f"{column}: the stated error is {stated:.2f} times the spread, and paired intervals cover {covered:.1%}"


if __name__ == "__main__":
    main(__doc__, [repeated])
