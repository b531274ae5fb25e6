"""How often each criterion finds the number of regimes, against SNR and against N.

python examples/detection.py [--quick] [--output FOLDER]

The full run takes 200 trials a point, or 20 for the posterior's evidence, and resumes from its checkpoints if it is
interrupted.
"""

import matplotlib.pyplot as plt
from _common import options

import jlm

quick, output = options(__doc__)
criteria = ["bic", "aic", "icl", "cv", "score", "bootstrap", "subspace", "eigengap"]
settings = {"candidates": [1, 2], "n_folds": 2} if quick else {"candidates": [1, 2, 3]}
# The inputs here ignore the regime, so one Gaussian serves, and every criterion sees the same model.
estimator = jlm.JumpRegression(assume="paper", input_model="shared")


def study(name, scenarios, snr_db, criteria=criteria, n_trials=200):
    """The criteria share their fits of the candidates. 19 replicates are the fewest for a test at 5%."""
    selectors = {own: jlm.RegimeSelector(estimator, criterion=own, n_bootstrap=19, **settings) for own in criteria}
    full = {
        "n_trials": n_trials,
        "batch_size": n_trials // 2,
        "n_jobs": -1,
        "checkpoint": output / f"{name}.checkpoint",
    }
    result = jlm.compare(selectors, scenarios, snr_db, random_state=0, **{"n_trials": 2} if quick else full)
    result.summary("n_regimes").to_csv(output / f"{name}.csv")
    summary = result.summary()
    keys = {key: summary[key][:: len(criteria)] for key in ("scenario", "snr_db")}
    shares = {own: summary["right_n_regimes"][summary["estimator"] == own].round(3) for own in criteria}
    print(f"\n{name}: share with the right K\n{jlm.Table(keys | shares)}")
    return result


# Example 1 has two regimes. With one of its slopes alone, a second regime is a false alarm.
lines, levels = jlm.datasets.siso_jump(random_state=0), [20] if quick else [20, 22.5, 25, 30]
by_snr = study("detection_snr", lines, levels)
by_evidence = study("detection_evidence", lines, levels, ["evidence"], n_trials=20)
sizes = {f"N={n}": jlm.datasets.siso_jump(n, random_state=0) for n in ((100, 200) if quick else (100, 1600))}
by_size = study("detection_size", sizes, 20)
study("detection_null", {"one regime": jlm.datasets.siso_jump(slopes=[0.7], random_state=0)}, 20)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4.4), layout="constrained")
jlm.plot.detection(by_snr, ax=left)
evidence = by_evidence.summary()
left.plot(evidence["snr_db"], evidence["right_n_regimes"], "k*", markersize=10, label="evidence, 20 trials")
left.legend(fontsize="small")
left.set(title="Example 1, N = 400")
jlm.plot.detection(by_size, x="n_samples", ax=middle).set(title="Example 1, 20 dB")
jlm.plot.chosen_n_regimes(by_snr, "score", ax=right).set(title="K chosen by the score test")
figure.savefig(output / "detection.png", dpi=90)
print(f"\nSaved {output / 'detection.png'}")
