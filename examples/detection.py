"""How often each criterion finds the number of regimes, against SNR and against N.

python examples/detection.py [--quick] [--output FOLDER]

The full run takes 200 trials a point, and resumes from its checkpoints if it is interrupted.
"""

import matplotlib.pyplot as plt
from _common import options

import jlm

quick, output = options(__doc__)
criteria = ["bic", "aic", "icl", "cv", "bootstrap", "subspace", "eigengap"]
settings = {"candidates": [1, 2], "n_bootstrap": 19, "n_folds": 2} if quick else {"candidates": [1, 2, 3]}
# The inputs here ignore the regime, so one Gaussian serves, and every criterion sees the same model.
estimator = jlm.JumpRegression(input_model="shared")
selectors = {name: jlm.RegimeSelector(estimator, criterion=name, **settings) for name in criteria}


def study(name, scenarios, snr_db):
    full = {"n_trials": 200, "batch_size": 100, "n_jobs": -1, "checkpoint": output / f"{name}.checkpoint"}
    run = {"n_trials": 2} if quick else full
    result = jlm.compare(selectors, scenarios, snr_db, random_state=0, **run)
    result.summary("n_regimes").to_csv(output / f"{name}.csv")
    summary = result.summary()
    for column, title in (
        ("right_n_regimes", "share with the right K"),
        ("mse_over_crb", "MSE/bound, given the right K"),
    ):
        keys = {key: summary[key][:: len(criteria)] for key in ("scenario", "snr_db")}
        values = {label: summary[column][summary["estimator"] == label].round(3) for label in criteria}
        print(f"\n{name}: {title}\n{jlm.Table(keys | values)}")
    return result


# Example 1 has two regimes. With one of its slopes alone, a second regime is a false alarm.
by_snr = study("detection_snr", jlm.datasets.siso_jump(random_state=0), [20, 30] if quick else [20, 22.5, 25, 30])
sizes = {f"N={n}": jlm.datasets.siso_jump(n, random_state=0) for n in ((100, 400) if quick else (100, 400, 1600))}
by_size = study("detection_size", sizes, 20)
study("detection_null", {"one regime": jlm.datasets.siso_jump(slopes=[0.7], random_state=0)}, 20)

figure, axes = plt.subplots(2, 2, figsize=(11.5, 8), layout="constrained")
jlm.plot.detection(by_snr, ax=axes[0, 0]).set(title="Example 1, N = 400")
jlm.plot.detection(by_size, x="n_samples", ax=axes[0, 1]).set(title="Example 1, 20 dB")
jlm.plot.chosen_n_regimes(by_snr, "bootstrap", ax=axes[1, 0]).set(title="K chosen by the bootstrap test")
jlm.plot.mse(by_snr, ax=axes[1, 1]).set(title="Error of Θ when K is right")
figure.savefig(output / "detection.png", dpi=100)
print(f"\nSaved {output / 'detection.png'}")
